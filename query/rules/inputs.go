package rules

import (
	"context"
	"slices"
	"time"

	"github.com/prometheus/common/model"
	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/promql/parser"
	promrules "github.com/prometheus/prometheus/rules"

	"github.com/redband-tsdb/redband/query/internal/window"
	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store"
)

// A group reads series that senders write, and the results of other groups. Whether
// senders have caught up is read off the stored series, so it does not matter which
// replica got their writes, and a group waits for no sender that it does not read.

// inTransit is how long a sample may take to arrive from a sender that has no
// backlog. Prometheus sends what it has every 5 seconds.
const inTransit = 10 * time.Second

// selectors returns the matchers of g's selectors, each set once.
func selectors(g *promrules.Group) (all [][]*labels.Matcher) {
	same := func(a, b *labels.Matcher) bool { return a.Name == b.Name && a.Type == b.Type && a.Value == b.Value }
	for _, rule := range g.Rules() {
		for _, set := range parser.ExtractSelectors(rule.Query()) {
			set = slices.DeleteFunc(slices.Clone(set), func(m *labels.Matcher) bool { return m.Name == window.RollupLabel })
			if !slices.ContainsFunc(all, func(other []*labels.Matcher) bool { return slices.EqualFunc(set, other, same) }) {
				all = append(all, set)
			}
		}
	}
	return all
}

// outputs returns, for each kind of series that g writes, the labels that all of the kind have.
func outputs(g *promrules.Group) (all []labels.Labels) {
	for _, rule := range g.Rules() {
		if !isAlerting(rule) {
			all = append(all, labels.NewBuilder(rule.Labels()).Set(model.MetricNameLabel, rule.Name()).Labels())
			continue
		}
		for _, name := range []string{"ALERTS", "ALERTS_FOR_STATE"} {
			all = append(all, labels.FromStrings(model.MetricNameLabel, name, labels.AlertName, rule.Name()))
		}
	}
	return all
}

// maySelect reports whether a selector may match a series that has the labels of an output.
func maySelect(set []*labels.Matcher, output labels.Labels) bool {
	return !slices.ContainsFunc(set, func(m *labels.Matcher) bool {
		value := output.Get(m.Name)
		return value != "" && !m.Matches(value)
	})
}

// findSources returns, by a group's key, the other groups whose results it reads.
// It cuts each circle, so that no groups wait for each other.
func findSources(groups []*promrules.Group) map[string][]*promrules.Group {
	written := make([][]labels.Labels, len(groups))
	for i, g := range groups {
		written[i] = outputs(g)
	}
	sources, begun, ended := map[string][]*promrules.Group{}, make([]bool, len(groups)), make([]bool, len(groups))
	var visit func(int)
	visit = func(i int) {
		if begun[i] {
			return
		}
		begun[i] = true
		key, sets := keyOf(groups[i]), selectors(groups[i])
		read := func(output labels.Labels) bool {
			return slices.ContainsFunc(sets, func(set []*labels.Matcher) bool { return maySelect(set, output) })
		}
		for j, other := range groups {
			if slices.ContainsFunc(written[j], read) {
				if visit(j); ended[j] {
					sources[key] = append(sources[key], other)
				}
			}
		}
		ended[i] = true
	}
	for i := range groups {
		visit(i)
	}
	return sources
}

// writtenByRules returns the test for the series that any group writes.
func (e *Evaluator) writtenByRules() func(labels.Labels) bool {
	e.mu.Lock()
	groups := e.groups
	e.mu.Unlock()
	byName := map[string][]labels.Labels{}
	for _, g := range groups {
		for _, output := range outputs(g) {
			name := output.Get(model.MetricNameLabel)
			byName[name] = append(byName[name], output)
		}
	}
	return func(series labels.Labels) bool {
		return slices.ContainsFunc(byName[series.Get(model.MetricNameLabel)], func(output labels.Labels) bool {
			has := true
			output.Range(func(l labels.Label) { has = has && series.Get(l.Name) == l.Value })
			return has
		})
	}
}

// arrival tells how far the senders of a group's series have come.
type arrival struct {
	late    string // A series whose next sample is overdue, if there is one.
	current bool   // Some series is up to date.
}

// arrived looks at the senders' series that g could see at the timestamp since, or
// later. One that ends with a stale marker is neither late nor current.
func (e *Evaluator) arrived(ctx context.Context, g *promrules.Group, since, at time.Time) (a arrival, _ error) {
	lookback, ours := e.engine.Lookback().Milliseconds(), e.writtenByRules()
	from, to := since.UnixMilli()-lookback+1, at.UnixMilli()+lookback
	// With no more slack than an interval, all earlier steps have all their samples.
	sampled, slack := at.Add(-g.QueryOffset()).UnixMilli(), min(inTransit, g.Interval()).Milliseconds()
	for _, set := range selectors(g) {
		selected, err := e.db.Select(ctx, from, to, set...)
		if err != nil {
			return a, err
		}
		reader := selected.NewReader([]store.Stretch{{From: from, To: to + 1, Interval: rollup.Raw}}, rollup.AllFields)
		for i := 0; i < selected.Len() && err == nil && (a.late == "" || !a.current); i++ {
			series, end := selected.Labels(i), seriesEnd{}
			if ours(series) {
				continue
			}
			switch err = reader.Read(ctx, i, end.add); {
			case !end.live:
			case sampled-end.last < min(end.gap+slack, lookback):
				a.current = true
			case a.late == "":
				a.late = series.String()
			}
		}
		if reader.Close(); err != nil || a.late != "" && a.current {
			return a, err
		}
	}
	return a, nil
}

// seriesEnd is how a series ends. Times are in milliseconds.
type seriesEnd struct {
	last int64
	gap  int64 // From the sample before the last, or from 1970 if there is none.
	live bool  // It has samples, and the last is no stale marker.
}

func (s *seriesEnd) add(_ int64, run rollup.Run) error {
	see := func(t int64, stale bool) {
		if t > s.last {
			*s = seriesEnd{last: t, gap: t - s.last, live: !stale}
		}
	}
	for _, span := range run.Spans {
		see(span.LastT, false)
	}
	for _, sample := range run.Samples {
		see(sample.T, sample.Stale())
	}
	for _, h := range run.Histograms {
		see(h.T, h.Stale())
	}
	return nil
}
