package rollup

import (
	"math"
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/prometheus/prometheus/model/histogram"
	"github.com/prometheus/prometheus/model/value"
	"github.com/stretchr/testify/require"
)

var staleMarker = math.Float64frombits(value.StaleNaN)

// ticks returns samples at times 1, 2, 3 and so on, plus offset.
func ticks(offset int64, values ...float64) []Sample {
	samples := make([]Sample, len(values))
	for i, v := range values {
		samples[i] = Sample{offset + int64(i) + 1, v}
	}
	return samples
}

func mergeBuckets(buckets ...[]float64) Span {
	var all Span
	for i, values := range buckets {
		all.Merge(Summarize(ticks(int64(100*i), values...)))
	}
	return all
}

func TestParseBands(t *testing.T) {
	bands, err := ParseBands(" raw:7d, 1m:30d ,1h:1y")
	require.NoError(t, err)
	require.Equal(t, "raw:7d,1m:30d,1h:365d", bands.String())
	for text, cause := range map[string]string{
		"":                      "is not interval:retention",
		"raw":                   `"raw" is not interval:retention`,
		"raw:7x":                `retention of band "raw:7x"`,
		"raw:0s":                "not above zero",
		"raw:7d,0s:7d":          "not above zero",
		"1m:30d":                "the first band must be raw",
		"raw:7d,raw:8d":         "not in ascending order",
		"raw:7d,1h:30d,1m:40d":  "1m follows 1h",
		"raw:7d,1m:30d,90s:40d": "1m30s is not a multiple of the band before it, 1m",
		"raw:7d,1m:3d":          "1m:3d has a shorter retention",
		"raw:1m,1h:30m":         "less than one of its buckets",
	} {
		_, err := ParseBands(text)
		require.ErrorContains(t, err, cause, text)
	}
}

func TestSpanCases(t *testing.T) {
	counter := mergeBuckets([]float64{10, 20}, []float64{5, 30})
	require.Equal(t, 40.0, counter.Increase(), "a reset between buckets")

	withNaN := mergeBuckets([]float64{1, math.NaN(), 3})
	require.Equal(t, []float64{1, 3, 3}, []float64{withNaN.Min, withNaN.Max, float64(withNaN.Count)})
	require.True(t, math.IsNaN(withNaN.Sum))

	uneven := mergeBuckets([]float64{0, 0, 0}, []float64{8}, []float64{0})
	require.Equal(t, []float64{8, 1.6}, []float64{uneven.Max, uneven.Mean()})

	cancelling := mergeBuckets([]float64{1e20, 1}, []float64{-1e20, staleMarker})
	require.Equal(t, []float64{1, 3}, []float64{cancelling.Sum, float64(cancelling.Count)})
}

// Rolling up twice and merging gives what exact arithmetic gives on the samples.
func TestRolledSpansAgreeWithExactArithmetic(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	for range 200 {
		base, spread := math.Pow(10, float64(rng.IntN(14))), math.Pow(10, float64(rng.IntN(6)-2))
		var raw Run
		for at := int64(-300); at < 300; at += 1 + rng.Int64N(4) {
			raw.Samples = append(raw.Samples, Sample{at, base + math.Round(rng.Float64()*8)*spread})
		}
		var fine, coarse Run
		Roll(&fine, raw, 10)
		Roll(&coarse, fine, 100)
		var got Span
		for part := coarse.Leading(math.MaxInt64); part.Len() > 0; part = coarse.Leading(math.MaxInt64) {
			got.Merge(Summarize(part.Samples))
			for _, span := range part.Spans {
				got.Merge(span)
			}
		}

		sum, squares, n := new(big.Rat), new(big.Rat), big.NewRat(int64(len(raw.Samples)), 1)
		var resets, changes int64
		for i, s := range raw.Samples {
			v := new(big.Rat).SetFloat64(s.V)
			sum.Add(sum, v)
			squares.Add(squares, v.Mul(v, v))
			if i > 0 && s.V != raw.Samples[i-1].V {
				if changes++; s.V < raw.Samples[i-1].V {
					resets++
				}
			}
		}
		mean := new(big.Rat).Quo(sum, n)
		wantMean, _ := mean.Float64()
		wantVariance, _ := squares.Sub(squares.Quo(squares, n), mean.Mul(mean, mean)).Float64()
		require.Equal(t, []int64{int64(len(raw.Samples)), resets, changes}, []int64{got.Count, got.Resets, got.Changes})
		require.InEpsilon(t, wantMean, got.Mean(), 1e-10)
		require.InEpsilon(t, wantVariance, got.Variance(), 1e-9, "base %g, spread %g", base, spread)
	}
}

func TestRollKeepsBoundariesAndEndingsApart(t *testing.T) {
	var got Run
	Roll(&got, Run{Samples: []Sample{{0, 1}, {1, 2}, {2, staleMarker}, {3, 4}, {9, staleMarker}, {15, 7}, {31, 1e308}, {32, 1e308}}}, 10)
	require.Equal(t, []Span{Summarize([]Sample{{1, 2}, {3, 4}})}, got.Spans)
	var times []int64
	for _, s := range got.Samples {
		times = append(times, s.T)
	}
	require.Equal(t, []int64{0, 9, 15, 31, 32}, times, "the last two would overflow a sum")
	require.True(t, got.Samples[1].Stale())
}

func counted(t, count int64) Histogram {
	return Histogram{T: t, Int: &histogram.Histogram{Count: uint64(count), PositiveSpans: []histogram.Span{{Length: 1}}, PositiveBuckets: []int64{count}}}
}

func TestRollThinsHistograms(t *testing.T) {
	var raw, direct, fine, cascaded Run
	for i, count := range []int64{1, 2, 2, 5, 9, 3, 4, 4, 6} {
		raw.Histograms = append(raw.Histograms, counted(int64(i)+1, count))
	}
	Roll(&direct, raw, 12)
	Roll(&fine, raw, 4)
	Roll(&cascaded, fine, 12)
	for _, run := range []Run{direct, cascaded} {
		var got [][4]int64
		for _, h := range run.Histograms {
			between := int64(0)
			if h.Between != nil {
				between = int64(h.Between.Count)
			}
			got = append(got, [4]int64{int64(h.Int.Count), h.Skipped, h.Changes, between})
		}
		require.Equal(t, [][4]int64{{1, 0, 0, 0}, {9, 3, 3, 9}, {3, 0, 0, 0}, {6, 2, 2, 8}}, got)
	}
}

func TestConflictsIgnoreArrivalOrder(t *testing.T) {
	staleHistogram := Histogram{Int: &histogram.Histogram{Sum: staleMarker}}
	ascending := []Run{
		{Samples: []Sample{{0, staleMarker}}},
		{Histograms: []Histogram{staleHistogram}},
		{Samples: []Sample{{0, math.NaN()}}},
		{Samples: []Sample{{0, math.Inf(-1)}}},
		{Samples: []Sample{{0, math.Copysign(0, -1)}}},
		{Samples: []Sample{{0, 0}}},
		{Samples: []Sample{{0, 5}}},
		{Histograms: []Histogram{counted(0, 1)}},
		{Histograms: []Histogram{counted(0, 1<<60)}},
		{Histograms: []Histogram{counted(0, 1<<60+1)}},
	}
	rng := rand.New(rand.NewPCG(2, 2))
	for n := 1; n <= len(ascending); n++ {
		for range 20 {
			var got Run
			for _, i := range rng.Perm(n) {
				if got.Append(ascending[i]); rng.IntN(2) == 0 {
					got.Normalize()
				}
			}
			got.Normalize()
			want := ascending[n-1]
			require.True(t, slices.Equal(want.Histograms, got.Histograms), n)
			require.True(t, slices.EqualFunc(want.Samples, got.Samples, func(a, b Sample) bool {
				return math.Float64bits(a.V) == math.Float64bits(b.V)
			}), n)
		}
	}
}
