package rollup

import (
	"cmp"
	"math"
	"slices"
)

// percentile returns the aggregator for the quantile permille/1000. It skips NaN.
//
// rank gives the quantile's position among n sorted values, counted from 1, in
// thousandths. Whole numbers keep a tie such as 4.5 from depending on rounding.
func percentile(name string, permille int64, rank func(n, permille int64) int64) Aggregator {
	return Aggregator{
		Name:         name,
		Fields:       FieldMin | FieldMax | FieldSum | FieldVariance,
		NeedsSamples: true,
		value: func(t *tally) float64 {
			var n int64
			for _, w := range t.ranked {
				n += w.count
			}
			if n == 0 {
				return math.NaN()
			}
			slices.SortFunc(t.ranked, func(a, b weighted) int { return cmp.Compare(a.value, b.value) })
			position := min(max(rank(n, permille), 1000), n*1000)
			below := position / 1000
			return lerp(nth(t.ranked, below), nth(t.ranked, below+1), float64(position%1000)/1000)
		},
	}
}

// The ranks are named for the quantile types of R.

func rankR6(n, permille int64) int64 { return permille * (n + 1) }
func rankR7(n, permille int64) int64 { return permille*(n-1) + 1000 }
func rankR3(n, permille int64) int64 { return int64(math.RoundToEven(float64(permille*n)/1000)) * 1000 }

// weighted is a value that occurs count times.
type weighted struct {
	value float64
	count int64
}

func appendWeighted(dst []weighted, value float64, count int64) []weighted {
	if count <= 0 || math.IsNaN(value) {
		return dst
	}
	return append(dst, weighted{value, count})
}

// nth returns the nth of the sorted values, counted from 1, or else the last.
func nth(sorted []weighted, n int64) float64 {
	for _, w := range sorted {
		if n -= w.count; n <= 0 {
			return w.value
		}
	}
	return sorted[len(sorted)-1].value
}

// appendLikelyValues appends a guess at the samples behind p. It has their
// count, minimum and maximum and, up to rounding, their mean and variance. A
// span of up to four samples comes back as it was, and so does one of two
// distinct values, such as `up`.
func appendLikelyValues(dst []weighted, p Span) []weighted {
	dst = appendWeighted(dst, p.Min, 1)
	dst = appendWeighted(dst, p.Max, min(p.Count-1, 1))
	inner := p.Count - 2
	width := p.Max - p.Min
	switch {
	case inner <= 0:
		return dst
	case width == 0 || !finite(width):
		// Of a finite extreme and an infinite one, the finite one is the usual value.
		if finite(p.Min) {
			return appendWeighted(dst, p.Min, inner)
		}
		return appendWeighted(dst, p.Max, inner)
	}

	// The moments of the samples but for the two extremes, on a scale from 0 at Min to 1 at Max.
	n, m := float64(p.Count), float64(inner)
	all := (p.Mean() - p.Min) / width
	mean := min(max((all*n-1)/m, 0), 1)
	variance := min(max((p.M2/width/width+n*all*all-1)/m-mean*mean, 0), mean*(1-mean))
	if !finite(variance) { // A NaN among the samples has hidden both.
		mean, variance = 0.5, 1.0/12
	}
	add := func(at float64, count int64) {
		dst = appendWeighted(dst, lerp(p.Min, p.Max, min(max(at, 0), 1)), count)
	}
	switch deviation := math.Sqrt(variance); {
	case inner == 1 || variance < 1e-18:
		add(mean, inner)
	case inner == 2:
		add(mean-deviation, 1)
		add(mean+deviation, 1)
	default:
		// The levels go where the samples are, which may be far from a lone spike.
		low := max(mean-max(5*deviation, 2*variance/(1-mean)), 0)
		reach := min(mean+max(5*deviation, 2*variance/mean), 1) - low
		var given int64
		for level, share := range betaBinomial((mean-low)/reach, variance/reach/reach) {
			upTo := int64(math.Round(share * m))
			add(low+reach*float64(level)/levels, upTo-given)
			given = upTo
		}
	}
	return dst
}

// levels bounds the work for a span, however many samples it stands for.
const levels = 32

// betaBinomial returns the cumulative distribution, over evenly spaced levels
// from 0 to 1, of the beta-binomial with that mean and variance. That family
// has the shapes that metrics take: flat, bell, skewed, and all at the two ends.
func betaBinomial(mean, variance float64) (cumulative [levels + 1]float64) {
	correlation := min(max((variance*levels/(mean*(1-mean))-1)/(levels-1), 0), 1-1e-9)
	spread := correlation / (1 - correlation)
	weight, total := 1.0, 0.0
	for level := range cumulative {
		total += weight
		cumulative[level] = total
		k := float64(level)
		weight *= (levels - k) / (k + 1) * (mean + k*spread) / (1 - mean + (levels-k-1)*spread)
	}
	for level := range cumulative {
		cumulative[level] /= total
	}
	return cumulative
}
