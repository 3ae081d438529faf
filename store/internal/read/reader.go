package read

import (
	"cmp"
	"context"
	"slices"
	"sync"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/blob"
	"github.com/redband-tsdb/redband/store/internal/codec"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/segment"
)

// Reader reads the series of a Selection. It is not safe for concurrent use, but
// a Selection may have many.
type Reader struct {
	selection *Selection
	plan      []Stretch
	fields    rollup.Fields
	ahead     int // How many series to fetch for.

	// renewed replaces members whose segments a compaction has replaced. A nil
	// value is a series that has left the database.
	renewed map[*member]*member
	held    map[blob.Key]*codec.Page // The last fetch, whatever the cache keeps of it.
	skipped map[blob.Key]bool        // Damaged pages. Nil until damage is skipped.

	// The series being read.
	index   int
	member  *member
	done    int64      // What lies before has been returned.
	pending []hit      // Its pending segments that are not in late yet, by time.
	late    rollup.Run // Its samples from done on that no band has.
	cold    bool

	*buffers
}

// buffers outlive a Reader.
type buffers struct {
	planner, aheadPlanner planner

	decoded []decoded // By rung.
	scratch codec.Chunk
	buffer  rollup.Run // Backs late.
	merged  rollup.Run
	pair    pairBuffers
}

var bufferPool = sync.Pool{New: func() any { return new(buffers) }}

// decoded is one segment's data of the series being read.
type decoded struct {
	segment *segment.Segment
	chunk   codec.Chunk
	rolled  rollup.Run
	run     rollup.Run // One of the two above.
}

// NewReader returns a Reader for a plan, which must lie within the selected
// range. Of each span, only the given fields are certain to be filled in.
func (s *Selection) NewReader(plan []Stretch, fields rollup.Fields) *Reader {
	return &Reader{selection: s, plan: plan, fields: fields, ahead: readAheadSeries, buffers: bufferPool.Get().(*buffers)}
}

// Reset gives the Reader another plan, which is taken to be for a few series only.
func (r *Reader) Reset(plan []Stretch) { r.plan, r.ahead = plan, 16 }

// Cold reports, during a call of Read's fn, whether its run came from the cold tier.
func (r *Reader) Cold() bool { return r.cold }

// Close lets another Reader use this one's memory. It need not be called.
func (r *Reader) Close() {
	if r.buffers != nil {
		r.forgetDecoded()
		bufferPool.Put(r.buffers)
		r.buffers = nil
	}
}

func (r *Reader) forgetDecoded() {
	for rung := range r.decoded {
		r.decoded[rung].segment = nil
	}
}

// Read calls fn with the data of series i, in time order and a page at a time,
// until fn fails. Each run is not empty, and is valid and unchanged during the
// call only. Band is the interval of the band that it is from.
//
// Read fetches ahead, so it is fastest with i ascending.
func (r *Reader) Read(ctx context.Context, i int, fn func(band int64, run rollup.Run) error) error {
	r.done = beginning
	return r.withMember(ctx, i, func(m *member) error {
		pieces := r.planner.plan(m, r.plan, r.done)
		if r.planner.torn {
			return fault.Unavailable("data expired while it was being read")
		}
		r.pending = r.pending[:0]
		m.eachSegment(manifest.PendingShelf, r.done, manifest.Forever, func(s *segment.Segment, at manifest.Location) bool {
			if at.Server == 0 {
				r.pending = append(r.pending, hit{s, at})
			}
			return true
		})
		if len(m.late) > 0 {
			slices.SortStableFunc(r.pending, func(a, b hit) int { return cmp.Compare(a.MinT, b.MinT) })
		}
		r.late, r.pair.voided = m.logged.Run, r.pair.voided[:0]
		if len(r.planner.paired) > 0 && len(pieces) > 0 {
			if err := r.mergePair(ctx, pieces[0].From, pieces[len(pieces)-1].To); err != nil {
				return err
			}
		}
		for len(r.decoded) < len(m.ladder) {
			r.decoded = append(r.decoded, decoded{})
		}
		r.forgetDecoded()
		for _, pc := range pieces {
			if err := r.readPiece(ctx, pc, fn); err != nil {
				return err
			}
		}
		return nil
	})
}

// readPiece walks a piece from one edge of a segment to the next.
func (r *Reader) readPiece(ctx context.Context, pc manifest.Piece, fn func(int64, rollup.Run) error) error {
	for r.done = pc.From; r.done < pc.To; {
		if err := ctx.Err(); err != nil {
			return err
		}
		var base rollup.Run
		h, next := r.member.segmentAt(pc.Interval, r.done, pc.To)
		if r.cold = h.Segment != nil && h.Source().Cold(); h.Segment != nil {
			all, err := r.settled(ctx, h)
			if err != nil {
				return err
			}
			base = all.Slice(r.done, next)
		} else if len(r.pending) > 0 {
			// Take pending segments a few at a time.
			next = min(next, rollup.AlignUp(max(r.done, r.pending[0].MinT)+manifest.Window, pc.Interval))
		}
		late, err := r.lateUntil(ctx, next)
		if err != nil {
			return err
		}
		band, run := pc.Interval, base
		if base.Len() == 0 {
			band, run = rollup.Raw, late
		} else if late.Len() > 0 {
			r.merged.Reset()
			r.merged.Append(base)
			r.merged.AddLate(late, pc.Interval)
			run = r.merged
		}
		if r.done, run = next, r.withoutVoided(run); run.Len() > 0 {
			if err := fn(band, run); err != nil {
				return err
			}
		}
	}
	return nil
}

// settled returns the series' data in a segment of a band.
func (r *Reader) settled(ctx context.Context, h hit) (rollup.Run, error) {
	d := &r.decoded[r.member.ladder.Find(h.Interval)]
	if d.segment == h.Segment {
		return d.run, nil
	}
	d.segment = nil
	if err := r.decode(ctx, &d.chunk, h); err != nil {
		return rollup.Run{}, err
	}
	d.segment, d.run = h.Segment, d.chunk.Run
	if h.Interval != rollup.Raw && !rolled(d.run, h.Interval) {
		d.rolled.Reset()
		rollup.Roll(&d.rolled, d.run, h.Interval)
		d.run = d.rolled
	}
	return d.run, nil
}

// rolled reports whether a band's run is certainly as Roll would leave it. A
// page keeps the samples of a series where they are smaller than its spans.
func rolled(run rollup.Run, interval int64) bool {
	for _, s := range run.Samples {
		if s.T%interval != 0 {
			return false
		}
	}
	bucketEnd := manifest.Never
	for i := range run.Spans {
		t := run.Spans[i].FirstT
		if t < bucketEnd {
			return false
		}
		if bucketEnd += interval; t >= bucketEnd {
			bucketEnd = rollup.AlignDown(t, interval) + interval
		}
	}
	return len(run.Histograms) == 0
}

// lateUntil returns the samples in [done, end) that no band has.
func (r *Reader) lateUntil(ctx context.Context, end int64) (rollup.Run, error) {
	if r.late.Len()+len(r.pending) == 0 {
		return rollup.Run{}, nil
	}
	_, r.late = r.late.Cut(r.done)
	grown := false
	for ; len(r.pending) > 0 && r.pending[0].MinT < end; r.pending = r.pending[1:] {
		if r.pending[0].MaxT < r.done {
			continue
		}
		if err := r.decode(ctx, &r.scratch, r.pending[0]); err != nil {
			return rollup.Run{}, err
		}
		if !grown {
			// The rest of late is usually the newest, so it goes last and nothing needs sorting.
			r.merged.Reset()
			r.merged.Append(r.late)
			r.buffer.Reset()
			grown = true
		}
		r.buffer.Append(r.scratch.Slice(r.done, manifest.Forever))
	}
	if grown {
		r.buffer.Append(r.merged)
		r.buffer.Normalize()
		r.late = r.buffer
	}
	late, _ := r.late.Cut(end)
	return late, nil
}
