package codec

import (
	"math"
	"math/bits"
	"slices"
)

// Series of one target often move together: a total and its parts, a count and
// its bytes. So a column of samples may be stored less multiples of earlier ones.
const (
	minRelated = 64 // The shortest column that may have terms.
	maxTerms   = 3
	// maxRelatives bounds the other columns that decoding one column reads.
	maxRelatives = 7
)

// term is the multiple factor/2^shift of the sequence in an earlier body.
type term struct {
	body   int
	factor int64
	shift  uint64
}

// apply adds sign times the term to x, given the body's sequence.
func (t term) apply(x, other []int64, sign int64) {
	half := int64(1) << t.shift >> 1
	for i, v := range other[:len(x)] {
		x[i] += sign * ((v*t.factor + half) >> (t.shift & 63))
	}
}

// related reads a column with terms, as its sequence, first value and divisor.
func (d *decoder) related(n int, p *Page, budget *int) (q []int64, first, divisor int64) {
	q = d.newInts(n)
	if first, divisor = d.signed(), int64(d.number()); divisor == 0 {
		return q, first, 0
	}
	var buf [maxTerms]term
	terms := buf[:d.bits(2)]
	for i := range terms {
		terms[i] = term{d.count(len(p.bodies) - 1), d.signed(), uint64(d.count(62))}
	}
	d.sequence(q)
	for _, t := range terms {
		if *budget--; *budget < 0 || d.failed {
			d.failed = true
			break
		}
		own := d.bitReader
		d.bitReader = newBitReader(p.bodies[t.body].of(p.data))
		varies := d.flag()
		d.scale()
		other, _, otherDivisor := d.related(n, p, budget)
		own.failed = d.failed || !varies || otherDivisor == 0
		d.bitReader = own
		t.apply(q, other, 1)
	}
	return q, first, divisor
}

// likeness is what a writer remembers of the columns in its page.
type likeness struct {
	relatives []relative
	memory    arena[int64]
	// clock is the clock of the column that is being written, and written
	// describes that column afterwards, if others can lean on it.
	clock   int
	written relative
}

type relative struct {
	sketch
	clock, body int
	reads       int     // How many columns decoding this one reads, itself included.
	q           []int64 // The sequence.
	steps       []int64 // A probe of its steps, less their median.
}

// newRelative takes over steps.
func newRelative(q, steps []int64, reads int) relative {
	r := relative{reads: reads, q: q, steps: steps}
	plan{centre: median(steps)}.subtract(steps, steps)
	for i, v := range steps[:min(len(steps), sketchBits)] {
		r.above[i>>6&3] |= uint64(bit(v > 0)) << (i & 63)
	}
	for _, w := range r.above {
		r.ones += bits.OnesCount64(w)
	}
	return r
}

func (l *likeness) reset() {
	clear(l.relatives)
	l.relatives = l.relatives[:0]
	l.memory.reset()
}

// keep lets later columns lean on one that was written.
func (l *likeness) keep(r relative, body, clock int) {
	if r.q != nil {
		r.body, r.clock, r.q, r.steps = body, clock, l.memory.clone(r.q), l.memory.clone(r.steps)
		l.relatives = append(l.relatives, r)
	}
}

// sketch marks the steps that are above their median. Columns whose sketches
// agree, or disagree, more than by chance are worth a closer look.
type sketch struct {
	above [sketchBits / 64]uint64
	ones  int
}

const sketchBits = 256

// agreement returns the squared correlation of two sketches of n steps.
func (s *sketch) agreement(o *sketch, n int) float32 {
	both := bits.OnesCount64(s.above[0]&o.above[0]) + bits.OnesCount64(s.above[1]&o.above[1]) +
		bits.OnesCount64(s.above[2]&o.above[2]) + bits.OnesCount64(s.above[3]&o.above[3])
	c := both*n - s.ones*o.ones
	return float32(c*c) / float32(s.ones*(n-s.ones)*o.ones*(n-o.ones)+1)
}

// related is ints for a column that may have terms.
func (e *encoder) related(x []int64, l *likeness) {
	q := e.normalize(x)
	if q == nil {
		return
	}
	var (
		buf   [maxTerms]term
		terms = buf[:0]
		rest  = q
		best  = e.plan(q)
	)
	if !e.hasty && best.size > termSize {
		l.written = newRelative(q, e.probe(e.steps(q), 16), 1)
		if z, reads := e.findTerms(&terms, l); len(terms) > 0 {
			// A term makes reading slower, so it has to save more than its own size.
			if p := e.plan(z); p.size+len(terms)*(termSize+len(q)/8) < best.size {
				rest, best, l.written.reads = z, p, reads
			} else {
				terms = nil
			}
		}
	}
	e.bits(uint64(len(terms)), 2)
	for _, t := range terms {
		e.count(t.body)
		e.signed(t.factor)
		e.number(t.shift)
	}
	e.sequence(rest, best)
}

// termSize is roughly the bits that a term takes.
const termSize = 40

// findTerms appends the terms that look best for the column being written. It
// returns the column less those terms, and how many columns decoding it would read.
func (s *scratch) findTerms(terms *[]term, l *likeness) (rest []int64, reads int) {
	x := l.written
	for size := estimate(x.steps); len(*terms) < maxTerms && size*len(x.q) > 2*termSize*len(x.steps); {
		var (
			best      term
			bestOther *relative
			bestSteps []int64
		)
		least := size - len(x.steps)/8 - termSize*len(x.steps)/len(x.q)
		for _, other := range l.closest(&x) {
			if other == nil {
				break
			}
			slope := slopeOf(x.steps, other.steps)
			for i, factor := range [...]float64{math.RoundToEven(slope), slope} {
				if factor == 0 || math.Abs(factor-slope) > 0.4 || i == 1 && factor == math.RoundToEven(slope) {
					continue
				}
				t, r := newTerm(other.body, factor), s.intArena.clone(x.steps)
				t.apply(r, other.steps, -1)
				plan{centre: median(r)}.subtract(r, r)
				if cost := estimate(r) + other.reads*len(r)/16; cost < least {
					best, bestOther, bestSteps, least = t, other, r, cost
				}
			}
		}
		if bestOther == nil {
			break
		}
		*terms, size = append(*terms, best), least-bestOther.reads*len(x.steps)/16
		x = newRelative(s.intArena.clone(x.q), bestSteps, x.reads+bestOther.reads)
		best.apply(x.q, bestOther.q, -1)
	}
	return x.q, x.reads
}

// closest returns the columns whose sketches are most like x's, best first.
func (l *likeness) closest(x *relative) (top [4]*relative) {
	var agreements [len(top)]float32
	n := min(len(x.steps), sketchBits)
	floor := float32(12) / float32(n) // Chance alone gives about 1/n.
	// Short columns cannot pay for a long search.
	for i := len(l.relatives) - 1; i >= max(0, len(l.relatives)-min(len(x.q), 512)); i-- {
		r := &l.relatives[i]
		if r.clock != l.clock || x.reads+r.reads > maxRelatives+1 {
			continue
		}
		if a := x.agreement(&r.sketch, n); a > floor {
			for j := range top {
				if a > agreements[j] {
					top[j], r, agreements[j], a = r, top[j], a, agreements[j]
				}
			}
		}
	}
	return top
}

// slopeOf returns the median ratio of y to x, taken where x is largest. Unlike
// least squares it ignores outliers, and it finds exact ratios.
func slopeOf(y, x []int64) float64 {
	var buf [15]float64
	ratios := buf[:0]
	for i := range buf {
		at, most := 0, uint64(0)
		for j := i * len(x) / len(buf); j < (i+1)*len(x)/len(buf); j++ {
			if m := magnitude(x[j]); m > most {
				at, most = j, m
			}
		}
		if most > 0 {
			ratios = append(ratios, float64(y[at])/float64(x[at]))
		}
	}
	if len(ratios) == 0 {
		return 0
	}
	slices.Sort(ratios)
	return ratios[len(ratios)/2]
}

// newTerm keeps 12 bits of a factor, or its whole part if that is longer.
func newTerm(body int, factor float64) term {
	_, exponent := math.Frexp(factor)
	t := term{body: body, shift: uint64(min(max(12-exponent, 0), 62))}
	t.factor = scale{}.toInt(math.Ldexp(factor, int(t.shift)), 0)
	spare := min(t.shift, uint64(bits.TrailingZeros64(uint64(t.factor))))
	t.factor, t.shift = t.factor>>spare, t.shift-spare
	return t
}
