package store

import (
	"context"
	"maps"
	"slices"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/codec"
	"github.com/redband-tsdb/redband/store/internal/manifest"
)

// replan applies a policy that gives some series other bands. A band that a
// series gains is filled from the finer data that is left, and one that it loses
// is removed. Readers see the old bands until all of that is published at once.
func (c *compaction) replan(ctx context.Context) error {
	old := c.published
	c.next.History = append(c.next.History, c.policy.generation())
	if len(old.History) == 0 {
		return nil // There is no data yet: the first flush publishes this.
	}
	all, err := c.p.newBandInputs(ctx, old, manifest.Never, manifest.Forever)
	if err != nil {
		return err
	}
	was, is := c.p.ladders(old.History), c.p.ladders(c.next.History)
	changed := map[int64]bool{}
	for id := range seriesOf(slices.Collect(maps.Values(all))...) {
		before, after := was(id), is(id)
		for _, rung := range slices.Concat(before, after) {
			if before.Find(rung.Interval) < 0 || after.Find(rung.Interval) < 0 {
				changed[rung.Interval] = true
			}
		}
	}
	// A band that is gone may have borrowed segments, although no series here had it.
	intervals := c.next.History.Current().Intervals()
	for _, interval := range old.History.Current().Intervals() {
		if !slices.Contains(intervals, interval) {
			c.next.Replace(everything(old, bandShelf(interval)), nil)
			delete(changed, interval)
		}
	}
	for _, interval := range slices.Sorted(maps.Keys(changed)) {
		shelf := bandShelf(interval)
		c.next.Replace(everything(old, shelf), nil)
		width := c.widest(shelf)
		windows := map[int64]bool{}
		for _, seg := range old.Segments {
			if seg.Kind == manifest.Settled && rollup.Tiles(seg.Interval, interval) {
				for t := rollup.AlignDown(seg.MinT, width); t <= seg.MaxT; t += width {
					windows[t] = true
				}
			}
		}
		for _, from := range slices.Sorted(maps.Keys(windows)) {
			if err := c.refill(ctx, piece{interval, from, from + width}, was, is); err != nil {
				return err
			}
		}
	}
	c.next.History = c.next.History.Pruned()
	return c.publish(ctx)
}

// refill writes one window of a band for every series that is to have the band.
func (c *compaction) refill(ctx context.Context, window piece, was, is func(uint32) manifest.Ladder) error {
	sources, err := c.p.newBandInputs(ctx, c.published, window.from, window.to)
	if err != nil {
		return err
	}
	out := c.newOutputFor(bandShelf(window.interval), c.now, window.from, window.to)
	var chunk codec.Chunk
	for id := range seriesOf(slices.Collect(maps.Values(sources))...) {
		after := is(id)
		rung := after.Find(window.interval)
		if rung < 0 {
			continue
		}
		ladder := was(id).Tiling(window.interval)
		if kept := ladder.Find(window.interval); kept >= 0 {
			ladder = ladder[kept:]
		}
		chunk.Reset()
		err := eachFinest(ladder, max(window.from, after[rung].Keep), window.to, func(pc piece) error {
			return sources[pc.interval].read(ctx, &chunk, id, pc.from, pc.to)
		})
		if err != nil {
			return err
		}
		if err := out.add(ctx, id, chunk); err != nil {
			return err
		}
	}
	return out.replace(ctx, nil)
}
