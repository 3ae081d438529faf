package codec

import (
	"math"

	"github.com/prometheus/prometheus/model/value"

	"github.com/redband-tsdb/redband/rollup"
)

// floats writes a column of floats, whose length the reader knows. If like is
// not nil, the column may lean on the earlier ones that it knows.
func (e *encoder) floats(v []float64, like *likeness) {
	if len(v) == 0 {
		return
	}
	if !e.flag(!constant(v)) {
		e.float(v[0])
		return
	}
	m, ulps := e.newInts(len(v)), e.newInts(len(v))
	s, exact := splitFloats(m, ulps, v)
	e.scale(s)
	if like != nil && len(v) >= minRelated {
		e.related(m, like)
	} else {
		e.ints(m)
	}
	if e.flag(!exact) {
		e.ints(ulps)
	}
}

// floatColumn is a column of floats, read but for the last step.
type floatColumn struct {
	constant float64 // If m is nil.
	scale
	line    // Is yet to be applied to m.
	m, ulps []int64
	undone  plan // If its form is steps, m is residuals after its first value.
}

// sequence restores m, and returns it.
func (c *floatColumn) sequence() []int64 {
	if c.undone.form == formSteps {
		c.undone.restore(c.m[1:], identity)
		c.undone = plan{}
	}
	return c.m
}

// floatColumn reads a column. p is the page if the column was written with a likeness.
func (d *decoder) floatColumn(n int, p *Page) (c floatColumn) {
	if n == 0 {
		return c
	}
	if !d.flag() {
		return floatColumn{constant: d.float()}
	}
	if c.scale = d.scale(); p != nil && n >= minRelated {
		budget := maxRelatives
		d.related(&c, n, p, &budget)
	} else {
		c.m, c.line = d.ints(n), identity
	}
	c.ulps = d.optional(n)
	return c
}

func (d *decoder) floats(n int) []float64 { return d.values(d.floatColumn(n, nil), n) }

func (d *decoder) values(c floatColumn, n int) []float64 {
	v := d.newFloats(n)
	if c.m == nil {
		fill(v, c.constant)
	} else {
		c.apply(c.sequence())
		c.join(v, c.m, c.ulps)
	}
	return v
}

// samples reads a column of floats into samples with the given times.
func (d *decoder) samples(dst []rollup.Sample, times []int64, p *Page) {
	c := d.floatColumn(len(dst), p)
	times = times[:len(dst)]
	switch l := c.line; {
	case c.m == nil:
		for i, t := range times {
			dst[i] = rollup.Sample{T: t, V: c.constant}
		}
	case c.ulps == nil && c.mode == modeDivide && c.undone.form == formSteps && c.undone.guess != guessAverage && c.undone.lag <= 1:
		c.divideSteps(dst, times)
	case c.ulps == nil && c.mode == modeInteger:
		for i, q := range c.sequence()[:len(dst)] {
			dst[i] = rollup.Sample{T: times[i], V: float64(l.at(q))}
		}
	case c.ulps == nil && c.mode == modeDivide:
		power := powers[c.exponent]
		for i, q := range c.sequence()[:len(dst)] {
			dst[i] = rollup.Sample{T: times[i], V: float64(l.at(q)) / power}
		}
	default:
		for i, v := range d.values(c, len(dst))[:len(dst)] {
			dst[i] = rollup.Sample{T: times[i], V: v}
		}
	}
}

// divideSteps is the way back for most counters of seconds. It restores the steps
// while the CPU is busy with the divisions, which makes that free.
func (c *floatColumn) divideSteps(dst []rollup.Sample, times []int64) {
	power, m, step, unit := powers[c.exponent], c.first, c.undone.centre, c.divisor
	dst[0] = rollup.Sample{T: times[0], V: float64(m) / power}
	dst = dst[1:]
	times, r := times[1:][:len(dst)], c.m[1:][:len(dst)]
	if c.undone.guess == guessCentre {
		for i, v := range r {
			m += (step + v) * unit
			dst[i] = rollup.Sample{T: times[i], V: float64(m) / power}
		}
		return
	}
	for i, v := range r {
		step += v
		m += step * unit
		dst[i] = rollup.Sample{T: times[i], V: float64(m) / power}
	}
}

func constant(v []float64) bool {
	first := toBits(v[0])
	for _, x := range v {
		if toBits(x) != first {
			return false
		}
	}
	return true
}

// splitFloats picks a scale for v and splits v by it.
func splitFloats(m, ulps []int64, v []float64) (s scale, exact bool) {
	if wholeNumbers(m, v) {
		return scale{mode: modeInteger}, true
	}
	exponent, ok := findExponent(v, false)
	if !ok {
		s = scale{mode: modeBits}
		if exponent, ok = findExponent(v, true); ok {
			s = scale{modeAccumulate, exponent}
		}
		return s, s.split(m, ulps, v)
	}
	s = decimal(exponent)
	if exact = s.split(m, ulps, v); exact || exponent == 0 {
		return s, exact
	}
	n := min(len(v), 96)
	best, least := s, estimate(ulps[:n])
	for _, mode := range []uint64{modeMultiply, modeAccumulate} {
		other := scale{mode, exponent}
		other.split(m, ulps, v[:n])
		if size := estimate(ulps[:n]); size < least {
			best, least = other, size
		}
	}
	return best, best.split(m, ulps, v)
}

func wholeNumbers(m []int64, v []float64) bool {
	for i, x := range v {
		if m[i] = int64(x); !(math.Abs(x) < 1<<62) || toBits(float64(m[i])) != toBits(x) {
			return false
		}
	}
	return true
}

// split fills m and ulps, and reports whether all ulps are zero. A value that
// has no integer repeats the one before and is told by its ulps alone.
func (s scale) split(m, ulps []int64, v []float64) (exact bool) {
	var (
		lastM, all int64
		last       float64
	)
	for i, x := range v {
		switch {
		case !finite(x):
			m[i] = lastM
		case s.mode == modeBits:
			m[i] = ordered(toBits(x))
		case s.mode == modeAccumulate:
			m[i] = lastM + s.toInt(x-last, 0)
		default:
			m[i] = s.toInt(x, lastM)
		}
		ulps[i] = ulpsFrom(s.next(m[i], lastM, last), x)
		all |= ulps[i]
		if finite(x) {
			lastM, last = m[i], x
		}
	}
	return all == 0
}

// join undoes split. Nil ulps are all zero.
func (s scale) join(v []float64, m, ulps []int64) {
	if ulps == nil && s.mode <= modeDivide {
		for i := range v {
			v[i] = s.toFloat(m[i])
		}
		return
	}
	var (
		lastM int64
		last  float64
	)
	for i := range v {
		x := s.next(m[i], lastM, last)
		if ulps != nil {
			x = plusUlps(x, ulps[i])
		}
		if v[i] = x; finite(x) {
			lastM, last = m[i], x
		}
	}
}

// A single float is written in one of these forms.
const (
	floatInteger = iota
	floatDecimal
	floatNaN
	floatVerbatim
	floatBits = 2
)

func (w *bitWriter) float(v float64) {
	if b := math.Float64bits(v); b == value.NormalNaN || b == value.StaleNaN {
		w.bits(floatNaN, floatBits)
		w.flag(b == value.StaleNaN)
		return
	}
	exponent, _ := places(v, v, 0)
	s := decimal(exponent)
	m := s.toInt(v, 0)
	switch {
	case toBits(s.toFloat(m)) != toBits(v):
		w.bits(floatVerbatim, floatBits)
		w.bits(math.Float64bits(v), 64)
	case exponent == 0:
		w.bits(floatInteger, floatBits)
		w.signed(m)
	default:
		w.bits(floatDecimal|exponent<<floatBits, floatBits+exponentBits)
		w.signed(m)
	}
}

func (r *bitReader) float() float64 {
	switch r.bits(floatBits) {
	case floatInteger:
		return float64(r.signed())
	case floatDecimal:
		return decimal(r.bits(exponentBits)).toFloat(r.signed())
	case floatNaN:
		if r.flag() {
			return math.Float64frombits(value.StaleNaN)
		}
		return math.Float64frombits(value.NormalNaN)
	}
	return math.Float64frombits(r.bits(64))
}
