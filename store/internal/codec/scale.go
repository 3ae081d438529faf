package codec

import (
	"math"

	"github.com/prometheus/prometheus/model/value"
)

// A scale maps floats to integers and back. The way back may miss by some units
// in the last place (ulps), which are stored beside the integers.
type scale struct {
	mode     uint64
	exponent uint64
}

// The modes follow the ways in which exporters arrive at their values.
const (
	modeInteger    = iota
	modeDivide     // m / 10^e, which is also what parsing a decimal gives.
	modeMultiply   // m * 10^-e.
	modeAccumulate // The value before, plus the step in m over 10^e.
	modeBits       // The float's own bits, in the order of their values.
	modeWidth      = 3

	exponentBits = 5
	maxExponent  = 22 // The last power of ten that a float holds exactly.
)

var powers = [1 << exponentBits]float64{
	1, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11,
	1e12, 1e13, 1e14, 1e15, 1e16, 1e17, 1e18, 1e19, 1e20, 1e21, 1e22,
}

func decimal(exponent uint64) scale {
	if exponent == 0 {
		return scale{mode: modeInteger}
	}
	return scale{modeDivide, exponent}
}

func (s scale) hasExponent() bool { return s.mode != modeInteger && s.mode != modeBits }

func (w *bitWriter) scale(s scale) {
	w.bits(s.mode, modeWidth)
	if s.hasExponent() {
		w.bits(s.exponent, exponentBits)
	}
}

func (r *bitReader) scale() scale {
	s := scale{mode: r.bits(modeWidth)}
	if s.hasExponent() {
		s.exponent = r.bits(exponentBits)
	}
	if s.mode > modeBits || s.exponent > maxExponent {
		r.failed = true
		return scale{}
	}
	return s
}

// toInt returns the integer nearest to v, or else otherwise. It is not for modeBits.
func (s scale) toInt(v float64, otherwise int64) int64 {
	// Converting a float that is out of range gives different results on different CPUs.
	if v *= powers[s.exponent]; math.Abs(v) < 1<<62 {
		return int64(math.RoundToEven(v))
	}
	return otherwise
}

// toFloat is the way back for modeInteger and modeDivide.
func (s scale) toFloat(m int64) float64 { return float64(m) / powers[s.exponent%(1<<exponentBits)] }

// next is the way back in any mode, given the last finite value and its integer.
func (s scale) next(m, lastM int64, last float64) float64 {
	switch {
	case m == lastM:
		return last
	case s.mode == modeMultiply:
		return float64(m) * (1 / powers[s.exponent])
	case s.mode == modeAccumulate:
		return last + s.toFloat(m-lastM)
	case s.mode == modeBits:
		return fromBits(ordered(m))
	}
	return s.toFloat(m)
}

// ordered turns a float's bits into an integer that sorts as the float does, and back.
func ordered(b int64) int64 { return b ^ int64(uint64(b>>63)>>1) }

func toBits(v float64) int64   { return int64(math.Float64bits(v)) }
func fromBits(b int64) float64 { return math.Float64frombits(uint64(b)) }
func finite(v float64) bool    { return math.Abs(v) <= math.MaxFloat64 }

// The two common NaNs trade places with these small distances in ulps.
const (
	ulpsStale = 6
	ulpsNaN   = -6
)

func ulpsFrom(guess, v float64) int64 {
	g := toBits(guess)
	return swap(swap(toBits(v), int64(value.StaleNaN), g+ulpsStale), int64(value.NormalNaN), g+ulpsNaN) - g
}

func plusUlps(guess float64, ulps int64) float64 {
	g := toBits(guess)
	return fromBits(swap(swap(g+ulps, int64(value.NormalNaN), g+ulpsNaN), int64(value.StaleNaN), g+ulpsStale))
}

func swap(v, a, b int64) int64 {
	switch v {
	case a:
		return b
	case b:
		return a
	}
	return v
}

// findExponent returns the fewest decimal places that hold nearly all of the
// values, or with steps set their differences, but for rounding errors.
func findExponent(values []float64, steps bool) (exponent uint64, ok bool) {
	seen, unfit := 0, 0
	last := 0.0
	for _, v := range values {
		if v == last || !finite(v) {
			continue
		}
		x := v
		if steps {
			x -= last
		}
		last = v
		seen++
		if e, ok := places(x, v, exponent); ok {
			exponent = e
		} else if unfit++; unfit > 3 && unfit*2 > seen {
			return 0, false
		}
	}
	return exponent, unfit*4 <= seen
}

// places returns the fewest decimal places, from e up, that hold x but for an
// error of some ulps of v.
func places(x, v float64, e uint64) (uint64, bool) {
	for ; e <= maxExponent; e++ {
		scaled := float64(x * powers[e])
		miss := math.Abs(scaled - math.RoundToEven(scaled))
		ulp := math.Abs(v) * powers[e] * 0x1p-52
		if ulp > 1.0/8 {
			return 0, e == 0 && math.Abs(v) < 1<<53 && miss == 0
		}
		if miss <= ulp || miss <= 1024*ulp && miss < 1.0/64 {
			return e, true
		}
	}
	return 0, false
}
