package rewrite

import (
	"context"
	"slices"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/codec"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/pair"
	"github.com/redband-tsdb/redband/store/internal/segment"
)

// pairs merges the copies in the pending segments of one downsampling, series by series
// in ascending order of id. It looks at the data on both sides, as a reader does, so
// that where one job ends and the next begins does not change what is kept.
type pairs struct {
	*Editor
	pending  []manifest.Segment
	from, to int64

	// These are opened for the first series that has a pair.
	bands    segment.Bands
	others   *segment.Scanner // The pending segments nearby that are not in the job.
	ladderOf func(id uint32) manifest.Ladder

	merger     pair.Merger
	base       codec.Chunk
	duplicates int
	// beyond has the voided stale markers of each series that lie outside [from, to).
	beyond map[uint32][]int64
}

func (p *pairs) openAround(ctx context.Context) (err error) {
	from, to := p.m.History.Current().Widen(p.from-pair.MaxReach, p.to+pair.MaxReach)
	if p.bands, err = p.open.ScanBands(ctx, p.m, from, to); err != nil {
		return err
	}
	p.ladderOf, p.beyond = p.ladders(p.m.History), map[uint32][]int64{}
	others := slices.DeleteFunc(p.m.On(manifest.PendingShelf, from, to), func(s manifest.Segment) bool { return slices.Contains(p.pending, s) })
	p.others, err = p.open.Scan(ctx, others)
	return err
}

// merge adds to late, the job's samples of no pair, what is kept of the job's copies. It
// returns the stale markers in [from, to) that must leave the bands, valid until the next call.
func (p *pairs) merge(ctx context.Context, id uint32, late *rollup.Run, copies *pair.Copies) (voided []int64, _ error) {
	if p.bands == nil {
		if err := p.openAround(ctx); err != nil {
			return nil, err
		}
	}
	copies.Normalize()
	first, last, reach := copies.Extent()
	from, to, offered := first-reach, last+1+reach, copies.Len()
	p.base.Reset()
	for pc := range p.ladderOf(id).Finest(from, to) {
		if err := p.bands[pc.Interval].Read(ctx, &p.base, id, rollup.AlignDown(pc.From, pc.Interval), rollup.AlignUp(pc.To, pc.Interval)); err != nil {
			return nil, err
		}
	}
	if err := p.others.ReadCopies(ctx, &p.base, copies, id, from, to); err != nil {
		return nil, err
	}
	p.base.Append(*late)
	p.base.Normalize()
	copies.Normalize()

	view := p.view
	if p.m.Cold != nil {
		view.From = p.m.Cold.Until
	}
	result := p.merger.Merge(p.base.Run, *copies, view)
	added := result.Added.Slice(first, last+1)
	p.duplicates += max(0, offered-added.Len())
	pair.Void(late, result.Voided)
	late.Append(added)
	voided = result.Voided[:0]
	for _, t := range result.Voided {
		switch {
		case t < first-reach/2 || t > last+reach/2: // Too little of what surrounds it was read.
		case t < p.from || t >= p.to:
			p.beyond[id] = append(p.beyond[id], t)
		default:
			voided = append(voided, t)
		}
	}
	return voided, nil
}

// voidBeyond removes the markers in beyond. That is rare, and so has a rebuild of its
// own: a wider one for every job would rewrite each segment's neighbours.
func (p *pairs) voidBeyond(ctx context.Context) error {
	if len(p.beyond) == 0 {
		return nil
	}
	var voided []int64
	ch := change{
		from: manifest.Forever, to: manifest.Never, written: manifest.Never, source: &segment.Scanner{},
		begin: func(id uint32) (bool, error) {
			voided = p.beyond[id]
			return len(voided) > 0, nil
		},
		edit: func(run *rollup.Run, _ manifest.Piece) { pair.Void(run, voided) },
	}
	for _, times := range p.beyond {
		ch.from, ch.to = min(ch.from, times[0]), max(ch.to, times[len(times)-1]+1)
	}
	return p.rebuild(ctx, ch)
}
