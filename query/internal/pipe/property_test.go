package pipe_test

import (
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/model/value"
	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
	"github.com/redband-tsdb/redband/rollup"
)

// TestPipesAgreeOnRawDataAndBands compares random pipes, on each band that can
// answer them exactly, with a naive model that runs them stage by stage on the
// raw samples and shares no code with the product.
func TestPipesAgreeOnRawDataAndBands(t *testing.T) {
	t.Parallel()
	random := rand.New(rand.NewPCG(4, 4))
	data := awkwardSeries(random)
	a := newArchive(t, []string{"raw", "1m", "1h"})
	a.load(0, data)
	a.Compact()

	runs := map[string]int{}
	for range 300 {
		start := random.Int64N(6 * hour)
		end := start + random.Int64N(4*hour)
		coarsest := random.IntN(len(a.bands))
		intervals := [][]int64{
			{40_000, 90_000, 5 * minute, hour},
			{2 * minute, 3 * minute, 15 * minute, hour, 90 * minute},
			{hour, 2 * hour, 3 * hour},
		}[coarsest]
		step := pick(random, intervals...)
		stages := randomStages(random, intervals, coarsest == 0)
		query := "m"
		for _, s := range stages {
			query += " | " + s.String()
		}
		want := runModel(data, stages, start, end, step)
		for _, band := range a.bands[:coarsest+1] {
			runs[band]++
			t.Run(band, func(t *testing.T) {
				t.Logf("%s from %d to %d at step %d", query, start, end, step)
				got, answer, err := a.ask(t, query, a.origin(band, 0), start, end, url.Values{"step": {testenv.Seconds(step)}})
				require.NoError(t, err)
				require.Empty(t, answer.Warnings)
				requireSame(t, want, got)
			})
		}
	}
	require.Greater(t, runs["1h"], 50)
}

func pick[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

// awkwardSeries begin and end at any time, and have jitter, samples on bucket
// edges, gaps, stale markers and NaN.
func awkwardSeries(random *rand.Rand) []testenv.Series {
	var data []testenv.Series
	for i := range 8 {
		s := testenv.Series{Labels: labels.FromStrings("__name__", "m", "host", fmt.Sprintf("%c-%d", 'a'+i%3, i))}
		scrape, jitter := pick[int64](random, 10_000, 15_000, minute, 7*minute), int64(1+i%2*900)
		for at, end := random.Int64N(120)*minute, 4*hour+random.Int64N(6*hour); at < end; at += scrape {
			v := math.Round(random.NormFloat64()*5000) / 100
			switch luck := random.IntN(500); {
			case luck < 2:
				v = null
			case luck == 2 && i < 3:
				v = math.NaN()
			case luck == 3:
				at += random.Int64N(150) * minute
			}
			s.T, s.V = append(s.T, at+random.Int64N(jitter)), append(s.V, v)
		}
		data = append(data, s)
	}
	return data
}

// modelStage is any stage. Its interval is 0 if it has none.
type modelStage struct {
	kind, function, fill, by string
	interval                 int64
}

func (s modelStage) String() string {
	clause := func(prefix, text string) string {
		if text == "" || text == "0ms" {
			return ""
		}
		return prefix + text
	}
	interval := fmt.Sprintf("%dms", s.interval)
	switch s.kind {
	case "quantize":
		return "quantize" + clause(" to ", interval) + clause(" using ", s.function)
	case "downsample":
		return "downsample " + interval + "-" + s.function + clause("-", s.fill)
	case "parse":
		return "parse field=host *-* as cluster,n"
	}
	return s.function + clause(" by ", s.by)
}

func randomStages(random *rand.Rand, intervals []int64, raw bool) []modelStage {
	var stages []modelStage
	function := func(ok func(rollup.Aggregator) bool) string {
		for {
			// Percentiles are two thirds of the aggregators, and would crowd out the rest.
			if a := pick(random, rollup.Aggregators()...); ok(a) && (!a.NeedsSamples || random.IntN(4) == 0) {
				return a.Name
			}
		}
	}
	first := true
	for range 1 + random.IntN(4) {
		s := modelStage{kind: pick(random, "quantize", "quantize", "downsample", "downsample", "parse", "group", "group")}
		switch s.kind {
		case "quantize":
			s.interval = pick(random, append([]int64{0}, intervals...)...)
			s.function = pick(random, "", "", "", "", "avg", "min", "max", "sum", "count")
		case "downsample":
			s.interval, s.fill = pick(random, intervals...), pick(random, "", "none", "nan", "null", "zero")
			s.function = function(func(a rollup.Aggregator) bool { return raw || !first || !a.NeedsSamples })
		case "group":
			s.by = pick(random, "", "cluster", "host")
			s.function = function(func(a rollup.Aggregator) bool { return !a.NeedsOrder })
		}
		first = first && s.kind == "parse"
		stages = append(stages, s)
	}
	return stages
}

// modelSeries holds, for each time, the values behind its point: one, unless
// the point is descriptive.
type modelSeries struct {
	labels map[string]string
	points map[int64][]float64
}

func runModel(data []testenv.Series, stages []modelStage, start, end, step int64) table {
	var series []modelSeries
	for _, s := range data {
		points := map[int64][]float64{}
		for i, at := range s.T {
			if !value.IsStaleNaN(s.V[i]) {
				points[at] = []float64{s.V[i]}
			}
		}
		series = append(series, modelSeries{s.Labels.Map(), points})
	}
	if i := slices.IndexFunc(stages, func(s modelStage) bool { return s.kind != "parse" }); i < 0 || stages[i].kind == "group" {
		stages = append([]modelStage{{kind: "implied"}}, stages...)
	}

	// A stage keeps the buckets that end up in one that overlaps the range.
	var intervals []int64
	for _, s := range stages {
		if s.kind != "parse" && s.kind != "group" {
			if intervals = append(intervals, s.interval); s.interval == 0 {
				intervals[len(intervals)-1] = step
			}
		}
	}
	last := intervals[len(intervals)-1]
	wanted := func(at int64) bool {
		for _, interval := range intervals {
			at -= at % interval
		}
		return at <= end && at+last > start
	}

	var latest modelStage
	var stamps []int64
	for _, s := range stages {
		switch s.kind {
		case "parse":
			for _, m := range series {
				if host, ok := m.labels["host"]; ok {
					m.labels["cluster"], m.labels["n"], _ = strings.Cut(host, "-")
				}
			}
		case "group":
			linear := !slices.Contains([]string{"count", "zimsum", "mimmin", "mimmax"}, s.function)
			series = modelGroup(series, s, linear && latest.kind != "quantize" && (latest.fill == "" || latest.fill == "none"))
		default:
			stamps = nil
			for at := int64(0); at < day; at += intervals[0] {
				if wanted(at) {
					stamps = append(stamps, at)
				}
			}
			series, latest, intervals = modelBuckets(series, s, intervals[0], stamps), s, intervals[1:]
		}
	}

	answer := table{}
	for _, m := range series {
		points := map[int64]float64{}
		for _, at := range stamps {
			if values, ok := m.points[at]; ok {
				points[at] = modelFunction("avg", values)
			} else if fill, ok := map[string]float64{"nan": math.NaN(), "null": null}[latest.fill]; ok {
				points[at] = fill
			}
		}
		answer[labels.FromMap(m.labels).String()] = points
	}
	return answer
}

func modelBuckets(series []modelSeries, s modelStage, interval int64, stamps []int64) []modelSeries {
	var out []modelSeries
	for _, m := range series {
		all := map[int64][]float64{}
		for _, at := range slices.Sorted(maps.Keys(m.points)) {
			values := m.points[at]
			if s.kind == "downsample" {
				values = []float64{modelFunction("avg", values)}
			}
			all[at-at%interval] = append(all[at-at%interval], values...)
		}
		points, found := map[int64][]float64{}, false
		for _, at := range stamps {
			switch values, ok := all[at]; {
			case ok && s.function == "":
				points[at], found = values, true
			case ok:
				points[at], found = []float64{modelFunction(s.function, values)}, true
			case s.fill == "zero":
				points[at] = []float64{0}
			}
		}
		if found {
			out = append(out, modelSeries{m.labels, points})
		}
	}
	return out
}

func modelGroup(series []modelSeries, s modelStage, interpolate bool) []modelSeries {
	field := "avg"
	if s.function == "min" || s.function == "max" {
		field = s.function
	}
	groups := map[string][]modelSeries{}
	for _, m := range series {
		groups[m.labels[s.by]] = append(groups[m.labels[s.by]], m)
	}
	var out []modelSeries
	for key, members := range groups {
		g := modelSeries{map[string]string{}, map[int64][]float64{}}
		if key != "" {
			g.labels[s.by] = key
		}
		for _, m := range members {
			for at := range m.points {
				g.points[at] = nil
			}
		}
		for _, m := range members {
			times := slices.Sorted(maps.Keys(m.points))
			y := func(i int) float64 { return modelFunction(field, m.points[times[i]]) }
			for at := range g.points {
				if i, found := slices.BinarySearch(times, at); found {
					g.points[at] = append(g.points[at], y(i))
				} else if interpolate && i > 0 && i < len(times) {
					g.points[at] = append(g.points[at], y(i-1)+(y(i)-y(i-1))*float64(at-times[i-1])/float64(times[i]-times[i-1]))
				}
			}
		}
		for at, values := range g.points {
			g.points[at] = []float64{modelFunction(s.function, slices.DeleteFunc(values, math.IsNaN))}
		}
		out = append(out, g)
	}
	return out
}

func modelFunction(name string, values []float64) float64 {
	if len(values) == 0 {
		return math.NaN()
	}
	var sum, squares float64
	for _, v := range values {
		sum += v
	}
	n := float64(len(values))
	for _, v := range values {
		squares += (v - sum/n) * (v - sum/n)
	}
	if v, ok := map[string]float64{
		"count": n, "sum": sum, "zimsum": sum, "avg": sum / n, "dev": math.Sqrt(squares / n),
		"first": values[0], "last": values[len(values)-1],
	}[name]; ok {
		return v
	}

	sorted := slices.DeleteFunc(slices.Sorted(slices.Values(values)), math.IsNaN)
	if n = float64(len(sorted)); n == 0 {
		return math.NaN()
	}
	digits, method, _ := strings.Cut(strings.TrimLeft(name, "ep"), "r")
	p, _ := strconv.ParseFloat("0."+digits, 64)
	position := p * (n + 1)
	switch {
	case strings.HasSuffix(name, "min"):
		position = 1
	case strings.HasSuffix(name, "max"):
		position = n
	case method == "3":
		position = math.RoundToEven(math.Round(p*n*1e6) / 1e6)
	case method == "7":
		position = p*(n-1) + 1
	}
	position = min(max(position, 1), n)
	below, above := sorted[int(position)-1], sorted[int(math.Ceil(position))-1]
	return below + (above-below)*(position-math.Floor(position))
}
