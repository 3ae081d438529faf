package codec

import "slices"

// A sequence is a column that begins with zero. It is written in one of these forms.
const (
	formLevels = iota // Each value is guessed from earlier values.
	formSteps         // Each step is guessed from earlier steps.
	formRecall        // Values that were seen lately are named, and the others form a sequence.
	formBits   = 2
)

// A level or step is guessed in one of these ways.
const (
	guessCentre  = iota // A constant.
	guessLag            // The one a fixed distance before.
	guessAverage        // A moving average over about four.
	guessBits    = 2
)

// plan says how a sequence is written.
type plan struct {
	form, guess uint64
	centre      int64 // Also the guess while there is no history.
	lag         int   // For guessLag the distance, and for formRecall how many values are remembered.
	size        int   // An estimate in bits.
}

func (e *encoder) sequence(x []int64, p plan) {
	e.bits(p.form, formBits)
	if p.form == formRecall {
		ranks, fresh := e.recall(x, p.lag)
		e.count(p.lag - 1)
		e.residuals(ranks)
		if len(fresh) > 1 {
			e.sequence(fresh, e.planGuess(fresh))
		}
		return
	}
	e.bits(p.guess, guessBits)
	e.signed(p.centre)
	if p.guess == guessLag {
		e.count(p.lag - 1)
	}
	y := x[1:]
	if p.form == formSteps {
		y = e.steps(x)
	}
	r := e.newInts(len(y))
	p.subtract(r, y)
	e.residuals(r)
}

// sequence reads a sequence, and puts it through l.
func (d *decoder) sequence(x []int64, l line) {
	form := d.bits(formBits)
	if form != formRecall {
		d.guessed(x, form, l)
		return
	}
	memory := d.count(maxMemory-1) + 1
	d.residuals(x[1:])
	n := 1
	for _, rank := range x[1:] {
		n += int(bit(rank == rankFresh))
	}
	fresh := d.newInts(n)
	if fresh[0] = l.first; n > 1 {
		d.guessed(fresh, d.bits(formBits), l)
	}
	x[0] = l.first
	if memory == 1 {
		var at, all int64
		for i, rank := range x[1:] {
			at, all = at+int64(bit(rank == rankFresh)), all|rank
			x[i+1] = fresh[at]
		}
		d.failed = d.failed || all&^rankFresh != 0
		return
	}
	var recent [maxMemory]int64
	fill(recent[:], l.first)
	for i := 1; i < len(x); i++ {
		switch rank := x[i]; {
		case rank == 0:
		case rank == rankFresh:
			fresh = fresh[1:]
			moveToFront(recent[:memory], fresh[0])
		case rank > 0 && rank <= int64(memory):
			moveToFront(recent[:rank], recent[rank-1])
		default:
			d.failed = true
		}
		x[i] = recent[0]
	}
}

func (d *decoder) guessed(x []int64, form uint64, l line) {
	x[0] = l.first
	d.planned(x[1:], form).restore(x[1:], l)
}

// planned reads the residuals of a sequence, and the plan that restores it.
func (d *decoder) planned(r []int64, form uint64) plan {
	p := plan{form: form, guess: d.bits(guessBits), centre: d.signed()}
	if p.guess == guessLag {
		p.lag = d.count(len(r)+1) + 1
	}
	if form > formSteps || p.guess > guessAverage {
		d.failed = true
		return plan{}
	}
	d.residuals(r)
	return p
}

func (s *scratch) steps(x []int64) []int64 {
	y := s.newInts(len(x) - 1)
	for i := range y {
		y[i] = x[i+1] - x[i]
	}
	return y
}

// subtract sets r to y less the plan's guesses.
func (p plan) subtract(r, y []int64) {
	r = r[:len(y)]
	switch p.guess {
	case guessCentre:
		for i, v := range y {
			r[i] = v - p.centre
		}
	case guessLag:
		for i, v := range y {
			if i < p.lag {
				r[i] = v - p.centre
			} else {
				r[i] = v - y[i-p.lag]
			}
		}
	default:
		mean := average(p.centre << 4)
		for i, v := range y {
			r[i] = v - mean.guess()
			mean = mean.with(v)
		}
	}
}

// restore turns residuals into values, in place: it adds the guesses, adds up
// steps, and applies l. The common plans do all that in one pass.
func (p plan) restore(r []int64, l line) {
	// The value before counts in full for steps, and not at all for levels.
	q, carry := int64(0), -int64(bit(p.form == formSteps))
	switch {
	case p.guess == guessCentre && p.form == formSteps:
		for i, v := range r {
			q += v + p.centre
			r[i] = l.at(q)
		}
	case p.guess == guessCentre:
		line{l.at(p.centre), l.divisor}.apply(r)
	case p.guess == guessAverage:
		mean := average(p.centre << 4)
		for i, v := range r {
			v += mean.guess()
			mean, q = mean.with(v), q&carry+v
			r[i] = l.at(q)
		}
	case p.lag == 1:
		y := p.centre
		for i, v := range r {
			y += v
			q = q&carry + y
			r[i] = l.at(q)
		}
	default:
		for i := range r[:min(p.lag, len(r))] {
			r[i] += p.centre
		}
		for i := p.lag; i < len(r); i++ {
			r[i] += r[i-p.lag]
		}
		plan{form: p.form}.restore(r, l)
	}
}

// average is an exponential moving average, in sixteenths.
type average int64

func (a average) guess() int64         { return int64(a+8) >> 4 }
func (a average) with(v int64) average { return a + (average(v<<4)-a)>>2 }

const (
	maxMemory = 16
	// A rank of 0 repeats the last value, and one of n > 1 the nth most recent.
	rankFresh = 1
)

// recall returns a rank for each value of x after the first, and the values that
// were not among the most recent ones, the first included.
func (s *scratch) recall(x []int64, memory int) (ranks, fresh []int64) {
	ranks, fresh = s.newInts(len(x)-1), s.newInts(len(x))[:1]
	fresh[0] = x[0]
	var recent [maxMemory]int64
	for i, v := range x[1:] {
		if v == recent[0] {
			ranks[i] = 0
		} else if at := slices.Index(recent[:memory], v); at > 0 {
			ranks[i] = int64(at + 1)
			moveToFront(recent[:at+1], v)
		} else {
			ranks[i], fresh = rankFresh, append(fresh, v)
			moveToFront(recent[:memory], v)
		}
	}
	return ranks, fresh
}

// moveToFront puts v first and drops the last value.
func moveToFront(recent []int64, v int64) {
	for i, next := range recent {
		recent[i], v = v, next
	}
}
