package window

import (
	"math"
	"math/bits"

	"github.com/redband-tsdb/redband/rollup"
)

// beat places samples 0 to steps evenly from first to last. Scrapes are
// regular, so that is where they were, give or take their jitter.
type beat struct{ first, last, steps int64 }

// time returns the timestamp of sample i.
func (b beat) time(i int64) int64 {
	q, r := mulDiv(i, b.last-b.first, b.steps)
	return b.first + q + min(r, 1)
}

// upTo counts the samples at or before t.
func (b beat) upTo(t int64) int64 {
	switch {
	case t < b.first:
		return 0
	case t >= b.last:
		return b.steps + 1
	}
	q, _ := mulDiv(t-b.first, b.steps, b.last-b.first)
	return q + 1
}

// position returns how far along sample i is, from 0 to 1.
func (b beat) position(i int64) float64 {
	return float64(b.time(i)-b.first) / float64(b.last-b.first)
}

func (b beat) spacing() float64 { return float64(b.last-b.first) / float64(b.steps) }

// share returns how many of n events, spread evenly, lie between samples i and j.
func (b beat) share(n, i, j int64) int64 {
	rate := float64(n) / float64(b.steps)
	return int64(math.Round(rate*float64(j)) - math.Round(rate*float64(i)))
}

// around returns the n samples nearest to a window that ends at t.
func (b beat) around(t, n int64) (i, j int64) {
	j = min(max(b.upTo(t)-1, n-1), b.steps)
	return j - n + 1, j
}

// mulDiv returns a*b/c and the remainder, for a <= c or b <= c, without overflow.
func mulDiv(a, b, c int64) (quotient, remainder int64) {
	hi, lo := bits.Mul64(uint64(a), uint64(b))
	q, r := bits.Div64(hi, lo, uint64(c))
	return int64(q), int64(r)
}

type outline uint8

const (
	noisy    outline = iota // Scattered around the mean, with a trend at most.
	monotone                // A straight line from First to Last.
	stepped                 // First, and from some sample on Last.
	sawtooth                // Steady growth that restarts from zero.
)

// curve is a guess at the samples of a span of at least two.
type curve struct {
	beat
	span     *rollup.Span
	outline  outline
	from, to float64 // First and Last, or finite values that stand in for them.
	mean     float64
	slope    float64 // Of the trend through the mean, over the whole span.
	step     int64   // First sample after the step.
}

func newCurve(p *rollup.Span, shape Shape) curve {
	c := curve{beat: beat{p.FirstT, p.LastT, p.Count - 1}, span: p, from: p.First, to: p.Last}
	if !finite(c.from) {
		c.from = c.to
	}
	if !finite(c.to) {
		c.to = c.from
	}
	if shape == Counter {
		c.outline = monotone
		if c.restarts() {
			c.outline = sawtooth
		}
		return c
	}
	if !finite(c.from) && finite(p.Min) {
		c.from, c.to = p.Min, p.Min
	}
	if c.mean = p.Mean(); !finite(c.mean) {
		c.mean = c.from/2 + c.to/2
	}
	rise, height := c.to-c.from, p.Max-p.Min
	if rise != 0 && finite(height) {
		// The ends of a noisy span say little about its trend, and the trend
		// must not leave the span's bounds.
		room := 2 * max(0, min(p.Max-c.mean, c.mean-p.Min))
		c.slope = math.Copysign(min(math.Abs(rise)*(math.Abs(rise)/height), room), rise)
	}
	switch {
	case !finite(p.Sum):
	case p.Changes == 1 && rise != 0:
		c.outline = stepped
		c.step = min(max(int64(math.Round((p.Last-c.mean)/rise*float64(p.Count))), 1), c.steps)
	case p.Resets == 0 || p.Resets == p.Changes:
		c.outline = monotone
	case c.restarts() && p.Min >= 0 && 4*p.Resets <= p.Changes:
		if c.outline = sawtooth; math.Abs(c.sampledMean(0, c.steps)-c.mean) > height/5 {
			c.outline = noisy
		}
	}
	return c
}

func (c *curve) restarts() bool {
	return c.span.Resets > 0 && finite(c.span.Correction) && finite(c.from)
}

// line interpolates between the span's ends.
func (c *curve) line(x float64) float64 {
	if c.from == c.to {
		return c.from
	}
	if rise := c.to - c.from; finite(rise) {
		return c.from + rise*x
	}
	return c.from*(1-x) + c.to*x
}

// restartsBy returns the number of resets up to sample i, and what they took
// off the counter. The counter grows steadily, and restarts whenever it reaches
// a value that one of the resets is known to have had.
func (c *curve) restartsBy(i int64) (n int64, lost float64) {
	p := c.span
	switch i {
	case 0:
		return 0, 0
	case c.steps:
		return p.Resets, p.Correction
	}
	x := c.position(i)
	grown := c.line(x) + p.Correction*x
	peak := min(max(c.from, p.Correction/float64(p.Resets)), p.Correction)
	if grown <= peak {
		return 0, 0
	}
	if grown > p.Correction || p.Resets == 1 {
		return p.Resets, p.Correction
	}
	tooth := (p.Correction - peak) / float64(p.Resets-1)
	more := math.Floor((grown - peak) / tooth)
	return 1 + int64(more), peak + more*tooth
}

// value returns sample i. The first and the last are real.
func (c *curve) value(i int64) float64 {
	switch {
	case i == 0, c.outline == stepped && i < c.step:
		return c.span.First
	case i == c.steps, c.outline == stepped:
		return c.span.Last
	}
	x := c.position(i)
	if c.outline == sawtooth {
		_, lost := c.restartsBy(i)
		return c.line(x) + c.span.Correction*x - lost
	}
	return c.line(x)
}

// trend returns sample i without the noise, for a fit through many samples.
func (c *curve) trend(i int64) float64 {
	if c.outline == noisy {
		return c.mean + c.slope*(c.position(i)-0.5)
	}
	return c.value(i)
}

// sampledMean averages samples i to j from a few of them.
func (c *curve) sampledMean(i, j int64) float64 {
	n := min(j-i+1, 16)
	var sum float64
	for k := range n {
		sum += c.value(i + (2*k+1)*(j-i+1)/(2*n))
	}
	return sum / float64(n)
}

// quantile returns the value below which the share u of the samples lie. Each
// side of the mean is a power curve out to the extreme, chosen so that mean and
// variance are the span's. That is exact for two-valued and for uniform data.
func (c *curve) quantile(u float64) float64 {
	p := c.span
	below, above := c.mean-p.Min, p.Max-c.mean
	if !finite(below*above) || below <= 0 || above <= 0 {
		return c.mean
	}
	power := 1.0
	if variance := p.Variance(); variance > 0 && finite(variance) {
		power = max(0, (below*above/variance-1)/2)
	}
	split := above / (below + above)
	if u < split {
		return p.Min + below*(1-math.Pow(1-u/split, power))
	}
	return p.Max - above*(1-math.Pow((u-split)/(1-split), power))
}

// part estimates the span of samples i to j.
func (c *curve) part(i, j int64) rollup.Span {
	p := c.span
	if i == j && (i == 0 || i == c.steps) {
		return rollup.SpanOf(rollup.Sample{T: c.time(i), V: c.value(i)})
	}
	q := rollup.Span{Count: j - i + 1, FirstT: c.time(i), LastT: c.time(j), First: c.value(i), Last: c.value(j)}
	q.Min, q.Max = min(q.First, q.Last), max(q.First, q.Last)
	q.Resets, q.Changes = c.share(p.Resets, i, j), c.share(p.Changes, i, j)
	n := float64(q.Count)
	covered := n / float64(p.Count)
	mean := c.mean + c.slope*(float64(i+j)/float64(2*c.steps)-0.5)
	variance := max(0, p.Variance()-c.slope*c.slope*(1-covered*covered)/12)

	switch c.outline {
	case noisy:
		// The extremes could be anywhere, and to miss a spike is the worse error.
		q.Min, q.Max = p.Min, p.Max
	case monotone:
		variance = p.Variance() * covered * covered
	case stepped:
		late := float64(min(max(j+1-c.step, 0), q.Count)) / n
		mean, variance = c.line(late), late*(1-late)*(c.to-c.from)*(c.to-c.from)
		q.Resets, q.Changes = 0, 0
		if q.First != q.Last {
			q.Resets, q.Changes = p.Resets, 1
		}
	case sawtooth:
		before, lostBefore := c.restartsBy(i)
		by, lost := c.restartsBy(j)
		q.Resets, q.Correction = by-before, lost-lostBefore
		mean, variance = q.First/2+q.Last/2, (q.Last-q.First)*(q.Last-q.First)/12
		if q.Resets > 0 {
			q.Min, q.Max = p.Min, p.Max
			mean, variance = c.sampledMean(i, j), p.Variance()
		} else if next, _ := c.restartsBy(min(j+1, c.steps)); next > by {
			q.Max = p.Max
		}
	}
	if !finite(p.Sum) {
		// A NaN or an infinity is taken to lie in a part that is most of the span.
		if variance = 0; covered > 0.5 {
			mean, variance = p.Sum, math.NaN()
		}
	} else if c.outline != noisy {
		q.Min, q.Max = max(min(q.Min, mean), p.Min), min(max(q.Max, mean), p.Max)
	}
	q.Sum, q.M2 = mean*n, variance*n
	return q
}

// Clip estimates the part of p in (start, end]. It is empty if no sample is
// likely to lie there. p must have the fields of Need.Decode(true).
func Clip(p *rollup.Span, start, end int64, shape Shape) rollup.Span {
	if p.FirstT > start && p.LastT <= end {
		return *p
	}
	if p.Count < 2 {
		return rollup.Span{}
	}
	c := newCurve(p, shape)
	i, j := c.upTo(start), c.upTo(end)-1
	if i > j {
		return rollup.Span{}
	}
	return c.part(i, j)
}
