package ingest

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/prometheus/common/model"
	"github.com/prometheus/prometheus/model/labels"

	"github.com/redband-tsdb/redband/store/internal/catalog"
	"github.com/redband-tsdb/redband/store/internal/labelset"
	"github.com/redband-tsdb/redband/store/internal/partition"
)

// causeLifetime is for how long the words of a refusal are used again. Finding them reads the whole group.
const causeLifetime = time.Minute

// explain says that a group is full, and what has filled it.
func (l *limiter) explain(g group, refused []newcomer) string {
	l.mu.Lock()
	defer l.mu.Unlock()
	if time.Since(l.causesSince) > causeLifetime {
		l.causes, l.causesSince = map[group]string{}, time.Now()
	}
	if cause, ok := l.causes[g]; ok {
		return cause
	}

	sets := l.members(g)
	for _, n := range refused {
		if n.group == g {
			sets = append(sets, n.Set)
		}
	}
	metric, label, values := widest(sets)
	cause := fmt.Sprintf("it is new, and the metric %.200q is at the max_series_per_metric limit of %d", metric, l.perMetric)
	if g.limit != nil {
		var matchers []string
		for _, m := range g.limit.Matchers {
			matchers = append(matchers, m.String())
		}
		cause = fmt.Sprintf("it is new, and {%s} is at its max_series limit of %d, where the metric %.200q has the most series",
			strings.Join(matchers, ", "), g.limit.MaxSeries, metric)
	}
	if label != "" {
		cause += fmt.Sprintf(": its label %.200q has the most values (%d)", label, values)
	}
	l.causes[group{g.limit, strings.Clone(g.metric)}] = cause
	return cause
}

// members returns the label sets that the catalogues have of a group.
func (l *limiter) members(g group) (sets [][]byte) {
	matchers := []*labels.Matcher{labels.MustNewMatcher(labels.MatchEqual, model.MetricNameLabel, g.metric)}
	if g.limit != nil {
		matchers = g.limit.Matchers
	}
	for _, p := range l.set.All() {
		var matched []catalog.Series
		p.Peek(func(v partition.View) { matched = v.Catalog.Match(matchers) })
		for _, s := range matched {
			if own, _ := l.groupOf(s.Set); own == g {
				sets = append(sets, s.Set)
			}
		}
	}
	return sets
}

// widest returns the metric with the most series, and its label with the most values, if it has labels.
func widest(sets [][]byte) (metric, label string, values int) {
	series := map[string]int{}
	for _, set := range sets {
		series[labelset.Get(set, model.MetricNameLabel)]++
	}
	metric = greatest(series)

	seen, counts := map[labels.Label]bool{}, map[string]int{}
	for _, set := range slices.DeleteFunc(sets, func(set []byte) bool { return labelset.Get(set, model.MetricNameLabel) != metric }) {
		for name, value := range labelset.All(set) {
			if l := (labels.Label{Name: name, Value: value}); name != model.MetricNameLabel && !seen[l] {
				seen[l] = true
				counts[name]++
			}
		}
	}
	label = greatest(counts)
	return metric, label, counts[label]
}

// greatest returns the first in sorted order of the keys with the greatest count.
func greatest(counts map[string]int) (key string) {
	most := 0
	for k, n := range counts {
		if n > most || n == most && k < key {
			key, most = k, n
		}
	}
	return key
}
