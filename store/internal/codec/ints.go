package codec

import "math/bits"

// maxListed is the longest column that is simply listed.
const maxListed = 4

// ints writes a column of integers, whose length the reader knows. All
// arithmetic on columns wraps around, so any values come back.
func (e *encoder) ints(x []int64) {
	if len(x) <= maxListed {
		e.list(x)
	} else if q, _ := e.normalize(x); q != nil {
		e.sequence(q, e.plan(q))
	}
}

func (d *decoder) ints(n int) []int64 {
	x := d.newInts(n)
	if n <= maxListed {
		d.list(x)
		return x
	}
	first, divisor := d.signed(), int64(d.number())
	if divisor != 0 {
		d.sequence(x)
	}
	denormalize(x, first, divisor)
	return x
}

// list writes a few values, or their differences if those are shorter.
func (w *bitWriter) list(x []int64) {
	saved := 0
	for i := 1; i < len(x); i++ {
		saved += bits.Len64(zigzag(x[i])) - bits.Len64(zigzag(x[i]-x[i-1]))
	}
	differences := len(x) > 1 && w.flag(saved > 0)
	var prev int64
	for _, v := range x {
		w.signed(v - prev)
		if differences {
			prev = v
		}
	}
}

func (r *bitReader) list(x []int64) {
	differences := len(x) > 1 && r.flag()
	var prev int64
	for i := range x {
		x[i] = prev + r.signed()
		if differences {
			prev = x[i]
		}
	}
}

// normalize writes x's first value and the common divisor of the distances from
// it. It returns those distances over the divisor, and the divisor; or nil if all are zero.
func (e *encoder) normalize(x []int64) (q []int64, unit int64) {
	q = e.newInts(len(x))
	for i, v := range x {
		q[i] = v - x[0]
	}
	divisor := commonDivisor(0, q)
	e.signed(x[0])
	e.number(divisor)
	if divisor == 0 {
		return nil, 0
	}
	divide(q, divisor)
	return q, int64(divisor)
}

func denormalize(q []int64, first, divisor int64) {
	if first != 0 || divisor != 1 {
		for i, v := range q {
			q[i] = first + v*divisor
		}
	}
}

// commonDivisor returns the greatest common divisor of g and all of x.
func commonDivisor(g uint64, x []int64) uint64 {
	all := g
	for _, v := range x {
		all |= uint64(v)
	}
	if all == 0 {
		return 0
	}
	// Powers of two come cheaply, and what is left is nearly always soon 1.
	twos := bits.TrailingZeros64(all)
	g >>= twos
	var prev int64
	for _, v := range x {
		if v == prev {
			continue
		}
		prev = v
		for u := magnitude(v) >> twos; u != 0; {
			if g == 0 {
				g = u
			}
			if u %= g; u != 0 {
				g, u = u, g
			}
		}
		if g&(g-1) == 0 && g != 0 {
			return 1 << twos
		}
	}
	return g << twos
}

// divide divides by a divisor of all of x, by multiplying with its inverse modulo 2^64.
func divide(x []int64, divisor uint64) {
	if divisor <= 1 {
		return
	}
	twos := bits.TrailingZeros64(divisor)
	odd := divisor >> twos
	inverse := odd
	for range 5 { // Each of Newton's steps doubles the bits that are right, from 3.
		inverse *= 2 - odd*inverse
	}
	for i, v := range x {
		x[i] = v >> (twos & 63) * int64(inverse)
	}
}
