package codec

import "encoding/binary"

// arena hands out slices that are all given back at once. Their content is arbitrary.
type arena[T any] struct {
	buf  []T
	used int
}

func (a *arena[T]) take(n int) []T {
	if a.used+n > len(a.buf) {
		// Slices that were taken keep the old buffer alive.
		a.buf, a.used = make([]T, max(n, min(2*len(a.buf), maxArena), 1024)), 0
	}
	a.used += n
	return a.buf[a.used-n : a.used : a.used]
}

func (a *arena[T]) clone(s []T) []T { return append(a.take(len(s))[:0], s...) }

func (a *arena[T]) reset() { a.used = 0 }

// rewind gives back what was taken since mark was copied from a.
func (a *arena[T]) rewind(mark arena[T]) {
	if len(a.buf) > 0 && len(mark.buf) > 0 && &a.buf[0] == &mark.buf[0] {
		a.used = mark.used
	}
}

// maxArena bounds the doubling of an arena, in items.
const maxArena = 1 << 19

// scratch is the working memory for one series.
type scratch struct {
	intArena   arena[int64]
	floatArena arena[float64]
	// hasty has the encoder take the plainest plans, without a search.
	hasty    bool
	counting []int64 // 0, 1, 2 and so on.
}

func (s *scratch) newInts(n int) []int64     { return s.intArena.take(n) }
func (s *scratch) newFloats(n int) []float64 { return s.floatArena.take(n) }

func (s *scratch) release() {
	s.intArena.reset()
	s.floatArena.reset()
}

// encoder writes columns to a string of bits.
type encoder struct {
	bitWriter
	scratch
	// claimed is what the decoder will take from its allowance.
	claimed int
	codes   [maxBins]code
	aside   bitWriter // For skippable.
}

// skippable puts its length in bits before what write writes.
func (e *encoder) skippable(write func()) {
	e.aside.reset()
	e.bitWriter, e.aside = e.aside, e.bitWriter
	write()
	e.bitWriter, e.aside = e.aside, e.bitWriter
	e.count(8*len(e.aside.buf) + int(e.aside.used))
	for b := e.aside.buf; len(b) > 0; b = b[8:] {
		e.bits(binary.LittleEndian.Uint64(b), 64)
	}
	e.bits(e.aside.pending, e.aside.used)
}

// claim writes a count of items that each fill size bytes when decoded.
func (e *encoder) claim(n, size int) {
	e.count(n)
	e.claimed += n * size
}

func (e *encoder) reset() {
	e.bitWriter.reset()
	e.release()
	e.claimed = 0
}

// decoder reads columns from a string of bits. Once it has failed, what it
// returns is arbitrary, but of the length asked for.
type decoder struct {
	bitReader
	scratch
	// allowance is how many more bytes of memory the series may claim to fill.
	allowance int
	window    window
	rANS      bool // The page is older than the prefix code.
	prefixes  prefixTable
	table     ansDecoder
	recent    recentClocks
}

// claim reads a count of items that each fill size bytes when decoded.
func (d *decoder) claim(size int) int {
	n := d.count(d.allowance / size)
	d.allowance -= n * size
	return n
}

func (d *decoder) spend(size int) {
	if d.allowance -= size; d.allowance < 0 {
		d.failed = true
	}
}
