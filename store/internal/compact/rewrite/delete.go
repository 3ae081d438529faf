package rewrite

import (
	"context"
	"slices"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/chunk"
	"github.com/redband-tsdb/redband/store/internal/codec"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/segment"
)

// Delete removes the data in [from, to) of some series.
func (e *Editor) Delete(ctx context.Context, doomed map[uint32]bool, from, to int64) error {
	all, err := e.open(ctx, slices.DeleteFunc(slices.Clone(e.m.Segments), func(s manifest.Segment) bool { return !s.Overlaps(from, to) }))
	if err != nil {
		return err
	}
	var settled []manifest.Segment
	for _, seg := range all {
		switch {
		case !holdsAny(seg.Index, doomed):
		case seg.Kind == manifest.Settled:
			settled = append(settled, seg.Segment)
		default:
			err := e.rewrite(ctx, []manifest.Segment{seg.Segment}, func(id uint32, data *codec.Chunk) {
				if doomed[id] {
					before, _ := chunk.Cut(*data, from)
					_, after := chunk.Cut(*data, to)
					chunk.Append(&before, after)
					*data = before
				}
			})
			if err != nil {
				return err
			}
		}
	}
	if len(settled) > 0 {
		first, last := manifest.Hull(settled)
		err := e.rebuild(ctx, change{
			from: max(from, first), to: min(to, last), written: manifest.Never, source: &segment.Scanner{},
			begin: func(id uint32) (bool, error) { return doomed[id], nil },
			edit:  func(run *rollup.Run, pc manifest.Piece) { *run = without(*run, pc.Interval, from, to) },
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func holdsAny(index *manifest.Index, ids map[uint32]bool) bool {
	for id := range ids {
		if index.Has(id) {
			return true
		}
	}
	return false
}

// without returns a run of a band without the data in [from, to).
func without(run rollup.Run, interval, from, to int64) rollup.Run {
	if interval != rollup.Raw {
		// A sample on a boundary stands apart, but the rest of a bucket goes as one.
		for _, edge := range []int64{from, to - 1} {
			start := rollup.AlignDown(edge, interval)
			if first, last := run.Slice(start+1, start+interval).Bounds(); first < to && last >= from {
				from, to = min(from, first), max(to, last+1)
			}
		}
	}
	before, _ := run.Cut(from)
	_, after := run.Cut(to)
	return rollup.Run{
		Samples:    slices.Concat(before.Samples, after.Samples),
		Spans:      slices.Concat(before.Spans, after.Spans),
		Histograms: slices.Concat(before.Histograms, after.Histograms),
	}
}
