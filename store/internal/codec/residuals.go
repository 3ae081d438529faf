package codec

import (
	"math"
	"math/bits"
)

// Residuals are what is left of a column after prediction: integers that are
// mostly near zero. Each block of them is written in one of these codes.
const (
	codeConstant = iota
	codeGolomb   // Needs no table, so it suits short lists.
	codeBins
	codeSparse // The runs of zeros and the other values, as two lists of residuals.
	codeBits   = 2
)

// maxBlock is the most residuals that share a code, unless it is constant or
// sparse. Blocks let the code follow data whose nature changes.
const maxBlock, maxRANSBlock = 2048, 1024

// residuals writes a list that is not empty.
func (e *encoder) residuals(r []int64) {
	var others uint32
	var differ int64
	for _, v := range r {
		others, differ = others+bit(v != 0), differ|(v^r[0])
	}
	if differ == 0 || int(others)*4 > len(r) || len(r) < 16 {
		e.dense(r)
		return
	}
	runs, values := e.newInts(int(others))[:0], e.newInts(int(others))[:0]
	from := 0
	for i, v := range r {
		if v != 0 {
			runs, values, from = append(runs, int64(i-from)), append(values, v), i+1
		}
	}
	e.bits(codeSparse, codeBits)
	e.count(len(runs) - 1)
	e.dense(runs)
	e.dense(values)
}

func (d *decoder) residuals(r []int64) {
	if d.peek()&(1<<codeBits-1) != codeSparse {
		d.dense(r)
		return
	}
	d.pos += codeBits
	n := d.count(len(r)-1) + 1
	runs, values := d.newInts(n), d.newInts(n)
	d.dense(runs)
	d.dense(values)
	clear(r)
	for i, run := range runs {
		if uint64(run) >= uint64(len(r)) {
			d.failed = true
			return
		}
		r[run] = values[i]
		r = r[run+1:]
	}
}

// nextBlock returns the length of the first of the equal blocks that hold n residuals.
func nextBlock(n, most int) int {
	if n <= most {
		return n
	}
	return n / ((n + most - 1) / most)
}

func (e *encoder) dense(r []int64) {
	for len(r) > 0 {
		var differ, all int64
		for _, v := range r {
			if differ |= v ^ r[0]; differ != 0 {
				break
			}
		}
		if differ == 0 {
			e.bits(codeConstant, codeBits)
			e.signed(r[0])
			return
		}
		block := r[:nextBlock(len(r), maxBlock)]
		r = r[len(block):]
		for _, v := range block {
			all |= v
		}
		order, size := golombOrder(block, all < 0)
		if len(block) >= 24 && all != 0 {
			// In a long block the prefix code is so much faster to read that it may be a little larger.
			if b := e.sortIntoBins(block); b.size < size+max(0, len(block)-64)/8 {
				e.bits(codeBins, codeBits)
				e.prefixed(block, &b)
				continue
			}
		}
		e.bits(codeGolomb, codeBits)
		e.golomb(block, order, all < 0)
	}
}

func (d *decoder) dense(r []int64) {
	most, binned := maxBlock, (*decoder).prefixed
	if d.rANS {
		most, binned = maxRANSBlock, (*decoder).ans
	}
	for len(r) > 0 && !d.failed {
		block := r[:nextBlock(len(r), most)]
		switch d.bits(codeBits) {
		case codeConstant:
			fill(r, d.signed())
			return
		case codeGolomb:
			d.golomb(block)
		case codeBins:
			binned(d, block)
		default:
			d.failed = true
		}
		r = r[len(block):]
	}
}

// fold maps v to a natural number: by zigzag if signed is set, and else v must not be negative.
func fold(v int64, signed bool) uint64 { return uint64(v)<<bit(signed) ^ uint64(v>>63) }

// estimate returns roughly how many bits the residuals take.
func estimate(r []int64) (size int) {
	if len(r) <= 8 { // Too few for their counts to tell anything.
		for _, v := range r {
			size += bits.Len64(zigzag(v))
		}
		return size + min(size, 2*len(r))
	}
	var (
		counts [128]int32
		all    uint64
	)
	for _, v := range r {
		// A float's exponent is near enough to the bit length, and on many CPUs quicker.
		counts[max(int(math.Float32bits(float32(v))>>23&255)-126, 0)&127]++
		all |= magnitude(v)
	}
	if all == 0 {
		return 0
	}
	whole := log2(len(r))
	for k, c := range counts[:bits.Len64(all)+2] {
		if c > 0 {
			size += int(c)*(whole-log2(int(c))+k<<8) + 2<<8
		}
	}
	return size >> 8
}

// log2 returns 256 times the logarithm of n, to within 3. Floating point would
// let the CPU sway the encoder's choices.
func log2(n int) int {
	k := bits.Len64(uint64(n)) - 1
	f := int(uint64(n) << ((63 - k) & 63) >> 55 & 255)
	return k<<8 + f + f*(256-f)*89>>16
}

// golombOrder returns the best order of the Golomb code for r, and the bits that it takes.
func golombOrder(r []int64, signed bool) (order uint, size int) {
	var counts [65]int32
	for _, v := range r {
		k := uint(bits.Len64(fold(v, signed)))
		counts[k]++
		order = max(order, k)
	}
	size = len(r) * int(order+1)
	// Lowering the order saves a bit on each value that still fits, leaves alone
	// those that just cease to, and adds a bit to the longer ones.
	for longer := 0; order > 0; order-- {
		edge := int(counts[order])
		change := longer - (len(r) - longer - edge)
		if change > 0 {
			break
		}
		size, longer = size+change, longer+edge
	}
	return min(order, 63), size + 6
}

// golomb writes, for each value, in unary by how many bits it is longer than
// order, and then its bits but for a leading one that this implies.
func (w *bitWriter) golomb(r []int64, order uint, signed bool) {
	w.flag(signed)
	w.number(uint64(order))
	for _, v := range r {
		u := fold(v, signed)
		extra := uint(bits.Len64(u >> (order & 63)))
		n := order + extra - uint(bit(extra > 0))
		u &= 1<<(n&63) - 1
		if extra+1+n <= 64 {
			w.bits((u<<1|1)<<(extra&63), extra+1+n)
			continue
		}
		w.bits(0, extra)
		w.bits(u<<1|1, n+1)
	}
}

func (d *decoder) golomb(dst []int64) {
	signed, order := d.bits(1), uint(d.count(63))
	if len(dst) >= minWindowed {
		start := d.window.load(&d.bitReader, uint(len(dst))*peekBits)
		pos, n := d.window.golomb(dst, start, order)
		if d.pos += pos - start; signed == 1 {
			for i, u := range dst[:n] {
				dst[i] = unzigzag(uint64(u))
			}
		}
		dst = dst[n:]
	}
	pos := d.pos
	for i := range dst {
		u, n := shortGolomb(d.peekAt(pos), order)
		if n <= peekBits {
			pos += n
		} else {
			d.pos = pos
			u = d.longGolomb(order)
			pos = d.pos
		}
		dst[i] = int64(u>>(signed&1)) ^ -int64(u&signed)
	}
	d.pos = pos
}

// minWindowed is the shortest list that is worth a window.
const minWindowed = 32

// shortGolomb returns the value that v begins with, and its length in bits. It
// is right only if v holds that many.
func shortGolomb(v uint64, order uint) (u uint64, length uint) {
	extra, long := uint(bits.TrailingZeros64(v|1<<63)), ^v&1
	n := order + extra - uint(long)
	mask := lowBits[uint8(n)]
	return v>>1>>(extra&63)&mask + (mask+1)&-long, extra + 1 + n
}

// golomb reads values up to the first that is too long for a peek, and returns how many.
func (w *window) golomb(dst []int64, pos, order uint) (end uint, n int) {
	for n < len(dst) {
		v := w.peek(pos)
		u, length := shortGolomb(v, order)
		if length > peekBits {
			break
		}
		dst[n], n, pos = int64(u), n+1, pos+length
		// The next is mostly in the same peek, which halves the wait for memory.
		if u, more := shortGolomb(v>>(length&63), order); length+more <= peekBits && n < len(dst) {
			dst[n], n, pos = int64(u), n+1, pos+more
		}
	}
	return pos, n
}

func (r *bitReader) longGolomb(order uint) uint64 {
	k := order
	for !r.failed && !r.flag() {
		k++
		r.failed = k > 64
	}
	if k == order || r.failed {
		return r.bits(order)
	}
	return 1<<(k-1) | r.bits(k-1)
}
