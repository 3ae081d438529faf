package read

import (
	"context"
	"errors"

	"github.com/prometheus/prometheus/model/labels"

	"github.com/redband-tsdb/redband/store/internal/blob"
	"github.com/redband-tsdb/redband/store/internal/block"
	"github.com/redband-tsdb/redband/store/internal/catalog"
	"github.com/redband-tsdb/redband/store/internal/codec"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/segment"
)

// Skipped is told of damage that a read has gone past, and of the range [from, to]
// in which data may be missing for it. It may be called concurrently.
type Skipped func(problem *fault.CorruptError, from, to int64)

type skipKey struct{}

// SkipDamage returns a context under which reads leave out damaged pages and indexes.
// Without it they fail.
func SkipDamage(ctx context.Context, skipped Skipped) context.Context {
	return context.WithValue(ctx, skipKey{}, skipped)
}

// maySkip reports whether err may be damage that the caller wants left out.
func maySkip(ctx context.Context, err error) bool {
	return err != nil && (fault.Damaged(err) || fault.Gone(err) != nil) && ctx.Value(skipKey{}) != nil
}

// skip reports err as left out of [from, to), or returns it if it is no damage.
func (s *Selection) skip(ctx context.Context, err error, from, to int64) error {
	if gone := fault.Gone(err); gone != nil {
		p := s.db.set.All()[gone.Partition]
		if err := p.Sync(ctx); err != nil {
			return err
		}
		if p.Manifest().Names(gone.Blob) {
			err = p.Missing(gone)
		}
	}
	problem, ok := errors.AsType[*fault.CorruptError](err)
	if !ok {
		return err
	}
	if from, to = max(from, s.from), min(to, s.to); from < to {
		ctx.Value(skipKey{}).(Skipped)(problem, from, to-1)
	}
	return nil
}

// loadIndexes gives a segment that is skipped an empty index.
func (s *Selection) loadIndexes(ctx context.Context, segments []*segment.Segment) error {
	if err := segment.LoadIndexes(ctx, s.db.cache, segments); !maySkip(ctx, err) {
		return err
	}
	for i, seg := range segments {
		if err := segment.LoadIndexes(ctx, s.db.cache, segments[i:i+1]); err != nil {
			if err := s.skip(ctx, err, seg.MinT, seg.MaxT+1); err != nil {
				return err
			}
			seg.Index = &manifest.Index{}
		}
	}
	return nil
}

// selectCold is block.Select, which may skip the damaged parts of an index.
func (s *Selection) selectCold(ctx context.Context, refs []block.Ref, from, to int64, sets [][]*labels.Matcher, fn func(block.Ref, *block.Group, []catalog.Series)) error {
	if ctx.Value(skipKey{}) == nil {
		return block.Select(ctx, refs, from, to, sets, fn)
	}
	// fn must not see a group twice, so the blocks are tried without it.
	try := func(refs ...block.Ref) error {
		return block.Select(ctx, refs, from, to, sets, func(block.Ref, *block.Group, []catalog.Series) {})
	}
	if !maySkip(ctx, try(refs...)) {
		return block.Select(ctx, refs, from, to, sets, fn)
	}
	for i, ref := range refs {
		damage := try(ref)
		if !maySkip(ctx, damage) {
			if err := block.Select(ctx, refs[i:i+1], from, to, sets, fn); err != nil {
				return err
			}
			continue
		}
		all, err := ref.SelectWhole(ctx, sets, fn)
		if first, end := manifest.Hull(ref.Totals); err == nil && !all {
			err = s.skip(ctx, damage, first, end)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// fetch returns a page that is not at hand, or nil if it is skipped. Once it has met
// damage, it no longer fetches ahead.
func (r *Reader) fetch(ctx context.Context, h hit) (*codec.Page, error) {
	ref := segment.Page{Segment: h.Segment, Number: h.at.Page}
	key := ref.Range().Key()
	if r.skipped == nil {
		if err := r.fetchAhead(ctx, h); !maySkip(ctx, err) {
			return r.held[key], err
		}
		r.skipped = map[blob.Key]bool{}
	}
	if r.skipped[key] {
		return nil, nil
	}
	pages, err := segment.FetchPages(ctx, []segment.Page{ref})
	if err != nil {
		err = r.selection.skip(ctx, err, h.MinT, h.MaxT+1)
		r.skipped[key] = err == nil
		return nil, err
	}
	r.selection.scan.cacheFor(h.Source(), pages[0]).Add(key, pages[0])
	return pages[0], nil
}
