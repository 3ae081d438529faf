package catalog

import (
	"slices"

	"github.com/prometheus/common/model"
	"github.com/prometheus/prometheus/model/labels"

	"github.com/redband-tsdb/redband/store/internal/labelset"
)

// Match returns, ascending, the series that satisfy all matchers of any set.
func (c *Catalog) Match(sets ...[]*labels.Matcher) []Series {
	var positions []uint32
	for _, matchers := range sets {
		positions = c.appendMatches(positions, matchers)
	}
	if len(sets) > 1 {
		slices.Sort(positions)
		positions = slices.Compact(positions)
	}
	series := make([]Series, len(positions))
	for i, position := range positions {
		series[i] = c.at(position)
	}
	return series
}

// appendMatches narrows the candidates by postings while that is cheaper than
// looking at each candidate's labels, and checks the other matchers on those.
func (c *Catalog) appendMatches(dst []uint32, matchers []*labels.Matcher) []uint32 {
	const usual = 8 // So many stay on the stack.
	lists, rest, fewest := make([][]uint32, 0, usual), make([]*labels.Matcher, 0, usual), len(c.entries)
	matchers = append(make([]*labels.Matcher, 0, usual), matchers...)
	slices.SortStableFunc(matchers, func(a, b *labels.Matcher) int { return c.cost(a) - c.cost(b) })
	for _, m := range matchers {
		if m.Matches("") || c.cost(m) > fewest {
			rest = append(rest, m)
			continue
		}
		list := c.positions(m)
		if len(list) == 0 {
			return dst
		}
		lists, fewest = append(lists, list), min(fewest, len(list))
	}

	keep := func(position uint32) {
		if labelset.Matches(c.at(position).Set, rest) {
			dst = append(dst, position)
		}
	}
	if len(lists) == 0 {
		for position := range uint32(len(c.entries)) {
			keep(position)
		}
		return dst
	}
	slices.SortFunc(lists, func(a, b []uint32) int { return len(a) - len(b) })
candidates:
	for _, position := range lists[0] {
		for i := 1; i < len(lists); i++ {
			if lists[i] = skipTo(lists[i], position); len(lists[i]) == 0 || lists[i][0] != position {
				continue candidates
			}
		}
		keep(position)
	}
	return dst
}

// cost is the number of label values that positions would look at. A metric's name
// counts for less, since most catalogues lack it and need look no further.
func (c *Catalog) cost(m *labels.Matcher) int {
	if m.Type == labels.MatchEqual && m.Name == model.MetricNameLabel {
		return -1
	}
	if m.Type == labels.MatchEqual {
		return 0
	}
	if values := literals(m); len(values) > 0 {
		return len(values)
	}
	return len(c.postings[m.Name])
}

// literals returns the values that a regex such as "a|b" spells out, if any.
func literals(m *labels.Matcher) []string {
	if m.Type != labels.MatchRegexp {
		return nil
	}
	return m.SetMatches()
}

// positions returns, ascending, the series with a value that satisfies m.
func (c *Catalog) positions(m *labels.Matcher) []uint32 {
	values := c.postings[m.Name]
	if m.Type == labels.MatchEqual {
		return values[m.Value]
	}
	var list []uint32
	if wanted := literals(m); len(wanted) > 0 {
		for _, value := range wanted {
			list = append(list, values[value]...)
		}
	} else {
		for value, positions := range values {
			if m.Matches(value) {
				list = append(list, positions...)
			}
		}
	}
	slices.Sort(list)
	return slices.Compact(list)
}

// skipTo drops the items below target, in time logarithmic in their number.
func skipTo(list []uint32, target uint32) []uint32 {
	reach := 1
	for reach < len(list) && list[reach] < target {
		reach *= 2
	}
	i, _ := slices.BinarySearch(list[:min(reach, len(list))], target)
	return list[i:]
}
