package query

import (
	"cmp"
	"errors"
	"math"
	"slices"

	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/model/value"
	"github.com/prometheus/prometheus/promql"
	"github.com/prometheus/prometheus/promql/parser"
	"github.com/prometheus/prometheus/schema"
	"github.com/prometheus/prometheus/util/kahansum"

	"github.com/redband-tsdb/redband/query/internal/window"
)

var (
	staleMarker   = math.Float64frombits(value.StaleNaN)
	errSameLabels = errors.New("vector cannot contain metrics with the same labelset")
)

// draft gathers the points of one series after another in the same memory.
type draft struct{ promql.Series }

func (d *draft) add(t int64, v window.Value) {
	if v.H == nil {
		d.Floats = append(d.Floats, promql.FPoint{T: t, F: v.F})
	} else {
		d.Histograms = append(d.Histograms, promql.HPoint{T: t, H: v.H})
	}
}

// take returns the points so far, which the task then holds, and starts afresh.
func (d *draft) take(t *task, ls labels.Labels) (promql.Series, error) {
	s := promql.Series{Metric: ls, Floats: append([]promql.FPoint(nil), d.Floats...), Histograms: d.Histograms}
	d.Floats, d.Histograms = d.Floats[:0], nil
	return s, t.hold(promql.Matrix{s}.TotalSamples())
}

func withoutEmpty(m promql.Matrix) promql.Matrix {
	return slices.DeleteFunc(m, func(s promql.Series) bool { return len(s.Floats)+len(s.Histograms) == 0 })
}

func withRollupLabel(ls labels.Labels, r window.Rollup) labels.Labels {
	return labels.NewBuilder(ls).Set(window.RollupLabel, string(r)).Labels()
}

// dropNames takes the metric names away. Series that then have the same labels
// become one, which is an error if they have a step in common.
func dropNames(m promql.Matrix) (promql.Matrix, error) {
	for i := range m {
		m[i].Metric = m[i].Metric.DropReserved(schema.IsMetadataLabel)
	}
	if !m.ContainsSameLabelset() {
		return m, nil
	}
	slices.SortFunc(m, func(a, b promql.Series) int { return labels.Compare(a.Metric, b.Metric) })
	merged := m[:1]
	for _, s := range m[1:] {
		if into := &merged[len(merged)-1]; labels.Equal(into.Metric, s.Metric) {
			into.Floats, into.Histograms = append(into.Floats, s.Floats...), append(into.Histograms, s.Histograms...)
		} else {
			merged = append(merged, s)
		}
	}
	for _, s := range merged {
		times := appendTimes(nil, s)
		if slices.Sort(times); len(slices.Compact(times)) < len(times) {
			return nil, errSameLabels
		}
		slices.SortFunc(s.Floats, func(a, b promql.FPoint) int { return cmp.Compare(a.T, b.T) })
		slices.SortFunc(s.Histograms, func(a, b promql.HPoint) int { return cmp.Compare(a.T, b.T) })
	}
	return merged, nil
}

func appendTimes(dst []int64, s promql.Series) []int64 {
	for _, p := range s.Floats {
		dst = append(dst, p.T)
	}
	for _, p := range s.Histograms {
		dst = append(dst, p.T)
	}
	return dst
}

// quickTotals is the most totals that aggregate works out, since it cannot be cancelled.
const quickTotals = 1 << 22

// total is one step of one group.
type total struct{ count, value, low float64 }

// aggregate computes sum, avg, min, max or count over floats, to the same bits
// as the engine, whose iterators would take longer than reading the data did. It
// reports false for what it leaves to the engine.
func aggregate(node *parser.AggregateExpr, in promql.Matrix, at steps) (promql.Matrix, bool) {
	if !slices.Contains([]parser.ItemType{parser.SUM, parser.AVG, parser.MIN, parser.MAX, parser.COUNT}, node.Op) ||
		slices.ContainsFunc(in, func(s promql.Series) bool { return len(s.Histograms) > 0 }) {
		return nil, false
	}
	out, members := groupSeries(node, in)
	if len(out)*at.count > quickTotals {
		return nil, false
	}
	totals := make([]total, at.count)
	for g := range out {
		clear(totals)
		for _, points := range members[g] {
			addPoints(totals, node.Op, points, at)
		}
		out[g].Floats = make([]promql.FPoint, 0, len(members[g][0]))
		for k, t := range totals {
			switch {
			case t.count == 0:
				continue
			case node.Op == parser.COUNT:
				t.value = t.count
			case node.Op == parser.SUM:
				t.value += t.low
			case node.Op == parser.AVG && math.Abs(t.value) <= math.MaxFloat64:
				t.value = t.value/t.count + t.low/t.count
			case node.Op == parser.AVG:
				return nil, false // The sum may have overflowed.
			}
			out[g].Floats = append(out[g].Floats, promql.FPoint{T: at.time(k), F: t.value})
		}
	}
	return out, true
}

// groupSeries returns an empty series for each group, and its members' points.
func groupSeries(node *parser.AggregateExpr, in promql.Matrix) (groups promql.Matrix, members [][][]promql.FPoint) {
	names := slices.Clone(node.Grouping)
	if node.Without {
		names = append(names, "__name__", "__type__", "__unit__")
	}
	slices.Sort(names)
	groups = promql.Matrix{}
	index := map[string]int{}
	var key []byte
	for _, s := range in {
		if node.Without {
			key = s.Metric.BytesWithoutLabels(key, names...)
		} else {
			key = s.Metric.BytesWithLabels(key, names...)
		}
		g, ok := index[string(key)]
		if !ok {
			b := labels.NewBuilder(s.Metric)
			if node.Without {
				b.Del(names...)
			} else if b.Keep(names...); len(names) == 0 {
				b.Reset(labels.EmptyLabels())
			}
			g, index[string(key)] = len(groups), len(groups)
			groups, members = append(groups, promql.Series{Metric: b.Labels()}), append(members, nil)
		}
		members[g] = append(members[g], s.Floats)
	}
	return groups, members
}

func addPoints(totals []total, op parser.ItemType, points []promql.FPoint, at steps) {
	k := 0
	for _, p := range points {
		if p.T != at.time(k) {
			k = int((p.T - at.start) / at.step)
		}
		t := &totals[k]
		switch t.count++; {
		case t.count == 1:
			t.value = p.F
		case op == parser.SUM, op == parser.AVG:
			t.value, t.low = kahansum.Inc(p.F, t.value, t.low)
		case op == parser.MAX && p.F > t.value, op == parser.MIN && p.F < t.value, math.IsNaN(t.value):
			t.value = p.F
		}
		k++
	}
}
