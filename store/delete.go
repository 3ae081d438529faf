package store

import (
	"context"
	"errors"
	"slices"

	"github.com/prometheus/prometheus/model/labels"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/codec"
	"github.com/redband-tsdb/redband/store/internal/manifest"
)

// Delete removes, from every band, the samples and exemplars in [start, end] of
// the series that satisfy all matchers of any set. Where only rollups are left, a
// bucket that may summarise any such sample is removed whole. Data written after
// the call is kept, whatever its time.
func (db *DB) Delete(ctx context.Context, start, end int64, sets ...[]*labels.Matcher) error {
	if len(sets) == 0 {
		return errors.New("no matchers say which series to delete")
	}
	from, to := halfOpen(start, end)
	pick := matching(db.withoutReplica(sets))
	return db.compactAll(ctx, func(c *compaction, ctx context.Context) error {
		if err := c.drain(ctx); err != nil {
			return err
		}
		doomed := map[uint32]bool{}
		c.p.mu.RLock()
		for _, s := range pick(c.p.catalog) {
			doomed[s.ID] = true
		}
		c.p.mu.RUnlock()
		if len(doomed) == 0 || from >= to {
			return nil
		}
		if err := c.delete(ctx, doomed, from, to); err != nil {
			return err
		}
		return c.removeUnused(ctx)
	})
}

func (c *compaction) delete(ctx context.Context, doomed map[uint32]bool, from, to int64) error {
	all, err := c.p.newInput(ctx, c.next.Segments)
	if err != nil {
		return err
	}
	var settled []manifest.Segment
	for _, seg := range all.cursors {
		switch {
		case !seg.Overlaps(from, to) || !holdsAny(seg.index, doomed):
		case seg.Kind == manifest.Settled:
			settled = append(settled, seg.Segment)
		default:
			err := c.rewrite(ctx, []manifest.Segment{seg.Segment}, func(id uint32, chunk *codec.Chunk) {
				if doomed[id] {
					before, _ := cutChunk(*chunk, from)
					_, after := cutChunk(*chunk, to)
					appendChunk(&before, after)
					*chunk = before
				}
			})
			if err != nil {
				return err
			}
		}
	}
	if len(settled) > 0 {
		first, last := hull(settled)
		err := c.rebuild(ctx, change{
			from: max(from, first), to: min(to, last), written: manifest.Never, source: &input{},
			begin: func(id uint32) (bool, error) { return doomed[id], nil },
			edit:  func(run *rollup.Run, pc piece) { *run = without(*run, pc.interval, from, to) },
		})
		if err != nil {
			return err
		}
	}
	return c.publish(ctx)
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
