package read

import (
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/prometheus/prometheus/model/labels"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/catalog"
	"github.com/redband-tsdb/redband/store/internal/labelset"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/segment"
)

// Series returns, sorted, the first limit series that have data in [start, end]
// and satisfy all matchers of any set. A limit of 0 is none, and without sets
// every series matches.
func (db *Selector) Series(ctx context.Context, start, end int64, limit int, sets ...[]*labels.Matcher) ([]labels.Labels, error) {
	s, err := db.selectAll(ctx, start, end, matching(db.WithoutReplica(sets)))
	if err != nil {
		return nil, err
	}
	s.sort()
	var series []labels.Labels
	err = s.eachPresent(ctx,
		func([]byte) bool { return limit <= 0 || len(series) < limit },
		func(set []byte) { series = append(series, labelset.Labels(set)) })
	return series, err
}

// LabelNames returns, sorted, the label names of the series that Series would.
func (db *Selector) LabelNames(ctx context.Context, start, end int64, sets ...[]*labels.Matcher) ([]string, error) {
	return db.distinct(ctx, start, end, sets, labelFacet{})
}

// LabelValues returns, sorted, the values of a label in the series that Series would.
func (db *Selector) LabelValues(ctx context.Context, name string, start, end int64, sets ...[]*labels.Matcher) ([]string, error) {
	if name == "" {
		return nil, nil
	}
	return db.distinct(ctx, start, end, sets, labelFacet{name})
}

// labelFacet is the values of one label or, without a name, the names of all.
type labelFacet struct{ name string }

// each calls fn with the facet's words in a label set.
func (f labelFacet) each(set []byte, fn func(word string)) {
	for name, value := range labelset.All(set) {
		switch f.name {
		case "":
			fn(name)
		case name:
			fn(value)
		}
	}
}

// newest picks one series for each word.
func (f labelFacet) newest(c *catalog.Catalog) []catalog.Series {
	names := []string{f.name}
	if f.name == "" {
		names = c.Names()
	}
	var picked []catalog.Series
	for _, name := range names {
		c.Values(name, func(_ string, _ int, newest catalog.Series) bool {
			picked = append(picked, newest)
			return f.name != ""
		})
	}
	return picked
}

// having returns the sets of matchers for the series with any of the words.
func (f labelFacet) having(words []string) (sets [][]*labels.Matcher) {
	// Beyond this many values, one pass through all is quicker than a lookup of each.
	const many = 64
	if f.name != "" && len(words) > many {
		return labelFacet{}.having([]string{f.name})
	}
	for _, word := range words {
		m := &labels.Matcher{Type: labels.MatchEqual, Name: f.name, Value: word}
		if f.name == "" {
			m = &labels.Matcher{Type: labels.MatchNotEqual, Name: word}
		}
		sets = append(sets, []*labels.Matcher{m})
	}
	return sets
}

func (db *Selector) distinct(ctx context.Context, start, end int64, sets [][]*labels.Matcher, facet labelFacet) ([]string, error) {
	found, doubtful := map[string]bool{}, map[string]bool{}
	search := func(pick picker) error {
		s, err := db.selectAll(ctx, start, end, pick)
		if err != nil {
			return err
		}
		return s.eachPresent(ctx, func(set []byte) (adds bool) {
			facet.each(set, func(word string) {
				if !found[word] {
					adds, doubtful[word] = true, true
				}
			})
			return adds
		}, func(set []byte) {
			facet.each(set, func(word string) {
				found[word] = true
				delete(doubtful, word)
			})
		})
	}
	if sets = db.WithoutReplica(sets); len(sets) == 0 {
		// One series settles most words, which spares a walk through all of them.
		if err := search(picker{hot: facet.newest}); err != nil {
			return nil, err
		}
		// A block knows its words without its series.
		err := db.coldWords(ctx, manifest.Clamp(start), manifest.Clamp(end)+1, facet, func(word string, certain bool) {
			if certain {
				found[word] = true
				delete(doubtful, word)
			} else if !found[word] {
				doubtful[word] = true
			}
		})
		if err == nil && len(doubtful) > 0 {
			pick := matching(facet.having(slices.Collect(maps.Keys(doubtful))))
			pick.edgesOnly = true
			err = search(pick)
		}
		if err != nil {
			return nil, err
		}
	} else if err := search(matching(sets)); err != nil {
		return nil, err
	}
	words := slices.Sorted(maps.Keys(found))
	for i, word := range words {
		words[i] = strings.Clone(word)
	}
	return words, nil
}

// eachPresent calls fn for each series that is wanted and has data in the
// selected range. It reads a series only if the indexes leave that open.
func (s *Selection) eachPresent(ctx context.Context, wanted func(set []byte) bool, fn func(set []byte)) error {
	reader := s.NewReader([]Stretch{{s.from, s.to, rollup.Raw}}, 0)
	for i, m := range s.members {
		if i%1024 == 0 && ctx.Err() != nil {
			return ctx.Err()
		}
		if !wanted(m.set) {
			continue
		}
		possible := false
		certain := m.logged.Count(s.from, s.to) > 0 || !m.eachFinest(s.from, s.to, func(seg *segment.Segment, at manifest.Location) bool {
			first, last := seg.Bounds(at.Fill)
			possible = true
			return first < s.from || last >= s.to
		})
		if !certain && possible {
			oldest, err := reader.oldest(ctx, i, s.from, s.to, manifest.Forever)
			if err != nil {
				return err
			}
			certain = oldest < s.to
		}
		if certain {
			fn(m.set)
		}
	}
	return nil
}
