package store

import (
	"context"
	"iter"
	"math"
	"slices"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/codec"
	"github.com/redband-tsdb/redband/store/internal/manifest"
)

// inputBytes is how much of all its segments together an input fetches ahead.
const inputBytes = 2 << 20

// input reads segments series by series, in ascending order of id. It goes past
// the cache, which is for queries.
type input struct {
	cursors []cursor
	scratch codec.Chunk
}

type cursor struct {
	*segment
	first int // The number of pages[0].
	pages []*codec.Page
}

func (p *partition) newInput(ctx context.Context, described []manifest.Segment) (*input, error) {
	segments := p.segments(described)
	in := &input{cursors: make([]cursor, len(segments))}
	for i, s := range segments {
		in.cursors[i].segment = s
	}
	return in, p.db.loadIndexes(ctx, segments)
}

func (in *input) segments() []manifest.Segment {
	segments := make([]manifest.Segment, len(in.cursors))
	for i, c := range in.cursors {
		segments[i] = c.Segment
	}
	return segments
}

// has reports whether any segment holds the series.
func (in *input) has(id uint32) bool {
	return slices.ContainsFunc(in.cursors, func(c cursor) bool { return c.index.Has(id) })
}

// seriesOf yields, ascending, the ids in any segment of any input.
func seriesOf(inputs ...*input) iter.Seq[uint32] {
	return func(yield func(uint32) bool) {
		for id := uint32(0); ; id++ {
			least := uint32(math.MaxUint32)
			for _, in := range inputs {
				for i := 0; i < len(in.cursors) && least > id; i++ {
					if next, ok := in.cursors[i].index.Next(id); ok {
						least = min(least, next)
					}
				}
			}
			if id = least; id == math.MaxUint32 || !yield(id) {
				return
			}
		}
	}
}

// read appends the series' items that begin in [from, to) to dst, segment after segment.
func (in *input) read(ctx context.Context, dst *codec.Chunk, id uint32, from, to int64) error {
	for i := range in.cursors {
		c := &in.cursors[i]
		if from >= to || !c.Overlaps(from, to) {
			continue
		}
		at, ok := c.index.Find(id)
		if !ok {
			continue
		}
		if at.Page < c.first || at.Page >= c.first+len(c.pages) {
			if err := c.fetch(ctx, at.Page, inputBytes/int64(len(in.cursors))); err != nil {
				return err
			}
		}
		if err := (pageRef{c.segment, at.Page}).decode(&in.scratch, c.pages[at.Page-c.first], at.Slot, rollup.AllFields); err != nil {
			return err
		}
		part := in.scratch
		if c.MinT < from || c.MaxT >= to {
			part, _ = cutChunk(part, to)
			_, part = cutChunk(part, from)
		}
		appendChunk(dst, part)
	}
	return nil
}

func (c *cursor) fetch(ctx context.Context, first int, bytes int64) (err error) {
	var refs []pageRef
	for n := first; n < len(c.index.Pages) && (n == first || bytes > 0); n++ {
		refs = append(refs, pageRef{c.segment, n})
		bytes -= c.index.Pages[n].Size
	}
	c.first = first
	c.pages, err = c.p.db.fetchPages(ctx, refs)
	return err
}

// ladders returns the function from a series' id to its ladder in a history.
func (p *partition) ladders(history manifest.History) func(id uint32) manifest.Ladder {
	resolve := history.Resolver()
	if !slices.ContainsFunc(history, func(g manifest.Generation) bool { return len(g) > 1 }) {
		ladder := resolve(nil)
		return func(uint32) manifest.Ladder { return ladder }
	}
	return func(id uint32) manifest.Ladder { return resolve(p.labelsOf(id)) }
}

// bandInputs reads the settled segments that overlap a range, by interval.
type bandInputs map[int64]*input

func (p *partition) newBandInputs(ctx context.Context, m *manifest.Manifest, from, to int64) (bandInputs, error) {
	inputs := bandInputs{}
	for _, interval := range m.History.Current().Intervals() {
		var err error
		if inputs[interval], err = p.newInput(ctx, m.On(bandShelf(interval), from, to)); err != nil {
			return nil, err
		}
	}
	return inputs, nil
}

// eachFinest calls fn, oldest first, for the parts of [from, to) in each of which
// one rung of a ladder is the finest that is kept.
func eachFinest(ladder manifest.Ladder, from, to int64, fn func(piece) error) error {
	for i, rung := range slices.Backward(ladder) {
		pc := piece{rung.Interval, max(from, rung.From), to}
		if i > 0 {
			pc.to = min(to, ladder[i-1].From)
		}
		if pc.from < pc.to {
			if err := fn(pc); err != nil {
				return err
			}
		}
	}
	return nil
}
