package querytest

import (
	"fmt"
	"maps"
	"math"
	"slices"

	"github.com/prometheus/prometheus/model/histogram"
	"github.com/prometheus/prometheus/promql"
	"github.com/prometheus/prometheus/promql/parser"
)

// Point names one point of an answer.
type Point struct {
	Series string
	T      int64
}

// Points returns every point of a matrix, vector or scalar.
func Points(v parser.Value) map[Point]promql.Sample {
	points := map[Point]promql.Sample{}
	switch v := v.(type) {
	case promql.Matrix:
		for _, s := range v {
			name := s.Metric.String()
			for _, p := range s.Floats {
				points[Point{name, p.T}] = promql.Sample{F: p.F}
			}
			for _, p := range s.Histograms {
				points[Point{name, p.T}] = promql.Sample{H: p.H}
			}
		}
	case promql.Vector:
		for _, s := range v {
			points[Point{s.Metric.String(), s.T}] = s
		}
	case promql.Scalar:
		points[Point{T: v.T}] = promql.Sample{F: v.V}
	}
	return points
}

// Diff describes the first point at which two answers differ by more than 1e-9
// of their value, or returns "".
func Diff(want, got parser.Value) string {
	if want.Type() != got.Type() {
		return fmt.Sprintf("got a %s, want a %s", got.Type(), want.Type())
	}
	wanted, found := Points(want), Points(got)
	var diffs []string
	for at, w := range wanted {
		g, ok := found[at]
		if delete(found, at); !ok {
			diffs = append(diffs, fmt.Sprintf("%v: got nothing, want %v %v", at, w.F, w.H))
		} else if !Close(w.F, g.F) || !closeHistograms(w.H, g.H) {
			diffs = append(diffs, fmt.Sprintf("%v: got %v %v, want %v %v", at, g.F, g.H, w.F, w.H))
		}
	}
	for at, g := range found {
		diffs = append(diffs, fmt.Sprintf("%v: got %v %v, want nothing", at, g.F, g.H))
	}
	if len(diffs) == 0 {
		return ""
	}
	return fmt.Sprintf("%s (%d differences in %d points)", slices.Min(diffs), len(diffs), len(wanted))
}

// Close reports whether two values are equal to 1e-9. NaN equals NaN.
func Close(a, b float64) bool {
	if math.IsNaN(a) || math.IsInf(a, 0) || math.IsInf(b, 0) {
		return a == b || math.IsNaN(a) && math.IsNaN(b)
	}
	// The floor is for sums that cancel to the rounding error of their terms.
	return math.Abs(a-b) <= max(1e-9*math.Abs(a), 1e-13)
}

func closeHistograms(a, b *histogram.FloatHistogram) bool {
	if a == nil || b == nil {
		return a == b
	}
	return Close(a.Count, b.Count) && Close(a.Sum, b.Sum) && maps.EqualFunc(buckets(a), buckets(b), Close)
}

func buckets(h *histogram.FloatHistogram) map[[2]float64]float64 {
	counts := map[[2]float64]float64{}
	for it := h.AllBucketIterator(); it.Next(); {
		if b := it.At(); b.Count != 0 {
			counts[[2]float64{b.Lower, b.Upper}] = b.Count
		}
	}
	return counts
}
