package partition

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/semaphore"

	"github.com/redband-tsdb/redband/store/internal/blob"
	"github.com/redband-tsdb/redband/store/internal/catalog"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/journal"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/redisdb"
	"github.com/redband-tsdb/redband/store/internal/segment"
	"github.com/redband-tsdb/redband/store/internal/writelog"
)

// Partition is a replica's copy of one partition's manifest, catalogue and log.
//
// The copy is checked against the head before every read, by content and not by
// counters alone: after a failover Redis may have gone back in time, and then
// given the same numbers to other series and entries.
type Partition struct {
	set    *Set
	number int
	keys   *redisdb.Partition
	tally  *journal.Tally // Nil without a Book.

	syncing   *semaphore.Weighted // Held to change the manifest or the catalogue.
	confirmed atomic.Pointer[confirmation]
	followed  atomic.Pointer[redisdb.Head]
	doubted   atomic.Bool
	backlog   atomic.Int64
	lastLate  atomic.Int64

	mu       sync.RWMutex
	copy     View
	sums     map[int64]uint64 // The catalogue's sum after recent definitions.
	appended int64            // The newest log entry that this replica wrote.
}

// View is a partition at one moment. Catalog and Tail may be used only during
// the call that gets the View, and nothing may be changed.
type View struct {
	Version     string
	Manifest    *manifest.Manifest
	Shape       uint32 // Of the manifest's current generation, if it has a cold tier.
	Catalog     *catalog.Catalog
	NextID      uint32
	Definitions int64
	Tail        *writelog.Tail
	// Forgotten is a later state of the cold tier, if Redis has lost that.
	Forgotten *manifest.Cold
	Head      redisdb.Head // What Redis said. The copy may be newer.
}

// Epoch returns the state of the catalogue.
func (v View) Epoch() redisdb.Epoch {
	return redisdb.Epoch{Definitions: v.Definitions, Sum: v.Catalog.Sum()}
}

func newPartition(s *Set, number int) *Partition {
	p := &Partition{
		set: s, number: number, keys: s.keys[number], syncing: semaphore.NewWeighted(1), sums: map[int64]uint64{0: 0},
		copy: View{Manifest: &manifest.Manifest{}, Catalog: catalog.New(), Tail: writelog.NewTail(0)},
	}
	if s.cfg.Book != nil {
		p.tally = s.cfg.Book.Tally(number)
	}
	return p
}

// Unread returns another copy of the partition, which has read nothing yet.
func (p *Partition) Unread() *Partition { return newPartition(p.set, p.number) }

// Number returns the partition's place in its Set.
func (p *Partition) Number() int { return p.number }

// Keys returns the partition in Redis.
func (p *Partition) Keys() *redisdb.Partition { return p.keys }

// Peek calls fn with the copy as it is.
func (p *Partition) Peek(fn func(View)) {
	p.mu.RLock()
	defer p.mu.RUnlock()
	fn(p.copy)
}

// Manifest returns the manifest that was last seen.
func (p *Partition) Manifest() (m *manifest.Manifest) {
	p.Peek(func(v View) { m = v.Manifest })
	return m
}

// Head returns the head that Set.Follow last saw.
func (p *Partition) Head() redisdb.Head {
	if h := p.followed.Load(); h != nil {
		return *h
	}
	return redisdb.Head{}
}

// Labels returns the label set of a series, or nil.
func (p *Partition) Labels(id uint32) (set []byte) {
	p.Peek(func(v View) { set = v.Catalog.Set(id) })
	return set
}

// Blob returns the range of a whole blob in Redis.
func (p *Partition) Blob(b manifest.Blob, checksum uint32) blob.Range {
	return blob.Range{Source: p.set.blobs, Partition: p.number, Blob: b, Size: b.Size, Checksum: checksum}
}

// Segments returns segments of the manifest, without their indexes.
func (p *Partition) Segments(described []manifest.Segment) []*segment.Segment {
	segments := make([]*segment.Segment, len(described))
	for i, s := range described {
		segments[i] = segment.At(s, p.Blob(s.Blob, 0), nil)
	}
	return segments
}

// Open is a segment.Opener for the segments in Redis.
func (p *Partition) Open(ctx context.Context, described []manifest.Segment) ([]*segment.Segment, error) {
	segments := p.Segments(described)
	return segments, segment.LoadIndexes(ctx, p.set.cfg.Cache, segments)
}

// TakeLease returns nil if someone else has the lease and wait is not set.
func (p *Partition) TakeLease(ctx context.Context, name string, wait bool) (*redisdb.Lease, error) {
	lease, err := p.keys.TakeLease(ctx, name, wait)
	if errors.Is(err, redisdb.ErrNoHead) {
		if err = p.Sync(ctx); err == nil {
			return p.keys.TakeLease(ctx, name, wait)
		}
	}
	return lease, err
}

// Missing turns something gone that the current manifest names into damage.
func (p *Partition) Missing(gone *fault.GoneError) error {
	if fault.InColdTier(gone.Key) {
		p.Doubt()
	}
	return p.set.cfg.Metrics.Corrupt(gone.Key, gone)
}

func (p *Partition) tooBusy() error {
	return fault.Unavailable("partition %s changed %d times while it was being read", p.keys, fault.MaxAttempts)
}
