package window

import (
	"math"
	"sort"

	"github.com/prometheus/prometheus/promql"

	"github.com/redband-tsdb/redband/rollup"
)

// mostResets is how many resets a window may have. Each window adds them up
// anew, as Prometheus does, whereas a Walker's time does not depend on them.
const mostResets = 64

// growthScanner answers rate, increase and delta. It needs only each window's
// first and last sample, how many lie between them, and the resets.
type growthScanner struct {
	stepper
	counter, perSecond, tails bool

	last   numbered   // Of the runs so far.
	firsts []numbered // Of the windows from next on that have begun.
	// resets holds what a counter lost, at the time of the first known sample after the loss.
	resets []rollup.Sample
	passed int  // Resets that lie before the window being answered.
	failed bool // A window had too many.

	samples []rollup.Sample // The known ones of a run with spans.
	numbers []int64

	layouts
}

// numbered is a sample and its place in the series, counted from 1.
type numbered struct {
	rollup.Sample
	n int64
}

func (s *growthScanner) Reset() {
	s.reset()
	s.passed, s.failed, s.run = 0, false, 0
	s.last, s.firsts, s.resets = numbered{Sample: rollup.Sample{V: math.Inf(-1)}}, s.firsts[:0], s.resets[:0]
}

func (s *growthScanner) Add(run rollup.Run) bool {
	if len(run.Spans) > 0 {
		return s.addSpans(run)
	}
	samples, from, before := run.Samples, 0, s.last.V
	for i := 0; i < len(samples); i++ {
		if i, before = rise(samples, i, before); i == len(samples) {
			break
		}
		v := samples[i].V
		switch {
		case samples[i].Stale():
			if !s.feed(samples[from:i], nil) {
				return false
			}
			from = i + 1
			continue
		case v < before && s.counter:
			s.resets = append(s.resets, rollup.Sample{T: samples[i].T, V: before})
		}
		before = v
	}
	return s.feed(samples[from:], nil)
}

// rise passes the samples from i on that are no lower than the one before, and
// returns the index of the next and the last value.
func rise(samples []rollup.Sample, i int, before float64) (int, float64) {
	rest := samples[i:]
	for ; len(rest) >= 4 && rest[0].V >= before && rest[1].V >= rest[0].V && rest[2].V >= rest[1].V && rest[3].V >= rest[2].V; rest = rest[4:] {
		before = rest[3].V
	}
	for ; len(rest) > 0 && rest[0].V >= before; rest = rest[1:] {
		before = rest[0].V
	}
	return len(samples) - len(rest), before
}

func (s *growthScanner) addSpans(run rollup.Run) bool {
	known, numbers, samples := s.samples[:0], s.numbers[:0], run.Samples
	n, before := s.last.n, s.last.V
	for i := 0; i <= len(run.Spans); i++ {
		for ; len(samples) > 0 && (i == len(run.Spans) || samples[0].T < run.Spans[i].FirstT); samples = samples[1:] {
			if sample := samples[0]; !sample.Stale() {
				s.join(before, sample)
				n, before = n+1, sample.V
				known, numbers = append(known, sample), append(numbers, n)
			}
		}
		if i == len(run.Spans) {
			break
		}
		p := &run.Spans[i]
		first := rollup.Sample{T: p.FirstT, V: p.First}
		s.join(before, first)
		known, numbers = append(known, first), append(numbers, n+1)
		n, before = n+p.Count, p.Last
		previous, apart := p.Previous()
		if apart = apart && s.tails && p.Count > 2; apart {
			known, numbers = append(known, previous), append(numbers, n-1)
		}
		known, numbers = append(known, rollup.Sample{T: p.LastT, V: p.Last}), append(numbers, n)
		switch {
		case !s.counter || p.Resets == 0:
		case !apart:
			s.resets = append(s.resets, rollup.Sample{T: p.LastT, V: p.Correction})
		case p.Last >= previous.V || math.IsNaN(p.Last) || math.IsNaN(previous.V):
			s.resets = append(s.resets, rollup.Sample{T: previous.T, V: p.Correction})
		case p.Resets == 1:
			s.resets = append(s.resets, rollup.Sample{T: p.LastT, V: previous.V})
		default:
			return false
		}
	}
	s.samples, s.numbers = known, numbers
	return s.feed(known, numbers)
}

func (s *growthScanner) join(before float64, next rollup.Sample) {
	if next.V < before && s.counter {
		s.resets = append(s.resets, rollup.Sample{T: next.T, V: before})
	}
}

func (s *growthScanner) Finish() ([]promql.FPoint, bool) {
	ok := s.feed(afterAll, nil)
	return s.out, ok
}

// feed answers the windows that end before the last of the samples. Without
// numbers they follow one another.
func (s *growthScanner) feed(samples []rollup.Sample, numbers []int64) bool {
	if len(samples) == 0 {
		return true
	}
	base := s.last.n + 1
	at := func(i int) numbered {
		if numbers != nil {
			return numbered{samples[i], numbers[i]}
		}
		return numbered{samples[i], base + int64(i)}
	}
	g, newest := &s.grid, at(len(samples)-1)
	to, k, begun := g.firstEnding(newest.T), s.next, s.firsts
	if n := min(to-k, len(begun)); n > 0 {
		for w, j := range s.endsIn(samples, k, k+n) {
			last := s.last
			if j > 0 {
				last = at(int(j) - 1)
			}
			s.answer(g.End(k+w), begun[w].Sample, last.Sample, last.n-begun[w].n)
		}
		k, begun = k+n, begun[n:]
	}
	if k = max(k, g.firstEnding(samples[0].T)); k < to {
		s.answerWithin(samples, numbers, k, to)
	}
	s.next, s.last, s.firsts = to, newest, append(s.firsts[:0], begun...)
	for k, i := to+len(begun), 0; k < g.Count && g.End(k)-g.Range < newest.T; k++ {
		if start := g.End(k) - g.Range; samples[i].T <= start {
			i += sort.Search(len(samples)-i, func(n int) bool { return samples[i+n].T > start })
		}
		s.firsts = append(s.firsts, at(i))
	}
	for s.passed < len(s.resets) && s.resets[s.passed].T <= g.End(to)-g.Range {
		s.passed++
	}
	s.resets, s.passed = append(s.resets[:0], s.resets[s.passed:]...), 0
	return !s.failed
}

// answerWithin answers the windows [from, to), which have no samples but these.
func (s *growthScanner) answerWithin(samples []rollup.Sample, numbers []int64, from, to int) {
	windows := s.layOut(samples, numbers, from, to)
	for w := 0; w < len(windows) && !s.failed; w++ {
		if w += s.answerPlain(samples, windows[w:], s.grid.End(from+w)); w == len(windows) {
			break
		}
		if p := windows[w]; p.last > 0 {
			s.answer(s.grid.End(from+w), samples[p.first], samples[p.last], p.gaps(numbers))
		}
	}
}

// answerPlain is the inner loop of a rate. It answers windows for as long as
// they have an answer, no reset and a counter far above zero, and counts them.
func (s *growthScanner) answerPlain(samples []rollup.Sample, windows []placed, end int64) int {
	if s.passed < len(s.resets) {
		windows = windows[:min(int64(len(windows)), max(0, (s.resets[s.passed].T-end+s.grid.Step-1)/s.grid.Step))]
	}
	headroom := math.NaN()
	if s.counter {
		headroom = 2
	}
	all, had := s.room(len(windows))
	n := grow(all[had:], samples, windows, end+s.shift, s.grid.Step, headroom)
	s.out = all[:had+n]
	return n
}

// grow is apart so that all of it fits in registers.
//
//go:noinline
func grow(out []promql.FPoint, samples []rollup.Sample, windows []placed, stamp, step int64, headroom float64) int {
	for w, p := range windows[:len(out)] {
		first := samples[p.first].V
		grown := samples[p.last].V - first
		if p.last == 0 || headroom*grown > first {
			return w
		}
		out[w] = promql.FPoint{T: stamp, F: grown * p.factor}
		stamp += step
	}
	return len(out)
}

// answer answers any window, given the first sample after its start and the last up to its end.
func (s *growthScanner) answer(end int64, first, last rollup.Sample, gaps int64) {
	if gaps <= 0 || s.failed {
		return
	}
	grown := last.V - first.V
	for s.passed < len(s.resets) && s.resets[s.passed].T <= first.T {
		s.passed++
	}
	for r := s.passed; r < len(s.resets) && s.resets[r].T <= end && !s.failed; r++ {
		grown, s.failed = grown+s.resets[r].V, r-s.passed == mostResets
	}
	at := shape{first.T - (end - s.grid.Range), end - last.T, gaps}
	// A counter this far above zero is stretched as if there were no zero.
	factor := s.factor(at)
	if s.counter && grown > 0 && first.V >= 0 && first.V < 2*grown {
		factor = s.stretch(at, first.V, grown)
	}
	s.out = append(s.out, promql.FPoint{T: end + s.shift, F: grown * factor})
}
