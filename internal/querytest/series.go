// Package querytest has what tests of answers share: awkward series, random
// queries, and the truth about them from Prometheus's engine over the raw
// samples. It must not use redband's own query code.
//
// Times and durations are in milliseconds.
package querytest

import (
	"math"
	"math/rand/v2"
	"slices"
	"strconv"

	"github.com/prometheus/prometheus/model/histogram"
	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/model/value"

	"github.com/redband-tsdb/redband/rollup"
)

// Durations in milliseconds.
const (
	Second int64 = 1000
	Minute       = 60 * Second
	Hour         = 60 * Minute
	Day          = 24 * Hour
)

// Stale is the value of a stale marker.
var Stale = math.Float64frombits(value.StaleNaN)

// Series is a label set and its raw data.
type Series struct {
	Labels labels.Labels
	rollup.Run
}

// Regular returns a series with the value f(t) at every interval in [start, end).
func Regular(ls labels.Labels, start, end, interval int64, f func(t int64) float64) Series {
	s := Series{Labels: ls}
	for t := start; t < end; t += interval {
		s.Samples = append(s.Samples, rollup.Sample{T: t, V: f(t)})
	}
	return s
}

// Floats returns awkward float series in [start, end), each with the labels job
// and instance: gauges "g", counters "c_total", gauges "odd" with NaN,
// infinities and huge values, and the classic histogram "latency_bucket". Their
// scrapes jitter, hit bucket boundaries, pause, go stale, and begin and end anywhere.
func Floats(rng *rand.Rand, start, end int64) []Series {
	var all []Series
	add := func(name string, i int, next func() float64) {
		s := Series{Labels: target(name, i)}
		for _, sc := range scrapes(rng, start, end, i) {
			v := Stale
			if !sc.stale {
				v = next()
			}
			s.Samples = append(s.Samples, rollup.Sample{T: sc.t, V: v})
		}
		all = append(all, s)
	}
	for i := range 6 {
		add("g", i, gauge(rng, i))
		add("c_total", i, counter(rng, i))
	}
	for i := range 4 {
		add("odd", i, odd(rng, i))
	}
	return append(all, classic(rng, start, end)...)
}

func target(name string, i int, more ...string) labels.Labels {
	return labels.FromStrings(append(more, "__name__", name, "job", "j"+strconv.Itoa(i%2), "instance", strconv.Itoa(i))...)
}

type scrape struct {
	t     int64
	stale bool
}

// scrapes returns a schedule. Schedule 0 hits every boundary and never pauses.
func scrapes(rng *rand.Rand, start, end int64, i int) []scrape {
	interval := []int64{30, 15, 60, 47, 20, 700}[i%6] * Second
	t, jitter := rollup.AlignUp(start, interval), int64(0)
	if i%2 == 1 {
		t, jitter = t+rng.Int64N(interval), interval/10
	}
	if i >= 3 {
		t, end = t+rng.Int64N((end-start)/3), end-rng.Int64N((end-start)/3)
	}
	var out []scrape
	for ; t+jitter < end; t += interval {
		sc := scrape{t: t + rng.Int64N(jitter+1)}
		if i > 0 && rng.Int64N(Hour) < interval {
			sc.stale = rng.IntN(3) > 0
			t += rng.Int64N(40*Minute) / interval * interval
		}
		out = append(out, sc)
	}
	if i%3 == 1 && len(out) > 0 {
		out[len(out)-1].stale = true
	}
	return out
}

func gauge(rng *rand.Rand, i int) func() float64 {
	v := float64(1 + rng.IntN(100))
	return func() float64 {
		switch i {
		case 0:
			v = math.Abs(v + rng.NormFloat64())
		case 1:
			return 1e6 + float64(rng.IntN(100))*1.1 // Any steadier, and Prometheus's own variance is off by over 1e-9.
		case 2:
			if rng.IntN(100) == 0 {
				return 1e6
			}
		case 3:
			if rng.IntN(30) == 0 {
				v = float64(rng.IntN(2))
			}
		default:
			return math.Round(rng.NormFloat64()*1000) / 10
		}
		return v
	}
}

func counter(rng *rand.Rand, i int) func() float64 {
	v := float64(rng.IntN(2) * rng.IntN(1e6))
	return func() float64 {
		switch {
		case i > 0 && rng.IntN(200/i) == 0:
			v = float64(rng.IntN(3))
		case i%3 == 2:
			v += float64(rng.IntN(10) / 9)
		default:
			v += float64(rng.IntN(1000)) / 100
		}
		return v
	}
}

func odd(rng *rand.Rand, i int) func() float64 {
	// Huge values are negative: the reset after a positive one would cancel it,
	// and leave nothing of a rate but the order in which Prometheus rounds.
	specials := [][]float64{
		{math.NaN()},
		{math.Inf(1), math.Inf(-1)},
		{-1e18, 1e-18, 0, math.Copysign(0, -1)},
		{math.NaN(), math.Inf(1), -1e100},
	}[i]
	var v float64
	held := 0
	return func() float64 {
		if held--; held > 0 {
			return v
		}
		if v = float64(rng.IntN(50)); rng.IntN(120) == 0 {
			v, held = specials[rng.IntN(len(specials))], rng.IntN(10)
		}
		return v
	}
}

func classic(rng *rand.Rand, start, end int64) []Series {
	var all []Series
	for i := range 2 {
		var buckets []Series
		for _, le := range []string{"0.1", "1", "+Inf"} {
			buckets = append(buckets, Series{Labels: target("latency_bucket", i, "le", le)})
		}
		counts := make([]float64, len(buckets))
		for _, sc := range scrapes(rng, start, end, i) {
			if rng.IntN(300) == 0 {
				clear(counts)
			}
			var below float64
			for b := range buckets {
				counts[b] += float64(1 + rng.IntN(10))
				below += counts[b]
				s := rollup.Sample{T: sc.t, V: below}
				if sc.stale {
					s.V = Stale
				}
				buckets[b].Samples = append(buckets[b].Samples, s)
			}
		}
		all = append(all, buckets...)
	}
	return all
}

// Histograms returns awkward native histograms in [start, end): counters "h" with
// exponential buckets, resets and changes of schema, "nhcb" with custom buckets,
// the gauge "gh", and "mixed", which switches between floats and histograms.
func Histograms(rng *rand.Rand, start, end int64) []Series {
	var all []Series
	for i, name := range []string{"h", "h", "nhcb", "gh", "mixed"} {
		s := Series{Labels: target(name, i)}
		h, floats := newHistogram(rng, name), false
		for _, sc := range scrapes(rng, start, end, i) {
			if rng.IntN(150) == 0 || name == "gh" && rng.IntN(5) == 0 {
				h = newHistogram(rng, name)
			}
			if h = h.Copy(); rng.IntN(4) > 0 {
				b, n := rng.IntN(len(h.PositiveBuckets)), float64(1+rng.IntN(5))
				h.PositiveBuckets[b] += n
				h.Count += n
				h.Sum += n * float64(b+1) * 0.3
			}
			floats = floats != (name == "mixed" && rng.IntN(200) == 0)
			switch {
			case sc.stale:
				s.Samples = append(s.Samples, rollup.Sample{T: sc.t, V: Stale})
			case floats:
				s.Samples = append(s.Samples, rollup.Sample{T: sc.t, V: h.Count})
			case i == 0:
				s.Histograms = append(s.Histograms, rollup.Histogram{T: sc.t, Int: toInt(h)})
			default:
				s.Histograms = append(s.Histograms, rollup.Histogram{T: sc.t, Float: h})
			}
		}
		all = append(all, s)
	}
	return all
}

func newHistogram(rng *rand.Rand, name string) *histogram.FloatHistogram {
	h := &histogram.FloatHistogram{PositiveSpans: []histogram.Span{{Length: 4}}, PositiveBuckets: make([]float64, 4)}
	switch name {
	case "nhcb":
		h.Schema, h.CustomValues = histogram.CustomBucketsSchema, []float64{0.5, 1, 2}
	case "gh":
		h.CounterResetHint = histogram.GaugeType
	default:
		h.Schema, h.ZeroThreshold = rng.Int32N(2), 0.001
	}
	return h
}

func toInt(f *histogram.FloatHistogram) *histogram.Histogram {
	h := &histogram.Histogram{
		Schema: f.Schema, ZeroThreshold: f.ZeroThreshold, Count: uint64(f.Count), Sum: f.Sum,
		PositiveSpans: slices.Clone(f.PositiveSpans),
	}
	var before float64
	for _, n := range f.PositiveBuckets {
		h.PositiveBuckets, before = append(h.PositiveBuckets, int64(n-before)), n
	}
	return h
}
