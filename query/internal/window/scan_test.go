package window

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/model/value"
	"github.com/prometheus/prometheus/promql"
	"github.com/prometheus/prometheus/promql/parser"
	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/querytest"
	"github.com/redband-tsdb/redband/rollup"
)

// scan gives a run to a scanner in pieces of random length.
func scan(rng *rand.Rand, s Scanner, run rollup.Run) (promql.Matrix, bool) {
	s.Reset()
	for run.Len() > 0 {
		first, _ := run.Bounds()
		var head rollup.Run
		if head, run = run.Cut(first + 1 + rng.Int64N(second<<rng.IntN(15))); !s.Add(head) {
			return nil, false
		}
	}
	points, ok := s.Finish()
	return promql.Matrix{{Floats: points}}, ok
}

func TestScannersGiveTheWalkersAnswer(t *testing.T) {
	t.Parallel()
	rng := rand.New(rand.NewPCG(3, 3))
	all := querytest.Floats(rng, 0, 6*hour)
	names := []string{"rate", "increase", "delta", "irate", "idelta", "avg_over_time", "sum_over_time", "min_over_time", "max_over_time", "count_over_time"}
	var scanners Scanners
	scanned := map[int64]int{}
	for range 4000 {
		name, band := names[rng.IntN(len(names))], []int64{rollup.Raw, 10 * minute}[rng.IntN(2)]
		unit := max(band, []int64{7 * second, minute, 10 * minute}[rng.IntN(3)])
		g := Grid{Start: rng.Int64N(3*hour/unit) * unit, Step: (1 + rng.Int64N(3)) * unit, Count: 1 + rng.IntN(60), Range: (1+rng.Int64N(4))*unit + rng.Int64N(3)*15*second}
		need := Functions[name].Need
		need.Tail = KnownTail
		scanner := scanners.Range(name, g, g.Start, !Tiles(g, need, band), band == rollup.Raw)
		for range 2 {
			s := all[rng.IntN(len(all))]
			run := rolled(s.Run, band)
			if scanner == nil || len(Reading{g, need}.AppendDoubts(nil, run)) > 0 {
				continue
			}
			about := fmt.Sprintf("%s of %s from %s on %+v", name, s.Labels, rollup.BandName(band), g)
			want, _ := apply(name, s.Run, rollup.Raw, g, day)
			walked, estimated := apply(name, run, band, g, hour)
			require.Empty(t, estimated, about)
			require.Empty(t, querytest.Diff(promql.Matrix{want}, promql.Matrix{walked}), about)
			if got, ok := scan(rng, scanner, run); ok {
				require.Empty(t, querytest.Diff(promql.Matrix{want}, got), about)
				scanned[band]++
			}
		}
	}
	require.Greater(t, scanned[rollup.Raw], 1000)
	require.Greater(t, scanned[10*minute], 1000)
}

func TestARateOfSeriesThatShareMostTimes(t *testing.T) {
	t.Parallel()
	rng := rand.New(rand.NewPCG(6, 6))
	var (
		scanners Scanners
		samples  = make([]rollup.Sample, 500)
		name, g  = "rate", Grid{Start: minute, Step: minute, Count: 120, Range: 75 * second}
	)
	for i := range samples {
		samples[i].T = int64(i)*15*second + 7
	}
	for range 600 {
		// One thing differs from the series before, if any does besides the values.
		switch i := rng.IntN(len(samples)); rng.IntN(8) {
		case 0, 1, 2:
			samples[i].T = int64(i)*15*second + rng.Int64N(20) - 10
		case 3:
			name = []string{"rate", "increase", "delta"}[rng.IntN(3)]
		case 4:
			g.Start = minute + rng.Int64N(2)*second
		}
		v := float64(rng.IntN(3) * 1000)
		for i := range samples {
			if v += rng.Float64(); rng.IntN(700) == 0 {
				v = rng.Float64()
			}
			if samples[i].V = v; rng.IntN(2000) == 0 {
				samples[i].V = math.Float64frombits(value.StaleNaN)
			}
		}
		scanner := scanners.Range(name, g, g.Start, false, true)
		scanner.Reset()
		for part := range slices.Chunk(samples, 203) {
			require.True(t, scanner.Add(rollup.Run{Samples: part}))
		}
		got, ok := scanner.Finish()
		require.True(t, ok)
		want, _ := apply(name, rollup.Run{Samples: samples}, rollup.Raw, g, day)
		require.Empty(t, querytest.Diff(promql.Matrix{want}, promql.Matrix{{Floats: got}}), name)
	}
}

func TestBareScannersGiveTheWalkersAnswer(t *testing.T) {
	t.Parallel()
	rng := rand.New(rand.NewPCG(4, 4))
	all := querytest.Floats(rng, 0, 6*hour)
	var scanners Scanners
	scanned := 0
	for range 1500 {
		band := []int64{rollup.Raw, 10 * minute}[rng.IntN(2)]
		step := (1 + rng.Int64N(3)) * max(band, []int64{7 * second, minute, 10 * minute}[rng.IntN(3)])
		g := Grid{Start: rng.Int64N(3*hour/step) * step, Step: step, Count: 1 + rng.IntN(100), Range: step, Lookback: 5 * minute}
		choice := Choice{rollups[rng.IntN(len(rollups))], []Rule{ByLabel, ByFlag}[rng.IntN(2)]}
		s := all[rng.IntN(len(all))]
		var (
			w    Walker
			want promql.Series
			call = NewCall(choice.Rollup.Function(), nil)
		)
		w.Reset(g, Need{Fields: rollup.AllFields}, func(win *Window) {
			if v, _, ok := choice.Consolidate(call, win); ok {
				want.Floats = append(want.Floats, promql.FPoint{T: win.End, F: v.F})
			}
		})
		w.Add(rollup.Raw, s.Run)
		w.Finish()
		scanner := scanners.Bare(g, g.Start)
		scanner.Choose(choice)
		if got, ok := scan(rng, scanner, rolled(s.Run, band)); ok {
			require.Empty(t, querytest.Diff(promql.Matrix{want}, got), "%v of %s from %s on %+v", choice, s.Labels, rollup.BandName(band), g)
			scanned++
		}
	}
	require.Greater(t, scanned, 1300)
}

func TestATrendGivesPrometheussLine(t *testing.T) {
	t.Parallel()
	rng := rand.New(rand.NewPCG(5, 5))
	var fitted, declined int
	for range 300 {
		// Values of any size, which move by any share of it, rest, and sometimes jump.
		size := math.Pow(10, float64(rng.IntN(14))) * rng.NormFloat64()
		v, move, samples := size, size*math.Pow(10, -float64(rng.IntN(12))), make([]promql.FPoint, 600)
		for i := range samples {
			v += move * (rng.NormFloat64() + 0.3) * float64(min(1, i/50%3))
			if samples[i] = (promql.FPoint{T: 1e12 + int64(i)*15*second + rng.Int64N(50), F: v}); rng.IntN(400) == 0 {
				samples[i].F = []float64{0, v * 1e9, math.NaN(), math.Inf(1)}[rng.IntN(4)]
			}
		}
		var line trend
		predict, length, ahead := rng.IntN(2) == 0, 1+rng.IntN(240), float64(rng.IntN(100_000))
		call := NewCall("deriv", nil)
		if predict {
			call = NewCall("predict_linear", parser.Expressions{&parser.NumberLiteral{}})
		}
		for i := 0; i+length <= len(samples); i += 1 + rng.IntN(8) {
			in := samples[i : i+length]
			at := in[length-1].T + rng.Int64N(15*second) + rng.Int64N(8)/7*day
			got, ok := line.fit(in, predict, at, ahead)
			if !ok {
				declined++
				continue
			}
			call.Step(at, ahead)
			want, ok := call.Apply(&Window{Samples: in})
			require.True(t, ok)
			require.InDelta(t, want.F, got, 3e-10*math.Abs(want.F))
			fitted++
		}
	}
	require.Greater(t, fitted, declined/2)
}

// BenchmarkWindows times each function on a day of one series at a step of a
// minute, by a Scanner and by a Walker, beside a plain loop over the same floats.
func BenchmarkWindows(b *testing.B) {
	run := querytest.Regular(labels.EmptyLabels(), 7*second, day, 15*second, func(t int64) float64 { return float64(t/1000 + t%7) }).Run
	measure := func(name string, work func()) {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				work()
			}
			b.ReportMetric(float64(b.N*run.Len())/b.Elapsed().Seconds()/1e6, "Msamples/s")
		})
	}
	var (
		sum      float64
		scanners Scanners
	)
	measure("loop", func() {
		var total float64
		for _, s := range run.Samples {
			total += s.V
		}
		sum += total
	})
	for name, length := range map[string]int64{"rate": 75 * second, "irate": 75 * second, "avg_over_time": minute, "max_over_time": minute} {
		g := Grid{Start: minute, Step: minute, Count: 1440, Range: length}
		scanner := scanners.Range(name, g, g.Start, false, true)
		measure(name+"/scanner", func() {
			scanner.Reset()
			scanner.Add(run)
			scanner.Finish()
		})
		if name == "rate" {
			measure("rate/scanner, of another target each time", func() {
				run.Samples[0].T ^= 1
				scanner.Reset()
				scanner.Add(run)
				scanner.Finish()
			})
		}
		var w Walker
		call := NewCall(name, nil)
		measure(name+"/walker", func() {
			w.Reset(g, Functions[name].Need, func(win *Window) { call.Apply(win) })
			w.Add(rollup.Raw, run)
			w.Finish()
		})
	}
}
