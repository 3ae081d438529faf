package rollup

import (
	"math"

	"github.com/prometheus/prometheus/model/value"
)

// Fill is what a bucket with no samples becomes.
type Fill uint8

// The fill policies.
const (
	FillNone Fill = iota // No point.
	FillNaN              // NaN.
	FillNull             // A stale marker.
	FillZero             // 0.
)

var fills = [...]struct {
	name  string
	value float64
}{
	FillNone: {name: "none"},
	FillNaN:  {"nan", math.NaN()},
	FillNull: {"null", math.Float64frombits(value.StaleNaN)},
	FillZero: {"zero", 0},
}

// Fills returns every fill policy.
func Fills() []Fill { return []Fill{FillNone, FillNaN, FillNull, FillZero} }

// String returns the policy's name in a query, such as "nan".
func (f Fill) String() string { return fills[f].name }

// Apply returns points with one added for each empty bucket that is stamped in
// [from, to). Every point must be the stamp of such a bucket. The result is as
// long as the range has buckets, which the caller must bound.
func (f Fill) Apply(points []Sample, from, to, interval int64) []Sample {
	from = AlignUp(from, interval)
	if f == FillNone || from >= to {
		return points
	}
	filled := make([]Sample, (to-1-from)/interval+1)
	for i := range filled {
		filled[i] = Sample{from + int64(i)*interval, fills[f].value}
	}
	for _, p := range points {
		filled[(p.T-from)/interval] = p
	}
	return filled
}
