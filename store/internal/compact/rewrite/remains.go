package rewrite

import (
	"context"
	"iter"
	"slices"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/chunk"
	"github.com/redband-tsdb/redband/store/internal/codec"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/segment"
)

// remains reads what is whole in and around one damaged segment.
type remains struct {
	*Editor
	damage   Damage
	ladderOf func(id uint32) manifest.Ladder
	cursors  map[manifest.Segment]*cursor
}

func (e *Editor) remainsOf(damage Damage) *remains {
	return &remains{e, damage, e.ladders(e.m.History), map[manifest.Segment]*cursor{}}
}

// cursor reads a segment a page at a time. A Scanner would fetch ahead, into the damage.
type cursor struct {
	*segment.Segment
	number int
	page   *codec.Page
}

// cursor returns nil for a segment without an index.
func (r *remains) cursor(ctx context.Context, s manifest.Segment) (*cursor, error) {
	if r.cursors[s] == nil && !r.damage[s.ID][NoIndex] {
		opened, err := r.open(ctx, []manifest.Segment{s})
		if err != nil {
			return nil, err
		}
		r.cursors[s] = &cursor{Segment: opened[0]}
	}
	return r.cursors[s], nil
}

func (c *cursor) index() *manifest.Index {
	if c == nil {
		return nil
	}
	return c.Index
}

// read sets dst to what the segment has of a series, which is not in a damaged page.
func (c *cursor) read(ctx context.Context, dst *codec.Chunk, id uint32) error {
	at, ok := c.Index.Find(id)
	if dst.Reset(); !ok {
		return nil
	}
	page := segment.Page{Segment: c.Segment, Number: at.Page}
	if c.page == nil || c.number != at.Page {
		fetched, err := segment.FetchPages(ctx, []segment.Page{page})
		if err != nil {
			return err
		}
		c.number, c.page = at.Page, fetched[0]
	}
	return page.Decode(dst, c.page, at.Slot, rollup.AllFields)
}

// lacks reports whether a segment may hold data of a series that cannot be read.
func (r *remains) lacks(c *cursor, id uint32) bool {
	if c.index() == nil {
		return true
	}
	at, ok := c.Index.Find(id)
	return ok && r.damage[c.ID][at.Page]
}

// pieces yields the parts of a segment's time that a series keeps, each with the
// finest band from which it can be derived. That may be the segment's own.
func (r *remains) pieces(s manifest.Segment, id uint32) iter.Seq[manifest.Piece] {
	if s.Kind != manifest.Settled {
		return slices.Values([]manifest.Piece{{From: s.Start(), To: s.End()}})
	}
	ladder := r.ladderOf(id)
	rung := ladder.Find(s.Interval)
	if rung < 0 {
		return slices.Values([]manifest.Piece(nil))
	}
	return ladder[:rung+1].Finest(max(s.Start(), ladder[rung].Keep), s.End())
}

// fromCoarser looks for the samples that a raw segment had of a series in the coarser
// bands, whose pages keep samples where those are smaller than their summary. The
// index tells whether they are all there. If not, dst is left empty.
func (r *remains) fromCoarser(ctx context.Context, dst *codec.Chunk, raw *cursor, id uint32) (bool, error) {
	if raw == nil || raw.Shelf != manifest.Band(rollup.Raw) {
		return false, nil
	}
	at, _ := raw.Index.Find(id)
	var part codec.Chunk
	for _, rung := range r.ladderOf(id)[1:] {
		for _, s := range r.m.On(manifest.Band(rung.Interval), raw.Start(), raw.End()) {
			c, err := r.cursor(ctx, s)
			if err == nil && !r.lacks(c, id) {
				err = c.read(ctx, &part, id)
				dst.Append(part.Slice(raw.Start(), raw.End()))
			}
			if err != nil {
				return false, err
			}
		}
		if n := int64(len(dst.Samples) + len(dst.Histograms)); n == at.Samples && n == chunk.Samples(*dst) {
			return true, nil
		}
		dst.Reset()
	}
	return false, nil
}
