package store

import (
	"context"
	"slices"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/codec"
	"github.com/redband-tsdb/redband/store/internal/manifest"
)

// merge makes one segment of a group, unless an earlier merge has replaced any of it.
func (c *compaction) merge(ctx context.Context, group []manifest.Segment) error {
	shelf := group[0].Shelf
	from, to := hull(group)
	present := c.next.On(shelf, from, to)
	if slices.ContainsFunc(group, func(s manifest.Segment) bool { return !slices.Contains(present, s) }) {
		return nil
	}
	var borrowers []int64
	for _, interval := range c.next.History.Current().Intervals() {
		if shelf == bandShelf(rollup.Raw) && c.canBorrow(interval, from, to, nil) {
			borrowers = append(borrowers, interval)
		}
	}
	if err := c.rewrite(ctx, group, nil); err != nil {
		return err
	}
	for _, interval := range borrowers {
		if err := c.borrow(ctx, interval, from, to); err != nil {
			return err
		}
	}
	return nil
}

// rewrite merges segments of one shelf, which must be consecutive if it is a
// band. It leaves out what has expired from a band. Edit, if given, may change
// each series.
func (c *compaction) rewrite(ctx context.Context, segments []manifest.Segment, edit func(id uint32, chunk *codec.Chunk)) error {
	// The segments may be the output of a step that is not published yet.
	if err := c.sendPuts(ctx); err != nil {
		return err
	}
	in, err := c.p.newInput(ctx, segments)
	if err != nil {
		return err
	}
	shelf := segments[0].Shelf
	from, to := hull(segments)
	out := c.newOutputFor(shelf, lastWritten(segments), from, to)
	ladderOf := c.p.ladders(c.next.History)
	var chunk codec.Chunk
	for id := range seriesOf(in) {
		keep := from
		if shelf.Kind == manifest.Settled {
			ladder := ladderOf(id)
			rung := ladder.Find(shelf.Interval)
			if rung < 0 {
				continue
			}
			keep = ladder[rung].Keep
		}
		chunk.Reset()
		if err := in.read(ctx, &chunk, id, keep, to); err != nil {
			return err
		}
		if shelf.Kind != manifest.Settled {
			normalizeChunk(&chunk)
		}
		if edit != nil {
			edit(id, &chunk)
		}
		if err := out.add(ctx, id, chunk); err != nil {
			return err
		}
	}
	return out.replace(ctx, segments)
}
