package rollup

import "slices"

// Grid says which bucket a time falls in. It is one interval, or a chain in
// which each interval gathers the buckets of the one before by their stamps.
// Buckets are [t, t+interval), aligned to the epoch and stamped t.
type Grid []int64

// Interval returns the width of the last buckets of the chain.
func (g Grid) Interval() int64 { return g[len(g)-1] }

// Stamp returns the stamp of the bucket that t falls in.
func (g Grid) Stamp(t int64) int64 {
	for _, interval := range g {
		t = AlignDown(t, interval)
	}
	return t
}

// Edge returns the first time whose bucket is stamped at or after stamp.
func (g Grid) Edge(stamp int64) int64 {
	for _, interval := range slices.Backward(g) {
		stamp = AlignUp(stamp, interval)
	}
	return stamp
}

// Downsampler turns one series, given a run at a time, into a point for each
// bucket that has a float sample. Stale markers and histograms are left out.
// NaN is a sample, as in PromQL: it counts, and makes a sum NaN, and only the
// aggregators that compare values skip it.
type Downsampler struct {
	grid       Grid
	aggregator Aggregator

	points     []Sample
	open       tally
	stamp, end int64 // Of the open bucket.
}

// NewDownsampler returns a Downsampler that applies a to each bucket of grid.
func NewDownsampler(grid Grid, a Aggregator) *Downsampler {
	return &Downsampler{grid: grid, aggregator: a, open: tally{keepValues: a.NeedsSamples}}
}

// Add takes the next run of the series, and keeps no reference to it. A span
// that reaches over the end of a bucket counts where it begins. That, and any
// span for an aggregator that needs samples, makes a point an estimate.
func (d *Downsampler) Add(run Run) (exact bool) {
	run.Histograms, exact = nil, true
	for run.Len() > 0 {
		if first, _ := run.Bounds(); d.open.span.Count == 0 || first >= d.end {
			d.closeBucket()
			d.stamp = d.grid.Stamp(first)
			d.end = d.grid.Edge(d.stamp + 1)
		}
		part := run.Leading(d.end)
		d.open.addSamples(part.Samples)
		for _, p := range part.Spans {
			d.open.addSpan(p)
			exact = exact && p.LastT < d.end && !d.aggregator.NeedsSamples
		}
	}
	return exact
}

// Flush returns the series' points, which the caller owns. The Downsampler is
// then ready for another series.
func (d *Downsampler) Flush() []Sample {
	d.closeBucket()
	points := slices.Clone(d.points)
	d.points = d.points[:0]
	return points
}

func (d *Downsampler) closeBucket() {
	if d.open.span.Count > 0 {
		d.points = append(d.points, Sample{d.stamp, d.aggregator.value(&d.open)})
		d.open.reset()
	}
}
