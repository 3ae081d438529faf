package rewrite

import (
	"context"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/codec"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/pair"
	"github.com/redband-tsdb/redband/store/internal/segment"
)

// Dropped counts the samples that did not reach the bands.
type Dropped struct {
	Late       int // They fell inside a bucket whose raw data is gone.
	Duplicates int // Another server of their pair has their time.
}

// Downsample moves pending segments into the bands.
func (e *Editor) Downsample(ctx context.Context, pending []manifest.Segment) (dropped Dropped, _ error) {
	in, err := e.open.Scan(ctx, pending)
	if err != nil {
		return dropped, err
	}
	from, to := manifest.Hull(pending)
	// The longest band takes data of any age. Have its retention look at this data again.
	for _, rule := range e.m.History.Current() {
		floor := &rule.Bands[len(rule.Bands)-1]
		floor.Time = min(floor.Time, rollup.AlignDown(from, floor.Interval))
	}
	var (
		late   codec.Chunk
		copies pair.Copies
		voided []int64
	)
	pairs := pairs{Editor: e, pending: pending, from: from, to: to}
	err = e.rebuild(ctx, change{
		from: from, to: to, written: manifest.LastWritten(pending), pending: pending, source: in,
		begin: func(id uint32) (bool, error) {
			late.Reset()
			copies, voided = copies[:0], nil
			err := in.ReadCopies(ctx, &late, &copies, id, from, to)
			if err == nil && len(copies) > 0 {
				voided, err = pairs.merge(ctx, id, &late.Run, &copies)
			}
			late.Normalize()
			return late.Len()+len(voided) > 0, err
		},
		edit: func(run *rollup.Run, pc manifest.Piece) {
			pair.Void(run, voided)
			dropped.Late += run.AddLate(late.Slice(pc.From, pc.To), pc.Interval)
		},
	})
	if e.m.Replace(pending, nil); err == nil {
		err = pairs.voidBeyond(ctx)
	}
	dropped.Duplicates = pairs.duplicates
	return dropped, err
}

// change is an edit of the settled data in [from, to).
type change struct {
	from, to int64
	written  int64
	// pending has the series that may be new to the bands, and source reads it.
	pending []manifest.Segment
	source  *segment.Scanner
	// begin reports whether a series changes.
	begin func(id uint32) (bool, error)
	// edit changes a piece of the series that begin was last called for. The piece
	// is of the finest band that is kept at its time.
	edit func(*rollup.Run, manifest.Piece)
}

// bandRebuild is one band's part in a rebuild.
type bandRebuild struct {
	interval int64
	from, to int64 // Its buckets that the change touches.
	old      []manifest.Segment
	in       *segment.Scanner
	out      *output
}

// rebuild applies a change to the finest data, and derives from that anew every
// bucket of every band that the change touches. A bucket is never patched, so it
// does not depend on the order in which its samples came.
func (e *Editor) rebuild(ctx context.Context, ch change) error {
	var bands, borrowers []bandRebuild
	inputs := []*segment.Scanner{ch.source}
	outerFrom, outerTo := ch.from, ch.to
	for _, interval := range e.m.History.Current().Intervals() {
		b := bandRebuild{interval: interval, from: rollup.AlignDown(ch.from, interval), to: rollup.AlignUp(ch.to, interval)}
		outerFrom, outerTo = min(outerFrom, b.from), max(outerTo, b.to)
		b.old = e.m.On(manifest.Band(interval), b.from, b.to)
		if e.canBorrow(interval, ch.from, ch.to, ch.pending) {
			borrowers = append(borrowers, b)
			continue
		}
		var err error
		if b.in, err = e.open.Scan(ctx, b.old); err != nil {
			return err
		}
		from, to := manifest.Hull(b.old)
		b.out = e.newOutputFor(manifest.Band(interval), max(ch.written, manifest.LastWritten(b.old)), min(from, b.from), max(to, b.to))
		bands, inputs = append(bands, b), append(inputs, b.in)
	}
	sources, err := e.open.ScanBands(ctx, e.m, outerFrom, outerTo)
	if err != nil {
		return err
	}
	ladderOf := e.ladders(e.m.History)
	var finest, part, old, rebuilt codec.Chunk
	for id := range segment.Series(inputs...) {
		changed, err := ch.begin(id)
		if err != nil {
			return err
		}
		ladder := ladderOf(id)
		if finest.Reset(); changed {
			for pc := range ladder.Finest(ladder.Widen(ch.from, ch.to)) {
				part.Reset()
				if err := sources[pc.Interval].Read(ctx, &part, id, pc.From, pc.To); err != nil {
					return err
				}
				ch.edit(&part.Run, pc)
				finest.Append(part.Run)
			}
		}
		for i := range bands {
			b := &bands[i]
			rung := ladder.Find(b.interval)
			if rung < 0 {
				continue
			}
			old.Reset()
			if err := b.in.Read(ctx, &old, id, ladder[rung].Keep, manifest.Forever); err != nil {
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
		if err := e.borrow(ctx, b.interval, b.from, b.to); err != nil {
			return err
		}
	}
	return nil
}
