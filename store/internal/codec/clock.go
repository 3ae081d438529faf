package codec

import (
	"bytes"
	"slices"
	"sync/atomic"
)

// A clock is a list of times, which the series of one target share. It is
// written in full, or as stretches of an earlier clock that is.

// clockTable is what a writer remembers of the clocks in its page.
type clockTable struct {
	times  [][]int64 // By number, less one: clock 0 is empty.
	full   []int     // The numbers of those written in full.
	byHash map[uint64]int
	memory arena[int64]
}

func (c *clockTable) reset() {
	clear(c.times)
	clear(c.byHash)
	c.times, c.full = c.times[:0], c.full[:0]
	c.memory.reset()
}

// lookUp returns the number of the clock with these times, or 0. It tries likely first.
func (c *clockTable) lookUp(times []int64, likely int) int {
	if likely > 0 && slices.Equal(c.times[likely-1], times) {
		return likely
	}
	if number := c.byHash[hashTimes(times)]; number > 0 && slices.Equal(c.times[number-1], times) {
		return number
	}
	return 0
}

func hashTimes(times []int64) (hash uint64) {
	for _, t := range times {
		hash = mix(hash, t)
	}
	return hash
}

// add writes a new clock to e and returns its number.
func (c *clockTable) add(times []int64, e *encoder) int {
	c.times = append(c.times, c.memory.clone(times))
	number := len(c.times)
	c.byHash[hashTimes(times)] = number

	e.count(len(times))
	for _, base := range slices.Backward(c.full[max(0, len(c.full)-8):]) {
		if runs := findRuns(e.newInts(2 + len(times)/8)[:0], c.times[base-1], times); runs != nil {
			e.count(base)
			for _, n := range runs {
				e.number(uint64(n))
			}
			return number
		}
	}
	c.full = append(c.full, number)
	e.count(0)
	e.times(times)
	return number
}

// findRuns appends how many of base to skip and to take, in turns, to get times.
// It returns nil if that cannot be done within the capacity of runs.
func findRuns(runs, base, times []int64) []int64 {
	for len(times) > 0 {
		skip, found := slices.BinarySearch(base, times[0])
		if !found || len(runs)+2 > cap(runs) {
			return nil
		}
		base = base[skip:]
		take := 1
		for take < min(len(base), len(times)) && base[take] == times[take] {
			take++
		}
		runs, base, times = append(runs, int64(skip), int64(take)), base[take:], times[take:]
	}
	return runs
}

// times writes t as offsets from a grid. A scrape that is late does not delay
// the next one, so it costs one offset where it would cost two differences.
func (e *encoder) times(t []int64) {
	if len(t) <= maxListed {
		e.list(t)
		return
	}
	g := grid{step: median(e.steps(t))}
	// The grid should pass through a time that is not late itself.
	offsets := e.newInts(min(len(t), 7))
	for i := range offsets {
		offsets[i] = t[i] - int64(i)*g.step
	}
	slices.Sort(offsets)
	g.next = offsets[len(offsets)/2]
	e.signed(g.next)
	e.signed(g.step)
	offsets = e.newInts(len(t))
	for i, v := range t {
		offsets[i] = v - g.next
		g = g.after(offsets[i])
	}
	e.ints(offsets)
}

func (d *decoder) times(n int) []int64 {
	if n <= maxListed {
		return d.ints(n)
	}
	g := grid{next: d.signed(), step: d.signed()}
	t := d.ints(n)
	near := uint64(max(g.step, 0) / 8)
	for i, offset := range t {
		if t[i] = g.next + offset; uint64(offset)+near <= 2*near {
			g.next += g.step
		} else {
			g = g.after(offset)
		}
	}
	return t
}

type grid struct{ next, step int64 }

// after moves on from a time that was offset from the grid. After a gap of
// about whole steps the grid keeps its phase, and after any other it starts anew.
func (g grid) after(offset int64) grid {
	if g.step > 0 && magnitude(offset) > uint64(g.step/8) {
		if whole := (offset + g.step/2) / g.step * g.step; magnitude(offset-whole) <= uint64(g.step/256) {
			offset = whole
		}
		g.next += offset
	}
	g.next += g.step
	return g
}

// clock is a clock in a parsed page.
type clock struct {
	extent
	length int
	users  int
	times  atomic.Pointer[[]int64] // Kept once decoded, if the clock is shared.
}

// shared reports whether enough series use the clock to keep it decoded.
func (c *clock) shared() bool { return c.users >= 4 }

// clock returns the times of a clock, which the caller must not change.
func (d *decoder) clock(p *Page, number int, mustBeFull bool) []int64 {
	if number == 0 {
		return nil
	}
	c := &p.clocks[number-1]
	if kept := c.times.Load(); kept != nil {
		return *kept
	}
	if d.failed {
		return nil
	}
	d.bitReader = newBitReader(c.of(p.data))
	d.number() // The length.
	var t []int64
	if base := d.count(number - 1); base == 0 {
		t = d.recent.times(d, c)
	} else if t = d.newInts(c.length); mustBeFull {
		d.failed = true
	} else {
		runs := d.bitReader
		from := d.clock(p, base, true)
		for rest := t; len(rest) > 0 && !runs.failed; {
			from = from[runs.count(len(from)):]
			n := copy(rest, from[:runs.count(min(len(from), len(rest)))])
			from, rest, runs.failed = from[n:], rest[n:], runs.failed || n == 0
		}
		d.failed = d.failed || runs.failed
	}
	if c.shared() && !d.failed {
		kept := slices.Clone(t)
		c.times.Store(&kept)
	}
	return t
}

// recentClocks holds the clocks in full that a decoder has read last. The series of
// a target lie in the pages of many partitions, and queries read them in a row.
type recentClocks struct {
	// There are more than one series has, bases included, so none is replaced while it is in use.
	clocks [4 * frameClocks]recentClock
	uses   uint64
}

type recentClock struct {
	rANS bool
	data []byte
	t    []int64
	used uint64
}

// times returns the times of c, which d is about to read.
func (r *recentClocks) times(d *decoder, c *clock) []int64 {
	const shortest, longest = 32, 8192
	if c.length < shortest || c.length > longest || c.shared() {
		return d.times(c.length)
	}
	r.uses++
	oldest := &r.clocks[0]
	for i := range r.clocks {
		if known := &r.clocks[i]; known.rANS == d.rANS && bytes.Equal(known.data, d.data) {
			known.used = r.uses
			return known.t
		} else if known.used < oldest.used {
			oldest = known
		}
	}
	t := d.times(c.length)
	if !d.failed {
		*oldest = recentClock{d.rANS, append(oldest.data[:0], d.data...), append(oldest.t[:0], t...), r.uses}
	}
	return t
}

// hashFactor is 2^64 over the golden ratio.
const hashFactor = 0x9e3779b97f4a7c15

func mix(hash uint64, v int64) uint64 { return (hash>>29 ^ hash ^ uint64(v) + 1) * hashFactor }
