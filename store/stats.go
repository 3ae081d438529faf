package store

import (
	"cmp"
	"context"
	"slices"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/partition"
	"github.com/redband-tsdb/redband/store/internal/redisdb"
)

// Stats describe the database. Bytes are those of stored values, without Redis's
// own overhead, which RedisUsedMemory includes.
type Stats struct {
	// Series counts those that have data in Redis.
	Series       int   `json:"series"`
	Partitions   int   `json:"partitions"`
	CatalogBytes int64 `json:"catalogBytes"`
	// Bands are ascending. Raw includes what is not rolled up yet, but not the log.
	Bands []BandStats `json:"bands"`
	// PendingSamples are out of the log and not rolled up yet.
	PendingSamples int64 `json:"pendingSamples"`
	Exemplars      int64 `json:"exemplars"`
	ExemplarBytes  int64 `json:"exemplarBytes"`
	LogEntries     int64 `json:"logEntries"`
	LogBytes       int64 `json:"logBytes"`
	// CompactionLagSeconds is how long this replica has seen the oldest log entry wait.
	CompactionLagSeconds float64 `json:"compactionLagSeconds"`
	// Cold is nil if there is no cold tier.
	Cold *ColdStats `json:"cold,omitempty"`
	// SamplesWritten counts what this replica has accepted since it started.
	SamplesWritten int64 `json:"samplesWritten"`
	// These add up all masters. A RedisMaxMemory of 0 is no limit.
	RedisUsedMemory int64 `json:"redisUsedMemory"`
	RedisMaxMemory  int64 `json:"redisMaxMemory"`
}

// ColdStats describe the cold tier.
type ColdStats struct {
	URL   string `json:"url"`
	After int64  `json:"afterMs"`
	// Bytes and Objects leave out what was replaced and is not deleted yet.
	Bytes   int64 `json:"bytes"`
	Objects int   `json:"objects"`
	// BacklogBytes are due to leave Redis, the first of them since LagSeconds.
	BacklogBytes int64   `json:"backlogBytes"`
	LagSeconds   float64 `json:"lagSeconds"`
	// Error is why the cold store does not work, if it does not.
	Error string `json:"error,omitempty"`
}

// BandStats describe one band. Segments and Bytes are those in Redis.
type BandStats struct {
	Name     string `json:"name"`
	Interval int64  `json:"intervalMs"`
	// Retention is the longest that any rule gives the band.
	Retention int64 `json:"retentionMs"`
	Segments  int   `json:"segments"`
	Bytes     int64 `json:"bytes"`
	// SharedBytes is the part of Bytes that costs nothing, because it is the raw band's too.
	SharedBytes int64 `json:"sharedBytes"`
	// ColdBytes is what the band adds to the cold tier.
	ColdBytes int64 `json:"coldBytes"`
	// Samples counts the raw samples that the band holds or summarises.
	Samples int64 `json:"samples"`
	// Oldest and Newest are timestamps, and 0 if there are no samples.
	Oldest int64 `json:"oldestMs"`
	Newest int64 `json:"newestMs"`
}

func (b *BandStats) add(s manifest.Segment) {
	if b.Samples == 0 {
		b.Oldest, b.Newest = s.MinT, s.MaxT
	}
	b.Oldest, b.Newest = min(b.Oldest, s.MinT), max(b.Newest, s.MaxT)
	b.Samples += s.Samples
}

// Stats returns the present figures. It reads no segment.
func (db *DB) Stats(ctx context.Context) (_ Stats, err error) {
	if err := db.set.Guarded(ctx, func() error { return db.refresh(ctx) }); err != nil {
		return Stats{}, err
	}
	stats := Stats{SamplesWritten: db.metrics.Written()}
	db.addStats(&stats)
	stats.RedisUsedMemory, stats.RedisMaxMemory, err = db.redis.Memory(ctx)
	return stats, err
}

// Usage returns the series, and the bytes in each tier, as they were last seen. It does no I/O.
func (db *DB) Usage() (series int, hotBytes, coldBytes int64) {
	var stats Stats
	db.addStats(&stats)
	hotBytes = stats.CatalogBytes + stats.ExemplarBytes
	for _, p := range db.set.All() {
		// The tail has what this replica wrote since it saw the head.
		p.Peek(func(v partition.View) { hotBytes += max(p.Head().LogBytes, v.Tail.Totals(v.Tail.Last()).Bytes) })
	}
	for _, b := range stats.Bands {
		hotBytes += b.Bytes - b.SharedBytes
	}
	if stats.Cold != nil {
		coldBytes = stats.Cold.Bytes
	}
	return stats.Series, hotBytes, coldBytes
}

func (db *DB) refresh(ctx context.Context) error {
	return db.set.Follow(ctx, func(*partition.Partition, redisdb.Head) {})
}

// addStats adds the figures that were last seen to those of other databases.
func (db *DB) addStats(stats *Stats) {
	stats.Series += db.set.Series()
	stats.Partitions += len(db.set.All())
	policy := db.set.Policy()
	band := func(interval int64) *BandStats {
		i, found := slices.BinarySearchFunc(stats.Bands, interval, func(b BandStats, interval int64) int { return cmp.Compare(b.Interval, interval) })
		if !found {
			_, retention := policy.Retentions(interval)
			stats.Bands = slices.Insert(stats.Bands, i, BandStats{Name: rollup.BandName(interval), Interval: interval, Retention: retention})
		}
		return &stats.Bands[i]
	}
	for _, interval := range policy.Generation().Intervals() {
		band(interval)
	}
	for _, p := range db.set.All() {
		m, h := p.Manifest(), p.Head()
		stats.LogEntries += max(0, h.LogLast-m.LogDone)
		stats.LogBytes += h.LogBytes
		stats.CompactionLagSeconds = max(stats.CompactionLagSeconds, db.compactor.Lag(p, h).Seconds())
		for _, c := range m.Chunks {
			stats.CatalogBytes += c.Size
		}
		hot := m.InRedis()
		for _, s := range hot.Segments {
			switch s.Kind {
			case manifest.Exemplars:
				stats.Exemplars += s.Samples
				stats.ExemplarBytes += s.Size
				continue
			case manifest.Pending:
				stats.PendingSamples += s.Samples
			}
			b := band(s.Interval)
			b.add(s)
			if b.Segments, b.Bytes = b.Segments+1, b.Bytes+s.Size; hot.Borrowed(s) {
				b.SharedBytes += s.Size
			}
		}
		for _, block := range m.Blocks() {
			for _, total := range block.Totals {
				band(total.Interval).add(total)
				band(total.Interval).ColdBytes += total.Size
			}
		}
		db.addColdStats(stats, m, hot)
	}
}

func (db *DB) addColdStats(stats *Stats, m, hot *manifest.Manifest) {
	tier := db.set.Cold()
	if tier == nil {
		return
	}
	if stats.Cold == nil {
		stats.Cold = &ColdStats{URL: tier.URL(), After: db.opts.Cold.After.Milliseconds()}
	}
	c := stats.Cold
	if err := tier.Failure(); err != nil {
		c.Error = err.Error()
	}
	for _, b := range m.Blocks() {
		c.Bytes, c.Objects = c.Bytes+b.Bytes(), c.Objects+len(b.Blobs())
	}
	bytes, overdue := db.compactor.Backlog(hot)
	c.BacklogBytes, c.LagSeconds = c.BacklogBytes+bytes, max(c.LagSeconds, overdue.Seconds())
}
