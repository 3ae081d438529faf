package rewrite

import (
	"context"
	"slices"

	"github.com/redband-tsdb/redband/store/internal/chunk"
	"github.com/redband-tsdb/redband/store/internal/codec"
	"github.com/redband-tsdb/redband/store/internal/compact/plan"
	"github.com/redband-tsdb/redband/store/internal/manifest"
)

// Expire does a job of the kind plan.Expire.
func (e *Editor) Expire(ctx context.Context, job plan.Job) error {
	cutoff := e.schedule.Earliest() - e.schedule.ExemplarRetention
	for _, seg := range job.Segments {
		if err := e.trim(ctx, seg, cutoff, func(_ uint32, data *codec.Chunk) { _, *data = chunk.Cut(*data, cutoff) }); err != nil {
			return err
		}
	}
	if job.Floors == nil {
		return nil
	}
	return e.raiseFloors(ctx, job.Floors)
}

func (e *Editor) raiseFloors(ctx context.Context, raised manifest.Generation) error {
	history := e.m.History
	old := history.Current()
	history[len(history)-1] = raised
	before := e.m.Clone()
	for _, interval := range raised.Intervals() {
		lowest, _ := raised.Floors(interval)
		var passed []manifest.Piece
		for i, rule := range raised {
			for j, floor := range rule.Bands {
				if floor.Interval == interval {
					passed = append(passed, manifest.Piece{Interval: interval, From: old[i].Bands[j].Time, To: floor.Time})
				}
			}
		}
		for _, seg := range e.m.All(manifest.Band(interval)) {
			// A segment that outlives the raw one it borrowed is smaller in its band's own form.
			if before.Borrowed(seg) && !e.m.Borrowed(seg) || slices.ContainsFunc(passed, func(r manifest.Piece) bool { return r.From < r.To && seg.Overlaps(r.From, r.To) }) {
				if err := e.trim(ctx, seg, lowest, nil); err != nil {
					return err
				}
			}
		}
	}
	e.m.History = history.Pruned()
	return nil
}

// trim rewrites a segment, or just drops it if it lies wholly before cutoff.
func (e *Editor) trim(ctx context.Context, seg manifest.Segment, cutoff int64, edit func(uint32, *codec.Chunk)) error {
	if seg.End() <= cutoff {
		e.m.Replace([]manifest.Segment{seg}, nil)
		return nil
	}
	return e.rewrite(ctx, []manifest.Segment{seg}, edit)
}
