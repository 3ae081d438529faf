package codec

// Series of one target often move together: a total and its parts, a count and
// its bytes. So a column of samples may be stored less multiples of earlier ones.
const (
	minRelated = 64 // The shortest column that may have terms.
	maxTerms   = 5
	// maxRelatives bounds the other columns that decoding one column reads.
	maxRelatives = 15
)

// term is the multiple factor/2^shift of the sequence in an earlier body.
type term struct {
	body   int
	factor int64
	shift  uint64
}

// apply adds sign times the term to x, given the body's sequence.
func (t term) apply(x, other []int64, sign int64) {
	other = other[:len(x)]
	if t.shift == 0 {
		for i, v := range other {
			x[i] += v * (sign * t.factor)
		}
		return
	}
	half := int64(1) << t.shift >> 1
	for i, v := range other {
		x[i] += sign * ((v*t.factor + half) >> (t.shift & 63))
	}
}

// related reads a column with terms. Steps that have none are left as residuals.
func (d *decoder) related(c *floatColumn, n int, p *Page, budget *int) {
	c.m = d.newInts(n)
	if c.line = d.line(); c.divisor == 0 {
		return
	}
	var buf [maxTerms]term
	terms := buf[:d.count(maxTerms)]
	for i := range terms {
		terms[i] = term{d.count(len(p.bodies) - 1), d.signed(), uint64(d.count(62))}
	}
	if len(terms) == 0 && d.peek()%(1<<formBits) == formSteps {
		c.m[0], c.undone = 0, d.planned(c.m[1:], d.bits(formBits))
		return
	}
	d.sequence(c.m, identity)
	for _, t := range terms {
		if *budget--; *budget < 0 || d.failed {
			d.failed = true
			break
		}
		own := d.bitReader
		d.bitReader = newBitReader(p.bodies[t.body].of(p.data))
		varies, other := d.flag(), floatColumn{scale: d.scale()}
		d.related(&other, n, p, budget)
		own.failed = d.failed || !varies || other.divisor == 0
		d.bitReader = own
		t.apply(c.m, other.sequence(), 1)
	}
}
