package codec

import (
	"math/bits"
	"slices"
)

// This file holds the encoder's search for a plan. Nothing in it binds the format.

// minSearched is the shortest sequence for which more than the two plainest
// plans are tried. Shorter ones are soon merged into longer ones.
const minSearched = 48

func (s *scratch) searches(x []int64) bool { return len(x) >= minSearched && !s.hasty }

// plan returns the plan under which x looks smallest.
func (s *scratch) plan(x []int64) plan {
	best := s.planGuess(x)
	if !s.searches(x) || best.size < len(x)/4 {
		return best
	}
	mark := s.intArena
	sample := s.stretches(x)
	repeats, falls := 0, 0
	for i := 1; i < len(sample); i++ {
		repeats += int(bit(sample[i] == sample[i-1]))
		falls += int(bit(sample[i] < sample[i-1]))
	}
	memory := 1
	if falls > probeStretches && returns(sample) {
		memory = maxMemory
	}
	if memory > 1 || repeats > len(sample)/16 {
		ranks, fresh := s.recall(sample, memory)
		size := estimate(ranks) + 48
		if len(fresh) > 1 {
			size += s.planGuess(fresh).size
		}
		if size = size * len(x) / len(sample); size < best.size {
			best = plan{form: formRecall, lag: memory, size: size}
		}
	}
	s.intArena.rewind(mark)
	return best
}

// returns reports whether x often goes back to a value that it had left.
func returns(x []int64) bool {
	var seen [64]int64
	changes, hits := 0, 0
	for i := 1; i < len(x); i++ {
		if v := x[i]; v != x[i-1] {
			slot := &seen[uint64(v)*hashFactor>>58]
			changes, hits = changes+1, hits+int(bit(*slot == v))
			*slot = v
		}
	}
	return hits > changes/8
}

// planGuess is plan without formRecall.
func (s *scratch) planGuess(x []int64) plan {
	mark := s.intArena
	allSteps := s.steps(x)
	width := 32
	if s.hasty {
		width = 4
	}
	levels, steps := s.probe(x[1:], width), s.probe(allSteps, width)
	r := s.newInts(len(steps))
	best := plan{size: 1 << 30}
	try := func(p plan, y []int64) {
		p.subtract(r, y)
		if p.size = estimate(r) + bits.Len64(zigzag(p.centre))*len(r)/len(x); p.size < best.size {
			best = p
		}
	}
	step := median(steps)
	try(plan{form: formSteps, centre: step}, steps)
	if best.size > 0 && !slices.IsSorted(levels) {
		try(plan{form: formLevels, centre: median(levels)}, levels)
	}
	if s.searches(x) && best.size > len(r)/4 {
		if best.form == formSteps {
			if step != 0 {
				try(plan{form: formSteps}, steps)
			}
			try(plan{form: formSteps, guess: guessLag, centre: step, lag: 1}, steps)
			try(plan{form: formSteps, guess: guessAverage, centre: step}, steps)
		}
		if !slices.IsSorted(levels) {
			try(plan{form: formLevels, guess: guessAverage}, levels)
		}
	}
	best.size = best.size * len(allSteps) / len(steps)
	if s.searches(x) && best.size > len(x)/4 {
		if lag := period(allSteps); lag > 0 {
			p := plan{form: formSteps, guess: guessLag, centre: step, lag: lag}
			r = s.newInts(len(allSteps))
			p.subtract(r, allSteps)
			if p.size = estimate(r); p.size < best.size*7/8 {
				best = p
			}
		}
	}
	s.intArena.rewind(mark)
	return best
}

// period returns the distance at which the end of y occurred before, or 0.
func period(y []int64) int {
	const match = 16
	last := len(y) - 1
	tail := y[len(y)-match:]
	for i := last - 1; i >= match; i-- {
		if y[i] == y[last] && y[i-1] == y[last-1] && slices.Equal(y[i+1-match:i+1], tail) {
			if i == last-1 {
				break
			}
			return last - i
		}
	}
	return 0
}

// probeStretches is how many stretches of a long column stand for the whole.
const probeStretches = 4

// probe returns stretches from all over y, each of at least the given width, or
// y itself if it is short.
func (s *scratch) probe(y []int64, width int) []int64 {
	width = min(width+len(y)/32, 128)
	if len(y) <= (probeStretches+1)*width {
		return y
	}
	sample := s.newInts(probeStretches * width)
	for i := range probeStretches {
		from := (len(y) - width) * (2*i + 1) / (2 * probeStretches)
		copy(sample[i*width:], y[from:from+width])
	}
	return sample
}

// stretches is probe for a sequence: the result begins with zero too.
func (s *scratch) stretches(x []int64) []int64 {
	sample := s.probe(x, 32)
	if len(sample) < len(x) {
		sample[0] = 0
	}
	return sample
}

// median returns the median of a few values from all over y.
func median(y []int64) int64 {
	var few [15]int64
	n := min(len(y), len(few), (3+len(y)/4)|1)
	for i := range n {
		// Strides of the golden ratio do not fall in step with a pattern in the data.
		v, j := y[uint64(i+1)*hashFactor>>32*uint64(len(y))>>32], i
		for ; j > 0 && few[j-1] > v; j-- {
			few[j] = few[j-1]
		}
		few[j] = v
	}
	return few[n/2]
}
