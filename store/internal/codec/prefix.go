package codec

import (
	"math/bits"
	"slices"
)

// The prefix code sorts residuals into bins by sign and size. It writes each as its
// bin, in a Huffman code, and its place in the bin, as plain bits.

const (
	maxBins     = 256
	longestCode = 10
	// Two strings of bits take turns with this many residuals, so that a CPU can read both at once.
	turn = 4
)

// binning says which bins there are: bin 0 for zero, and then a positive and a
// negative bin for each class of magnitudes from the lowest.
type binning struct {
	precision       uint // Each power of two is cut into 2^precision classes.
	lowest, classes int
}

// classify returns the class of a magnitude, and how many of its bits that leaves open.
func classify(u uint64, precision uint) (class int, open uint) {
	open = uint(bits.Len64(u>>(precision&3)|1)) - 1
	return int(open<<(precision&3)) + int(u>>(open&63)), open
}

// least returns the least magnitude in a bin, and how many bits the bin leaves open.
func (b binning) least(bin int) (u int64, open int) {
	class := (b.lowest + (bin-1)>>1) * int(bit(bin > 0))
	open = max(class>>b.precision-1, 0) & 63
	return int64(class-open<<b.precision) << open, open
}

// binned is residuals sorted into bins.
type binned struct {
	binning
	bins []int64 // For each residual its bin.
	// A bin's weight is 0 if it is empty, and else one more than by how much its code is shorter than the longest.
	weights []int64
	steps   []int64 // The weights as they are stored: less the one before of the same sign.
	longest int
	size    int // In bits.
}

func (s *scratch) sortIntoBins(r []int64) (b binned) {
	least, most := ^uint64(0), uint64(0)
	for _, v := range r {
		least, most = min(least, magnitude(v)-1), max(most, magnitude(v))
	}
	for b.precision = 3; ; b.precision-- {
		highest, _ := classify(most, b.precision)
		b.lowest, _ = classify(least+1, b.precision)
		if b.classes = highest - b.lowest + 1; b.precision == 0 || b.classes <= min(4+len(r)/24, 32) {
			break
		}
	}
	var counts [maxBins]uint16
	bins, precision, shift := s.newInts(len(r)), b.precision, 1-2*b.lowest
	for i, v := range r {
		class, _ := classify(magnitude(v), precision)
		at := uint8(max(0, 2*class+shift-int(v>>63)))
		counts[at]++
		bins[i] = int64(at)
	}

	b.bins, b.weights, b.steps = bins, s.newInts(1+2*b.classes), s.newInts(2*b.classes)
	b.longest = codeLengths(b.weights, counts[:len(b.weights)])
	for i, length := range b.weights {
		if counts[i] > 0 {
			_, open := b.least(i)
			b.size += int(counts[i]) * (int(length) + open)
			b.weights[i] = int64(b.longest+1) - length
		}
	}
	copy(b.steps, b.weights[1:])
	for i := 2; i < len(b.steps); i++ {
		b.steps[i] -= b.weights[i-1]
	}
	_, table := golombOrder(b.steps, true)
	b.size += table + 34
	return b
}

// codeLengths sets the lengths of a Huffman code for the counts that are not zero,
// and returns the longest. Rare bins count for more, until that is short enough.
func codeLengths(lengths []int64, counts []uint16) (longest int) {
	var buf [maxBins]uint32
	leaves := buf[:0]
	for bin, count := range counts {
		if count > 0 {
			leaves = append(leaves, uint32(count)<<8|uint32(bin))
		}
	}
	slices.Sort(leaves)
	// The leaves come first, and then the inner nodes. Both are in ascending order of weight.
	var weight, above [2 * maxBins]uint16
	n, root := len(leaves), 2*len(leaves)-2
	for floor := uint16(1); floor == 1 || longest > longestCode; floor *= 2 {
		for i, leaf := range leaves {
			weight[i] = max(floor, uint16(leaf>>8))
		}
		for node, leaf, inner := n, 0, n; node <= root; node++ {
			weight[node] = 0
			for range 2 {
				child := inner
				if leaf < n && (inner == node || weight[leaf] <= weight[inner]) {
					child, leaf = leaf, leaf+1
				} else {
					inner++
				}
				weight[node], above[child] = weight[node]+weight[child], uint16(node)
			}
		}
		// From here on, above counts the nodes above each, in place of naming the next.
		above[root] = 0
		for node := root - 1; node >= 0; node-- {
			above[node] = above[above[node]] + 1
		}
		longest = int(above[0])
	}
	clear(lengths)
	for i, leaf := range leaves {
		lengths[uint8(leaf)] = int64(above[i])
	}
	return longest
}

// firstCodes returns the first code of each length. Shorter codes are lower, and
// those of one length are in the order of their bins.
func firstCodes(weights []int64, longest int) (first [longestCode + 2]uint16) {
	var counts [longestCode + 2]uint16
	for _, w := range weights {
		counts[int64(longest+1)-w]++
	}
	for length := 1; length <= longest; length++ {
		first[length+1] = (first[length] + counts[length]) << 1
	}
	return first
}

// inWritingOrder turns a code so that its highest bit is written first.
func inWritingOrder(code uint16, length int) uint16 { return bits.Reverse16(code) >> (16 - length) }

func (e *encoder) prefixed(r []int64, b *binned) {
	e.bits(uint64(b.precision), 2)
	e.count(b.lowest - 1)
	e.count(b.classes - 1)
	e.number(uint64(b.weights[0]))
	order, _ := golombOrder(b.steps, true)
	e.golomb(b.steps, order, true)

	next := firstCodes(b.weights, b.longest)
	for bin, w := range b.weights {
		if length := b.longest + 1 - int(w); w > 0 {
			base, open := b.base(bin)
			e.codes[bin] = code{base, inWritingOrder(next[length], length), uint8(length), uint8(length + open)}
			next[length]++
		}
	}
	second := 0
	for i, bin := range b.bins {
		second += int(e.codes[uint8(bin)].total) & (i/turn%2 - 1)
	}
	e.count(second)
	for _, first := range [...]int{0, turn} {
		for i := first; i < len(r); i += 1 + turn*int(bit(i%turn == turn-1)) {
			c := &e.codes[uint8(b.bins[i])]
			if place := uint64(r[i] - c.base); c.total <= 64 {
				e.bits(uint64(c.bits)|place<<(c.length&63), uint(c.total))
			} else {
				e.bits(uint64(c.bits), uint(c.length))
				e.bits(place, uint(c.total-c.length))
			}
		}
	}
}

// code is how the residuals of a bin are written: as bits, and then less base.
type code struct {
	base          int64
	bits          uint16
	length, total uint8 // Of bits, and of both.
}

// base returns the lowest residual in a bin, and how many bits the bin leaves open.
func (b binning) base(bin int) (v int64, open int) {
	if v, open = b.least(bin); bin&1 == 0 {
		v = 1 - v - 1<<open
	}
	return v, open
}
