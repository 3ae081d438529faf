package store

import (
	"cmp"
	"context"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/redband-tsdb/redband/store/internal/wire"
)

// Metadata describes a metric. Type is as in Prometheus's API, such as "counter".
type Metadata struct {
	Metric, Type, Help, Unit string
}

const (
	// metadataRefresh is how often a replica rewrites an entry that is still sent.
	metadataRefresh = time.Hour
	// Metadata is advisory, so what is over these limits is left out, not refused.
	maxMetadataPerMetric = 16
	maxMetadataEntries   = 500_000
	maxMetadataBytes     = 32 << 10

	fieldMetadataVersion = "version"
)

// metadataCache is what a replica knows of the metadata key. In that hash each
// field is a sealed entry, and its value is when the entry was last written.
type metadataCache struct {
	mu      sync.RWMutex
	written map[Metadata]time.Time
	version string
	loaded  map[string][]Metadata
}

func (c *metadataCache) forget() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.written = nil
}

func (m Metadata) encode() string {
	var b []byte
	for _, s := range []string{m.Metric, m.Type, m.Help, m.Unit} {
		b = wire.AppendBytes(b, s)
	}
	return string(wire.Seal(b))
}

func decodeMetadata(sealed string) (Metadata, error) {
	r := wire.Unseal([]byte(sealed))
	return Metadata{r.Text(), r.Text(), r.Text(), r.Text()}, r.Close()
}

func (db *DB) writeMetadata(ctx context.Context, entries []Metadata) error {
	if len(entries) == 0 {
		return nil
	}
	c, now := &db.metadata, db.Now()
	due := map[Metadata]bool{}
	c.mu.RLock()
	for _, m := range entries {
		at, known := c.written[m]
		if now.Sub(at) >= metadataRefresh && m.Metric != "" && (known || len(c.written)+len(due) < maxMetadataEntries) &&
			len(m.Metric)+len(m.Type)+len(m.Help)+len(m.Unit) <= maxMetadataBytes {
			// The strings may belong to a request's buffer.
			due[Metadata{strings.Clone(m.Metric), strings.Clone(m.Type), strings.Clone(m.Help), strings.Clone(m.Unit)}] = true
		}
	}
	c.mu.RUnlock()
	if len(due) == 0 {
		return nil
	}
	var pairs []any
	for m := range due {
		pairs = append(pairs, m.encode(), now.UnixMilli())
	}
	err := db.pipeline(ctx, func(pipe redis.Pipeliner) {
		for batch := range slices.Chunk(pairs, 1000) {
			pipe.HSet(ctx, db.prefix.metadata(), append(batch, fieldMetadataVersion, newToken())...)
		}
	})
	if err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.written == nil {
		c.written = map[Metadata]time.Time{}
	}
	for m := range due {
		c.written[m] = now
	}
	return nil
}

// Metadata returns the descriptions of each metric, newest first. The caller
// must not change the result.
func (db *DB) Metadata(ctx context.Context) (map[string][]Metadata, error) {
	c := &db.metadata
	version, err := db.fields(ctx, db.prefix.metadata(), fieldMetadataVersion)
	if err != nil {
		return nil, err
	}
	c.mu.RLock()
	loaded, current := c.loaded, c.version == version[0]
	c.mu.RUnlock()
	if current && loaded != nil {
		return loaded, nil
	}
	if loaded, _, err = db.loadMetadata(ctx); err != nil {
		return nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.loaded, c.version = loaded, version[0]
	return loaded, nil
}

// loadMetadata also returns the fields that it left out, because they are older
// than any band or their metric has too many newer ones.
func (db *DB) loadMetadata(ctx context.Context) (live map[string][]Metadata, dead []string, err error) {
	key := db.prefix.metadata()
	fields, err := db.scanHash(ctx, key)
	if err != nil {
		return nil, nil, err
	}
	delete(fields, fieldMetadataVersion)
	type entry struct {
		field string
		at    int64
	}
	var entries []entry
	for field, value := range fields {
		at, err := strconv.ParseInt(value, 10, 64)
		if err != nil {
			return nil, nil, db.corrupt(key, strconv.ErrSyntax)
		}
		entries = append(entries, entry{field, at})
	}
	slices.SortFunc(entries, func(a, b entry) int { return cmp.Or(cmp.Compare(b.at, a.at), cmp.Compare(a.field, b.field)) })
	cutoff := db.Now().Add(-metadataRefresh).UnixMilli() - db.Policy().longestRetention()
	live = map[string][]Metadata{}
	for _, e := range entries {
		m, err := decodeMetadata(e.field)
		if err != nil {
			return nil, nil, db.corrupt(key, err)
		}
		if e.at < cutoff || len(live[m.Metric]) == maxMetadataPerMetric {
			dead = append(dead, e.field)
		} else {
			live[m.Metric] = append(live[m.Metric], m)
		}
	}
	return live, dead, nil
}

func (db *DB) expireMetadata(ctx context.Context) error {
	_, dead, err := db.loadMetadata(ctx)
	if err != nil || len(dead) == 0 {
		return err
	}
	db.metadata.forget()
	return db.pipeline(ctx, func(pipe redis.Pipeliner) {
		for batch := range slices.Chunk(dead, 1000) {
			pipe.HDel(ctx, db.prefix.metadata(), batch...)
		}
	})
}
