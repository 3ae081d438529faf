// Package xorchunk writes the chunks of floats that Prometheus reads, as its
// tsdb/docs/format/chunks.md describes them. Prometheus's own appender takes one
// sample at a time. This sees them all, and is several times as fast.
package xorchunk

import (
	"encoding/binary"
	"math"
	"math/bits"
	"slices"

	"github.com/redband-tsdb/redband/rollup"
)

// mostBytes is what a sample can take: 68 bits of time and 77 of value.
const mostBytes = 19

// Append appends a chunk of 1 to 65,535 samples to dst.
func Append(dst []byte, samples []rollup.Sample) []byte {
	last := math.Float64bits(samples[0].V)
	dst = binary.BigEndian.AppendUint16(dst, uint16(len(samples)))
	dst = binary.BigEndian.AppendUint64(binary.AppendVarint(dst, samples[0].T), last)
	if len(samples) == 1 {
		return dst
	}
	dst = binary.AppendUvarint(dst, uint64(samples[1].T-samples[0].T))

	// One window of bits serves the whole chunk, which also makes it quick to read.
	var changed uint64
	for _, s := range samples[1:] {
		changed |= math.Float64bits(s.V) ^ last
	}
	leading, trailing := uint(min(bits.LeadingZeros64(changed), 31)), uint(bits.TrailingZeros64(changed))
	width, told := 64-leading-trailing, false

	out := slices.Grow(dst, mostBytes*len(samples)+8)
	out = out[:cap(out)]
	w := writer{at: len(dst)}
	for i := 1; i < len(samples); i++ {
		if told && width+2 <= mostBits || changed == 0 && i > 1 {
			if w, i = w.usual(out, samples, i, width, trailing); i == len(samples) {
				break
			}
		}
		if i > 1 { // The first gap is written above.
			w = w.lateness(out, samples[i].T-2*samples[i-1].T+samples[i-2].T)
		}
		switch diff := (math.Float64bits(samples[i].V) ^ math.Float64bits(samples[i-1].V)) >> (trailing & 63); {
		case diff == 0:
			w = w.put(out, 0, 1)
		case !told:
			w, told = w.put(out, 0b11<<11|uint64(leading<<6|width&63), 13).long(out, diff, width), true
		default:
			w = w.put(out, 0b10, 2).long(out, diff, width)
		}
	}
	return out[:w.at+int(w.n+7)/8]
}

// usual writes the samples from i on that are less than 8 s off the pace, and returns
// the index of the next. It has no branch that depends on which are late or change.
func (w writer) usual(out []byte, samples []rollup.Sample, i int, width, trailing uint) (writer, int) {
	t, gap, last := samples[i-1].T, samples[i-1].T-samples[i-2].T, math.Float64bits(samples[i-1].V)
	for ; i < len(samples); i++ {
		next, v := samples[i].T-t, math.Float64bits(samples[i].V)
		d, diff := uint64(next-gap), (v^last)>>(trailing&63)
		if d+1<<13-1 >= 1<<14 {
			break
		}
		late, changed := uint64(int64(d|-d)>>63), uint64(-int64(diff)>>63)
		w = w.put(out, (0b10<<14|d&(1<<14-1))&late, 1+15&uint(late))
		w = w.put(out, (0b10<<(width&63)|diff)&changed, 1+(1+width)&uint(changed))
		t, gap, last = t+next, next, v
	}
	return w, i
}

// writer is a place in a string of bits, highest bit first.
type writer struct {
	at   int    // The byte that is not full.
	n    uint   // Its bits so far,
	tail uint64 // which are the lowest of these.
}

const mostBits = 56

// put writes v in 1 to mostBits bits.
func (w writer) put(out []byte, v uint64, n uint) writer {
	tail, total := w.tail<<(n&63)|v, w.n+n
	binary.BigEndian.PutUint64(out[w.at:], tail<<(-total&63))
	return writer{w.at + int(total/8), total % 8, tail}
}

// long is put for up to 64 bits.
func (w writer) long(out []byte, v uint64, n uint) writer {
	if n > 32 {
		w, v, n = w.put(out, v>>32, n-32), v&math.MaxUint32, 32
	}
	return w.put(out, v, n)
}

// lateness writes by how much a gap differs from the one before.
func (w writer) lateness(out []byte, d int64) writer {
	if d == 0 {
		return w.put(out, 0, 1)
	}
	for i, n := range [...]uint{14, 17, 20} {
		if -1<<(n-1) < d && d <= 1<<(n-1) {
			return w.put(out, (4<<i-2)<<n|uint64(d)&(1<<n-1), uint(i)+2+n)
		}
	}
	return w.put(out, 0b1111, 4).long(out, uint64(d), 64)
}
