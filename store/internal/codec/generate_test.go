package codec

import (
	"math"
	"math/rand/v2"
	"slices"
	"strconv"

	"github.com/prometheus/prometheus/model/exemplar"
	"github.com/prometheus/prometheus/model/histogram"
	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/model/value"

	"github.com/redband-tsdb/redband/rollup"
)

const (
	minute = 60_000
	hour   = 60 * minute
	epoch  = 480_000 * hour
)

var (
	stale   = math.Float64frombits(value.StaleNaN)
	awkward = []float64{
		0, math.Copysign(0, -1), math.NaN(), stale, math.Float64frombits(0xfff8000000000123), math.Inf(1), math.Inf(-1),
		math.MaxFloat64, -math.MaxFloat64, math.SmallestNonzeroFloat64, 1 << 53, 1 << 62, 1 << 63, -(1 << 63), 1 << 64, 1e-300, 1e22, 0.1, 1.0 / 3,
	}
)

// generator makes series of the kinds that exporters send, and of kinds that none should.
type generator struct {
	*rand.Rand
	earlier [][]float64
}

func newGenerator(seed uint64) *generator { return &generator{Rand: rand.New(rand.NewPCG(seed, 0))} }

func oneOf[T any](g *generator, choices ...T) T { return choices[g.IntN(len(choices))] }

func (g *generator) times(n int) []int64 {
	step, t := oneOf[int64](g, 1, 1000, 5000, 15_000, minute), oneOf[int64](g, epoch, epoch+1234, 0, -90*minute)
	jitter, gaps := oneOf[int64](g, 0, step/100, step-1), oneOf(g, 0, 0.01, 0.5)
	times := make([]int64, n)
	for i := range times {
		times[i] = t
		if g.IntN(4) == 0 {
			times[i] += g.Int64N(jitter + 1)
		}
		if t += step; g.Float64() < gaps {
			t += oneOf(g, step*g.Int64N(9), g.Int64N(hour))
		}
	}
	return times
}

func (g *generator) values(n int) []float64 {
	size, unit := math.Pow(10, float64(g.IntN(12))), oneOf(g, 1, 1, 100, 1e3, 1e9)
	whole := func() float64 { return math.Floor(g.Float64() * size) }
	v, total, period := make([]float64, n), whole(), 1+g.IntN(40)
	few := []float64{whole(), whole() / unit, whole(), oneOf(g, awkward...)}
	related := func(i int) float64 { return whole() }
	if k := len(g.earlier); k > 1 && len(g.earlier[k-1]) == n && len(g.earlier[k-2]) == n {
		a, b := oneOf(g, 1, -1, 1000, 0.37), oneOf[float64](g, 0, 0, 1)
		related = func(i int) float64 { return math.Floor(a*g.earlier[k-1][i] + b*g.earlier[k-2][i]) }
	}
	next := oneOf(g,
		func(int) float64 { return few[0] },
		func(int) float64 { return few[3] },
		func(int) float64 { return whole() / unit },
		func(int) float64 { return whole() * 4096 },
		func(int) float64 { return (whole() - total) * (1 / unit) },
		func(int) float64 { total += whole(); return total / unit },
		func(int) float64 { total += whole() / unit; return total },
		func(int) float64 { total += float64(bit(g.IntN(period) == 0)); return total },
		func(i int) float64 { total += whole(); return total * float64(bit(i%(7*period) > 0)) },
		func(i int) float64 { return float64(i*i) * size },
		func(i int) float64 { return math.Floor(size * math.Sin(float64(i%period))) },
		func(int) float64 { return oneOf(g, few...) },
		func(int) float64 { return g.NormFloat64() * size },
		func(int) float64 { return float64(g.Float32()) },
		func(int) float64 { return math.Float64frombits(g.Uint64()) },
		func(int) float64 { return oneOf(g, awkward...) },
		related, related, related,
	)
	spoilt := oneOf(g, 0, 0, 0, 0.01, 0.2)
	for i := range v {
		if v[i] = next(i); g.Float64() < spoilt {
			v[i] = oneOf(g, awkward...)
		}
	}
	g.earlier = append(g.earlier, v)
	return v
}

func (g *generator) histograms(times []int64) []rollup.Histogram {
	var (
		hs     []rollup.Histogram
		h      histogram.Histogram
		counts []int64
		float  bool
	)
	for i, t := range times {
		if i == 0 || g.IntN(30) == 0 {
			h = histogram.Histogram{Schema: int32(g.IntN(4)), ZeroThreshold: oneOf(g, 0, 0x1p-128, 1e-3), CounterResetHint: histogram.CounterResetHint(g.IntN(4))}
			counts, float = make([]int64, 1+g.IntN(4)), g.IntN(3) == 0
			if g.IntN(3) == 0 {
				h.Schema, h.ZeroThreshold, h.CustomValues = histogram.CustomBucketsSchema, 0, []float64{0.1, 0.25, 0.5, 1, 2.5, 5, 10, 20, 60, 120}
			}
		}
		if len(counts) < 8 && g.IntN(10) == 0 {
			counts = append(counts, 0)
		}
		counts[g.IntN(len(counts))] += g.Int64N(50)
		h.Sum += float64(g.IntN(1e6)) / 1e6
		h.Count, h.PositiveBuckets = 0, slices.Clone(counts)
		for j, c := range counts {
			if h.Count += uint64(c); j > 0 {
				h.PositiveBuckets[j] -= counts[j-1]
			}
		}
		h.PositiveSpans = []histogram.Span{{Offset: 1, Length: 1}, {Offset: 1, Length: uint32(len(counts) - 1)}}
		if h.Schema == 1 {
			h.NegativeSpans, h.NegativeBuckets, h.ZeroCount = []histogram.Span{{Offset: -3, Length: 1}}, []int64{int64(i)}, uint64(i)
			h.Count += 2 * uint64(i)
		}
		switch {
		case g.IntN(50) == 0:
			hs = append(hs, rollup.Histogram{T: t, Int: &histogram.Histogram{Sum: stale}})
		case float:
			hs = append(hs, rollup.Histogram{T: t, Float: h.ToFloat(nil).Mul(0.1)})
		default:
			hs = append(hs, rollup.Histogram{T: t, Int: h.Copy()})
		}
	}
	return hs
}

func (g *generator) exemplars(times []int64) (es []exemplar.Exemplar) {
	for i, v := range g.values(len(times)) {
		es = append(es, exemplar.Exemplar{Ts: times[i/2], Value: v, HasTs: g.IntN(9) > 0, Labels: oneOf(g,
			labels.EmptyLabels(),
			labels.FromStrings("trace_id", strconv.FormatUint(g.Uint64(), 16)),
			labels.FromStrings("span", "ünï\x00code", "trace_id", strconv.Itoa(g.IntN(3))),
		)})
	}
	return es
}

// chunks returns raw series, many of which share all or some of their times.
func (g *generator) chunks() []Chunk {
	chunks := make([]Chunk, 1+g.IntN(16))
	var shared []int64
	for i := range chunks {
		if i == 0 || g.IntN(8) == 0 {
			shared = g.times(1 + g.IntN(oneOf(g, 6, 60, 300, 300, 2500)))
		}
		times, c := shared, &chunks[i]
		if g.IntN(5) == 0 {
			times = slices.Clone(times[g.IntN(len(times)):])
			from := 1 + g.IntN(len(times))
			times = slices.Delete(times, from, from+g.IntN(len(times)-from+1))
		}
		switch g.IntN(16) {
		case 0:
			n := g.IntN(min(len(times), 150) + 1)
			c.Histograms, times = g.histograms(times[:n]), times[n:]
		case 1:
			c.Exemplars, times = g.exemplars(times[:min(len(times), 20)]), oneOf(g, times, nil)
		case 2:
			if i > 0 {
				*c = chunks[g.IntN(i)]
				continue
			}
		}
		for j, v := range g.values(len(times)) {
			c.Samples = append(c.Samples, rollup.Sample{T: times[j], V: v})
		}
	}
	return chunks
}
