package rewrite

import (
	"context"
	"errors"
	"slices"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/chunk"
	"github.com/redband-tsdb/redband/store/internal/codec"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/pair"
	"github.com/redband-tsdb/redband/store/internal/segment"
)

// Merge makes one segment of a group, unless an earlier merge has replaced any of it.
func (e *Editor) Merge(ctx context.Context, group []manifest.Segment) error {
	shelf := group[0].Shelf
	from, to := manifest.Hull(group)
	present := e.m.On(shelf, from, to)
	if slices.ContainsFunc(group, func(s manifest.Segment) bool { return !slices.Contains(present, s) }) {
		return nil
	}
	var borrowers []int64
	for _, interval := range e.m.History.Current().Intervals() {
		if shelf == manifest.Band(rollup.Raw) && e.canBorrow(interval, from, to, nil) {
			borrowers = append(borrowers, interval)
		}
	}
	if err := e.rewrite(ctx, group, nil); err != nil {
		return err
	}
	for _, interval := range borrowers {
		if err := e.borrow(ctx, interval, from, to); err != nil {
			return err
		}
	}
	return nil
}

// rewrite merges segments of one shelf, which must be consecutive if it is a
// band. It leaves out what has expired from a band. Edit, if given, may change
// each series.
func (e *Editor) rewrite(ctx context.Context, segments []manifest.Segment, edit func(id uint32, data *codec.Chunk)) error {
	from, to := manifest.Hull(segments)
	return e.rewriteTo(ctx, e.newOutputFor(segments[0].Shelf, manifest.LastWritten(segments), from, to), segments, edit)
}

func (e *Editor) rewriteTo(ctx context.Context, out *output, segments []manifest.Segment, edit func(id uint32, data *codec.Chunk)) error {
	in, err := e.open.Scan(ctx, segments)
	if err != nil {
		return err
	}
	shelf := segments[0].Shelf
	from, to := manifest.Hull(segments)
	ladderOf := e.ladders(e.m.History)
	var (
		data   codec.Chunk
		copies pair.Copies
	)
	for id := range segment.Series(in) {
		keep := from
		if shelf.Kind == manifest.Settled {
			ladder := ladderOf(id)
			rung := ladder.Find(shelf.Interval)
			if rung < 0 {
				continue
			}
			keep = ladder[rung].Keep
		}
		data.Reset()
		copies = copies[:0]
		if err := in.ReadCopies(ctx, &data, &copies, id, keep, to); err != nil {
			return err
		}
		if shelf.Kind != manifest.Settled {
			chunk.Normalize(&data)
			copies.Normalize()
		}
		if edit != nil {
			edit(id, &data)
			for i := range copies {
				c := codec.Chunk{Run: copies[i].Run}
				edit(id, &c)
				copies[i].Run = c.Run
			}
		}
		if err := errors.Join(out.add(ctx, id, data), out.addCopies(ctx, id, copies)); err != nil {
			return err
		}
	}
	return out.replace(ctx, segments)
}
