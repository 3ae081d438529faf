package codec

import (
	"fmt"
	"math/bits"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/rollup"
)

// The decoder's inner loops are tuned. Here each has a plain form that follows
// docs/internals/codec.md a bit at a time, and with which it must agree.

func (g *generator) residuals() []int64 {
	r, shift := make([]int64, 1+g.IntN(oneOf(g, 40, maxBlock))), g.UintN(64)
	for i := range r {
		r[i] = int64(g.Uint64()) >> oneOf(g, shift, shift, shift, 62, max(shift, g.UintN(64)))
	}
	r[0] |= 1
	return r
}

// agree gives two readers what write wrote, from an odd bit on and perhaps cut short.
// If back is set, they must get from the whole what was written.
func agree(t *testing.T, back bool, write func(*encoder, []int64), plain, tuned func(*decoder, []int64)) {
	var (
		e    encoder
		a, b decoder
	)
	for seed := range uint64(600) {
		g := newGenerator(seed)
		r, skip := g.residuals(), g.UintN(20)
		e.reset()
		e.bits(0, skip)
		write(&e, r)
		data, whole := e.finish(), g.IntN(4) > 0
		if !whole {
			data = data[:len(data)-g.IntN(1+len(data)/4)]
		}
		want, got := make([]int64, len(r)), make([]int64, len(r))
		a.bitReader, b.bitReader = newBitReader(data), newBitReader(data)
		a.pos, b.pos = skip, skip
		plain(&a, want)
		tuned(&b, got)
		require.Equal(t, a.failed, b.failed, "seed %d", seed)
		require.True(t, a.failed || a.pos == b.pos && slices.Equal(want, got), "seed %d", seed)
		require.True(t, !whole || !back || slices.Equal(r, got), "seed %d", seed)
	}
}

func TestGolombAgreesWithItsPlainForm(t *testing.T) {
	agree(t, true, func(e *encoder, r []int64) {
		order, _ := golombOrder(r, true)
		e.golomb(r, order, true)
	}, func(d *decoder, r []int64) {
		_, order := d.flag(), uint(d.count(63))
		for i := range r {
			r[i] = unzigzag(d.longGolomb(order))
		}
	}, (*decoder).golomb)
}

func TestPrefixCodeAgreesWithItsPlainForm(t *testing.T) {
	agree(t, true, func(e *encoder, r []int64) {
		b := e.sortIntoBins(r)
		e.prefixed(r, &b)
	}, func(d *decoder, r []int64) {
		b, weights := d.bins()
		sum := 0
		for _, w := range weights {
			if d.failed = d.failed || w < 0 || w > longestCode+1; w > 0 && !d.failed {
				sum += 1 << (w - 1)
			}
		}
		longest := bits.Len(uint(sum)) - 1
		if d.failed = d.failed || bits.OnesCount(uint(sum)) != 1 || longest > longestCode; d.failed {
			return
		}
		bins, code := map[[2]int]int{}, 0
		for length := range longest + 1 {
			for bin, w := range weights {
				if int(w) == longest+1-length {
					bins[[2]int{length, code}], code = bin, code+1
				}
			}
			code *= 2
		}
		widest := 0
		for bin, w := range weights {
			if _, open := b.least(bin); w > 0 {
				widest = max(widest, longest+1-int(w)+open)
			}
		}
		second := uint(d.count((len(r)/2 + 4) * widest))
		places := [2]uint{d.pos, d.pos + second}
		for i := range r {
			var read [2]int
			d.pos = places[i/4%2]
			bin, known := bins[read]
			for ; !known; bin, known = bins[read] {
				read = [2]int{read[0] + 1, 2*read[1] + int(d.bits(1))}
			}
			if r[i] = 0; bin > 0 {
				class := b.lowest + (bin-1)/2
				open := max(class>>b.precision-1, 0) & 63
				if r[i] = int64(class-open<<b.precision) << open; bin%2 == 0 {
					r[i] = -(r[i] + 1<<open - 1)
				}
				r[i] += int64(d.bits(uint(open)))
			}
			places[i/4%2] = d.pos
		}
		d.pos = max(places[0], places[1])
	}, (*decoder).prefixed)
}

func TestCodesOfSkewedCountsAreWholeAndShort(t *testing.T) {
	fibonacci := []uint16{1, 0, 1, 2, 3, 5, 8, 13, 21, 34, 55, 89, 144, 233, 377}
	for _, counts := range [][]uint16{{0, 7, 0}, {1, 1023}, fibonacci, slices.Concat(fibonacci[:12], slices.Repeat([]uint16{1}, 240))} {
		lengths, room := make([]int64, len(counts)), 1<<longestCode
		longest := codeLengths(lengths, counts)
		require.LessOrEqual(t, longest, longestCode)
		require.Equal(t, slices.Max(lengths), int64(longest))
		for bin, length := range lengths {
			if counts[bin] > 0 {
				room -= 1 << (longestCode - length)
			}
		}
		require.Zero(t, room, "%v", counts)
	}
}

// Nothing writes rANS any more. A block in the prefix code is also one in rANS, of other residuals.
func TestANSAgreesWithItsPlainForm(t *testing.T) {
	agree(t, false, func(e *encoder, r []int64) {
		b := e.sortIntoBins(r)
		e.prefixed(r, &b)
	}, func(d *decoder, r []int64) {
		head := d.bitReader
		precision, lowest := head.bits(2), int(head.number())+1
		if !d.ansTable() {
			d.failed = true
			return
		}
		states := make([]uint64, 1+d.bits(1))
		for i := range states {
			states[i] = 1<<stateBits | d.bits(stateBits)
		}
		for i := range r {
			state := &states[i%len(states)]
			slot := uint16(*state % (1 << slotBits))
			number := slices.IndexFunc(d.table.bins[:], func(b bin) bool { return slot < b.first+b.slots })
			*state = uint64(d.table.bins[number].slots)*(*state>>slotBits) + uint64(slot-d.table.bins[number].first)
			n := uint(stateBits + 1 - bits.Len64(*state))
			if *state, r[i] = *state<<n|d.bits(n), 0; number > 0 {
				class := lowest + (number-1)/2
				open := max(class>>precision-1, 0)
				r[i] = (int64(class-open<<precision)<<open + int64(d.bits(uint(open)))) * int64(number%2*2-1)
			}
		}
	}, (*decoder).ans)
}

func TestRestoreAgreesWithItsPlainForm(t *testing.T) {
	for seed := range uint64(600) {
		g := newGenerator(seed)
		p := plan{form: g.Uint64N(2), guess: g.Uint64N(3), centre: g.Int64() >> g.UintN(64), lag: oneOf(g, 1, 2, 50)}
		l, got := oneOf(g, identity, line{g.Int64(), g.Int64N(5000)}), g.residuals()
		var (
			y, want []int64
			q       int64
			mean    = average(p.centre << 4)
		)
		for i, v := range got {
			switch {
			case p.guess == guessAverage:
				v += mean.guess()
			case p.guess == guessLag && i >= p.lag:
				v += y[i-p.lag]
			default:
				v += p.centre
			}
			if y, mean, q = append(y, v), mean.with(v), q+v; p.form == formLevels {
				q = v
			}
			want = append(want, l.first+q*l.divisor)
		}
		p.restore(got, l)
		require.Equal(t, want, got, "%+v", p)
	}
}

// lengthened returns the real scrapes, repeated until each has n samples.
func lengthened(b *testing.B, n int) []Chunk {
	chunks, _ := scrapes(b, 1)
	for i, c := range chunks {
		s, v := c.Samples, c.Samples[0].V
		rising := slices.IsSortedFunc(s, func(a, b rollup.Sample) int { return int(bit(a.V > b.V)) - int(bit(a.V < b.V)) })
		chunks[i] = regular(n, 15_000, func(i int) float64 {
			at := 1 + i%(len(s)-1)
			if step := s[at].V - s[at-1].V; rising && step == float64(int64(step)) {
				v += step
				return v
			}
			return s[at].V
		})
	}
	return chunks
}

// BenchmarkDecode sets the decoder beside a loop that only copies what it gives.
func BenchmarkDecode(b *testing.B) {
	for _, c := range []struct {
		name     string
		interval int64
		length   int
		fields   rollup.Fields
	}{
		{"samples", rollup.Raw, 300, 0}, {"spans for rate", 10 * minute, 5760, rollup.FieldEnds | rollup.FieldResets}, {"spans for avg", 10 * minute, 5760, rollup.FieldSum},
	} {
		p := parse(b, write(NewWriter(c.interval), lengthened(b, c.length)...), c.interval)
		decoded, items := make([]Chunk, p.Len()), 0
		for i := range decoded {
			require.NoError(b, p.Decode(&decoded[i], i, c.fields))
			items += decoded[i].Len()
		}
		var got Chunk
		for way, read := range map[string]func(i int){
			"decoder": func(i int) { _ = p.Decode(&got, i, c.fields) }, // It succeeded above.
			"loop":    func(i int) { got.Reset(); got.Append(decoded[i].Run) },
		} {
			b.Run(fmt.Sprintf("%s/%s", c.name, way), func(b *testing.B) {
				for b.Loop() {
					for i := range decoded {
						read(i)
					}
				}
				b.ReportMetric(float64(b.N*items)/b.Elapsed().Seconds()/1e6, "M/s")
			})
		}
	}
}
