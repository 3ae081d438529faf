package manifest

import (
	"errors"
	"iter"
	"sort"

	"github.com/redband-tsdb/redband/store/internal/wire"
)

// Index tells which series a segment holds, how many samples each has, and in
// which page. Series are in ascending order of id. The zero Index is empty.
type Index struct {
	Pages []Page
	runs  []run
	count uint32
}

// Page locates one codec page in its segment.
type Page struct {
	Offset, Size int64
	Checksum     uint32
	end          uint32 // Series in this page and all before it.
}

// run is consecutive ids with the same number of samples, as the series of one
// scrape target have.
type run struct {
	id, length uint32
	rank       uint32 // Series before it.
	samples    int64
}

// Location is where a series lies in a segment.
type Location struct {
	Page, Slot int
	Samples    int64
}

// Add records the next series.
func (x *Index) Add(id uint32, samples int64) {
	if n := len(x.runs) - 1; n >= 0 && x.runs[n].id+x.runs[n].length == id && x.runs[n].samples == samples {
		x.runs[n].length++
	} else {
		x.runs = append(x.runs, run{id, 1, x.count, samples})
	}
	x.count++
}

// ClosePage records the page that holds the series added since the last one.
func (x *Index) ClosePage(page []byte) {
	x.Pages = append(x.Pages, Page{x.PagesSize(), int64(len(page)), wire.Checksum(page), x.count})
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
func (x *Index) Size() int { return 24 * (cap(x.runs) + cap(x.Pages) + 4) }

// runAt returns the first run that ends after id, or nil.
func (x *Index) runAt(id uint32) *run {
	i := sort.Search(len(x.runs), func(i int) bool { return x.runs[i].id+x.runs[i].length > id })
	if i == len(x.runs) {
		return nil
	}
	return &x.runs[i]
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
	page := sort.Search(len(x.Pages), func(i int) bool { return x.Pages[i].end > rank })
	if page > 0 {
		rank -= x.Pages[page-1].end
	}
	return Location{page, int(rank), r.samples}, true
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
func (x *Index) Encode() []byte {
	b := wire.AppendUints(nil, len(x.runs))
	var prev run
	for _, r := range x.runs {
		b = wire.AppendUints(b, r.id-prev.id-prev.length, r.length)
		b = wire.AppendInts(b, r.samples-prev.samples)
		prev = r
	}
	b = wire.AppendUints(b, len(x.Pages))
	end := uint32(0)
	for _, p := range x.Pages {
		b = wire.AppendUints(b, p.Size, int64(p.end-end), int64(p.Checksum))
		end = p.end
	}
	return b
}

// DecodeIndex is the inverse of Encode.
func DecodeIndex(b []byte) (*Index, error) {
	r := wire.NewReader(b)
	x := &Index{runs: make([]run, r.Count())}
	var prev run
	for i := range x.runs {
		prev = run{prev.id + prev.length + r.Uint32(), r.Uint32(), x.count, prev.samples + r.Int()}
		if prev.length == 0 || prev.id+prev.length < prev.id || x.count+prev.length < x.count {
			r.Fail(errors.New("bad run of series ids"))
		}
		x.runs[i] = prev
		x.count += prev.length
	}
	end := uint32(0)
	for range r.Count() {
		size := r.Size()
		series := r.Uint32()
		if series > x.count-end {
			r.Fail(errors.New("index has more series in its pages than in its runs"))
		}
		end += series
		x.Pages = append(x.Pages, Page{x.PagesSize(), size, r.Uint32(), end})
	}
	if end != x.count {
		r.Fail(errors.New("index has unequal numbers of series in its runs and pages"))
	}
	return x, r.Close()
}
