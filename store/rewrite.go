package store

import (
	"context"

	"github.com/redband-tsdb/redband/store/internal/codec"
	"github.com/redband-tsdb/redband/store/internal/manifest"
)

// rewrite merges segments of one shelf, which must be consecutive if it is a
// band. It leaves out what has expired from a band. Edit, if given, may change
// each series.
func (c *compaction) rewrite(ctx context.Context, segments []manifest.Segment, edit func(id uint32, chunk *codec.Chunk)) error {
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
