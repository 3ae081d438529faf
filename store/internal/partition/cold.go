package partition

import (
	"github.com/redband-tsdb/redband/store/internal/block"
	"github.com/redband-tsdb/redband/store/internal/cold"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/manifest"
)

// ErrNoColdTier is the answer of a replica that was started before another one gave
// the database a cold tier.
var ErrNoColdTier = fault.Unavailable("the database has a cold tier now, which this replica does not know: restart it with --cold.url")

// Cold returns the database's place in the cold store, or nil.
func (s *Set) Cold() *cold.Tier { return s.cfg.Cold }

// Cold returns the database's place in the cold store, or nil.
func (p *Partition) Cold() *cold.Tier { return p.set.cfg.Cold }

// Block returns one of the partition's blocks, for reading.
func (p *Partition) Block(b *manifest.Block) block.Ref {
	ref := block.Ref{Block: b, Partition: p.number}
	if tier := p.Cold(); tier != nil {
		ref.Source, ref.Scope = tier.Source(), tier.Scope()
	}
	return ref
}

// Blocks returns the blocks of m whose buckets touch [from, to), by time.
func (p *Partition) Blocks(m *manifest.Manifest, from, to int64) (refs []block.Ref) {
	if m.Cold == nil || from >= m.Cold.Until {
		return nil
	}
	for i := range m.Cold.Blocks {
		if b := &m.Cold.Blocks[i]; b.Overlaps(from, to) {
			refs = append(refs, p.Block(b))
		}
	}
	return refs
}

// Backlog returns the bytes of the samples that came too late for the hot tier and
// are still in Redis, as last seen.
func (p *Partition) Backlog() int64 { return p.backlog.Load() }

// LastLate returns when this replica last logged a write that began with a sample too
// old for the hot tier, or 0.
func (p *Partition) LastLate() int64 { return p.lastLate.Load() }

func backlog(m *manifest.Manifest) (bytes int64) {
	for _, s := range m.Leaving() {
		if s.Kind == manifest.Pending {
			bytes += s.Size
		}
	}
	return bytes
}

// Doubt asks for the manifest to be compared with the cold store's copy.
func (p *Partition) Doubt() { p.doubted.Store(true) }

// Doubted reports whether Doubt was called since the last call.
func (p *Partition) Doubted() bool { return p.doubted.Swap(false) }

// CaughtUp records that the manifest has all that the cold store has.
func (p *Partition) CaughtUp() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.copy.Forgotten = nil
}

// CheckCold fails if a read from a time on could miss data of the cold tier, given
// the Manifest and Forgotten of a View.
func (p *Partition) CheckCold(m *manifest.Manifest, forgotten *manifest.Cold, from int64) error {
	switch {
	case forgotten != nil && from < forgotten.Until:
		return fault.Unavailable("Redis has lost part of what it knew of the cold store, and has yet to read it from there")
	case p.Cold() == nil && len(p.Blocks(m, from, manifest.Forever)) > 0:
		return ErrNoColdTier
	}
	return nil
}
