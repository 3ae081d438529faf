package codec

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"

	"github.com/prometheus/prometheus/model/exemplar"

	"github.com/redband-tsdb/redband/rollup"
)

// Chunk is one series' data in one page.
type Chunk struct {
	rollup.Run
	Exemplars []exemplar.Exemplar
}

// Reset empties the chunk and keeps its memory.
func (c *Chunk) Reset() {
	c.Run.Reset()
	c.Exemplars = c.Exemplars[:0]
}

// Pages are written in the last version.
const firstVersion, prefixVersion, pageVersion = 1, 3, 3

// A page is a list of records. Each begins with a varint, whose low bits are
// its kind and whose other bits are its argument.
const (
	recordBody    = 0b00 // A series with a new body, of that many bytes.
	recordOldBody = 0b01 // A series with the body of that number.
	recordRepeat  = 0b10 // That many more series like the last.
	seriesBits    = 2

	recordClock   = 0b0011 // A new clock, of that many bytes.
	recordFrame   = 0b0111 // The clocks of the series from here on: those of the parts in the mask.
	recordPadding = 0b1011 // That many bytes without meaning.
	otherBits     = 4
)

// A frame holds the numbers of a series' clocks.
type frame [frameClocks]int32

const (
	clockSamples = iota
	clockFirsts  // FirstT of each span.
	clockLasts
	clockCounts // The running total of the spans' counts.
	clockHistograms
	clockExemplars
	clockPrevs    // The time of each span's last but one sample, or else LastT.
	clockEarliers // The time of the sample before that, or else the same again.
	frameClocks
)

var (
	// clockParts gives each clock's bit in the mask of a frame record.
	clockParts = [frameClocks]uint64{1, 2, 2, 2, 4, 8, 16, 16}
	// itemSizes gives the memory that each time on a clock stands for.
	itemSizes = [frameClocks]int{16, 104, 0, 0, histogramSize, 64, 24, 0}
)

// maxExpansion bounds a decoded series, in bytes for each byte of its page. So
// damaged bytes cannot claim much memory. A page that is too good is padded.
const maxExpansion = 8192

var errDamaged = errors.New("its bytes are damaged")

// extent is a part of a page's bytes.
type extent struct{ from, to uint32 }

func (x extent) of(data []byte) []byte { return data[x.from:x.to] }

type entry struct{ frame, body int32 }

// Page is a parsed page. It is safe for concurrent use.
type Page struct {
	data   []byte
	series []entry
	bodies []extent
	frames []frame
	clocks []clock
	size   int
}

// ParsePage reads the directory of a page of the band with the given interval.
// The page keeps data, which must not change afterwards.
func ParsePage(data []byte, interval int64) (*Page, error) {
	if len(data) > 0 && (data[0] < firstVersion || data[0] > pageVersion) {
		return nil, fmt.Errorf("page of band %s has version %d, and this release reads versions %d to %d", rollup.BandName(interval), data[0], firstVersion, pageVersion)
	}
	p := &Page{data: data}
	if len(data) == 0 || len(data) > math.MaxInt32 || !p.parse() {
		return nil, fmt.Errorf("page of band %s, %d bytes: %w", rollup.BandName(interval), len(data), errDamaged)
	}
	for _, s := range p.series {
		for _, number := range p.frames[s.frame] {
			if number > 0 {
				p.clocks[number-1].users++
			}
		}
	}
	p.size = 192 + len(data) + 8*cap(p.series) + 8*cap(p.bodies) + 4*frameClocks*cap(p.frames) + 32*cap(p.clocks)
	for i := range p.clocks {
		if c := &p.clocks[i]; c.shared() {
			p.size += 24 + 8*c.length
		}
	}
	return p, nil
}

func (p *Page) parse() (ok bool) {
	r := byteReader{data: p.data, pos: 1}
	n := r.number(p.allowance() / 8)
	p.series = make([]entry, 0, n)
	p.frames = []frame{{}}
	var cur entry
	for r.pos < len(r.data) && !r.failed {
		head := r.number(math.MaxInt)
		arg, times := head>>seriesBits, 1
		switch head & (1<<seriesBits - 1) {
		case recordBody:
			cur.body = int32(len(p.bodies))
			p.bodies = append(p.bodies, r.extent(arg))
		case recordOldBody:
			cur.body, r.failed = int32(arg), r.failed || arg >= len(p.bodies)
		case recordRepeat:
			times, r.failed = arg, r.failed || len(p.series) == 0
		default:
			p.parseOther(&r, head&(1<<otherBits-1), head>>otherBits)
			cur.frame, times = int32(len(p.frames)-1), 0
		}
		if times > n-len(p.series) {
			return false
		}
		for range times {
			p.series = append(p.series, cur)
		}
	}
	return !r.failed && len(p.series) == n
}

func (p *Page) parseOther(r *byteReader, kind, arg int) {
	switch kind {
	case recordClock:
		x := r.extent(arg)
		head := newBitReader(x.of(p.data))
		p.clocks = append(p.clocks, clock{extent: x, length: head.count(p.allowance() / 8)})
		r.failed = r.failed || head.failed
	case recordFrame:
		var f frame
		for i, part := range clockParts {
			if uint64(arg)&part != 0 {
				f[i] = int32(r.number(len(p.clocks)))
			}
		}
		spans := p.length(f[clockFirsts])
		r.failed = r.failed || arg > 31 || p.length(f[clockLasts]) != spans || p.length(f[clockCounts]) != spans ||
			f[clockPrevs]|f[clockEarliers] != 0 && (p.length(f[clockPrevs]) != spans || p.length(f[clockEarliers]) != spans)
		p.frames = append(p.frames, f)
	case recordPadding:
		r.extent(arg)
	default:
		r.failed = true
	}
}

func (p *Page) allowance() int { return min(len(p.data), math.MaxInt/maxExpansion) * maxExpansion }

// length returns how many times are on a clock.
func (p *Page) length(clock int32) int {
	if clock == 0 {
		return 0
	}
	return p.clocks[clock-1].length
}

// Len returns the number of series.
func (p *Page) Len() int { return len(p.series) }

// Size returns the bytes of memory that the page holds at most.
func (p *Page) Size() int { return p.size }

var decoders = sync.Pool{New: func() any { return new(decoder) }}

// Decode replaces dst's content with the series at index, reusing dst's memory.
// Fields of spans that were not asked for may be filled in, or be wrong.
func (p *Page) Decode(dst *Chunk, index int, fields rollup.Fields) error {
	dst.Reset()
	if index < 0 || index >= len(p.series) {
		return fmt.Errorf("a page of %d series has none at index %d", len(p.series), index)
	}
	d, _ := decoders.Get().(*decoder)
	defer decoders.Put(d)
	d.release()
	d.failed, d.allowance, d.rANS = false, p.allowance(), p.data[0] < prefixVersion
	d.series(dst, p, p.series[index], fields)
	d.data = nil
	if d.failed {
		dst.Reset()
		return fmt.Errorf("series %d of a page: %w", index, errDamaged)
	}
	return nil
}

func (d *decoder) series(dst *Chunk, p *Page, s entry, fields rollup.Fields) {
	var times [frameClocks][]int64
	for i, number := range &p.frames[s.frame] {
		if number == 0 {
			continue
		}
		if d.spend(p.length(number) * itemSizes[i]); d.failed {
			return
		}
		times[i] = d.clock(p, int(number), false)
	}
	if d.failed {
		return
	}
	d.bitReader = newBitReader(p.bodies[s.body].of(p.data))

	dst.Samples = resize(dst.Samples, len(times[clockSamples]))
	d.samples(dst.Samples, times[clockSamples], p)

	for _, t := range times[clockHistograms] {
		dst.Histograms = append(dst.Histograms, rollup.Histogram{T: t})
	}
	d.histograms(dst.Histograms)

	for _, t := range times[clockExemplars] {
		dst.Exemplars = append(dst.Exemplars, exemplar.Exemplar{Ts: t})
	}
	d.exemplars(dst.Exemplars)

	dst.Spans = resize(dst.Spans, len(times[clockFirsts]))
	d.spans(dst.Spans, &times, fields)
}

// resize returns a slice of n arbitrary items, in s's memory if they fit.
func resize[T any](s []T, n int) []T { return slices.Grow(s[:0], n)[:n] }

// byteReader reads whole bytes. After a failure its results are still within bounds.
type byteReader struct {
	data   []byte
	pos    int
	failed bool
}

// number reads a varint that must not be above limit.
func (r *byteReader) number(limit int) int {
	v, n := binary.Uvarint(r.data[r.pos:])
	if n <= 0 || limit < 0 || v > uint64(limit) {
		r.failed = true
		return 0
	}
	r.pos += n
	return int(v)
}

func (r *byteReader) extent(n int) extent {
	if n > len(r.data)-r.pos {
		r.failed = true
		return extent{}
	}
	r.pos += n
	return extent{uint32(r.pos - n), uint32(r.pos)}
}

func appendNumber(dst []byte, n int) []byte { return binary.AppendUvarint(dst, uint64(n)) }
