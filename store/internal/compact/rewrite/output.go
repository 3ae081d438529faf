package rewrite

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/chunk"
	"github.com/redband-tsdb/redband/store/internal/codec"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/pair"
	"github.com/redband-tsdb/redband/store/internal/segment"
)

// output writes the segments of one shelf that a step produces, one for each
// window. Series must be added in ascending order of id.
type output struct {
	e         *Editor
	shelf     manifest.Shelf
	written   int64
	windowEnd func(int64) int64
	writers   map[place]*segment.Writer
}

// place names a segment of an output. A segment holds a series once, so the nth copy of
// each goes to the nth segment of its window, whichever server it is from.
type place struct {
	end  int64 // Of the window.
	copy int
}

func (e *Editor) newOutput(shelf manifest.Shelf, written int64, windowEnd func(int64) int64) *output {
	return &output{e, shelf, written, windowEnd, map[place]*segment.Writer{}}
}

// newOutputFor returns an output for data in [from, to), which is cut only if it
// is too wide for one segment.
func (e *Editor) newOutputFor(shelf manifest.Shelf, written, from, to int64) *output {
	widest := e.schedule.Widest(shelf)
	return e.newOutput(shelf, written, func(t int64) int64 {
		if to-from <= widest {
			return manifest.Forever
		}
		return rollup.AlignUp(t+1, widest)
	})
}

func (o *output) add(ctx context.Context, id uint32, data codec.Chunk) error {
	return o.addCopy(ctx, id, 0, 0, data)
}

// addCopies adds what the servers of a pair have sent of a series, besides what add may.
func (o *output) addCopies(ctx context.Context, id uint32, copies pair.Copies) error {
	for i, c := range copies {
		if err := o.addCopy(ctx, id, i+1, c.Server, codec.Chunk{Run: c.Run}); err != nil {
			return err
		}
	}
	return nil
}

func (o *output) addCopy(ctx context.Context, id uint32, n int, server pair.Server, data codec.Chunk) error {
	for chunk.Len(data) > 0 {
		first, last := chunk.Bounds(data)
		end, part := o.windowEnd(first), data
		if cold := o.e.m.Cold; cold != nil && first < cold.Until && o.shelf != manifest.ExemplarShelf {
			end = min(end, cold.Until)
		}
		if data = (codec.Chunk{}); last >= end {
			part, data = chunk.Cut(part, end)
		}
		w := o.writers[place{end, n}]
		if w == nil {
			w = segment.NewWriter(o.e.medium.NewBlob(), o.shelf, o.written)
			o.writers[place{end, n}] = w
		}
		if err := w.AddCopy(ctx, id, server, part); err != nil {
			return err
		}
	}
	return nil
}

// replace puts the output in the manifest, in place of old.
func (o *output) replace(ctx context.Context, old []manifest.Segment) error {
	var fresh []manifest.Segment
	for _, at := range slices.SortedFunc(maps.Keys(o.writers), func(a, b place) int { return cmp.Or(cmp.Compare(a.end, b.end), a.copy-b.copy) }) {
		s, err := o.writers[at].Close(ctx)
		if err != nil {
			return err
		}
		fresh = append(fresh, s)
		delete(o.writers, at)
	}
	o.e.m.Replace(old, fresh)
	return nil
}
