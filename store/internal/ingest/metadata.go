package ingest

import (
	"cmp"
	"context"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redband-tsdb/redband/store/internal/journal"
	"github.com/redband-tsdb/redband/store/internal/partition"
	"github.com/redband-tsdb/redband/store/internal/redisdb"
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
	trust   atomic.Uint64 // The Set's, when metadata last came.
	mu      sync.RWMutex
	written map[Metadata]time.Time
	version string
	loaded  map[string][]Metadata
	// An exclusive replica trusts loaded for a tick after it was checked, unless it has made changes since.
	checked time.Time
	changes int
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

func (in *Ingester) writeMetadata(ctx context.Context, entries []Metadata) error {
	if len(entries) == 0 {
		return nil
	}
	c, now := &in.metadata, in.set.Now()
	if trust := in.set.Trust(); c.trust.Swap(trust) != trust {
		in.ForgetMetadata() // Redis may have lost it.
	}
	due := map[Metadata]bool{}
	c.mu.RLock()
	for _, m := range entries {
		at, known := c.written[m]
		if now.Sub(at).Abs() >= metadataRefresh && m.Metric != "" && (known || len(c.written)+len(due) < maxMetadataEntries) &&
			len(m.Metric)+len(m.Type)+len(m.Help)+len(m.Unit) <= maxMetadataBytes {
			// The strings may belong to a request's buffer.
			due[Metadata{strings.Clone(m.Metric), strings.Clone(m.Type), strings.Clone(m.Help), strings.Clone(m.Unit)}] = true
		}
	}
	c.mu.RUnlock()
	if len(due) == 0 {
		return nil
	}
	// Unlike samples, metadata could be written to a database that has been deleted.
	if _, err := in.set.FollowSettings(ctx); err != nil {
		return err
	}
	var (
		pairs []any
		notes []journal.Note
	)
	for m := range due {
		n := journal.Note{Kind: journal.Metadata, Field: m.encode(), Value: strconv.FormatInt(now.UnixMilli(), 10)}
		pairs, notes = append(pairs, n.Field, n.Value), append(notes, n)
	}
	err := in.set.Namespace().Metadata().Set(ctx, append(pairs, fieldMetadataVersion, redisdb.NewToken())...)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.checked, c.changes = (time.Time{}), c.changes+1; err != nil {
		return err
	}
	if in.set.Book().Note(notes...); c.written == nil {
		c.written = map[Metadata]time.Time{}
	}
	for m := range due {
		c.written[m] = now
	}
	return nil
}

// Metadata returns the descriptions of each metric, newest first. The caller
// must not change the result.
func (in *Ingester) Metadata(ctx context.Context) (map[string][]Metadata, error) {
	c := &in.metadata
	c.mu.RLock()
	loaded, known, checked, changes := c.loaded, c.version, c.checked, c.changes
	c.mu.RUnlock()
	if in.set.Exclusive() && time.Since(checked) < partition.Tick {
		return loaded, nil
	}
	version, err := in.set.Namespace().Metadata().Get(ctx, fieldMetadataVersion)
	if err == nil && (loaded == nil || version[0] != known) {
		loaded, _, err = in.loadMetadata(ctx)
	}
	if err != nil {
		return nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.changes == changes {
		c.loaded, c.version, c.checked = loaded, version[0], time.Now()
	}
	return loaded, nil
}

// loadMetadata also returns the fields that it left out, because they are older
// than any band or their metric has too many newer ones.
func (in *Ingester) loadMetadata(ctx context.Context) (live map[string][]Metadata, dead []string, err error) {
	key := in.set.Namespace().Metadata()
	fields, err := key.All(ctx)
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
			return nil, nil, key.Corrupt(strconv.ErrSyntax)
		}
		entries = append(entries, entry{field, at})
	}
	slices.SortFunc(entries, func(a, b entry) int { return cmp.Or(cmp.Compare(b.at, a.at), cmp.Compare(a.field, b.field)) })
	cutoff := in.set.Times().Earliest.Add(-metadataRefresh).UnixMilli() - in.set.Policy().LongestRetention()
	live = map[string][]Metadata{}
	for _, e := range entries {
		m, err := decodeMetadata(e.field)
		if err != nil {
			return nil, nil, key.Corrupt(err)
		}
		if e.at < cutoff || len(live[m.Metric]) == maxMetadataPerMetric {
			dead = append(dead, e.field)
		} else {
			live[m.Metric] = append(live[m.Metric], m)
		}
	}
	return live, dead, nil
}

// CheckMetadata reports damage in the stored metadata.
func (in *Ingester) CheckMetadata(ctx context.Context) error {
	_, _, err := in.loadMetadata(ctx)
	return err
}

// ExpireMetadata removes the entries that Metadata leaves out.
func (in *Ingester) ExpireMetadata(ctx context.Context) error {
	_, dead, err := in.loadMetadata(ctx)
	if err != nil || len(dead) == 0 {
		return err
	}
	in.ForgetMetadata()
	return in.set.Namespace().Metadata().Delete(ctx, dead...)
}

// MetadataChanged has every replica read the metadata again.
func MetadataChanged(ctx context.Context, ns *redisdb.Namespace) error {
	return ns.Metadata().Set(ctx, fieldMetadataVersion, redisdb.NewToken())
}

// ForgetMetadata has every entry written again when it is next sent.
func (in *Ingester) ForgetMetadata() {
	in.metadata.mu.Lock()
	defer in.metadata.mu.Unlock()
	in.metadata.written = nil
}
