package segment

import (
	"context"
	"iter"
	"maps"
	"math"
	"slices"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/chunk"
	"github.com/redband-tsdb/redband/store/internal/codec"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/pair"
)

// scanBytes is how much of all its segments together a Scanner fetches ahead.
const scanBytes = 2 << 20

// Scanner reads segments series by series, in ascending order of id. It goes past
// the cache, which is for queries.
type Scanner struct {
	cursors []cursor
	scratch codec.Chunk
}

type cursor struct {
	*Segment
	first int // The number of pages[0].
	pages []*codec.Page
}

// Opener returns segments with their indexes.
type Opener func(context.Context, []manifest.Segment) ([]*Segment, error)

// Scan opens segments for a Scanner.
func (open Opener) Scan(ctx context.Context, described []manifest.Segment) (*Scanner, error) {
	segments, err := open(ctx, described)
	return NewScanner(segments), err
}

// NewScanner returns a Scanner of segments that have their indexes.
func NewScanner(segments []*Segment) *Scanner {
	in := &Scanner{cursors: make([]cursor, len(segments))}
	for i, s := range segments {
		in.cursors[i].Segment = s
	}
	return in
}

// Has reports whether any segment holds the series. The last are the likeliest.
func (in *Scanner) Has(id uint32) bool {
	for i := len(in.cursors) - 1; i >= 0; i-- {
		if in.cursors[i].Index.Has(id) {
			return true
		}
	}
	return false
}

// Series yields, ascending, the ids in any segment of any scanner.
func Series(scanners ...*Scanner) iter.Seq[uint32] {
	return func(yield func(uint32) bool) {
		for id := uint32(0); ; id++ {
			least := uint32(math.MaxUint32)
			for _, in := range scanners {
				for i := 0; i < len(in.cursors) && least > id; i++ {
					if next, ok := in.cursors[i].Index.Next(id); ok {
						least = min(least, next)
					}
				}
			}
			if id = least; id == math.MaxUint32 || !yield(id) {
				return
			}
		}
	}
}

// Read appends the series' items that begin in [from, to) to dst, segment after segment.
func (in *Scanner) Read(ctx context.Context, dst *codec.Chunk, id uint32, from, to int64) error {
	return in.ReadCopies(ctx, dst, nil, id, from, to)
}

// ReadCopies is Read, but appends the samples of a pair to copies, unless that is nil.
func (in *Scanner) ReadCopies(ctx context.Context, dst *codec.Chunk, copies *pair.Copies, id uint32, from, to int64) error {
	for i := range in.cursors {
		c := &in.cursors[i]
		if from >= to || !c.Overlaps(from, to) {
			continue
		}
		at, ok := c.Index.Find(id)
		if !ok {
			continue
		}
		if at.Page < c.first || at.Page >= c.first+len(c.pages) {
			if err := c.fetch(ctx, at.Page, scanBytes/int64(len(in.cursors))); err != nil {
				return err
			}
		}
		if err := (Page{c.Segment, at.Page}).Decode(&in.scratch, c.pages[at.Page-c.first], at.Slot, rollup.AllFields); err != nil {
			return err
		}
		part := in.scratch
		if c.MinT < from || c.MaxT >= to {
			part, _ = chunk.Cut(part, to)
			_, part = chunk.Cut(part, from)
		}
		if at.Server == 0 || copies == nil {
			chunk.Append(dst, part)
		} else if part.Len() > 0 {
			copies.Of(at.Server).Append(part.Run)
		}
	}
	return nil
}

func (c *cursor) fetch(ctx context.Context, first int, bytes int64) (err error) {
	if c.Source().Cold() {
		bytes *= 8
	}
	if c.Index.Shuffled() {
		first, bytes = 0, math.MaxInt64
	}
	var wanted []Page
	for n := first; n < len(c.Index.Pages) && (n == first || bytes > 0); n++ {
		wanted = append(wanted, Page{c.Segment, n})
		bytes -= c.Index.Pages[n].Size
	}
	c.first = first
	c.pages, err = FetchPages(ctx, wanted)
	return err
}

// Bands reads the settled segments that overlap a range, by interval.
type Bands map[int64]*Scanner

// ScanBands opens the bands of a manifest in [from, to).
func (open Opener) ScanBands(ctx context.Context, m *manifest.Manifest, from, to int64) (bands Bands, err error) {
	bands = Bands{}
	for _, interval := range m.History.Current().Intervals() {
		if bands[interval], err = open.Scan(ctx, m.On(manifest.Band(interval), from, to)); err != nil {
			return nil, err
		}
	}
	return bands, nil
}

// Series yields, ascending, the ids in any band.
func (b Bands) Series() iter.Seq[uint32] { return Series(slices.Collect(maps.Values(b))...) }
