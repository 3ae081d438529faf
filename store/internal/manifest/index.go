package manifest

import (
	"errors"
	"iter"
	"slices"
	"sort"

	"github.com/redband-tsdb/redband/store/internal/pair"
	"github.com/redband-tsdb/redband/store/internal/wire"
)

// Index tells which series a segment holds, how many samples each has, and in
// which page. Series are in ascending order of id. The zero Index is empty.
type Index struct {
	Pages    []Page
	runs     []run
	count    uint32
	shuffled bool
}

// Page locates one codec page in its segment.
type Page struct {
	Offset, Size int64
	Checksum     uint32
	first, end   uint32 // Series in all pages before it, and with this one.
}

// run is consecutive ids with the same Fill, as the series of one scrape target have.
type run struct {
	id, length uint32
	rank       uint32 // Series before it.
	fill       Fill
}

// Fill tells how much of a segment a series fills.
type Fill struct {
	Samples int64
	// The 256ths of the segment's time that have certainly none of them, at each end.
	lead, trail uint8
	// Server is the one of a pair that has sent them. Only pending segments have any.
	Server pair.Server
}

// Fill returns that of a series whose samples lie in [first, last].
func (s Segment) Fill(samples, first, last int64) Fill {
	part := func(empty int64) uint8 {
		// Targets are scraped at different offsets, which should not tell their series apart.
		if samples > 8 && empty <= (last-first)/(samples-1) {
			return 0
		}
		return uint8(empty / s.tick())
	}
	return Fill{Samples: samples, lead: part(first - s.MinT), trail: part(s.MaxT - last)}
}

func (s Segment) tick() int64 { return (s.MaxT-s.MinT)/256 + 1 }

// Bounds returns times between which all samples of a series lie, inclusive.
func (s *Segment) Bounds(f Fill) (first, last int64) {
	return s.MinT + int64(f.lead)*s.tick(), s.MaxT - int64(f.trail)*s.tick()
}

// Partial reports whether Bounds are narrower than the segment.
func (f Fill) Partial() bool { return f.lead|f.trail != 0 }

// Location is where a series lies in a segment.
type Location struct {
	Page, Slot int
	Fill
}

// Add records the next series.
func (x *Index) Add(id uint32, f Fill) {
	x.push(run{id, 1, x.count, f})
	x.count++
}

func (x *Index) push(r run) {
	if n := len(x.runs) - 1; n >= 0 && x.runs[n] == (run{r.id - x.runs[n].length, x.runs[n].length, r.rank - x.runs[n].length, r.fill}) {
		x.runs[n].length += r.length
	} else {
		x.runs = append(x.runs, r)
	}
}

// AddPage records the next page, which holds that many series.
func (x *Index) AddPage(page []byte, series int) {
	var last Page
	if len(x.Pages) > 0 {
		last = x.Pages[len(x.Pages)-1]
	}
	x.Pages = append(x.Pages, last.next(int64(len(page)), uint32(series), wire.Checksum(page)))
}

func (p Page) next(size int64, series, checksum uint32) Page {
	return Page{p.Offset + p.Size, size, checksum, p.end, p.end + series}
}

// PagesSize returns the bytes of all pages, which is the offset of the index.
func (x *Index) PagesSize() int64 {
	if len(x.Pages) == 0 {
		return 0
	}
	last := x.Pages[len(x.Pages)-1]
	return last.Offset + last.Size
}

// Len returns the number of series.
func (x *Index) Len() int { return int(x.count) }

// Size returns the bytes of memory that the index holds.
func (x *Index) Size() int { return 32 * (cap(x.runs) + cap(x.Pages) + 2) }

// search returns the place of the first run that ends after id.
func (x *Index) search(id uint32) int {
	return sort.Search(len(x.runs), func(i int) bool { return x.runs[i].id+x.runs[i].length > id })
}

// runAt returns the first run that ends after id, or nil.
func (x *Index) runAt(id uint32) *run {
	if i := x.search(id); i < len(x.runs) {
		return &x.runs[i]
	}
	return nil
}

func (x *Index) pageOf(rank uint32) int {
	return sort.Search(len(x.Pages), func(i int) bool { return x.Pages[i].end > rank })
}

// Next returns the lowest id in the segment that is at least id.
func (x *Index) Next(id uint32) (uint32, bool) {
	if r := x.runAt(id); r != nil {
		return max(id, r.id), true
	}
	return 0, false
}

// Has reports whether the segment holds the series.
func (x *Index) Has(id uint32) bool {
	next, ok := x.Next(id)
	return ok && next == id
}

// Find locates a series.
func (x *Index) Find(id uint32) (Location, bool) {
	r := x.runAt(id)
	if r == nil || r.id > id {
		return Location{}, false
	}
	rank := r.rank + id - r.id
	page := x.pageOf(rank)
	return Location{page, int(rank - x.Pages[page].first), r.fill}, true
}

// IDs yields the ids of all series, ascending.
func (x *Index) IDs() iter.Seq[uint32] {
	return func(yield func(uint32) bool) {
		for _, r := range x.runs {
			for i := range r.length {
				if !yield(r.id + i) {
					return
				}
			}
		}
	}
}

// Encode returns the index. The manifest has its checksum.
func (x *Index) Encode() []byte { return x.append(nil) }

func (x *Index) append(b []byte) []byte {
	b = wire.AppendUints(b, len(x.runs))
	var prev run
	for _, r := range x.runs {
		b = wire.AppendUints(b, r.id-prev.id-prev.length, r.length)
		b = wire.AppendInts(b, r.fill.Samples-prev.fill.Samples)
		prev = r
	}
	b = wire.AppendUints(b, len(x.Pages))
	for _, p := range x.Pages {
		b = wire.AppendUints(b, p.Size, int64(p.end-p.first), int64(p.Checksum))
	}
	paired := slices.ContainsFunc(x.runs, func(r run) bool { return r.fill.Server != 0 })
	if paired || slices.ContainsFunc(x.runs, func(r run) bool { return r.fill.Partial() }) {
		for _, r := range x.runs {
			b = wire.AppendUints(b, int(r.fill.lead), int(r.fill.trail))
		}
	}
	if paired {
		var previous pair.Server
		for _, r := range x.runs {
			b, previous = wire.AppendUints(b, uint32(r.fill.Server^previous)), r.fill.Server
		}
	}
	return b
}

// DecodeIndex is the inverse of Encode.
func DecodeIndex(b []byte) (*Index, error) {
	r := wire.NewReader(b)
	x, end := readIndex(r, 0, Page{}), uint32(0)
	if n := len(x.Pages); n > 0 {
		end = x.Pages[n-1].end
	}
	if end != x.count {
		r.Fail(errors.New("index has unequal numbers of series in its runs and pages"))
	}
	return x, r.Close()
}

// readIndex reads an index whose first series has a rank, and whose pages follow another.
func readIndex(r *wire.Reader, rank uint32, page Page) *Index {
	x := &Index{runs: make([]run, r.Count()), count: rank}
	var prev run
	for i := range x.runs {
		prev = run{prev.id + prev.length + r.Uint32(), r.Uint32(), x.count, Fill{Samples: prev.fill.Samples + r.Int()}}
		if prev.length == 0 || prev.id+prev.length < prev.id || x.count+prev.length < x.count {
			r.Fail(errors.New("bad run of series ids"))
		}
		x.runs[i] = prev
		x.count += prev.length
	}
	x.Pages = make([]Page, r.Count())
	for i := range x.Pages {
		if page = page.next(r.Size(), r.Uint32(), r.Uint32()); page.end < page.first {
			r.Fail(errors.New("index has too many series in its pages"))
		}
		x.Pages[i] = page
	}
	if r.More() {
		for i := range x.runs {
			x.runs[i].fill.lead, x.runs[i].fill.trail = uint8(r.Uint()), uint8(r.Uint())
		}
	}
	if r.More() {
		var server pair.Server
		for i := range x.runs {
			server ^= pair.Server(r.Uint32())
			x.runs[i].fill.Server = server
		}
	}
	return x
}
