package witness

import (
	"math"
	"math/bits"
	"slices"

	"github.com/prometheus/prometheus/model/histogram"

	"github.com/redband-tsdb/redband/query/internal/window"
	"github.com/redband-tsdb/redband/rollup"
)

// beat returns the time that is i of so many equal steps from first to last.
func beat(first, last, i, steps int64) int64 {
	hi, lo := bits.Mul64(uint64(i), uint64(last-first))
	offset, _ := bits.Div64(hi, lo, uint64(steps))
	return first + int64(offset)
}

// steady reports whether p's samples seem to have come at one of the usual
// scrape intervals, with no jitter and no gap. Their timestamps are then known.
func steady(p *rollup.Span) bool {
	if p.Count <= 2 {
		return true
	}
	interval := (p.LastT - p.FirstT) / (p.Count - 1)
	return (p.LastT-p.FirstT)%((p.Count-1)*second) == 0 && (minute%interval == 0 || interval%minute == 0)
}

// appendEnds appends the samples of p that a band keeps as they were.
func appendEnds(dst []rollup.Sample, p *rollup.Span) []rollup.Sample {
	dst = append(dst, rollup.Sample{T: p.FirstT, V: p.First})
	if p.Count > 1 {
		dst = append(dst, rollup.Sample{T: p.LastT, V: p.Last})
	}
	return dst
}

// expand appends as many samples as p had, evenly spaced, for which the
// function gives what it gave for the real ones.
func (w *Ranged) expand(dst []rollup.Sample, p *rollup.Span) []rollup.Sample {
	if p.Count <= 2 && !w.method.additive || !w.afford(p.Count) {
		return appendEnds(dst, p)
	}
	values := w.method.values(w, p)
	n := min(max(p.Count, int64(len(values))), p.LastT-p.FirstT+1)
	steps := max(n-1, 1)
	for i := range n {
		dst = append(dst, rollup.Sample{T: beat(p.FirstT, p.LastT, i, steps), V: held(values, i, steps)})
	}
	return dst
}

// held returns the value for sample i of 0 to steps. With fewer values than
// samples, each is held for a while.
func held[T any](values []T, i, steps int64) T {
	return values[(2*i*int64(len(values)-1)+steps)/(2*steps)]
}

// line returns n values that go steadily from first to last.
func line(first, last float64, n int64) []float64 {
	values := make([]float64, n)
	for i := range values {
		values[i] = first
		if rise := last - first; finite(rise) && i > 0 {
			values[i] = min(max(first+rise*(float64(i)/float64(n-1)), min(first, last)), max(first, last))
		}
	}
	values[n-1] = last
	return values
}

func lineValues(_ *Ranged, p *rollup.Span) []float64 { return line(p.First, p.Last, p.Count) }

// momentValues gives a span's mean and, if the function reads it, its variance.
func momentValues(w *Ranged, p *rollup.Span) []float64 { return w.moments(p, p.Count) }

// moments returns n values with p's mean and variance: half of them below the
// mean, half above, and an odd one on it.
func (w *Ranged) moments(p *rollup.Span, n int64) []float64 {
	values := slices.Repeat([]float64{p.Mean()}, int(n))
	if half := n / 2; w.varies(p) && half > 0 {
		distance := math.Sqrt(p.Variance() * float64(n) / float64(2*half))
		for i := range half {
			values[i] -= distance
			values[n-1-i] += distance
		}
	}
	return values
}

func (w *Ranged) varies(p *rollup.Span) bool {
	return w.method.need.Fields&rollup.FieldVariance != 0 && p.M2 > 0
}

// likelyValues is the best guess at a span's samples, for a function that no
// span can answer exactly.
func likelyValues(w *Ranged, p *rollup.Span) (values []float64) {
	shape := w.method.need.Shape
	if shape == window.Counter {
		return counterValues(w, p)
	}
	run := rollup.Run{Spans: []rollup.Span{*p}}
	w.estimate(run, p.FirstT-1, p.LastT, window.Need{Samples: int(p.Count), Shape: shape}, func(win *window.Window) {
		for _, s := range win.Samples {
			values = append(values, s.F)
		}
	})
	if len(values) == 0 {
		return lineValues(w, p)
	}
	if shape != window.Spread || p.Resets == 0 || !slices.IsSorted(values) {
		return values
	}
	// These are a noisy span's quantiles in order. A stride of the golden ratio
	// deals them out so that any short window gets some of each.
	n := int64(len(values))
	stride := int64(float64(n) / math.Phi)
	for gcd(stride, n) != 1 {
		stride++
	}
	dealt := make([]float64, n)
	for i := range n {
		dealt[i] = values[i*stride%n]
	}
	return dealt
}

func gcd(a, b int64) int64 {
	for b != 0 {
		a, b = b, a%b
	}
	return a
}

// repeatHistogram keeps the count of samples, and their growth.
func repeatHistogram(before, h rollup.Histogram) []rollup.Histogram {
	return slices.Repeat([]rollup.Histogram{withoutHint(alone(before))}, int(h.Skipped))
}

// changeHistogram keeps the number of changes, by histograms that differ in their sum.
func changeHistogram(before, h rollup.Histogram) []rollup.Histogram {
	made := make([]rollup.Histogram, max(h.Changes-1, 0))
	for i := range made {
		made[i].Float = before.ToFloat()
		made[i].Float.Sum = -math.MaxFloat64 / float64(2+i%2)
	}
	return made
}

func sumHistogram(_, h rollup.Histogram) []rollup.Histogram {
	return []rollup.Histogram{withoutHint(rollup.Histogram{Float: h.Between})}
}

func meanHistogram(_, h rollup.Histogram) []rollup.Histogram {
	mean := withoutHint(rollup.Histogram{Float: h.Between.Copy().Div(float64(h.Skipped))})
	return slices.Repeat([]rollup.Histogram{mean}, int(h.Skipped))
}

// withoutHint returns h with no claim about a reset, which held only for its
// real place in the series.
func withoutHint(h rollup.Histogram) rollup.Histogram {
	switch {
	case h.Int != nil && h.Int.CounterResetHint != histogram.GaugeType:
		plain := *h.Int
		plain.CounterResetHint, h.Int = histogram.UnknownCounterReset, &plain
	case h.Float != nil && h.Float.CounterResetHint != histogram.GaugeType:
		plain := *h.Float
		plain.CounterResetHint, h.Float = histogram.UnknownCounterReset, &plain
	}
	return h
}
