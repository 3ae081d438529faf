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

// maxLikelyValues bounds the work for a span, however many samples it stands for.
const maxLikelyValues = 32

// appendLikelyValues appends a guess at the samples behind p. It has their
// count, minimum and maximum and, up to rounding, their mean and variance.
//
// The samples other than the two extremes are spread evenly around their mean.
// Where they vary more than an even spread can between Min and Max, enough of
// them move to the extremes. So a span of up to four samples comes back as it
// was, and so does one of two distinct values, such as `up`.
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

	// From here on Min is 0 and Max is 1.
	n, m := float64(p.Count), float64(inner)
	all := (p.Mean() - p.Min) / width
	mean := min(max((all*n-1)/m, 0), 1)
	variance := max((p.M2/width/width+n*all*all-1)/m-mean*mean, 0)
	if !finite(variance) { // A NaN among the samples has hidden both.
		mean, variance = 0.5, 1.0/12
	}
	reach := min(mean, 1-mean)
	if even := reach * reach * evenVariance(min(inner, maxLikelyValues)); variance > even && inner > 2 {
		// The variance is mean*(1-mean) if every sample is at an extreme.
		moved := int64(math.Round(m * min((variance-even)/(mean*(1-mean)-even), 1)))
		high := int64(math.Round(float64(moved) * mean))
		dst = appendWeighted(dst, p.Min, moved-high)
		dst = appendWeighted(dst, p.Max, high)
		inner -= moved
	}
	steps := min(inner, maxLikelyValues)
	if steps < 2 {
		return appendWeighted(dst, p.Min+width*mean, inner)
	}
	reach = min(reach, math.Sqrt(variance/evenVariance(steps)))
	for i := range steps {
		at := mean + reach*(2*float64(i)/float64(steps-1)-1)
		dst = appendWeighted(dst, min(p.Min+width*at, p.Max), inner*(i+1)/steps-inner*i/steps)
	}
	return dst
}

// evenVariance returns the variance of n evenly spaced values from -1 to 1.
func evenVariance(n int64) float64 { return float64(n+1) / float64(3*(n-1)) }
