package codec

import (
	"encoding/binary"
	"math/bits"
)

// Pages before version 3 have the bins of the prefix code in a range asymmetric
// numeral system (rANS), and weights that tell how full each bin is.

const (
	slotBits  = 10 // The bins share 2^slotBits slots, in proportion to their weights.
	stateBits = 13 // The coder's state is in [2^stateBits, 2^(stateBits+1)).
	maxWeight = 1 << 10
)

type bin struct{ first, slots uint16 }

// ansTable holds each bin's slots.
type ansTable struct{ bins [maxBins]bin }

// share deals out the slots. A weight is about the square root of a bin's count,
// which is as precise as a count is worth storing.
func (t *ansTable) share(weights []int64) (ok bool) {
	var total, used int64
	heaviest := 0
	for i, w := range weights {
		if w < 0 || w > maxWeight {
			return false
		}
		total, used = total+w*w, used+min(w, 1)
		if w > weights[heaviest] {
			heaviest = i
		}
	}
	if total == 0 {
		return false
	}
	unit, spare := (1<<slotBits-used)<<32/total, uint16(1<<slotBits)
	for i, w := range weights {
		t.bins[i].slots = uint16(min(w, 1) + w*w*unit>>32)
		spare -= t.bins[i].slots
	}
	t.bins[heaviest].slots += spare
	var first uint16
	for i := range weights {
		t.bins[i].first = first
		first += t.bins[i].slots
	}
	return true
}

// ansDecoder is the table of a block in the form that decodes fastest.
type ansDecoder struct {
	ansTable
	steps  [maxBins]ansStep
	bySlot [1<<slotBits + 8]uint8
	widest uint // The most bits that a bin leaves open.
}

// ansStep is what the decoder does for a bin.
type ansStep struct {
	// The residual is base plus its place in the bin, whose bits are first flipped if sign is -1.
	base int64
	mask uint64
	// A state lacks (lack-state)>>16 bits once the bin is taken from it.
	lack         uint32
	slots, first uint16
	open         uint8
	sign         int8
}

func (d *decoder) ans(r []int64) {
	if !d.ansTable() {
		d.failed = true
		return
	}
	t, paired := &d.table, d.flag()
	state := 1<<stateBits | uint(d.bits(stateBits))
	other := state
	if paired {
		other = 1<<stateBits | uint(d.bits(stateBits))
	}
	if t.widest+slotBits <= peekBits {
		start := d.window.load(&d.bitReader, uint(len(r))*(t.widest+slotBits))
		if paired {
			d.pos += t.decodePairs(r, &d.window, start, state, other) - start
		} else {
			d.pos += t.decode(r, &d.window, start, state) - start
		}
		return
	}
	for i := range r {
		at, next, n := t.take(state)
		if state = next | uint(d.bits(n)); paired {
			state, other = other, state
		}
		r[i] = at.value(d.bits(uint(at.open)))
	}
}

// ansTable reads the table of a block.
func (d *decoder) ansTable() (ok bool) {
	b, weights := d.bins()
	t := &d.table
	if !t.share(weights) {
		return false
	}
	t.widest = 0
	for i, at := range t.bins[:len(weights)] {
		if at.slots == 0 {
			continue
		}
		least, open := b.least(i)
		sign := int64(i&1) - 1
		most := uint32(slotBits + 1 - bits.Len16(at.slots))
		step := &t.steps[i]
		step.base, step.mask, step.lack = least^sign-2*sign, lowBits[open], most<<16+(2<<stateBits)>>most-1
		step.slots, step.first, step.open, step.sign = at.slots, at.first, uint8(open), int8(sign)
		t.widest = max(t.widest, uint(open))
		// What runs over is written again by the next bin.
		for slot := at.first; slot < at.first+at.slots; slot += 8 {
			binary.LittleEndian.PutUint64(t.bySlot[slot:], uint64(i)*0x0101010101010101)
		}
	}
	return true
}

// take returns the bin on top of a state, and the next state but for its lowest n bits.
func (t *ansDecoder) take(state uint) (at *ansStep, next, n uint) {
	slot := state & (1<<slotBits - 1)
	at = &t.steps[t.bySlot[slot]]
	state = uint(at.slots)*(state>>slotBits) + slot - uint(at.first)
	n = (uint(at.lack) - state) >> 16 & 63
	return at, state << n, n
}

func (at *ansStep) value(place uint64) int64 {
	return at.base + (int64(place&at.mask) ^ int64(at.sign))
}

func (t *ansDecoder) decode(r []int64, w *window, pos, state uint) uint {
	for i := range r {
		at, next, n := t.take(state)
		v := w.peek(pos)
		state, pos, r[i] = next|uint(v&lowBits[n]), pos+n+uint(at.open), at.value(v>>n)
	}
	return pos
}

// decodePairs is decode for two states that take turns, which lets a CPU work on
// both at once. It is spelt so that all fits in registers.
func (t *ansDecoder) decodePairs(r []int64, w *window, pos, state, other uint) uint {
	_, _ = t.widest, w[0] // This tests for nil once.
	for i := range r {
		v, slot := w.peek(pos), state&(1<<slotBits-1)
		at := &t.steps[t.bySlot[slot]]
		next := uint(at.slots)*(state>>slotBits) + slot - uint(at.first)
		n := (uint(at.lack) - next) >> 16
		rest := v >> (n & 63)
		state, other = other, uint(v)+(next-uint(rest))<<(n&63)
		pos += n + uint(at.open)
		r[i] = at.value(rest)
	}
	return pos
}
