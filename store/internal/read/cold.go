package read

import (
	"context"
	"slices"

	"github.com/redband-tsdb/redband/store/internal/block"
	"github.com/redband-tsdb/redband/store/internal/catalog"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/partition"
	"github.com/redband-tsdb/redband/store/internal/segment"
)

// openCold gives members their parts in the cold tier. It returns them with the
// series that only the cold tier has.
func (s *Selection) openCold(ctx context.Context, captures []capture, members []*member) ([]*member, error) {
	var (
		refs     []block.Ref
		from, to = s.from, s.to
	)
	for i := range captures {
		c := &captures[i]
		if s.pick.sets == nil || c.manifest.Cold == nil && c.forgotten == nil {
			continue
		}
		var g manifest.Generation
		if len(c.manifest.History) > 0 {
			g = c.manifest.History.Current()
		}
		first, end := g.Widen(s.from, s.to)
		if err := c.p.CheckCold(c.manifest, c.forgotten, first); err != nil {
			return nil, err
		}
		// Recent data must stay readable while the cold store is down.
		if cold := c.manifest.Cold; cold != nil && first < cold.Until {
			first, end = first-s.db.margin(), end+s.db.margin()
		}
		blocks := c.p.Blocks(c.manifest, first, end)
		if s.pick.edgesOnly {
			blocks = slices.DeleteFunc(blocks, func(r block.Ref) bool { return r.Within(s.from, s.to) })
		}
		if len(blocks) > 0 {
			refs, from, to = append(refs, blocks...), min(from, first), max(to, end)
		}
	}
	if len(refs) == 0 {
		return members, nil
	}
	bySet := make(map[string]*member, len(members))
	for _, m := range members {
		bySet[string(m.set)] = m
	}
	err := s.selectCold(ctx, refs, from, to, s.pick.sets, func(ref block.Ref, group *block.Group, series []catalog.Series) {
		src, late := captureOf(captures, ref.Partition), ref.Late()
		first, end := src.manifest.History.Current().Widen(manifest.Hull(ref.Totals))
		var standIn *standIns
		if !late && ref.Shape != src.shape {
			standIn = &standIns{group, group.History.Resolver(), map[[2]*manifest.Rung]segment.Shelves{}}
		}
		for _, found := range series {
			p := coldPart{part{group.Shelves, found.ID}, first, end}
			if (first < from || end > to) && !p.touches(from, to) {
				continue
			}
			m := bySet[string(found.Set)]
			if m == nil {
				m = s.admit(src, &member{set: found.Set, logged: unlogged})
				bySet[string(found.Set)], members = m, append(members, m)
			}
			if standIn != nil {
				p.shelves = standIn.of(m)
			}
			if late {
				m.late = append(m.late, p)
			} else {
				m.cold = append(m.cold, p)
			}
		}
	})
	return members, err
}

// touches reports whether any bucket of the series touches [from, to).
func (p part) touches(from, to int64) bool {
	for shelf := range p.shelves {
		if !p.eachSegment(shelf, from, to, func(*segment.Segment, manifest.Location) bool { return false }) {
			return true
		}
	}
	return false
}

// standIns reads a block that was made under other bands, and has not been rewritten
// yet. For each band of a series, the coarsest one that tiles it stands in.
type standIns struct {
	group    *block.Group
	ladderOf func([]byte) manifest.Ladder
	known    map[[2]*manifest.Rung]segment.Shelves
}

func (s *standIns) of(m *member) segment.Shelves {
	was := s.ladderOf(m.set)
	key := [2]*manifest.Rung{&was[0], &m.ladder[0]}
	if s.known[key] == nil {
		s.known[key] = segment.Shelves{}
		for _, rung := range m.ladder {
			tiling, shelf := was.Tiling(rung.Interval), manifest.Band(rung.Interval)
			for _, seg := range s.group.Shelves[manifest.Band(tiling[len(tiling)-1].Interval)] {
				s.known[key][shelf] = append(s.known[key][shelf], seg.As(rung.Interval))
			}
		}
	}
	return s.known[key]
}

// coldWords calls fn with a facet's words in the blocks that touch [from, to). They
// are certain to have data in that range if all of their block lies in it.
func (db *Selector) coldWords(ctx context.Context, from, to int64, facet labelFacet, fn func(word string, certain bool)) error {
	var (
		refs []block.Ref
		lost *fault.GoneError
	)
	for range fault.MaxAttempts {
		refs = refs[:0]
		for _, p := range db.set.All() {
			var (
				m         *manifest.Manifest
				forgotten *manifest.Cold
			)
			p.Peek(func(v partition.View) { m, forgotten = v.Manifest, v.Forgotten })
			if err := p.CheckCold(m, forgotten, from); err != nil {
				return err
			}
			if lost != nil && m.Names(lost.Blob) {
				return p.Missing(lost)
			}
			refs = append(refs, p.Blocks(m, from, to)...)
		}
		err := block.Words(ctx, refs, facet.name, func(ref block.Ref, words []string) {
			certain := ref.Within(from, to)
			for _, word := range words {
				fn(word, certain)
			}
		})
		if lost = fault.Gone(err); lost == nil {
			return err
		}
		if err := db.set.All()[lost.Partition].Sync(ctx); err != nil {
			return err
		}
	}
	return fault.Unavailable("the database changed %d times while its labels were being read", fault.MaxAttempts)
}
