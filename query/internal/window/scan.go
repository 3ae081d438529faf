package window

import (
	"math"
	"slices"

	"github.com/prometheus/prometheus/promql"

	"github.com/redband-tsdb/redband/rollup"
)

// A Scanner answers one of the commonest functions for one series of floats
// after another, several times as fast as a Walker, whose answers it gives. It
// makes no estimates, and gives up on what is rare.
type Scanner interface {
	// Reset begins a series.
	Reset()
	// Add takes the series' next items, which have no histograms and leave no
	// doubts. It reports false if the series is one for a Walker.
	Add(run rollup.Run) bool
	// Finish returns the answer, which is valid until Reset, and reports as Add does.
	Finish() ([]promql.FPoint, bool)
}

// Scanners makes one Scanner after another in the same memory. The zero value is ready.
type Scanners struct {
	growth  growthScanner
	lastTwo lastTwoScanner
	overlap overlapScanner
	bare    BareScanner
}

// Range returns a Scanner for the range function of the given name, or nil if
// there is none. The answer for the first window is stamped origin. tails says
// that the spans have the fields of Need.WithTails, and raw that no spans are expected.
func (all *Scanners) Range(name string, g Grid, origin int64, tails, raw bool) Scanner {
	switch name {
	case "rate", "increase", "delta":
		s := &all.growth
		if g != s.grid || s.perSecond != (name == "rate") {
			s.forget()
		}
		s.aim(g, origin)
		s.counter, s.perSecond, s.tails = name != "delta", name == "rate", tails
		return s
	case "irate", "idelta":
		s := &all.lastTwo
		s.aim(g, origin)
		s.rate = name == "irate"
		return s
	}
	for _, r := range []Rollup{Avg, Count, Max, Min, Sum} {
		switch {
		case name != r.Function():
		case (g.Range <= g.Step || g.Count == 1) && !tails:
			s := &all.bare.totals
			s.aim(g, origin)
			s.rollup = r
			return s
		case raw && g.Range/mostOverlap <= g.Step:
			s := &all.overlap
			s.aim(g, origin)
			s.rollup = r
			return s
		}
	}
	return nil
}

// Bare is Range for a bare selector, on a grid with a Lookback.
func (all *Scanners) Bare(g Grid, origin int64) *BareScanner {
	all.bare.latest.aim(g, origin)
	all.bare.totals.aim(g, origin)
	return &all.bare
}

// stepper is a Scanner's way through the grid.
type stepper struct {
	grid  Grid
	shift int64 // From the end of a window to the stamp of its answer.
	next  int   // First window not yet answered.
	out   []promql.FPoint
	ranks []int32
}

func (s *stepper) aim(g Grid, origin int64) { s.grid, s.shift = g, origin-g.Start }

func (s *stepper) reset() { s.next, s.out = 0, s.out[:0] }

// endsIn returns, for each of the windows [from, to), how many samples lie at or
// before its end. The last sample must lie after them all.
func (s *stepper) endsIn(samples []rollup.Sample, from, to int) []int32 {
	s.ranks = appendRanks(s.ranks[:0], samples, s.grid.End(from), s.grid.Step, to-from)
	return s.ranks
}

// edgesIn is endsIn for both edges of the windows.
func (s *stepper) edgesIn(samples []rollup.Sample, from, to int) (starts, ends []int32) {
	g, n := &s.grid, to-from
	if ahead := g.Range / g.Step; g.Range%g.Step == 0 && ahead < int64(n) {
		ranks := s.endsIn(samples, from-int(ahead), to)
		return ranks[:n], ranks[ahead:]
	}
	s.ranks = appendRanks(s.endsIn(samples, from, to), samples, g.End(from)-g.Range, g.Step, n)
	return s.ranks[n:], s.ranks[:n]
}

func appendRanks(dst []int32, samples []rollup.Sample, edge, step int64, n int) []int32 {
	dst = slices.Grow(dst, n)[:len(dst)+n]
	var i, stride int
	for w := len(dst) - n; w < len(dst); w++ {
		// Steady scrapes put as many samples in each step as in the last.
		before := i
		if guess := i + stride - 1; uint(guess) < uint(len(samples)) && samples[guess].T <= edge {
			i = guess + 1
		}
		for samples[i].T <= edge {
			i++
		}
		dst[w], stride, edge = int32(i), i-before, edge+step
	}
	return dst
}

// room returns the answer so far, and memory for n more points behind it.
func (s *stepper) room(n int) ([]promql.FPoint, int) {
	return slices.Grow(s.out, n)[:len(s.out)+n], len(s.out)
}

// afterAll is a sample that completes every window.
var afterAll = []rollup.Sample{{T: math.MaxInt64}}

// lastOfEach returns the samples of a run, and among them the last one or two
// of each span. It may use buffer's memory.
func lastOfEach(buffer *[]rollup.Sample, run rollup.Run, two bool) []rollup.Sample {
	if len(run.Spans) == 0 {
		return run.Samples
	}
	out, samples := (*buffer)[:0], run.Samples
	for i := range run.Spans {
		p := &run.Spans[i]
		for ; len(samples) > 0 && samples[0].T < p.FirstT; samples = samples[1:] {
			out = append(out, samples[0])
		}
		if two {
			previous, _ := p.Previous()
			out = append(out, previous)
		}
		out = append(out, rollup.Sample{T: p.LastT, V: p.Last})
	}
	*buffer = append(out, samples...)
	return *buffer
}

// latestScanner gives Prometheus's own answer to a bare selector.
type latestScanner struct {
	stepper
	last   rollup.Sample // Of the runs so far.
	buffer []rollup.Sample
}

func (s *latestScanner) Reset() {
	s.reset()
	s.last.T = math.MinInt64
}

func (s *latestScanner) Add(run rollup.Run) bool {
	s.feed(lastOfEach(&s.buffer, run, false))
	return true
}

func (s *latestScanner) Finish() ([]promql.FPoint, bool) {
	s.feed(afterAll)
	return s.out, true
}

func (s *latestScanner) feed(samples []rollup.Sample) {
	g := &s.grid
	from, to := g.firstEnding(samples[0].T), g.firstEnding(samples[len(samples)-1].T)
	for k := s.next; k < from && s.last.T > g.End(k)-g.Lookback && !s.last.Stale(); k++ {
		s.out = append(s.out, promql.FPoint{T: g.End(k) + s.shift, F: s.last.V})
	}
	out, n := s.room(to - from)
	oldest, stamp := g.End(from)-g.Lookback, g.Lookback+s.shift
	for _, j := range s.endsIn(samples, from, to) {
		if latest := samples[j-1]; latest.T > oldest && !latest.Stale() {
			out[n] = promql.FPoint{T: oldest + stamp, F: latest.V}
			n++
		}
		oldest += g.Step
	}
	s.out, s.next, s.last = out[:n], to, samples[len(samples)-1]
}

// lastTwoScanner answers irate and idelta.
type lastTwoScanner struct {
	stepper
	rate           bool
	previous, last rollup.Sample // Of the runs so far.
	buffer         []rollup.Sample
}

func (s *lastTwoScanner) Reset() {
	s.reset()
	s.previous.T, s.last.T = math.MinInt64, math.MinInt64
}

func (s *lastTwoScanner) Add(run rollup.Run) bool {
	s.feed(lastOfEach(&s.buffer, run, true))
	return true
}

func (s *lastTwoScanner) Finish() ([]promql.FPoint, bool) {
	s.feed(afterAll)
	return s.out, true
}

func (s *lastTwoScanner) feed(samples []rollup.Sample) {
	g := &s.grid
	from, to := g.firstEnding(samples[0].T), g.firstEnding(samples[len(samples)-1].T)
	for k := s.next; k < from && s.previous.T > g.End(k)-g.Range; k++ {
		s.out = append(s.out, promql.FPoint{T: g.End(k) + s.shift, F: s.change(s.previous, s.last)})
	}
	out, n := s.room(to - from)
	end, seen := g.End(from), 0
	for _, j := range s.endsIn(samples, from, to) {
		if j >= 2 && !math.IsNaN(samples[j-2].V+samples[j-1].V) {
			s.previous, s.last = samples[j-2], samples[j-1]
		} else {
			s.pass(samples[seen:j])
		}
		if s.previous.T > end-g.Range {
			out[n] = promql.FPoint{T: end + s.shift, F: s.change(s.previous, s.last)}
			n++
		}
		end, seen = end+g.Step, int(j)
	}
	s.pass(samples[seen:])
	s.out, s.next = out[:n], to
}

func (s *lastTwoScanner) pass(samples []rollup.Sample) {
	for _, sample := range samples {
		if !sample.Stale() {
			s.previous, s.last = s.last, sample
		}
	}
}

func (s *lastTwoScanner) change(previous, last rollup.Sample) float64 {
	v := last.V - previous.V
	if !s.rate {
		return v
	}
	if last.V < previous.V {
		v = last.V
	}
	return v / (float64(last.T-previous.T) / 1000)
}
