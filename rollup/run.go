package rollup

import (
	"math"
	"sort"
)

// Run is a stretch of one series. Each of its three lists is in time order, and
// no two of their items overlap in time. Raw data has no spans.
type Run struct {
	Samples    []Sample
	Spans      []Span
	Histograms []Histogram
}

// Len returns the number of items.
func (r Run) Len() int { return len(r.Samples) + len(r.Spans) + len(r.Histograms) }

// Reset empties the run and keeps its memory.
func (r *Run) Reset() {
	r.Samples, r.Spans, r.Histograms = r.Samples[:0], r.Spans[:0], r.Histograms[:0]
}

// Append copies the items of next, which must begin after r ends, to r.
func (r *Run) Append(next Run) {
	r.Samples = append(r.Samples, next.Samples...)
	r.Spans = append(r.Spans, next.Spans...)
	r.Histograms = append(r.Histograms, next.Histograms...)
}

// Bounds returns the first and last timestamps. For an empty run, first > last.
func (r Run) Bounds() (first, last int64) {
	first, last = math.MaxInt64, math.MinInt64
	if n := len(r.Samples); n > 0 {
		first, last = r.Samples[0].T, r.Samples[n-1].T
	}
	if n := len(r.Spans); n > 0 {
		first, last = min(first, r.Spans[0].FirstT), max(last, r.Spans[n-1].LastT)
	}
	if n := len(r.Histograms); n > 0 {
		first, last = min(first, r.Histograms[0].T), max(last, r.Histograms[n-1].T)
	}
	return first, last
}

// Cut returns the items that begin before t, and the others. Both share r's memory.
func (r Run) Cut(t int64) (before, rest Run) {
	i := sort.Search(len(r.Samples), func(i int) bool { return r.Samples[i].T >= t })
	j := sort.Search(len(r.Spans), func(i int) bool { return r.Spans[i].FirstT >= t })
	k := sort.Search(len(r.Histograms), func(i int) bool { return r.Histograms[i].T >= t })
	return Run{r.Samples[:i:i], r.Spans[:j:j], r.Histograms[:k:k]}, Run{r.Samples[i:], r.Spans[j:], r.Histograms[k:]}
}

// Slice returns the items that begin in [from, to). It shares r's memory.
func (r Run) Slice(from, to int64) Run {
	r, _ = r.Cut(to)
	_, r = r.Cut(from)
	return r
}

// Leading removes from r, and returns, its leading items that are of one kind
// and begin before limit. Only one list of the result is not empty. Calling it
// until it returns nothing walks the run in time order.
func (r *Run) Leading(limit int64) Run {
	sample, span, hist := limit, limit, limit
	if len(r.Samples) > 0 {
		sample = min(limit, r.Samples[0].T)
	}
	if len(r.Spans) > 0 {
		span = min(limit, r.Spans[0].FirstT)
	}
	if len(r.Histograms) > 0 {
		hist = min(limit, r.Histograms[0].T)
	}
	var head Run
	n := 1
	switch first := min(sample, span, hist); first {
	case limit:
	case sample:
		for end := min(span, hist); n < len(r.Samples) && r.Samples[n].T < end; {
			n++
		}
		head.Samples, r.Samples = r.Samples[:n:n], r.Samples[n:]
	case span:
		for end := min(sample, hist); n < len(r.Spans) && r.Spans[n].FirstT < end; {
			n++
		}
		head.Spans, r.Spans = r.Spans[:n:n], r.Spans[n:]
	default:
		for end := min(sample, span); n < len(r.Histograms) && r.Histograms[n].T < end; {
			n++
		}
		head.Histograms, r.Histograms = r.Histograms[:n:n], r.Histograms[n:]
	}
	return head
}
