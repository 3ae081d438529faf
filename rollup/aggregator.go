package rollup

import (
	"math"
	"slices"
)

// Aggregator turns many values into one: the samples of a bucket, or what
// several series hold at one time.
type Aggregator struct {
	Name string
	// Interpolation stands in for a series that has no point where another has.
	Interpolation Interpolation
	// Fields is what the aggregator reads of a Span.
	Fields Fields
	// NeedsSamples is set if spans give only an estimate.
	NeedsSamples bool
	// NeedsOrder is set if the values must be in time order, which the series
	// of a group are not.
	NeedsOrder bool

	value func(*tally) float64
}

var aggregators = []Aggregator{
	{Name: "avg", Fields: FieldSum, value: (*tally).avg},
	{Name: "count", Interpolation: Zero, value: func(t *tally) float64 { return float64(t.span.Count) }},
	{Name: "dev", Fields: FieldSum | FieldVariance, value: func(t *tally) float64 { return math.Sqrt(t.span.Variance()) }},
	{Name: "min", Fields: FieldMin, value: (*tally).min},
	{Name: "max", Fields: FieldMax, value: (*tally).max},
	{Name: "mimmin", Interpolation: Largest, Fields: FieldMin, value: (*tally).min},
	{Name: "mimmax", Interpolation: Smallest, Fields: FieldMax, value: (*tally).max},
	{Name: "sum", Fields: FieldSum, value: (*tally).sum},
	{Name: "zimsum", Interpolation: Zero, Fields: FieldSum, value: (*tally).sum},
	{Name: "first", Fields: FieldEnds, NeedsOrder: true, value: func(t *tally) float64 { return t.span.First }},
	{Name: "last", Fields: FieldEnds, NeedsOrder: true, value: func(t *tally) float64 { return t.span.Last }},
	percentile("p50", 500, rankR6),
	percentile("p75", 750, rankR6),
	percentile("p90", 900, rankR6),
	percentile("p95", 950, rankR6),
	percentile("p99", 990, rankR6),
	percentile("p999", 999, rankR6),
	percentile("ep50r3", 500, rankR3),
	percentile("ep75r3", 750, rankR3),
	percentile("ep90r3", 900, rankR3),
	percentile("ep95r3", 950, rankR3),
	percentile("ep99r3", 990, rankR3),
	percentile("ep999r3", 999, rankR3),
	percentile("ep50r7", 500, rankR7),
	percentile("ep75r7", 750, rankR7),
	percentile("ep90r7", 900, rankR7),
	percentile("ep95r7", 950, rankR7),
	percentile("ep99r7", 990, rankR7),
	percentile("ep999r7", 999, rankR7),
}

// Aggregators returns every aggregator.
func Aggregators() []Aggregator { return slices.Clone(aggregators) }

// AggregatorNamed returns the aggregator of that name, if there is one.
func AggregatorNamed(name string) (Aggregator, bool) {
	i := slices.IndexFunc(aggregators, func(a Aggregator) bool { return a.Name == name })
	if i < 0 {
		return Aggregator{}, false
	}
	return aggregators[i], true
}

// tally gathers the input of one value of an aggregator, in time order.
type tally struct {
	span Span
	// roughMean stays finite where the span's sum overflows.
	roughMean float64
	// ranked is filled only if keepValues is set.
	keepValues bool
	ranked     []weighted
}

func (t *tally) reset() {
	t.span, t.roughMean, t.ranked = Span{}, 0, t.ranked[:0]
}

// addSamples skips stale markers.
func (t *tally) addSamples(samples []Sample) {
	if p := Summarize(samples); overflowed(p) {
		for i := range samples {
			t.merge(Summarize(samples[i : i+1]))
		}
	} else {
		t.merge(p)
	}
	if t.keepValues {
		for _, s := range samples {
			t.ranked = appendWeighted(t.ranked, s.V, 1)
		}
	}
}

func (t *tally) addSpan(p Span) {
	t.merge(p)
	if t.keepValues {
		t.ranked = appendLikelyValues(t.ranked, p)
	}
}

func (t *tally) merge(p Span) {
	if p.Count == 0 {
		return
	}
	t.span.Merge(p)
	share := float64(p.Count) / float64(t.span.Count)
	t.roughMean = t.roughMean*(1-share) + p.Sum/float64(p.Count)*share
}

func (t *tally) min() float64 { return t.span.Min }
func (t *tally) max() float64 { return t.span.Max }
func (t *tally) sum() float64 { return t.span.Sum }

func (t *tally) avg() float64 {
	if finite(t.span.Sum) {
		return t.span.Mean()
	}
	return t.roughMean
}
