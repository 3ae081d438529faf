package window

import (
	"slices"

	"github.com/redband-tsdb/redband/rollup"
)

// Most of a rate is where the windows lie among the samples, and how far each is
// extrapolated. That depends on the times alone, which the series of a target share.

// A growthScanner remembers this many runs of the last series, if none is longer than this.
const rememberedRuns, rememberedSamples = 32, 8192

// layouts is what a growthScanner has worked out for its grid and function.
type layouts struct {
	run  int // How many of this series' runs have been laid out.
	runs [rememberedRuns + 1]layout
	// The scrapes of a target, however late, give its windows few extrapolations.
	factors [1 << 9]stretched
}

// layout is the windows from one on, in a run.
type layout struct {
	times   []int64 // Of the run, if it is remembered.
	from    int
	windows []placed
}

// placed is the first and last sample of a window, and the factor for its growth
// where zero is too far to matter. Without two samples, all are zero.
type placed struct {
	first, last uint32
	factor      float64
}

// shape is where the samples lie in a window.
type shape struct{ before, after, gaps int64 }

type stretched struct {
	shape
	factor float64
}

func (l *layouts) forget() {
	clear(l.factors[:])
	for i := range l.runs {
		l.runs[i].times = l.runs[i].times[:0]
	}
}

// gaps counts the samples after the first. Without numbers they follow one another.
func (p placed) gaps(numbers []int64) int64 {
	if numbers == nil {
		return int64(p.last - p.first)
	}
	return numbers[p.last] - numbers[p.first]
}

// layOut returns the windows [from, to), which have no samples but these.
func (s *growthScanner) layOut(samples []rollup.Sample, numbers []int64, from, to int) []placed {
	l := &s.runs[rememberedRuns]
	if s.run < rememberedRuns && numbers == nil && len(samples) <= rememberedSamples {
		l = &s.runs[s.run]
		if s.run++; l.from == from && len(l.windows) == to-from && sameTimes(samples, l.times) {
			return l.windows
		}
		times := slices.Grow(l.times[:0], len(samples))[:len(samples)]
		for i := range samples {
			times[i] = samples[i].T
		}
		l.times = times
	}
	starts, ends := s.edgesIn(samples, from, to)
	windows, end := slices.Grow(l.windows[:0], len(ends))[:len(ends)], s.grid.End(from)
	for w := range windows {
		p := placed{first: uint32(starts[w]), last: uint32(max(ends[w], 1) - 1)}
		if windows[w] = (placed{}); p.first < p.last && p.gaps(numbers) > 0 {
			at := shape{samples[p.first].T - end + s.grid.Range, end - samples[p.last].T, p.gaps(numbers)}
			if known := s.slot(at); known.before == at.before && known.after == at.after && known.gaps == at.gaps {
				p.factor = known.factor
			} else {
				p.factor = s.factor(at)
			}
			windows[w] = p
		}
		end += s.grid.Step
	}
	l.from, l.windows = from, windows
	return windows
}

func sameTimes(samples []rollup.Sample, times []int64) bool {
	if len(samples) != len(times) {
		return false
	}
	for ; len(samples) >= 8 && len(times) >= 8; samples, times = samples[8:], times[8:] {
		if samples[0].T != times[0] || samples[1].T != times[1] || samples[2].T != times[2] || samples[3].T != times[3] ||
			samples[4].T != times[4] || samples[5].T != times[5] || samples[6].T != times[6] || samples[7].T != times[7] {
			return false
		}
	}
	return slices.EqualFunc(samples, times, func(s rollup.Sample, t int64) bool { return s.T == t })
}

func (l *layouts) slot(at shape) *stretched {
	return &l.factors[uint64(at.before+23*at.after)%uint64(len(l.factors))]
}

// factor is stretch where zero is too far to matter.
func (s *growthScanner) factor(at shape) float64 {
	known := s.slot(at)
	if known.shape != at {
		*known = stretched{at, s.stretch(at, 0, 0)}
	}
	return known.factor
}

func (s *growthScanner) stretch(at shape, first, grown float64) float64 {
	factor := extrapolation(at, s.grid.Range, first, grown)
	if s.perSecond {
		factor /= float64(s.grid.Range) / 1000
	}
	return factor
}
