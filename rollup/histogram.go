package rollup

import (
	"slices"

	"github.com/prometheus/prometheus/model/histogram"
	"github.com/prometheus/prometheus/model/value"
)

// Histogram is one native histogram sample. Exactly one of Int and Float is
// set. The histograms that it points to are shared and never changed.
//
// A band keeps the first and last histogram of a bucket and both sides of each
// reset or change of layout. The remaining fields describe the samples that it
// left out between the histogram before this one and this one.
type Histogram struct {
	T     int64
	Int   *histogram.Histogram
	Float *histogram.FloatHistogram

	// Skipped counts the samples left out. If it is zero, so are the next two.
	Skipped int64
	// Changes counts the differing neighbours from the histogram before to this one.
	Changes int64
	// Between is the sum of the samples left out.
	Between *histogram.FloatHistogram
}

// Stale reports whether the sample is a stale marker.
func (h Histogram) Stale() bool {
	if h.Int != nil {
		return value.IsStaleNaN(h.Int.Sum)
	}
	return value.IsStaleNaN(h.Float.Sum)
}

// ToFloat returns a copy of the sample that the caller owns. A sender's hint
// that there was no reset speaks of the sample that it sent before, which need
// not be the stored neighbour, so the copy leaves that for the reader to detect.
func (h Histogram) ToFloat() *histogram.FloatHistogram {
	var f *histogram.FloatHistogram
	if h.Int != nil {
		f = h.Int.ToFloat(nil)
	} else {
		f = h.Float.Copy()
	}
	if f.CounterResetHint == histogram.NotCounterReset {
		f.CounterResetHint = histogram.UnknownCounterReset
	}
	return f
}

// appendThinned appends those of hs that a band keeps. They are consecutive
// samples of one bucket, with no stale marker among them.
func appendThinned(dst, hs []Histogram) []Histogram {
	if len(hs) <= 2 {
		return append(dst, hs...)
	}
	dst = append(dst, hs[0])
	prev, cur := hs[0].ToFloat(), hs[1].ToFloat()
	held, smoothIn := hs[1], continues(prev, cur)
	for _, h := range hs[2:] {
		next := h.ToFloat()
		smoothOut := continues(cur, next)
		if smoothIn && smoothOut {
			h.Changes = changes(held, prev, cur) + changes(h, cur, next)
			h.Between = sumHistograms(cur, held.Between, h.Between)
			h.Skipped += held.Skipped + 1
		} else {
			dst = append(dst, held)
		}
		held, smoothIn, prev, cur = h, smoothOut, cur, next
	}
	return append(dst, held)
}

// continues reports whether next follows prev with no reset, in the same layout.
func continues(prev, next *histogram.FloatHistogram) bool {
	return prev.Schema == next.Schema &&
		prev.ZeroThreshold == next.ZeroThreshold &&
		slices.Equal(prev.CustomValues, next.CustomValues) &&
		(prev.CounterResetHint == histogram.GaugeType) == (next.CounterResetHint == histogram.GaugeType) &&
		!next.DetectReset(prev)
}

// changes counts the changes that lead up to h, whose value is cur.
func changes(h Histogram, prev, cur *histogram.FloatHistogram) int64 {
	switch {
	case h.Skipped > 0:
		return h.Changes
	case cur.Equals(prev):
		return 0
	}
	return 1
}

// sumHistograms adds histograms of one layout, of which the others may be nil.
func sumHistograms(first *histogram.FloatHistogram, others ...*histogram.FloatHistogram) *histogram.FloatHistogram {
	sum := first.Copy()
	for _, h := range others {
		if h != nil {
			_, _, _, _ = sum.Add(h) // Add fails only for layouts that differ.
		}
	}
	return sum
}
