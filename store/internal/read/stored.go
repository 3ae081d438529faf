package read

import (
	"context"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/prometheus/common/model"
	"github.com/prometheus/prometheus/model/labels"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/catalog"
	"github.com/redband-tsdb/redband/store/internal/labelset"
)

// Stored calls fn with the finest data in [from, to) of those of the canonical sets
// that the database has. The run is valid during the call only.
func (db *Selector) Stored(ctx context.Context, sets [][]byte, from, to int64, fn func(set []byte, run rollup.Run)) error {
	pick, err := exactly(sets)
	if err != nil {
		return err
	}
	s, err := db.selectAll(ctx, from, to-1, pick)
	if err != nil {
		return err
	}
	wanted := make(map[string]bool, len(sets))
	for _, set := range sets {
		wanted[string(set)] = true
	}
	s.members = slices.DeleteFunc(s.members, func(m *member) bool { return !wanted[string(m.set)] })
	reader := s.NewReader([]Stretch{{from, to, rollup.Raw}}, 0)
	defer reader.Close()
	var all rollup.Run
	for i, m := range s.members {
		all.Reset()
		if err := reader.Read(ctx, i, func(_ int64, run rollup.Run) error { all.Append(run); return nil }); err != nil {
			return err
		}
		fn(m.set, all)
	}
	return nil
}

// exactly picks the series with these sets, and in the cold tier a few others.
func exactly(sets [][]byte) (picker, error) {
	var matchers []*labels.Matcher
	for _, name := range []string{model.MetricNameLabel, model.JobLabel, model.InstanceLabel} {
		values := map[string]bool{}
		for _, set := range sets {
			values[regexp.QuoteMeta(labelset.Get(set, name))] = true
		}
		m, err := labels.NewMatcher(labels.MatchRegexp, name, strings.Join(slices.Sorted(maps.Keys(values)), "|"))
		if err != nil {
			return picker{}, err
		}
		matchers = append(matchers, m)
	}
	return picker{sets: [][]*labels.Matcher{matchers}, hot: func(c *catalog.Catalog) (found []catalog.Series) {
		cursor := c.Cursor()
		for _, set := range sets {
			if id, ok := cursor.Lookup(set); ok {
				found = append(found, catalog.Series{ID: id, Set: set})
			}
		}
		return found
	}}, nil
}
