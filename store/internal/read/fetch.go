package read

import (
	"context"

	"github.com/redband-tsdb/redband/store/internal/blob"
	"github.com/redband-tsdb/redband/store/internal/codec"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/segment"
)

// A Reader fetches the pages that it will need next along with the one it lacks.
const (
	readAheadBytes  = 2 << 20
	readAheadPages  = 512
	readAheadSeries = 512
	// In the cold tier a round trip costs more, so it fetches this many times as much.
	coldReadAhead = 4
)

func (r *Reader) decode(ctx context.Context, dst *codec.Chunk, h hit) error {
	ref := segment.Page{Segment: h.Segment, Number: h.at.Page}
	where := ref.Range()
	r.cold = r.cold || where.Source.Cold()
	page := r.lookup(where)
	if page == nil {
		var err error
		if page, err = r.fetch(ctx, h); page == nil || err != nil {
			dst.Reset()
			return err
		}
	}
	return ref.Decode(dst, page, h.at.Slot, r.fields)
}

func (r *Reader) lookup(where blob.Range) *codec.Page {
	page, ok := r.held[where.Key()]
	if !ok {
		page, _ = where.Source.Cache().Get(where.Key()).(*codec.Page)
	}
	if scan := r.selection.scan; page == nil && scan != nil {
		page, _ = scan.passing.Get(where.Key()).(*codec.Page)
	}
	return page
}

// fetchAhead fetches a page, and those that the plan needs after it.
func (r *Reader) fetchAhead(ctx context.Context, first hit) error {
	s := r.selection
	if err := s.fetching.Acquire(ctx, 1); err != nil {
		return err
	}
	defer s.fetching.Release(1)
	var (
		refs  []segment.Page
		bytes int64
	)
	held, scale := map[blob.Key]*codec.Page{}, 1
	if first.Source().Cold() {
		scale = coldReadAhead
	}
	want := func(seg *segment.Segment, at manifest.Location) bool {
		ref := segment.Page{Segment: seg, Number: at.Page}
		where := ref.Range()
		if _, ok := held[where.Key()]; !ok {
			if held[where.Key()] = r.lookup(where); held[where.Key()] == nil {
				refs = append(refs, ref)
			}
			bytes += where.Size
		}
		return bytes < int64(scale)*readAheadBytes && len(refs) < scale*readAheadPages
	}
	// If the first page is not wanted, another Reader has just fetched it.
	more, resume := want(first.Segment, first.at) && len(refs) > 0, r.done
	for i := r.index; more && i < min(len(s.members), r.index+scale*r.ahead); i++ {
		if m := r.memberAt(i); m != nil {
			more = r.aheadPlanner.eachSegment(m, r.plan, resume, want)
		}
		resume = beginning
	}
	pages, err := segment.FetchPages(ctx, refs)
	if err != nil {
		return err
	}
	for i, ref := range refs {
		held[ref.Range().Key()] = pages[i]
		s.scan.cacheFor(ref.Segment.Source(), pages[i]).Add(ref.Range().Key(), pages[i])
	}
	r.held = held
	return nil
}

// withMember calls read for series i, and again whenever a compaction has taken
// its segments away.
func (r *Reader) withMember(ctx context.Context, i int, read func(*member) error) error {
	r.index = i
	for range fault.MaxAttempts {
		if r.member = r.memberAt(i); r.member == nil {
			return nil
		}
		err := read(r.member)
		gone := fault.Gone(err)
		if gone == nil {
			return err
		}
		if err := r.renew(ctx, gone); err != nil {
			return err
		}
	}
	return fault.Unavailable("the database changed %d times while a series was being read", fault.MaxAttempts)
}

func (r *Reader) memberAt(i int) *member {
	m := r.selection.members[i]
	if renewed, ok := r.renewed[m]; ok {
		return renewed
	}
	return m
}

// renew selects anew the series of the partition that lost a blob.
func (r *Reader) renew(ctx context.Context, gone *fault.GoneError) error {
	s, captures := r.selection, make([]capture, 1)
	old := map[string]*member{}
	for i, m := range s.members {
		if m.p.Number() == gone.Partition {
			if old[string(m.set)] = m; r.memberAt(i) != nil {
				captures[0].origin = *r.memberAt(i).origin
			}
		}
	}
	if err := s.recapture(ctx, &captures[0], gone); err != nil {
		return err
	}
	members, err := s.open(ctx, captures)
	if r.renewed == nil {
		r.renewed = map[*member]*member{}
	}
	for _, m := range old {
		r.renewed[m] = nil
	}
	for _, m := range members {
		r.renewed[old[string(m.set)]] = m
	}
	return err
}
