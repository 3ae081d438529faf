package window

import (
	"github.com/prometheus/prometheus/model/histogram"

	"github.com/redband-tsdb/redband/rollup"
)

// skipped is two kept histograms with samples left out between them. Those had
// the same layout and no reset, so a straight line is a fair guess at them.
type skipped struct {
	beat
	before, after *rollup.Histogram
}

// skippedAfter returns the stretch that follows histogram i, if there is one.
func (w *Walker) skippedAfter(i int) (skipped, bool) {
	if i < 0 || i+1 >= len(w.histograms) || w.histograms[i+1].Skipped == 0 {
		return skipped{}, false
	}
	before, after := &w.histograms[i], &w.histograms[i+1]
	return skipped{beat{before.T, after.T, after.Skipped + 1}, before, after}, true
}

// at interpolates, from x = 0 for the histogram before to 1 for the one after.
func (s skipped) at(x float64) *histogram.FloatHistogram {
	h, rise := s.before.ToFloat(), s.after.ToFloat()
	hint := rise.CounterResetHint
	// Neither can fail, since the layouts are equal. Adding a share of the rise
	// keeps a bucket that did not grow from falling by a rounding error.
	_, _, _, _ = rise.Sub(h)
	_, _, _, _ = h.Add(rise.Mul(x))
	h.CounterResetHint = hint
	return h
}

// sample returns sample i with nothing skipped before it.
func (s skipped) sample(i int64) rollup.Histogram {
	kept := s.before
	switch i {
	case 0:
	case s.steps:
		kept = s.after
	default:
		return rollup.Histogram{T: s.time(i), Float: s.at(s.position(i))}
	}
	return rollup.Histogram{T: kept.T, Int: kept.Int, Float: kept.Float}
}

// appendPart appends samples i and j, with those between them skipped. If dst
// ends with sample i already, it is not repeated.
func (s skipped) appendPart(dst []rollup.Histogram, i, j int64, fields rollup.Fields) []rollup.Histogram {
	if i > j {
		return dst
	}
	if len(dst) == 0 {
		dst = append(dst, s.sample(i))
	}
	if i == j {
		return dst
	}
	last := s.sample(j)
	if last.Skipped = j - i - 1; last.Skipped > 0 {
		last.Changes = s.share(s.after.Changes, i, j)
		if fields&rollup.FieldSum != 0 {
			last.Between = s.at(float64(i+j) / float64(2*s.steps)).Mul(float64(last.Skipped))
		}
	}
	return append(dst, last)
}

func (w *Walker) fillHistograms(win *Window) {
	from, to := w.inHistograms.from, w.inHistograms.to
	win.Histograms = w.histograms[from:to]
	if w.need.Samples > 0 && w.need.Edges == EndOnly {
		w.fillLastHistograms(win)
		return
	}
	if w.need.Samples == Every {
		w.fillEveryHistogram(win)
		return
	}
	head, cutStart := w.skippedAfter(from - 1)
	tail, cutEnd := w.skippedAfter(to - 1)
	if !cutStart && !cutEnd {
		return
	}
	out := w.madeHistograms[:0]
	if cutStart {
		w.cut(win, w.bands[from], StartOnly)
		out = head.appendPart(out, head.upTo(win.Start), head.upTo(win.End)-1, w.need.Fields)
		from++
	}
	if from <= to {
		out = append(out, w.histograms[from:to]...)
	}
	if cutEnd {
		w.cut(win, w.bands[to], EndOnly)
		if head = tail; from <= to {
			out = tail.appendPart(out, 0, tail.upTo(win.End)-1, w.need.Fields)
		}
	}
	if win.Count == 0 && w.lacks(win, head.beat, int64(len(out))) {
		i, j := head.around(win.End, w.fewest())
		out = head.appendPart(out[:0], i, j, w.need.Fields)
	}
	win.Histograms, w.madeHistograms = out, out
}

// fillLastHistograms is fillHistograms for a function of the last two samples,
// which must be neighbours.
func (w *Walker) fillLastHistograms(win *Window) {
	to := w.inHistograms.to
	win.Histograms = win.Histograms[max(0, len(win.Histograms)-2):]
	s, ok := w.skippedAfter(to - 1)
	if !ok && len(win.Histograms) > 0 {
		to--
		s, ok = w.skippedAfter(to - 1)
	}
	if ok {
		i, j := s.around(win.End, 2)
		w.madeHistograms = s.appendPart(w.madeHistograms[:0], i, j, 0)
		win.Histograms, win.Band = w.madeHistograms, max(win.Band, w.bands[to])
	}
}

// fillEveryHistogram is fillHistograms for a caller that takes them one by one.
func (w *Walker) fillEveryHistogram(win *Window) {
	out := w.madeHistograms[:0]
	for i := w.inHistograms.from - 1; i < w.inHistograms.to; i++ {
		if i >= w.inHistograms.from {
			h := w.histograms[i]
			out = append(out, rollup.Histogram{T: h.T, Int: h.Int, Float: h.Float})
		}
		s, ok := w.skippedAfter(i)
		if !ok {
			continue
		}
		win.Band = max(win.Band, w.bands[i+1])
		from, last := s.upTo(win.Start), s.upTo(win.End)-1
		for k := max(from, 1); k <= min(last, s.steps-1); k++ {
			if w.need.Shape != Ends || k == from || k == last {
				out = append(out, s.sample(k))
			}
		}
	}
	win.Histograms, w.madeHistograms = out, out
}
