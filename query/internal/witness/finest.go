package witness

import (
	"math"

	"github.com/redband-tsdb/redband/query/internal/window"
	"github.com/redband-tsdb/redband/rollup"
)

// Finest turns the finest data kept into samples, for a request that gives no
// evaluation times. Raw samples stay as they are. A band's bucket becomes one
// sample, stamped as its last, so that reading adjacent ranges repeats nothing.
type Finest struct {
	From, To int64 // Inclusive.

	rollup window.Rollup
	out    rollup.Run
	open   rollup.Span // The floats of the bucket that is being read.
	end    int64       // Of that bucket, exclusive.
}

// Series returns one series. It is valid until the next call. function
// summarises a bucket; asked says that the selector named it.
func (f *Finest) Series(source Source, function window.Rollup, asked bool) (rollup.Run, error) {
	f.rollup, f.open = function, rollup.Span{}
	f.out.Reset()
	err := source(nil, func(band int64, run rollup.Run) {
		if band == rollup.Raw && len(run.Spans) == 0 && (!asked || function != window.Count) {
			f.close()
			f.out.Append(run)
			return
		}
		for part := run.Leading(math.MaxInt64); part.Len() > 0; part = run.Leading(math.MaxInt64) {
			f.add(band, part, asked)
		}
	})
	f.close()
	return f.out, err
}

func (f *Finest) add(band int64, part rollup.Run, asked bool) {
	for _, s := range part.Samples {
		if s.Stale() {
			f.close()
			f.out.Samples = append(f.out.Samples, s)
		} else {
			f.addSpan(band, rollup.SpanOf(s))
		}
	}
	for _, p := range part.Spans {
		f.addSpan(band, p)
	}
	for _, h := range part.Histograms {
		if f.close(); asked && f.rollup == window.Count && !h.Stale() {
			f.out.Samples = append(f.out.Samples, rollup.Sample{T: h.T, V: float64(h.Skipped + 1)})
		} else {
			f.out.Histograms = append(f.out.Histograms, h)
		}
	}
}

func (f *Finest) addSpan(band int64, p rollup.Span) {
	if p.FirstT >= f.end {
		f.close()
	}
	f.open.Merge(p)
	f.end = rollup.AlignUp(p.LastT+1, band)
}

func (f *Finest) close() {
	p := f.open
	if f.open = (rollup.Span{}); p.Count == 0 {
		return
	}
	s := rollup.Sample{T: p.LastT, V: p.Last}
	switch {
	case f.rollup == window.Count:
		s.V = float64(p.Count)
	case p.Count == 1:
	case f.rollup == window.Avg:
		s.V = p.Mean()
	case f.rollup == window.Sum:
		s.V = p.Sum
	case f.rollup == window.Min:
		s.V = p.Min
	case f.rollup == window.Max:
		s.V = p.Max
	}
	if p.FirstT <= f.From && p.LastT > f.To {
		s.T = f.To // A range inside one bucket would otherwise come out empty.
	}
	f.out.Samples = append(f.out.Samples, s)
}
