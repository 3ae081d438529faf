package store

import (
	"context"
	"errors"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/catalog"
	"github.com/redband-tsdb/redband/store/internal/codec"
	"github.com/redband-tsdb/redband/store/internal/manifest"
)

// A Reader fetches the pages that it will need next along with the one it lacks.
const (
	readAheadBytes  = 2 << 20
	readAheadPages  = 512
	readAheadSeries = 512
)

// Reader reads the series of a Selection. It is not safe for concurrent use, but
// a Selection may have many.
type Reader struct {
	selection *Selection
	plan      []Stretch
	fields    rollup.Fields

	planner, aheadPlanner planner
	// renewed replaces members whose segments a compaction has replaced. A nil
	// value is a series that has left the database.
	renewed map[*member]*member
	held    map[cacheKey]*codec.Page // The last fetch, whatever the cache keeps of it.

	// The series being read.
	index   int
	member  *member
	done    int64      // What lies before has been returned.
	pending []*segment // Its pending segments that are not in late yet.
	late    rollup.Run // Its samples from done on that no band has.
	decoded []decoded  // By rung.

	scratch codec.Chunk
	buffer  rollup.Run // Backs late.
	merged  rollup.Run
}

// decoded is one segment's data of the series being read.
type decoded struct {
	segment *segment
	chunk   codec.Chunk
	rolled  rollup.Run
	run     rollup.Run // One of the two above.
}

// NewReader returns a Reader for a plan, which must lie within the selected
// range. Of each span, only the given fields are certain to be filled in.
func (s *Selection) NewReader(plan []Stretch, fields rollup.Fields) *Reader {
	return &Reader{selection: s, plan: plan, fields: fields}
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
			return unavailable("data expired while it was being read")
		}
		r.pending = r.pending[:0]
		m.eachSegment(pendingShelf, r.done, manifest.Forever, func(s *segment, _ manifest.Location) bool {
			r.pending = append(r.pending, s)
			return true
		})
		r.late = m.logged.Run
		for len(r.decoded) < len(m.ladder) {
			r.decoded = append(r.decoded, decoded{})
		}
		for rung := range r.decoded {
			r.decoded[rung].segment = nil
		}
		for _, pc := range pieces {
			if err := r.readPiece(ctx, pc, fn); err != nil {
				return err
			}
		}
		return nil
	})
}

// withMember calls read for series i, and again whenever a compaction has taken
// its segments away. The data is still there, in other segments.
func (r *Reader) withMember(ctx context.Context, i int, read func(*member) error) error {
	r.index = i
	for range maxAttempts {
		if r.member = r.memberAt(i); r.member == nil {
			return nil
		}
		var gone *goneError
		if err := read(r.member); !errors.As(err, &gone) {
			return err
		}
		if err := r.renew(ctx, gone); err != nil {
			return err
		}
	}
	return r.member.view.p.tooBusy()
}

func (r *Reader) memberAt(i int) *member {
	m := r.selection.members[i]
	if renewed, ok := r.renewed[m]; ok {
		return renewed
	}
	return m
}

// renew selects anew the series still to be read of the partition that lost a blob.
func (r *Reader) renew(ctx context.Context, gone *goneError) error {
	s := r.selection
	var (
		old     []*member
		p       *partition
		version string
	)
	for i := r.index; i < len(s.members); i++ {
		if m := r.memberAt(i); m != nil && m.view.p.keys.owns(gone.key) {
			if old = append(old, s.members[i]); p == nil {
				p, version = m.view.p, m.view.version
			}
		}
	}
	for range maxAttempts {
		var (
			c     capture
			found []*member
		)
		err := p.view(ctx, head{}, func(head) {
			c = p.capture(func(all *catalog.Catalog) []catalog.Series {
				var picked []catalog.Series
				cursor := all.Cursor()
				for _, m := range old {
					if id, ok := cursor.Lookup(m.Set); ok {
						picked, found = append(picked, catalog.Series{ID: id, Set: m.Set}), append(found, m)
					}
				}
				return picked
			})
		})
		if err != nil {
			return err
		}
		if c.version == version {
			return s.db.corrupt(gone.key, gone)
		}
		members, err := s.open(ctx, c)
		if version = c.version; errors.As(err, &gone) {
			continue
		} else if err != nil {
			return err
		}
		if r.renewed == nil {
			r.renewed = map[*member]*member{}
		}
		for _, m := range old {
			r.renewed[m] = nil
		}
		for i, m := range found {
			r.renewed[m] = members[i]
		}
		return nil
	}
	return p.tooBusy()
}

// readPiece walks a piece from one edge of a segment to the next.
func (r *Reader) readPiece(ctx context.Context, pc piece, fn func(int64, rollup.Run) error) error {
	m := r.member
	for r.done = pc.from; r.done < pc.to; {
		if err := ctx.Err(); err != nil {
			return err
		}
		var (
			base rollup.Run
			err  error
		)
		next, inSegment := pc.to, false
		m.eachSegment(bandShelf(pc.interval), r.done, pc.to, func(s *segment, at manifest.Location) bool {
			if inSegment = s.Start() <= r.done; !inSegment {
				next = s.Start()
				return false
			}
			next = min(next, s.End())
			base, err = r.settled(ctx, s, at)
			base = base.Slice(r.done, next)
			return false
		})
		if err != nil {
			return err
		}
		if !inSegment && len(r.pending) > 0 {
			// Take pending segments a few at a time.
			next = min(next, rollup.AlignUp(max(r.done, r.pending[0].MinT)+baseWindow, pc.interval))
		}
		late, err := r.lateUntil(ctx, next)
		if err != nil {
			return err
		}
		band, run := pc.interval, base
		if base.Len() == 0 {
			band, run = rollup.Raw, late
		} else if late.Len() > 0 {
			r.merged.Reset()
			r.merged.Append(base)
			r.merged.AddLate(late, pc.interval)
			run = r.merged
		}
		if r.done = next; run.Len() > 0 {
			if err := fn(band, run); err != nil {
				return err
			}
		}
	}
	return nil
}

// settled returns the series' data in a segment of a band.
func (r *Reader) settled(ctx context.Context, s *segment, at manifest.Location) (rollup.Run, error) {
	d := &r.decoded[r.member.ladder.Find(s.Interval)]
	if d.segment == s {
		return d.run, nil
	}
	d.segment = nil
	if err := r.decode(ctx, &d.chunk, s, at); err != nil {
		return rollup.Run{}, err
	}
	d.segment, d.run = s, d.chunk.Run
	if s.Interval != rollup.Raw && !rolled(d.run, s.Interval) {
		d.rolled.Reset()
		rollup.Roll(&d.rolled, d.run, s.Interval)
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
	_, r.late = r.late.Cut(r.done)
	grown := false
	for ; len(r.pending) > 0 && r.pending[0].MinT < end; r.pending = r.pending[1:] {
		s := r.pending[0]
		if s.MaxT < r.done {
			continue
		}
		at, _ := s.index.Find(r.member.ID)
		if err := r.decode(ctx, &r.scratch, s, at); err != nil {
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

func (r *Reader) decode(ctx context.Context, dst *codec.Chunk, s *segment, at manifest.Location) error {
	ref := pageRef{s, at.Page}
	page := r.lookup(ref)
	if page == nil {
		if err := r.fetchAhead(ctx, ref); err != nil {
			return err
		}
		page = r.held[ref.key()]
	}
	return ref.decode(dst, page, at.Slot, r.fields)
}

func (r *Reader) lookup(ref pageRef) *codec.Page {
	page, ok := r.held[ref.key()]
	if !ok {
		page, _ = r.selection.db.cache.get(ref.key()).(*codec.Page)
	}
	return page
}

// fetchAhead fetches a page, and those that the plan needs after it.
func (r *Reader) fetchAhead(ctx context.Context, first pageRef) error {
	refs, bytes := []pageRef{first}, first.extent().size
	held := map[cacheKey]*codec.Page{first.key(): nil}
	want := func(s *segment, at manifest.Location) bool {
		ref := pageRef{s, at.Page}
		if _, ok := held[ref.key()]; !ok {
			if held[ref.key()] = r.lookup(ref); held[ref.key()] == nil {
				refs = append(refs, ref)
			}
			bytes += ref.extent().size
		}
		return bytes < readAheadBytes && len(refs) < readAheadPages
	}
	more, resume := true, r.done
	for i := r.index; more && i < min(len(r.selection.members), r.index+readAheadSeries); i++ {
		if m := r.memberAt(i); m != nil {
			for _, pc := range r.aheadPlanner.plan(m, r.plan, resume) {
				more = more && m.eachSegment(pendingShelf, pc.from, pc.to, want) && m.eachSegment(bandShelf(pc.interval), pc.from, pc.to, want)
			}
		}
		resume = beginning
	}
	db := r.selection.db
	pages, err := db.fetchPages(ctx, refs)
	if err != nil {
		return err
	}
	for i, ref := range refs {
		held[ref.key()] = pages[i]
		db.cache.add(ref.key(), pages[i])
	}
	r.held = held
	return nil
}
