package rollup

import (
	"cmp"
	"iter"
	"math"
	"slices"
)

// Interpolation is what stands in for a series at a time where it has no point.
type Interpolation uint8

// All but Linear stand in with the one value that cannot move their
// aggregator's result, so they are carried out by leaving the series out.
const (
	// Linear is the line between the points on either side. Before a series'
	// first point and after its last, the series is left out.
	Linear Interpolation = iota
	// Zero adds nothing to a sum or a count.
	Zero
	// Largest is never the minimum.
	Largest
	// Smallest is never the maximum.
	Smallest
)

// Across aggregates series, each in time order, into one that has a point at
// every time at which any of them has one. If interpolate is not set, a series
// with no point at a time is left out, whatever a.Interpolation says.
// NaN is skipped, and the result is NaN where nothing else is left.
func (a Aggregator) Across(series [][]Sample, interpolate bool) iter.Seq[Sample] {
	interpolate = interpolate && a.Interpolation == Linear
	return func(yield func(Sample) bool) {
		// Only series that have begun and not ended cost anything at a time, so
		// many short-lived ones are as cheap as a few long ones.
		waiting := slices.DeleteFunc(slices.Clone(series), func(s []Sample) bool { return len(s) == 0 })
		slices.SortStableFunc(waiting, func(a, b []Sample) int { return cmp.Compare(a[0].T, b[0].T) })
		var (
			active []cursor
			column []Sample
			now    = int64(math.MaxInt64)
			sum    = tally{keepValues: a.NeedsSamples}
		)
		for len(active)+len(waiting) > 0 {
			for len(waiting) > 0 && waiting[0][0].T <= now {
				now = waiting[0][0].T
				active, waiting = append(active, cursor{rest: waiting[0]}), waiting[1:]
			}
			next, kept := int64(math.MaxInt64), active[:0]
			column = column[:0]
			for _, c := range active {
				if v := c.advance(now, interpolate); !math.IsNaN(v) {
					column = append(column, Sample{now, v})
				}
				if len(c.rest) > 0 {
					next, kept = min(next, c.rest[0].T), append(kept, c)
				}
			}
			point := Sample{now, math.NaN()}
			if len(column) > 0 {
				sum.reset()
				sum.addSamples(column)
				point.V = a.value(&sum)
			}
			if !yield(point) {
				return
			}
			now, active = next, kept
		}
	}
}

// cursor is a place in a series, between the point before and the rest.
type cursor struct {
	before Sample
	rest   []Sample
}

// advance moves to t, which is not after the next point, and returns the
// series' value there, or NaN.
func (c *cursor) advance(t int64, interpolate bool) float64 {
	switch next := c.rest[0]; {
	case next.T == t:
		c.before, c.rest = next, c.rest[1:]
		return next.V
	case interpolate:
		return lerp(c.before.V, next.V, float64(t-c.before.T)/float64(next.T-c.before.T))
	}
	return math.NaN()
}

// lerp returns the value that lies the given share, in [0, 1], of the way from a to b.
func lerp(a, b, share float64) float64 {
	switch {
	case share == 0:
		return a
	case share == 1:
		return b
	case !finite(b - a):
		return a*(1-share) + b*share
	}
	return a + (b-a)*share
}
