package store

import (
	"context"
	"slices"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/codec"
	"github.com/redband-tsdb/redband/store/internal/manifest"
)

// floors returns the current generation with its floors raised as far as
// retention allows, or nil if none can rise.
//
// Only settled data expires, and settling writes all bands at once, so retention
// cannot outrun rollup. A floor rises only over data that it removes: until then,
// samples of any age can still be taken raw.
func (s schedule) floors(m *manifest.Manifest) manifest.Generation {
	if s.replanDue(m) {
		return nil
	}
	g, raised := m.History.Clone().Current(), false
	for i, rule := range s.policy.all() {
		for j, band := range rule.Bands {
			floor := &g[i].Bands[j]
			// A floor splits no bucket of the band that answers below it.
			unit := rule.Bands[min(j+1, len(rule.Bands)-1)].Interval
			limit := s.now - band.Retention
			if j+1 < len(rule.Bands) && !s.force {
				limit = min(limit, s.filling(m, floor.Time, rule.Bands[0].Retention))
			}
			limit = rollup.AlignDown(limit, unit)
			if limit <= floor.Time {
				continue
			}
			for _, seg := range m.On(bandShelf(band.Interval), floor.Time, limit) {
				// In the background whole segments go, which spares rewriting them.
				if s.force || seg.End() <= limit {
					floor.Time, raised = min(limit, rollup.AlignUp(seg.End(), unit)), true
				}
			}
		}
	}
	if !raised {
		return nil
	}
	return g
}

// filling returns the first time, from a floor on, whose buckets may still be
// filling: it has pending samples, or backfill that is in its grace period.
func (s schedule) filling(m *manifest.Manifest, floor, rawRetention int64) int64 {
	first := manifest.Forever
	for _, seg := range m.Segments {
		inGrace := seg.Shelf == bandShelf(rollup.Raw) && seg.Written > seg.MinT+rawRetention && s.now-seg.Written < s.grace
		if seg.MaxT >= floor && (inGrace || seg.Shelf == pendingShelf) {
			first = min(first, seg.MinT)
		}
	}
	return first
}

func (s schedule) expiredExemplars(m *manifest.Manifest) []manifest.Segment {
	cutoff := s.now - s.exemplarRetention
	return slices.DeleteFunc(m.On(exemplarShelf, manifest.Never, cutoff), func(seg manifest.Segment) bool { return !s.force && seg.End() > cutoff })
}

// expire removes what is past its retention, publishes, and reports whether
// there was any.
func (c *compaction) expire(ctx context.Context) (bool, error) {
	exemplars, cutoff := c.expiredExemplars(c.next), c.now-c.exemplarRetention
	for _, seg := range exemplars {
		err := c.trim(ctx, seg, cutoff, func(_ uint32, chunk *codec.Chunk) { _, *chunk = cutChunk(*chunk, cutoff) })
		if err != nil {
			return false, err
		}
	}
	g := c.floors(c.next)
	if g != nil {
		if err := c.raiseFloors(ctx, g); err != nil {
			return false, err
		}
	}
	return g != nil || len(exemplars) > 0, c.publish(ctx)
}

func (c *compaction) raiseFloors(ctx context.Context, raised manifest.Generation) error {
	history := c.next.History
	old := history.Current()
	history[len(history)-1] = raised
	wasBorrowed := c.next.Borrowed()
	for _, interval := range raised.Intervals() {
		lowest := manifest.Forever
		var passed []timeRange
		for i, rule := range raised {
			for j, floor := range rule.Bands {
				if floor.Interval == interval {
					lowest = min(lowest, floor.Time)
					passed = append(passed, timeRange{old[i].Bands[j].Time, floor.Time})
				}
			}
		}
		borrowed := c.next.Borrowed()
		for _, seg := range everything(c.next, bandShelf(interval)) {
			// A segment that outlives the raw one it borrowed is smaller in its band's own form.
			if wasBorrowed(seg) && !borrowed(seg) || slices.ContainsFunc(passed, func(r timeRange) bool { return r.from < r.to && seg.Overlaps(r.from, r.to) }) {
				if err := c.trim(ctx, seg, lowest, nil); err != nil {
					return err
				}
			}
		}
	}
	c.next.History = history.Pruned()
	return nil
}

// trim rewrites a segment, or just drops it if it lies wholly before cutoff.
func (c *compaction) trim(ctx context.Context, seg manifest.Segment, cutoff int64, edit func(uint32, *codec.Chunk)) error {
	if seg.End() <= cutoff {
		c.next.Replace([]manifest.Segment{seg}, nil)
		return nil
	}
	return c.rewrite(ctx, []manifest.Segment{seg}, edit)
}
