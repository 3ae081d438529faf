package block

import (
	"context"
	"iter"
	"maps"
	"slices"
	"sort"

	"github.com/prometheus/prometheus/model/labels"

	"github.com/redband-tsdb/redband/store/internal/blob"
	"github.com/redband-tsdb/redband/store/internal/catalog"
)

const (
	// batchParts bounds the parts that a search holds at once.
	batchParts = 512
	// A matcher that needs more sections than this is left to the groups, if
	// another one narrows them down.
	manySections = 8
)

// search looks at many blocks at once, so that it takes a round trip for each
// level of an index, not for each block.
type search struct {
	// room is what it may still add to the cache. One search of all history should
	// not drive out what dashboards keep asking for.
	room int64
}

// wanted is a part of the index of a search's block.
type wanted struct {
	block int
	part
}

func begin(ctx context.Context, refs []Ref) (*search, []*header, error) {
	var (
		missing []int
		ranges  []blob.Range
	)
	headers := make([]*header, len(refs))
	for i, r := range refs {
		if headers[i], _ = r.Source.Cache().Get(r.key(r.headerPart())).(*header); headers[i] == nil {
			missing, ranges = append(missing, i), append(ranges, r.at(part{offset: r.Index.Size - r.Eager, size: r.Eager}))
		}
	}
	if len(refs) == 0 {
		return &search{}, nil, nil
	}
	source := refs[0].Source
	if len(missing) > 0 {
		tails, err := source.Read(ctx, ranges)
		if err != nil {
			return nil, nil, err
		}
		for n, i := range missing {
			if headers[i], err = parseHeader(refs[i], tails[n]); err != nil {
				return nil, nil, err
			}
			source.Cache().Add(refs[i].key(refs[i].headerPart()), headers[i])
		}
	}
	return &search{source.Cache().Limit() / 16}, headers, nil
}

// each calls fn, in order, with the place and the parsed content of each part.
func each[T blob.Sized](ctx context.Context, s *search, headers []*header, parts []wanted, parse func(*header, []byte) (T, error), fn func(int, T)) error {
	for first := 0; first < len(parts); first += batchParts {
		batch := parts[first:min(first+batchParts, len(parts))]
		var (
			cached  = make([]blob.Sized, len(batch))
			data    = make([][]byte, len(batch))
			missing []blob.Range
		)
		for i, w := range batch {
			h := headers[w.block]
			if cached[i] = h.ref.Source.Cache().Get(h.ref.key(w.part)); cached[i] != nil {
				continue
			}
			// A part that came damaged is fetched again, since a repair may have put it back.
			if data[i] = h.inTail(w.part); data[i] == nil {
				missing = append(missing, h.ref.at(w.part))
			}
		}
		fetched, err := blob.Fetch(ctx, missing...)
		if err != nil {
			return err
		}
		for i, w := range batch {
			if h := headers[w.block]; cached[i] == nil {
				if data[i] == nil {
					data[i], fetched = fetched[0], fetched[1:]
				}
				if cached[i], err = parse(h, data[i]); err != nil {
					return h.ref.Corrupt(err)
				}
				if s.room > 0 {
					h.ref.Source.Cache().Add(h.ref.key(w.part), cached[i])
					s.room -= int64(cached[i].Size())
				}
			}
			fn(first+i, cached[i].(T))
			cached[i] = nil
		}
		if err := ctx.Err(); err != nil {
			return err
		}
	}
	return nil
}

// Select calls fn, block after block, with the series that satisfy all matchers of
// any set, and may have data in [from, to). The blocks have one Source.
func Select(ctx context.Context, refs []Ref, from, to int64, sets [][]*labels.Matcher, fn func(Ref, *Group, []catalog.Series)) error {
	s, headers, err := begin(ctx, refs)
	if err != nil {
		return err
	}
	// lookup is the groups of a block in which some series satisfies one matcher of a set.
	type lookup struct {
		matcher *labels.Matcher
		groups  []bool
	}
	var (
		sections []wanted
		askers   []lookup                        // By section.
		lookups  = make([][][]lookup, len(refs)) // By block and set.
	)
	for i, h := range headers {
		for _, matchers := range sets {
			var narrowing []lookup
			for m, parts := range h.postings(matchers) {
				l := lookup{m, make([]bool, len(h.groups))}
				narrowing = append(narrowing, l)
				for _, p := range parts {
					sections, askers = append(sections, wanted{i, p.part}), append(askers, l)
				}
			}
			lookups[i] = append(lookups[i], narrowing)
		}
	}
	err = each(ctx, s, headers, sections, (*header).parseSection, func(i int, sec *section) { sec.mark(askers[i].matcher, askers[i].groups) })
	if err != nil {
		return err
	}
	var groups []wanted
	for i, h := range headers {
		for n, g := range h.groups {
			possible := func(set []lookup) bool { return !slices.ContainsFunc(set, func(l lookup) bool { return !l.groups[n] }) }
			if g.from < to && g.to > from && slices.ContainsFunc(lookups[i], possible) {
				groups = append(groups, wanted{i, g.part})
			}
		}
	}
	return each(ctx, s, headers, groups, (*header).parseGroup, func(i int, g *Group) {
		if series := g.Catalog.Match(sets...); len(series) > 0 {
			fn(refs[groups[i].block], g, series)
		}
	})
}

// postings yields the matchers that are worth looking up, each with the sections
// that may have its values.
func (h *header) postings(matchers []*labels.Matcher) iter.Seq2[*labels.Matcher, []sectionPart] {
	return func(yield func(*labels.Matcher, []sectionPart) bool) {
		if len(h.groups) == 1 && h.ref.Eager == h.ref.Index.Size {
			return // The one group is at hand.
		}
		var (
			costly   *labels.Matcher
			narrowed bool
		)
		for _, m := range matchers {
			if m.Matches("") {
				continue
			}
			if parts := h.sectionsOf(m); len(parts) > manySections {
				costly = m
			} else if narrowed = true; !yield(m, parts) {
				return
			}
		}
		if costly != nil && !narrowed {
			yield(costly, h.sectionsOf(costly))
		}
	}
}

func (h *header) sectionsOf(m *labels.Matcher) []sectionPart {
	all := h.sections[m.Name]
	if len(all) < 2 {
		return all
	}
	holding := func(value string) int {
		return max(0, sort.Search(len(all), func(i int) bool { return all[i].first > value })-1)
	}
	switch m.Type {
	case labels.MatchEqual:
		return all[holding(m.Value):][:1]
	case labels.MatchRegexp:
		var parts []sectionPart
		for _, value := range m.SetMatches() {
			if p := all[holding(value)]; !slices.Contains(parts, p) {
				parts = append(parts, p)
			}
		}
		if parts != nil {
			return parts
		}
	}
	return all
}

// mark sets the groups that have a value which satisfies m.
func (s *section) mark(m *labels.Matcher, groups []bool) {
	first, end := 0, len(s.values)
	if m.Type == labels.MatchEqual {
		first, _ = slices.BinarySearch(s.values, m.Value)
		end = min(end, first+1)
	}
	for i := first; i < end; i++ {
		if m.Matches(s.values[i]) {
			for _, n := range s.groups[i] {
				groups[n] = true
			}
		}
	}
}

// Words calls fn with the values that a label has in each block or, without a
// name, with the names of all labels. It reads no series.
func Words(ctx context.Context, refs []Ref, name string, fn func(Ref, []string)) error {
	s, headers, err := begin(ctx, refs)
	if err != nil {
		return err
	}
	var sections []wanted
	for i, h := range headers {
		if name == "" {
			fn(refs[i], slices.Collect(maps.Keys(h.sections)))
		}
		for _, p := range h.sections[name] {
			sections = append(sections, wanted{i, p.part})
		}
	}
	return each(ctx, s, headers, sections, (*header).parseSection, func(i int, sec *section) { fn(refs[sections[i].block], sec.values) })
}
