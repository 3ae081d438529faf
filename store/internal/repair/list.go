package repair

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/redband-tsdb/redband/store/internal/block"
	"github.com/redband-tsdb/redband/store/internal/compact"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/manifest"
)

// blockList examines the cold store's copy of m, which is Redis's manifest, and saves
// a new one unless r is nil. It returns the manifest that has the partition's blocks.
func (w *work) blockList(ctx context.Context, m *manifest.Manifest, r *compact.Repair) (*manifest.Manifest, error) {
	tier, number := w.p.Cold(), w.p.Number()
	revision, saved, err := w.lastSaved(ctx)
	if err == nil && revision < m.Revision() {
		err = tier.NoManifest(number)
	}
	f := &Finding{Problem: asDamage(err), Remedy: Derive}
	if f.Problem == nil {
		if err == nil && revision > m.Revision() {
			m = withFloors(saved, m.History)
		}
		return m, err
	}
	behind := revision > m.Revision()
	if revision == 0 {
		strays, err := tier.Strays(ctx, number, m)
		if behind = len(strays) > 0; err != nil {
			return nil, err
		}
	}
	if behind {
		if m, err = w.recoverBlocks(ctx, m, f); err != nil {
			return nil, err
		}
	}
	if r != nil {
		if err := r.Resave(ctx, m, max(revision, m.Revision())); err != nil {
			return nil, err
		}
	}
	w.findings = append(w.findings, f)
	return m, nil
}

// lastSaved returns the revision also if that copy is damaged.
func (w *work) lastSaved(ctx context.Context) (revision int64, m *manifest.Manifest, err error) {
	for range fault.MaxAttempts {
		if revision, err = w.p.Cold().Revision(ctx, w.p.Number()); err != nil || revision == 0 {
			return 0, nil, err
		}
		if m, err = w.p.Cold().Manifest(ctx, w.p.Number(), revision); fault.Gone(err) == nil {
			return revision, m, err
		}
	}
	return 0, nil, fault.Unavailable("the cold store %s keeps changing", w.p.Cold().URL())
}

// withFloors returns m with the history under which more has expired: its own, or
// another of the same partition. The longest band takes data of any age, so its floor
// is the lower one.
func withFloors(m *manifest.Manifest, other manifest.History) *manifest.Manifest {
	m, other = m.Clone(), other.Clone()
	if len(m.History) == 0 || len(other) > 0 && other.Horizon() > m.History.Horizon() {
		m.History, other = other, m.History
	}
	if len(other) == 0 || !m.History.Current().SameShape(other.Current()) {
		return m
	}
	for i, rule := range m.History.Current() {
		for j, floor := range other.Current()[i].Bands {
			if own := &rule.Bands[j].Time; j == len(rule.Bands)-1 {
				*own = min(*own, floor.Time)
			} else {
				*own = max(*own, floor.Time)
			}
		}
	}
	return m
}

// candidate is a block that may have been in a list that is lost.
type candidate struct {
	manifest.Block
	from, to int64 // Of its samples.
	hasIndex int   // 1 or 0.
	missing  int   // Objects.
}

// recoverBlocks lists the blocks whose indexes are in the cold store, and those of
// known that no such block has replaced.
//
// Blocks that were replaced may still be there, and so may those of a move that did
// not end. But a block is only ever replaced by one that covers it, and data leaves
// Redis only for a block that is stored. So of those that overlap, the widest and
// fullest has all that was not deleted or expired. A late sample that comes twice does no harm.
func (w *work) recoverBlocks(ctx context.Context, known *manifest.Manifest, f *Finding) (*manifest.Manifest, error) {
	objects, err := w.p.Cold().Blobs(ctx, w.p.Number())
	if err != nil {
		return nil, err
	}
	present, claimed := map[uint64]bool{}, map[uint64]bool{}
	for _, o := range objects {
		present[o.ID] = true
	}
	var candidates []candidate
	add := func(b manifest.Block) {
		c := candidate{Block: b}
		if c.from, c.to = extent(&b); present[b.Index.ID] {
			c.hasIndex = 1
		}
		for _, o := range b.Blobs() {
			if claimed[o.ID] = true; !present[o.ID] {
				c.missing++
			}
		}
		candidates = append(candidates, c)
	}
	for _, b := range known.Blocks() {
		add(b)
	}
	m := &manifest.Manifest{History: known.History, Cold: &manifest.Cold{Until: manifest.Never, Revision: known.Revision()}}
	for _, o := range objects {
		if claimed[o.ID] {
			continue
		}
		b, history, err := block.Recover(ctx, w.p.Cold().Source(), w.p.Number(), o, objects)
		if err != nil {
			return nil, err
		} else if b != nil {
			b.From, b.To = history.Current().Widen(extent(b))
			b.Trimmed, m = history.Current().Trimmed(b.From, b.To), withFloors(m, history)
			add(*b)
		}
	}
	if len(m.History) == 0 {
		m.History = manifest.History{w.Set.Policy().Generation()}
	}
	if m.Cold.Blocks = choose(candidates); known.Cold != nil {
		m.Cold.Until = known.Cold.Until
	}
	for _, b := range m.Cold.Blocks {
		m.Cold.Until = max(m.Cold.Until, b.To)
	}
	if rest := slices.DeleteFunc(objects, func(o manifest.Blob) bool { return claimed[o.ID] }); len(rest) > 0 {
		f.lose(Loss{What: fmt.Sprintf("whatever was still needed of %d objects that belong to no index that can be read", len(rest))})
	}
	return m, nil
}

// choose returns, by time, the candidates that no better one overlaps.
func choose(candidates []candidate) []manifest.Block {
	slices.SortStableFunc(candidates, func(a, b candidate) int {
		return cmp.Or(b.hasIndex-a.hasIndex, cmp.Compare(b.to-b.from, a.to-a.from), cmp.Compare(b.Samples(), a.Samples()), a.missing-b.missing)
	})
	var base []candidate
	var blocks []manifest.Block
	for _, c := range candidates {
		if c.Late() {
			blocks = append(blocks, c.Block)
		} else if !slices.ContainsFunc(base, func(o candidate) bool { return o.from < c.to && o.to > c.from }) {
			base = append(base, c)
		}
	}
	slices.SortFunc(base, func(a, b candidate) int { return cmp.Compare(a.from, b.from) })
	for i := range base {
		if i+1 < len(base) {
			base[i].To = min(base[i].To, base[i+1].from)
			base[i+1].From = max(base[i+1].From, base[i].To)
		}
		blocks = append(blocks, base[i].Block)
	}
	return (&manifest.Cold{}).With(nil, blocks)
}
