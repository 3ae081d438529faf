package witness

import (
	"math"
	"slices"

	"github.com/prometheus/prometheus/util/kahansum"

	"github.com/redband-tsdb/redband/rollup"
)

// sendSums sends two samples for each cell or span: its sum at its last
// timestamp, and just before that a zero, which makes the sum yield.
func (w *Ranged) sendSums() {
	signed := slices.ContainsFunc(w.cells, func(c cell) bool { return c.Sum < 0 })
	for i := range w.cells {
		run := w.cells[i].floats()
		for part := run.Leading(math.MaxInt64); part.Len() > 0; part = run.Leading(math.MaxInt64) {
			w.out.Samples = append(w.out.Samples, part.Samples...)
			for _, p := range part.Spans {
				if p.Count > 1 {
					zero := rollup.Sample{T: p.LastT - 1}
					if signed {
						zero.V = p.SumLow // It matters once large sums cancel.
					}
					w.out.Samples = append(w.out.Samples, zero)
				}
				w.out.Samples = append(w.out.Samples, rollup.Sample{T: p.LastT, V: p.Sum})
			}
		}
		w.out.Histograms = w.appendHistograms(w.out.Histograms, &w.cells[i])
	}
}

// noMean reports whether a cell's sum may have overflowed.
func noMean(c *cell) bool { return !finite(c.Sum) }

// proportions returns how many samples stand for each cell, so that all cells
// that are linked by windows keep their relative weights.
func (w *Ranged) proportions() []int64 {
	var groups []extent
	w.rows(func(_, _ int64, row extent) {
		if n := len(groups); n > 0 && row.from < groups[n-1].to {
			groups[n-1].to = row.to
		} else {
			groups = append(groups, row)
		}
	})
	counts := make([]int64, len(w.cells))
	for _, group := range groups {
		cells := w.cells[group.from:group.to]
		var unit int64
		for i := range cells {
			if unit = gcd(unit, cells[i].Count); cells[i].whole {
				unit = 1
			}
		}
		scale := int64(1)
		if slices.ContainsFunc(cells, func(c cell) bool { return c.Count == unit && w.varies(&c.Span) }) {
			scale = 2 // One sample has no variance.
		}
		for i := range cells {
			counts[group.from+i] = cells[i].Count / max(unit, 1) * scale
		}
	}
	return counts
}

// sendInProportion sends for each cell samples that have its mean and variance.
func (w *Ranged) sendInProportion() {
	counts := w.proportions()
	for i, n := range counts {
		w.cells[i].whole = w.cells[i].whole || n == w.cells[i].Count
	}
	w.refine()
	for i, n := range counts {
		switch c := &w.cells[i]; {
		case c.whole:
			w.sendWhole(c)
		case w.afford(n):
			w.sendBeside(&c.Span, w.moments(&c.Span, n)...)
		}
	}
}

// sendBeside spreads fewer values than p has samples over its time, but off the
// real timestamps. To add them to the real samples moves neither mean nor variance.
func (w *Ranged) sendBeside(p *rollup.Span, values ...float64) {
	for i, v := range values {
		t := beat(p.FirstT, p.LastT, int64(i), int64(len(values)))
		w.out.Samples = append(w.out.Samples, rollup.Sample{T: min(t+1, p.LastT), V: v})
	}
}

// fewRealSamples is about three days of a series. Up to there real samples are
// worth their room, since they are right whatever the engine holds itself.
const fewRealSamples = 1 << 14

// sendAverages keeps the cells' proportions where that takes few samples. One
// odd count among overlapping windows would make it take them all, so it then
// tries one sample for each cell, with values that make every window come out right.
func (w *Ranged) sendAverages() {
	var total int64
	for i, n := range w.proportions() {
		if !w.cells[i].whole {
			total += n
		}
	}
	if total <= 2*int64(len(w.cells)) || total <= fewRealSamples && w.cells[0].FirstT >= w.rawFrom {
		w.sendInProportion()
		return
	}
	terms, ok := w.balance(false)
	if !ok {
		terms, ok = w.balance(true)
	}
	if !ok {
		w.sendInProportion()
		return
	}
	for i, term := range terms {
		c, n := &w.cells[i], len(w.out.Samples)
		if !c.whole {
			w.sendBeside(&c.Span, term.value)
			continue
		}
		if w.sendWhole(c); term.extra {
			w.out.Samples = slices.Insert(w.out.Samples, n+1, rollup.Sample{T: c.FirstT + 1, V: term.value})
		}
	}
}

// term is the one made-up sample of a cell. A cell that is sent whole has it
// only if it is extra.
type term struct {
	value float64
	extra bool
}

// tally is a running sum and count.
type tally struct {
	sum, low float64
	count    int64
}

func (t *tally) add(sign, count int64, values ...float64) {
	t.count += sign * count
	for _, v := range values {
		t.sum, t.low = kahansum.Inc(float64(sign)*v, t.sum, t.low)
	}
}

func (t *tally) mean() float64 { return (t.sum + t.low) / float64(t.count) }

// balance walks the windows forward or backward, and corrects each one's average
// through a cell that no earlier window holds. It fails at a window that needs
// correcting and has none, such as one that slides off the end of the series.
func (w *Ranged) balance(backward bool) ([]term, bool) {
	n := len(w.cells)
	at := func(i int) int { return i }
	var rows []extent
	w.rows(func(_, _ int64, row extent) { rows = append(rows, row) })
	if backward {
		at = func(i int) int { return n - 1 - i }
		slices.Reverse(rows)
		for i, row := range rows {
			rows[i] = extent{n - row.to, n - row.from}
		}
	}
	terms := make([]term, n)
	var truth, sent tally
	account := func(i int, sign int64) {
		c := &w.cells[i]
		if truth.add(sign, c.Count, c.Sum, c.SumLow); c.whole {
			sent.add(sign, c.Count, c.Sum, c.SumLow)
		}
		if !c.whole || terms[i].extra {
			sent.add(sign, 1, terms[i].value)
		}
	}
	right := func() bool { return math.Abs(sent.mean()-truth.mean()) <= 1e-11*math.Abs(truth.mean()) }
	var inside extent
	for _, row := range rows {
		free := -1
		for ; inside.to < row.to; inside.to++ {
			i := at(inside.to)
			terms[i].value = w.cells[i].Mean()
			if account(i, 1); w.adjustable(&w.cells[i]) {
				free = i
			}
		}
		for ; inside.from < row.from; inside.from++ {
			account(at(inside.from), -1)
		}
		if !right() && free >= 0 {
			account(free, -1)
			terms[free] = term{extra: w.cells[free].whole}
			account(free, 1)
			terms[free].value = truth.mean()*float64(sent.count) - sent.sum - sent.low
			sent.add(1, 0, terms[free].value)
		}
		if !right() {
			return nil, false
		}
	}
	return terms, true
}

// adjustable reports whether a cell has room for a made-up sample that will reach the engine.
func (w *Ranged) adjustable(c *cell) bool {
	if !c.whole {
		return true
	}
	samples := c.items.Samples
	next := c.FirstT + 1
	return next <= w.until && c.LastT-c.FirstT > second*c.Count/10 &&
		!slices.ContainsFunc(samples[:min(2, len(samples))], func(s rollup.Sample) bool { return s.T == next })
}
