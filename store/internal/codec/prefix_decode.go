package codec

import "math/bits"

// prefixTable is the code of a block in the form that decodes fastest. Its
// arrays are apart so that an index needs no arithmetic.
type prefixTable struct {
	// By the next bits of the input:
	bin, total [1 << longestCode]uint8
	// By bin:
	base   [maxBins]int64
	mask   [maxBins]uint64
	length [maxBins]uint8

	widest, usual uint // The most bits that a residual takes, and about the mean.
}

// bins reads the bins of a block, and their weights.
func (d *decoder) bins() (b binning, weights []int64) {
	b = binning{precision: uint(d.bits(2)), lowest: d.count(64<<3) + 1, classes: d.count(maxBins/2-2) + 1}
	weights = d.newInts(1 + 2*b.classes)
	weights[0] = int64(d.number())
	d.golomb(weights[1:])
	for i := 3; i < len(weights); i++ {
		weights[i] += weights[i-2]
	}
	return b, weights
}

// fill reports false unless the weights are those of a code that leaves no bits unused.
func (t *prefixTable) fill(b binning, weights []int64) (ok bool) {
	var (
		sum uint
		// The bins of each weight are a list, in ascending order. Numbers in it are one too high.
		first [longestCode + 2]uint8
		next  [maxBins]uint8
	)
	for bin := len(weights) - 1; bin >= 0; bin-- {
		w := weights[bin]
		if uint64(w) >= uint64(len(first)) {
			return false
		}
		sum += 1 << (w & 63) >> 1
		next[bin], first[w] = first[w], uint8(bin+1)
	}
	longest := bits.Len(sum) - 1
	if longest < 0 || longest > longestCode || sum != 1<<longest {
		return false
	}
	var (
		code          uint16
		widest, usual int
	)
	// The table doubles for each further bit. The codes of that length fill what is still open.
	for length := 0; length <= longest; length, code = length+1, code<<1 {
		half := 1 << length >> 1
		copy(t.bin[half:], t.bin[:half])
		copy(t.total[half:], t.total[:half])
		for n := first[longest+1-length]; n > 0; n, code = next[n-1], code+1 {
			bin, at := n-1, inWritingOrder(code, length)%(1<<longestCode)
			base, open := b.base(int(bin))
			t.bin[at], t.total[at] = bin, uint8(length+open)
			t.base[bin], t.mask[bin], t.length[bin] = base, lowBits[open], uint8(length)
			widest, usual = max(widest, length+open), usual+(length+open)<<(longest-length)
		}
	}
	for n := sum; n < 1<<longestCode; n *= 2 {
		copy(t.bin[n:], t.bin[:n])
		copy(t.total[n:], t.total[:n])
	}
	t.widest, t.usual = uint(widest), uint(usual>>longest)
	return true
}

func (d *decoder) prefixed(r []int64) {
	t := &d.prefixes
	if !t.fill(d.bins()) {
		d.failed = true
		return
	}
	second := uint(d.count((len(r)/2 + turn) * int(t.widest)))
	if t.widest > peekBits {
		other := d.pos + second
		for i := range r {
			at := d.peek() % (1 << longestCode)
			bin := t.bin[at]
			d.pos += uint(t.length[bin])
			if r[i] = t.base[bin] + int64(d.bits(uint(t.total[at]-t.length[bin]))); i%turn == turn-1 {
				d.pos, other = other, d.pos
			}
		}
		d.pos = max(d.pos, other)
		return
	}
	start := d.window.load(&d.bitReader, uint(len(r)+2*turn)*t.widest)
	pos, other := start, start+second
	for turn*t.usual < peekBits-8 && len(r) >= turn {
		var n int
		if n, pos, other = t.decodeTurns(r, &d.window, pos, other); len(r)-n >= turn {
			pos, other = t.decode(r[n:n+turn], &d.window, pos, other)
			n += turn
		}
		r = r[n:]
	}
	pos, other = t.decode(r, &d.window, pos, other)
	d.pos += max(pos, other) - start
}

// take returns the residual that v begins with, and its length in bits.
func (t *prefixTable) take(v uint64) (int64, uint) {
	at := v % (1 << longestCode)
	bin := t.bin[at]
	return int64(v>>(t.length[bin]&63)&t.mask[bin]) + t.base[bin], uint(t.total[at])
}

// decode reads r from the strings at two positions, and returns the next two.
func (t *prefixTable) decode(r []int64, w *window, pos, other uint) (_, _ uint) {
	for i := range r {
		v, n := t.take(w.peek(pos))
		if r[i], pos = v, pos+n; i%turn == turn-1 {
			pos, other = other, pos
		}
	}
	return pos, other
}

// decodeTurns is decode with one peek for each turn. It stops at a turn that needs
// more, and returns how many it has read. Most of a wide query's time is here.
func (t *prefixTable) decodeTurns(r []int64, w *window, pos, other uint) (i int, _, _ uint) {
	for _ = w[0]; i < len(r)-3; i += turn {
		var n, used uint
		v := w.peek(pos)
		r[i], used = t.take(v)
		v >>= used & 63
		r[i+1], n = t.take(v)
		v, used = v>>(n&63), used+n
		r[i+2], n = t.take(v)
		v, used = v>>(n&63), used+n
		r[i+3], n = t.take(v)
		if used += n; used > peekBits {
			break
		}
		pos, other = other, pos+used
	}
	return i, pos, other
}
