package store

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/prometheus/common/model"
	"github.com/redis/go-redis/v9"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/catalog"
	"github.com/redband-tsdb/redband/store/internal/manifest"
)

// Stats describe the database. Bytes are those of stored values, without Redis's
// own overhead, which RedisUsedMemory includes.
type Stats struct {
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
	// SamplesWritten counts what this replica has accepted since it started.
	SamplesWritten int64 `json:"samplesWritten"`
	// These add up all masters. A RedisMaxMemory of 0 is no limit.
	RedisUsedMemory int64 `json:"redisUsedMemory"`
	RedisMaxMemory  int64 `json:"redisMaxMemory"`
}

// BandStats describe one band.
type BandStats struct {
	Name     string `json:"name"`
	Interval int64  `json:"intervalMs"`
	// Retention is the longest that any rule gives the band.
	Retention int64 `json:"retentionMs"`
	Segments  int   `json:"segments"`
	Bytes     int64 `json:"bytes"`
	// SharedBytes is the part of Bytes that costs nothing, because it is the raw band's too.
	SharedBytes int64 `json:"sharedBytes"`
	// Samples counts the raw samples that the band holds or summarises.
	Samples int64 `json:"samples"`
	// Oldest and Newest are timestamps, and 0 if there are no samples.
	Oldest int64 `json:"oldestMs"`
	Newest int64 `json:"newestMs"`
}

func (b *BandStats) add(s manifest.Segment) {
	if b.Segments == 0 {
		b.Oldest, b.Newest = s.MinT, s.MaxT
	}
	b.Oldest, b.Newest = min(b.Oldest, s.MinT), max(b.Newest, s.MaxT)
	b.Segments++
	b.Bytes += s.Size
	b.Samples += s.Samples
}

// followAll brings every partition's manifest and catalogue up to date.
func (db *DB) followAll(ctx context.Context) ([]head, error) {
	heads, err := db.heads(ctx)
	for i := 0; err == nil && i < len(heads); i++ {
		heads[i], err = db.partitions[i].follow(ctx, heads[i])
	}
	return heads, err
}

// Stats returns the present figures. It reads no segment.
func (db *DB) Stats(ctx context.Context) (Stats, error) {
	heads, err := db.followAll(ctx)
	if err != nil {
		return Stats{}, err
	}
	stats := Stats{Series: db.seriesCount(), Partitions: len(db.partitions), SamplesWritten: db.metrics.written()}
	policy := db.Policy()
	band := func(interval int64) *BandStats {
		i, found := slices.BinarySearchFunc(stats.Bands, interval, func(b BandStats, interval int64) int { return cmp.Compare(b.Interval, interval) })
		if !found {
			_, retention := policy.retentions(interval)
			stats.Bands = slices.Insert(stats.Bands, i, BandStats{Name: rollup.BandName(interval), Interval: interval, Retention: retention})
		}
		return &stats.Bands[i]
	}
	for _, interval := range policy.generation().Intervals() {
		band(interval)
	}
	for i, p := range db.partitions {
		m := p.currentManifest()
		stats.LogEntries += max(0, heads[i].logLast-m.LogDone)
		stats.LogBytes += heads[i].logBytes
		waited, _ := p.watch.observe(db.Now(), m.LogDone, heads[i].logLast)
		stats.CompactionLagSeconds = max(stats.CompactionLagSeconds, waited.Seconds())
		for _, c := range m.Chunks {
			stats.CatalogBytes += c.Size
		}
		borrowed := m.Borrowed()
		for _, s := range m.Segments {
			switch s.Kind {
			case manifest.Exemplars:
				stats.Exemplars += s.Samples
				stats.ExemplarBytes += s.Size
				continue
			case manifest.Pending:
				stats.PendingSamples += s.Samples
			}
			band(s.Interval).add(s)
			if borrowed(s) {
				band(s.Interval).SharedBytes += s.Size
			}
		}
	}
	err = db.eachMaster(ctx, func(client *redis.Client) error {
		info, err := readInfo(ctx, client, "memory")
		stats.RedisUsedMemory += info.number("used_memory")
		stats.RedisMaxMemory += info.number("maxmemory")
		return err
	})
	return stats, db.redisError(ctx, "", err)
}

func (p *partition) currentManifest() *manifest.Manifest {
	p.mu.RLock()
	defer p.mu.RUnlock()
	return p.manifest
}

// Cardinality tells where the series are, in the terms of Prometheus's TSDB
// status. It covers every series that has data in any band.
type Cardinality struct {
	Series, LabelPairs int
	// MinT and MaxT bound all data. If there is none, MinT > MaxT.
	MinT, MaxT int64
	// Each list has the largest counts first.
	SeriesByMetricName, ValuesByLabelName, BytesByLabelName, SeriesByLabelPair []Count
}

// Count is one row of a Cardinality.
type Count struct {
	Name  string `json:"name"`
	Value uint64 `json:"value"`
}

// Cardinality returns the limit largest counts of each kind.
func (db *DB) Cardinality(ctx context.Context, limit int) (Cardinality, error) {
	heads, err := db.heads(ctx)
	if err != nil {
		return Cardinality{}, err
	}
	c := Cardinality{MinT: manifest.Forever, MaxT: manifest.Never}
	pairs := map[string]map[string]uint64{}
	for i, p := range db.partitions {
		err := p.view(ctx, heads[i], func(head) {
			c.Series += p.catalog.Len()
			first, last := p.tail.Bounds()
			c.MinT, c.MaxT = min(c.MinT, first), max(c.MaxT, last)
			for _, s := range p.manifest.Segments {
				c.MinT, c.MaxT = min(c.MinT, s.MinT), max(c.MaxT, s.MaxT)
			}
			for _, name := range p.catalog.Names() {
				if pairs[name] == nil {
					pairs[name] = map[string]uint64{}
				}
				values := pairs[name]
				p.catalog.Values(name, func(value string, count int, _ catalog.Series) bool {
					values[value] += uint64(count)
					return true
				})
			}
		})
		if err != nil {
			return Cardinality{}, err
		}
	}
	for name, values := range pairs {
		bytes := uint64(0)
		for value, count := range values {
			bytes += count * uint64(len(name)+len(value))
			if name == model.MetricNameLabel {
				c.SeriesByMetricName = append(c.SeriesByMetricName, Count{value, count})
			}
			if c.SeriesByLabelPair = append(c.SeriesByLabelPair, Count{name + "=" + value, count}); len(c.SeriesByLabelPair) > 2*limit+1024 {
				c.SeriesByLabelPair = largest(c.SeriesByLabelPair, limit)
			}
		}
		c.LabelPairs += len(values)
		c.ValuesByLabelName = append(c.ValuesByLabelName, Count{name, uint64(len(values))})
		c.BytesByLabelName = append(c.BytesByLabelName, Count{name, bytes})
	}
	for _, list := range []*[]Count{&c.SeriesByMetricName, &c.ValuesByLabelName, &c.BytesByLabelName, &c.SeriesByLabelPair} {
		*list = largest(*list, limit)
	}
	return c, nil
}

func largest(counts []Count, limit int) []Count {
	slices.SortFunc(counts, func(a, b Count) int { return cmp.Or(cmp.Compare(b.Value, a.Value), strings.Compare(a.Name, b.Name)) })
	return counts[:max(0, min(limit, len(counts)))]
}
