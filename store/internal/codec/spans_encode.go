package codec

import (
	"math"
	"math/bits"

	"github.com/redband-tsdb/redband/rollup"
)

// spans writes all but the times and counts of spans. Each field is guessed from
// those before it, and those that queries want most come first, so that a reader
// can stop early.
func (e *encoder) spans(spans []rollup.Span) {
	if len(spans) == 0 {
		return
	}
	count, shapes := e.newInts(len(spans)), e.newInts(len(spans))
	for i := range spans {
		count[i], shapes[i] = spans[i].Count, shapeOf(&spans[i])
	}
	e.ints(shapes)
	t := e.newSpanTable(count, shapes)
	e.oddSpans(spans, t.odd)
	if hasGaps(spans) {
		e.floats(gather(e.newFloats, t.odd, func(i int64) float64 { return prevOf(&spans[i]) }), nil)
	}
	if len(t.regular) > 0 {
		e.regularSpans(&t, spans)
	}
}

// prevOf returns Prev, or where that means nothing a value that costs little.
func prevOf(p *rollup.Span) float64 {
	if p.LastGap == 0 {
		return p.Last
	}
	return p.Prev
}

func (e *encoder) oddSpans(spans []rollup.Span, rows []int64) {
	if len(rows) == 0 {
		return
	}
	for field := range len(floatFields(&spans[0])) {
		e.floats(gather(e.newFloats, rows, func(i int64) float64 { return *floatFields(&spans[i])[field] }), nil)
	}
	e.ints(gather(e.newInts, rows, func(i int64) int64 { return spans[i].Resets }))
	e.ints(gather(e.newInts, rows, func(i int64) int64 { return spans[i].Changes }))
}

func gather[T any](alloc func(int) []T, rows []int64, at func(row int64) T) []T {
	column := alloc(len(rows))
	for j, i := range rows {
		column[j] = at(i)
	}
	return column
}

func (e *encoder) regularSpans(t *spanTable, spans []rollup.Span) {
	prev, correction := e.fill(t, spans)
	e.scale(t.scale)
	e.signed(t.base)
	e.number(uint64(t.divisor))
	pick := func(column, rows []int64) []int64 {
		return gather(e.newInts, rows, func(i int64) int64 { return column[i] })
	}
	// ulps writes by how much a field misses the value of its integer.
	ulps := func(rows []int64, field func(p *rollup.Span, i int64) (v float64, m, n int64)) {
		e.optional(gather(e.newInts, rows, func(i int64) int64 {
			v, m, n := field(&spans[i], i)
			return toBits(v) - toBits(t.value(m, n))
		}))
	}

	gaps := e.newInts(len(t.regular) - 1)
	for j := range gaps {
		gaps[j] = t.first[t.regular[j+1]] - t.last[t.regular[j]]
	}
	e.ints(gaps)
	e.ints(gather(e.newInts, t.moving, func(i int64) int64 { return t.last[i] - t.first[i] }))
	ulps(t.regular, func(p *rollup.Span, i int64) (float64, int64, int64) { return p.First, t.first[i], 1 })
	ulps(t.moving, func(p *rollup.Span, i int64) (float64, int64, int64) { return p.Last, t.last[i], 1 })

	if len(t.moving) > 0 && hasGaps(spans) {
		e.skippable(func() {
			e.hinted(t, pick(prev, t.moving), t.moving, prevHints)
			ulps(t.moving, func(p *rollup.Span, i int64) (float64, int64, int64) { return prevOf(p), prev[i], 1 })
		})
	}

	e.hinted(t, pick(t.low, t.general), t.general, lowHints)
	e.hinted(t, pick(t.high, t.general), t.general, highHints)
	ulps(t.general, func(p *rollup.Span, i int64) (float64, int64, int64) { return p.Min, t.low[i], 1 })
	ulps(t.general, func(p *rollup.Span, i int64) (float64, int64, int64) { return p.Max, t.high[i], 1 })

	e.hinted(t, pick(t.sum, t.moving), t.moving, sumHints)
	ulps(t.moving, func(p *rollup.Span, i int64) (float64, int64, int64) { return p.Sum, t.sum[i], p.Count })
	e.floats(gather(e.newFloats, t.moving, func(i int64) float64 { return spans[i].SumLow }), nil)

	e.ints(pick(t.resets, t.general))
	e.hinted(t, pick(correction, t.general), t.general, correctionHints)
	ulps(t.general, func(p *rollup.Span, i int64) (float64, int64, int64) { return p.Correction, correction[i], p.Resets })

	e.hinted(t, gather(e.newInts, t.moving, func(i int64) int64 { return spans[i].Changes }), t.moving, changesHints)
	e.spreads(t, spans)
}

// fill sets the table's scale and columns, and returns the columns that no hint uses.
func (e *encoder) fill(t *spanTable, spans []rollup.Span) (prev, correction []int64) {
	t.scale = e.spanScale(t, spans)
	t.base = t.toInt(spans[t.regular[0]].First, 0)
	prev, correction = e.newInts(len(spans)), e.newInts(len(spans))
	columns := [...][]int64{t.first, t.last, t.low, t.high, t.sum, prev, correction}
	for _, column := range columns {
		clear(column)
	}
	of := func(v float64, n int64) int64 { return t.toInt(v, n*t.base) - n*t.base }
	for _, i := range t.regular {
		p := &spans[i]
		t.first[i], t.last[i], t.low[i], t.high[i] = of(p.First, 1), of(p.Last, 1), of(p.Min, 1), of(p.Max, 1)
		t.resets[i], correction[i] = p.Resets, of(p.Correction, p.Resets)
	}
	for _, i := range t.moving {
		t.sum[i], prev[i] = of(spans[i].Sum, spans[i].Count), of(prevOf(&spans[i]), 1)
	}
	var divisor uint64
	for _, column := range columns {
		divisor = commonDivisor(divisor, column)
	}
	for _, column := range columns {
		divide(column, divisor)
	}
	t.divisor = int64(divisor)
	return prev, correction
}

// spanScale returns a decimal scale even for values that are not decimals, since
// the hints need sums of integers to be the integers of sums.
func (e *encoder) spanScale(t *spanTable, spans []rollup.Span) scale {
	values := e.newFloats(4 * len(t.regular))[:0]
	var largest, largestSum float64
	for _, i := range t.regular {
		p := &spans[i]
		values = append(values, p.First, p.Min, p.Max, p.Last)
		largest, largestSum = max(largest, -p.Min, p.Max), max(largestSum, math.Abs(p.Sum))
	}
	exponent, ok := findExponent(values, false)
	if !ok {
		for exponent = 0; exponent < maxExponent && largest*powers[exponent+1] < 1<<52 && largestSum*powers[exponent+1] < 1<<61; {
			exponent++
		}
		return decimal(exponent)
	}
	// The values inside a span may have more places than its ends and extremes.
	if e, ok := findExponent(gather(e.newFloats, t.moving, func(i int64) float64 { return spans[i].Sum }), false); ok {
		exponent = max(exponent, e)
	}
	return decimal(exponent)
}

// optional writes a column that is most often all zero.
func (e *encoder) optional(x []int64) {
	var all int64
	for _, v := range x {
		all |= v
	}
	if len(x) > 0 && e.flag(all != 0) {
		e.ints(x)
	}
}

// hinted writes x, which has a value for each of the rows, less the best of the hints.
func (e *encoder) hinted(t *spanTable, x, rows []int64, hints []hint) {
	if len(rows) == 0 {
		return
	}
	var best []int64
	choice, least := 0, math.MaxInt
	for i, h := range hints {
		r := e.intArena.clone(x)
		t.apply(h, r, rows, -1)
		size := bits.Len64(zigzag(r[0]))
		if len(r) > 1 {
			steps := e.probe(e.steps(r), 8)
			size = size*len(steps)/(len(r)-1) + estimate(steps)
		}
		if size < least {
			best, choice, least = r, i, size
		}
	}
	e.bits(uint64(choice), hintBits(hints))
	e.ints(best)
}

// spreads writes M2.
func (e *encoder) spreads(t *spanTable, spans []rollup.Span) {
	if len(t.moving) == 0 {
		return
	}
	var all uint64
	for _, i := range t.moving {
		all |= math.Float64bits(spans[i].M2)
	}
	dropped := uint(min(bits.TrailingZeros64(all), usualDropped))
	if e.flag(dropped != usualDropped) {
		e.bits(uint64(dropped), 6)
	}
	unit := t.squaredUnit()
	narrow, wide := t.narrow(&e.scratch)
	whole := gather(e.newInts, narrow, func(i int64) int64 { return scale{}.toInt(spans[i].M2/unit-t.spreadFraction(i), 0) })
	e.hinted(t, whole, narrow, spreadHints)
	for j, i := range narrow {
		whole[j] = toBits(spans[i].M2)>>dropped - leading((float64(whole[j])+t.spreadFraction(i))*unit, dropped)
	}
	e.optional(whole)
	e.ints(gather(e.newInts, wide, func(i int64) int64 { return toBits(spans[i].M2)>>dropped - leading(t.ramp(i)*unit, dropped) }))
}

// usualDropped is how many low bits of M2 are zero in a band.
const usualDropped = 20
