package window

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/promql"
	"github.com/prometheus/prometheus/promql/parser"
	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/querytest"
	"github.com/redband-tsdb/redband/rollup"
)

const (
	second = querytest.Second
	minute = querytest.Minute
	hour   = querytest.Hour
	day    = querytest.Day
)

func rolled(raw rollup.Run, band int64) rollup.Run {
	if band == rollup.Raw {
		return raw
	}
	var run rollup.Run
	rollup.Roll(&run, raw, band)
	return run
}

// apply answers a function from a band, in pages of the given length of time,
// and returns the times of the answers that were estimated.
func apply(name string, run rollup.Run, band int64, g Grid, page int64) (s promql.Series, estimated []int64) {
	var (
		w    Walker
		call = NewCall(name, nil)
	)
	call.Begin(labels.EmptyLabels())
	w.Reset(g, Functions[name].Need, func(win *Window) {
		if win.Band != rollup.Raw {
			estimated = append(estimated, win.End)
		}
		if v, ok := call.Apply(win); ok && v.H != nil {
			s.Histograms = append(s.Histograms, promql.HPoint{T: win.End, H: v.H})
		} else if ok {
			s.Floats = append(s.Floats, promql.FPoint{T: win.End, F: v.F})
		}
	})
	for run.Len() > 0 {
		first, _ := run.Bounds()
		var head rollup.Run
		head, run = run.Cut(rollup.AlignDown(first, page) + page)
		w.Add(band, head)
	}
	w.Finish()
	return s, estimated
}

func without(s promql.Series, times []int64) parser.Value {
	return promql.Matrix{{
		Floats:     slices.DeleteFunc(s.Floats, func(p promql.FPoint) bool { return slices.Contains(times, p.T) }),
		Histograms: slices.DeleteFunc(s.Histograms, func(p promql.HPoint) bool { return slices.Contains(times, p.T) }),
	}}
}

// On any grid, a window is either Prometheus's answer or marked as an estimate,
// and an estimate is not missing where Prometheus has an answer.
func TestWindowsAreExactOrSayThatTheyAreNot(t *testing.T) {
	t.Parallel()
	rng := rand.New(rand.NewPCG(1, 1))
	all := append(querytest.Floats(rng, 0, 5*hour), querytest.Histograms(rng, 0, 5*hour)...)
	names := append(slices.Clone(querytest.ExactFunctions), "irate", "idelta", "deriv")
	for range 600 {
		s, name := all[rng.IntN(len(all))], names[rng.IntN(len(names))]
		if name == "absent_over_time" {
			continue
		}
		band := []int64{rollup.Raw, minute, 10 * minute, hour}[rng.IntN(4)]
		unit := []int64{7 * second, minute, 10 * minute, hour}[rng.IntN(4)]
		g := Grid{Start: rng.Int64N(3*hour/unit) * unit, Step: (1 + rng.Int64N(3)) * unit, Count: 1 + rng.IntN(40), Range: (1 + rng.Int64N(12)) * unit}
		about := fmt.Sprintf("%s of %s from %s on %+v", name, s.Labels, rollup.BandName(band), g)

		truth := querytest.NewOracle([]querytest.Series{s}).Range(fmt.Sprintf(`%s({job!=""}[%dms])`, name, g.Range), g.Start, g.End(g.Count-1), g.Step)
		require.NoError(t, truth.Err)
		var want promql.Series
		if m := truth.Value.(promql.Matrix); len(m) > 0 {
			want = m[0]
		}
		got, estimated := apply(name, rolled(s.Run, band), band, g, hour*(1+rng.Int64N(3)))
		if Tiles(g, Functions[name].Need, band) {
			require.Empty(t, estimated, about)
		}
		if s.Labels.Get("__name__") != "mixed" && g.Range >= hour && len(got.Floats)+len(got.Histograms) == 0 {
			require.Empty(t, querytest.Points(truth.Value), about)
		}
		require.Empty(t, querytest.Diff(without(want, estimated), without(got, estimated)), about)
	}
}

func TestEstimates(t *testing.T) {
	t.Parallel()
	spike := func(t int64) float64 {
		if t == hour+20*minute {
			return 1000
		}
		return float64(t / (15 * second) % 3)
	}
	for _, c := range []struct {
		name, function string
		value          func(t int64) float64
		low, high      float64 // Bounds on every answer.
	}{
		{"a steady counter", "rate", func(t int64) float64 { return float64(t)/1000 + 5000 }, 1, 1},
		{"a steady counter at a scrape", "irate", func(t int64) float64 { return float64(t) / 1000 }, 1, 1},
		{"a reset is no spike", "rate", func(t int64) float64 { return float64((t+1e9)%(83*minute)) / 1000 }, 0.9, 1},
		{"resets in every bucket are no spike", "rate", func(t int64) float64 { return float64(t%(7*minute)) / 1000 }, 0.9, 1},
		{"counts are proportional", "count_over_time", spike, 20, 20},
		{"a constant", "avg_over_time", func(int64) float64 { return 7 }, 7, 7},
		{"a constant does not vary", "stddev_over_time", func(int64) float64 { return 0.1 }, 0, 0},
		{"a slope", "deriv", func(t int64) float64 { return -float64(t) / 500 }, -2, -2},
		{"a spike does not move a median", "quantile_over_time", spike, 0, 2},
		{"huge values do not overflow", "avg_over_time", func(int64) float64 { return math.MaxFloat64 / 2 }, math.MaxFloat64 / 2, math.MaxFloat64 / 2},
	} {
		raw := querytest.Regular(labels.EmptyLabels(), 3*second, 4*hour, 15*second, c.value).Run
		g := Grid{Start: 10*minute + 17, Step: minute, Count: 220, Range: 5 * minute}
		var w Walker
		args := parser.Expressions{}
		if c.function == "quantile_over_time" {
			args = append(args, &parser.NumberLiteral{})
		}
		call, answers := NewCall(c.function, args), 0
		w.Reset(g, Functions[c.function].Need, func(win *Window) {
			call.Step(win.End, 0.5)
			v, ok := call.Apply(win)
			require.True(t, ok, c.name)
			require.True(t, v.F >= c.low && v.F <= c.high || querytest.Close(c.low, v.F) || querytest.Close(c.high, v.F), "%s: %v at %d", c.name, v.F, win.End)
			answers++
		})
		w.Add(hour, rolled(raw, hour))
		w.Finish()
		require.Equal(t, g.Count, answers, c.name)
	}

	raw := querytest.Regular(labels.EmptyLabels(), 0, 3*hour, 15*second, spike).Run
	got, _ := apply("max_over_time", rolled(raw, hour), hour, Grid{Start: hour + 21*minute, Step: 1, Count: 1, Range: 5 * minute}, day)
	require.Equal(t, []promql.FPoint{{T: hour + 21*minute, F: 1000}}, got.Floats, "a bucket's extreme is not lost")
}

// Two bursts in a bucket look like a few samples far apart.
func TestAWindowInsideASparseSpanIsNotEmpty(t *testing.T) {
	t.Parallel()
	var raw rollup.Run
	for _, at := range []int64{10, 25, 40, 3500, 3515, 3530} {
		raw.Samples = append(raw.Samples, rollup.Sample{T: at * second, V: float64(at)})
	}
	g := Grid{Start: 2 * minute, Step: minute, Count: 57, Range: minute}
	rates, _ := apply("rate", rolled(raw, hour), hour, g, day)
	counts, _ := apply("count_over_time", rolled(raw, hour), hour, g, day)
	require.Len(t, rates.Floats, g.Count)
	require.Len(t, counts.Floats, g.Count)
	var total float64
	for k := range g.Count {
		require.InEpsilon(t, 1, rates.Floats[k].F, 1e-9)
		total += counts.Floats[k].F
	}
	require.InDelta(t, 5, total, 1, "no samples are invented")
}

func TestMemoryFollowsTheWindow(t *testing.T) {
	t.Parallel()
	for _, need := range []Need{Functions["avg_over_time"].Need, Functions["deriv"].Need} {
		var w Walker
		w.Reset(Grid{Start: hour, Step: minute, Count: 10_000, Range: 10 * minute}, need, func(*Window) {})
		for page := int64(0); page < 7*day; page += hour {
			w.Add(rollup.Raw, querytest.Regular(labels.EmptyLabels(), page, page+hour, 15*second, func(int64) float64 { return 1 }).Run)
		}
		require.Less(t, cap(w.cells)+cap(w.points)+cap(w.slider.suffixes), 1000)
	}
}

func TestPlan(t *testing.T) {
	t.Parallel()
	intervals := []int64{rollup.Raw, minute, hour}
	require.Equal(t, []Stretch{{day - hour + 1, 31*day + 1, hour}},
		Plan(Grid{Start: day, Step: hour, Count: 721, Range: hour}, Need{}, intervals))
	require.Equal(t, []Stretch{{90*second + 1, hour, rollup.Raw}, {hour, 30 * day, hour}, {30 * day, 30*day + 90*second + 1, rollup.Raw}},
		Plan(Grid{Start: 30*day + 90*second, Step: 1, Count: 1, Range: 30 * day}, Need{}, intervals))

	rng := rand.New(rand.NewPCG(2, 2))
	for range 2000 {
		unit := func() int64 { return []int64{1, 7 * second, minute, hour, 5 * hour, day}[rng.IntN(6)] }
		g := Grid{Start: (rng.Int64N(100) - 20) * unit(), Step: (1 + rng.Int64N(9)) * unit(), Count: 1 + rng.IntN(20), Range: (1 + rng.Int64N(9)) * unit()}
		plan := Plan(g, Need{}, intervals)
		for i, s := range plan {
			require.True(t, s.From < s.To && (i == 0 || plan[i-1].To <= s.From), "%+v: %v", g, plan)
		}
		for k := range g.Count {
			next := g.End(k) - g.Range + 1
			for _, s := range plan {
				if s.From <= next && next < s.To {
					next = s.To
				}
				for _, edge := range []int64{g.End(k) - g.Range, g.End(k)} {
					inside := rollup.AlignDown(s.From, s.Interval) <= edge && edge < rollup.AlignUp(s.To, s.Interval)
					require.False(t, s.Interval != rollup.Raw && inside && cuts(edge, s.Interval), "%+v: %v", g, plan)
				}
			}
			require.Greater(t, next, g.End(k), "%+v: %v", g, plan)
		}
	}
}
