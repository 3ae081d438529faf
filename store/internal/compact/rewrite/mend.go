package rewrite

import (
	"context"
	"iter"
	"maps"
	"slices"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/chunk"
	"github.com/redband-tsdb/redband/store/internal/codec"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/segment"
)

// The bands of a series must summarise the same samples, and the format has no way
// to say that a finer one has a hole. So what the finest band has lost leaves the
// coarser ones too: else an answer would depend on the band that gave it.

// Damage has the segments that must be written again, by the id of their blob.
type Damage map[uint64]Pages

// Pages is the numbers of a segment's pages that cannot be read.
type Pages map[int]bool

// NoIndex is in the Pages of a segment whose index cannot be read, and so no page.
const NoIndex = -1

// Loss says that what a segment had of a series in [From, To) is nowhere else.
type Loss struct {
	Segment  manifest.Segment
	ID       uint32
	From, To int64
}

// Losses calls fn, segment after segment, with what Mend would drop of the series
// that have labels. It writes nothing. A segment without an index may have held any
// of the series in all.
func (e *Editor) Losses(ctx context.Context, damage Damage, all iter.Seq[uint32], fn func(Loss)) error {
	for _, s := range e.m.Owners() {
		if len(damage[s.ID]) == 0 {
			continue
		}
		r, ids := e.remainsOf(damage), all
		c, err := r.cursor(ctx, s)
		if err != nil {
			return err
		} else if c != nil {
			ids = c.Index.IDs()
		}
		for id := range ids {
			if e.medium.Labels(id) == nil || !r.lacks(c, id) {
				continue
			}
			if found, err := r.fromCoarser(ctx, &codec.Chunk{}, c, id); err != nil {
				return err
			} else if found {
				continue
			}
			first, last := s.MinT, s.MaxT
			if c != nil {
				at, _ := c.Index.Find(id)
				first, last = s.Bounds(at.Fill)
			}
			for pc := range r.pieces(s, id) {
				if from, to := max(first, pc.From), min(last+1, pc.To); pc.Interval == s.Interval && from < to {
					fn(Loss{s, id, from, to})
				}
			}
		}
	}
	return nil
}

// Mend writes the damaged segments again, and those of coarser bands that summarise
// them. It leaves out the series that have no labels. It calls stepped after each.
func (e *Editor) Mend(ctx context.Context, damage Damage, stepped func() error) error {
	if cold := e.m.Cold; cold != nil {
		e.m.Segments, cold.Leaving = e.m.InRedis().Segments, nil
	}
	before := e.m.Clone()
	// Finer bands come first, so each segment is derived from whole ones.
	var finer []*cursor
	for _, s := range before.Owners() {
		r := e.remainsOf(damage)
		sources := slices.DeleteFunc(slices.Clone(finer), func(f *cursor) bool {
			return s.Kind != manifest.Settled || f.Interval >= s.Interval || !f.Overlaps(s.Start(), s.End())
		})
		pages, damaged := damage[s.ID]
		if !damaged && len(sources) == 0 {
			continue
		}
		c, err := r.cursor(ctx, s)
		if err != nil {
			return err
		}
		if err := r.mend(ctx, s, c, sources); err != nil {
			return err
		}
		if len(pages) > 0 {
			finer = append(finer, &cursor{Segment: &segment.Segment{Segment: s, Index: c.index()}})
		}
		if s.Shelf == manifest.Band(rollup.Raw) {
			e.lend(before, s)
		}
		if err := stepped(); err != nil {
			return err
		}
	}
	if e.m.Cold == nil {
		return nil
	}
	return e.Leave(ctx, manifest.Never)
}

// lend has the bands that borrowed a raw segment borrow what has replaced it.
func (e *Editor) lend(before *manifest.Manifest, old manifest.Segment) {
	for _, s := range before.Segments {
		if s.ID == old.ID && s != old {
			fresh := e.m.On(old.Shelf, old.Start(), old.End())
			for i := range fresh {
				fresh[i].Interval = s.Interval
			}
			e.m.Replace([]manifest.Segment{s}, fresh)
		}
	}
}

// mend replaces a segment. Finer are the damaged segments that it summarises.
func (r *remains) mend(ctx context.Context, s manifest.Segment, own *cursor, finer []*cursor) (err error) {
	bands := segment.Bands{}
	for _, interval := range r.m.History.Current().Intervals() {
		if interval < s.Interval {
			if bands[interval], err = r.open.Scan(ctx, r.m.On(manifest.Band(interval), s.Start(), s.End())); err != nil {
				return err
			}
		}
	}
	ids := segment.Series(slices.Collect(maps.Values(bands))...)
	if own != nil {
		ids = own.Index.IDs()
	}
	out := r.newOutput(s.Shelf, s.Written, func(int64) int64 { return manifest.Forever })
	var data, had codec.Chunk
	for id := range ids {
		if r.medium.Labels(id) == nil {
			continue
		}
		data.Reset()
		had.Reset()
		derive := r.lacks(own, id)
		if derive {
			_, err = r.fromCoarser(ctx, &had, own, id)
		} else {
			err = own.read(ctx, &had, id)
			derive = slices.ContainsFunc(finer, func(f *cursor) bool { return r.lacks(f, id) })
		}
		if err != nil {
			return err
		}
		for pc := range r.pieces(s, id) {
			if derive && pc.Interval != s.Interval {
				if err := bands[pc.Interval].Read(ctx, &data, id, pc.From, pc.To); err != nil {
					return err
				}
				continue
			}
			part, _ := chunk.Cut(had, pc.To)
			_, part = chunk.Cut(part, pc.From)
			chunk.Append(&data, part)
		}
		var at manifest.Location
		if own != nil {
			at, _ = own.Index.Find(id)
		}
		if err := out.addCopy(ctx, id, 0, at.Server, data); err != nil {
			return err
		}
	}
	return out.replace(ctx, []manifest.Segment{s})
}
