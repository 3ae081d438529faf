package store

import (
	"context"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/codec"
	"github.com/redband-tsdb/redband/store/internal/manifest"
)

// settle moves pending segments into the bands, and publishes.
func (c *compaction) settle(ctx context.Context, pending []manifest.Segment) error {
	in, err := c.p.newInput(ctx, pending)
	if err != nil {
		return err
	}
	from, to := hull(pending)
	// The longest band takes data of any age. Have its retention look at this data again.
	for _, rule := range c.next.History.Current() {
		floor := &rule.Bands[len(rule.Bands)-1]
		floor.Time = min(floor.Time, rollup.AlignDown(from, floor.Interval))
	}
	var late codec.Chunk
	dropped := 0
	err = c.rebuild(ctx, change{
		from: from, to: to, written: lastWritten(pending), source: in,
		begin: func(id uint32) (bool, error) {
			late.Reset()
			err := in.read(ctx, &late, id, from, to)
			late.Normalize()
			return late.Len() > 0, err
		},
		edit: func(run *rollup.Run, pc piece) { dropped += run.AddLate(late.Slice(pc.from, pc.to), pc.interval) },
	})
	if err != nil {
		return err
	}
	c.next.Replace(pending, nil)
	if err := c.publish(ctx); err != nil {
		return err
	}
	c.p.db.metrics.lateDropped.Add(float64(dropped))
	return nil
}

// change is an edit of the settled data in [from, to).
type change struct {
	from, to int64
	written  int64
	// source has the series that may be new to the bands.
	source *input
	// begin reports whether a series changes.
	begin func(id uint32) (bool, error)
	// edit changes a piece of the series that begin was last called for. The piece
	// is of the finest band that is kept at its time.
	edit func(*rollup.Run, piece)
}

// bandRebuild is one band's part in a rebuild.
type bandRebuild struct {
	interval int64
	from, to int64 // Its buckets that the change touches.
	old      []manifest.Segment
	in       *input
	out      *output
}

// rebuild applies a change to the finest data, and derives from that anew every
// bucket of every band that the change touches. A bucket is never patched, so it
// does not depend on the order in which its samples came.
func (c *compaction) rebuild(ctx context.Context, ch change) error {
	var bands, borrowers []bandRebuild
	inputs := []*input{ch.source}
	outerFrom, outerTo := ch.from, ch.to
	for _, interval := range c.next.History.Current().Intervals() {
		b := bandRebuild{interval: interval, from: rollup.AlignDown(ch.from, interval), to: rollup.AlignUp(ch.to, interval)}
		outerFrom, outerTo = min(outerFrom, b.from), max(outerTo, b.to)
		b.old = c.next.On(bandShelf(interval), b.from, b.to)
		if c.canBorrow(interval, ch.from, ch.to, ch.source.segments()) {
			borrowers = append(borrowers, b)
			continue
		}
		var err error
		if b.in, err = c.p.newInput(ctx, b.old); err != nil {
			return err
		}
		from, to := hull(b.old)
		b.out = c.newOutputFor(bandShelf(interval), max(ch.written, lastWritten(b.old)), min(from, b.from), max(to, b.to))
		bands, inputs = append(bands, b), append(inputs, b.in)
	}
	sources, err := c.p.newBandInputs(ctx, c.next, outerFrom, outerTo)
	if err != nil {
		return err
	}
	ladderOf := c.p.ladders(c.next.History)
	var finest, part, old, rebuilt codec.Chunk
	for id := range seriesOf(inputs...) {
		changed, err := ch.begin(id)
		if err != nil {
			return err
		}
		ladder := ladderOf(id)
		if finest.Reset(); changed {
			widest := ladder[len(ladder)-1].Interval
			err = eachFinest(ladder, rollup.AlignDown(ch.from, widest), rollup.AlignUp(ch.to, widest), func(pc piece) error {
				part.Reset()
				err := sources[pc.interval].read(ctx, &part, id, pc.from, pc.to)
				ch.edit(&part.Run, pc)
				finest.Append(part.Run)
				return err
			})
			if err != nil {
				return err
			}
		}
		for i := range bands {
			b := &bands[i]
			rung := ladder.Find(b.interval)
			if rung < 0 {
				continue
			}
			old.Reset()
			if err := b.in.read(ctx, &old, id, ladder[rung].Keep, manifest.Forever); err != nil {
				return err
			}
			result := old.Run
			if from := max(b.from, ladder[rung].Keep); changed && from < b.to {
				if result = finest.Slice(from, b.to); old.Len() > 0 {
					rebuilt.Reset()
					rebuilt.Append(old.Slice(manifest.Never, from))
					rebuilt.Append(result)
					rebuilt.Append(old.Slice(b.to, manifest.Forever))
					result = rebuilt.Run
				}
			}
			if err := b.out.add(ctx, id, codec.Chunk{Run: result}); err != nil {
				return err
			}
		}
	}
	for _, b := range bands {
		if err := b.out.replace(ctx, b.old); err != nil {
			return err
		}
	}
	for _, b := range borrowers {
		if err := c.borrow(ctx, b.interval, b.from, b.to); err != nil {
			return err
		}
	}
	return nil
}
