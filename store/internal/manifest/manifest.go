// Package manifest describes what one partition holds: its segments, the chunks
// of its catalogue, and from when each band answers. It holds their formats and
// knows no Redis. Times and intervals are milliseconds.
package manifest

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/wire"
)

// Never and Forever stand before and after all data. They leave room to align a
// time to any interval without overflow.
const (
	Never   int64 = math.MinInt64 / 2
	Forever int64 = math.MaxInt64 / 2
)

// Kind tells what a segment holds.
type Kind uint8

const (
	// Settled segments make up the bands. Those of one band do not overlap, and
	// every band of a series is derived from the same settled samples.
	Settled Kind = iota
	// Pending segments hold raw samples that no band has yet. They may overlap anything.
	Pending
	// Exemplars segments hold exemplars. They may overlap each other.
	Exemplars
)

// Shelf names the segments of one kind and band.
type Shelf struct {
	Kind     Kind
	Interval int64
}

// Blob is an immutable string of bytes.
type Blob struct {
	ID   uint64
	Size int64
}

// Segment is a blob of codec pages followed by their Index.
type Segment struct {
	Blob
	Shelf
	IndexSize     int64
	IndexChecksum uint32
	MinT, MaxT    int64 // First and last timestamps.
	Series        int64
	Samples       int64 // Raw samples that it holds or summarises.
	Written       int64 // When the newest of its data left the log.
}

// Start is the start of the segment's first bucket.
func (s Segment) Start() int64 { return rollup.AlignDown(s.MinT, s.Interval) }

// End is the end of the segment's last bucket, exclusive.
func (s Segment) End() int64 { return rollup.AlignUp(s.MaxT+1, s.Interval) }

// Overlaps reports whether any of the segment's buckets touches [from, to).
func (s Segment) Overlaps(from, to int64) bool { return s.Start() < to && s.End() > from }

// Chunk is a blob with the label sets of the series with ids in [From, To).
type Chunk struct {
	Blob
	Checksum uint32
	From, To uint32
	Series   int64
}

// Manifest is the state of a partition, apart from its log. One that has been
// published never changes.
type Manifest struct {
	LogDone         int64  // Log entries up to this one are in segments.
	DefinitionsDone int64  // Series definitions up to this one are in chunks.
	NextID          uint32 // Ids from this one on are not in chunks.
	Chunks          []Chunk
	Segments        []Segment // By shelf, then by time.
	History         History
}

// Clone returns a copy that can be changed.
func (m *Manifest) Clone() *Manifest {
	c := *m
	c.Chunks, c.Segments, c.History = slices.Clone(m.Chunks), slices.Clone(m.Segments), m.History.Clone()
	return &c
}

// On returns the segments of a shelf that overlap [from, to), by time.
func (m *Manifest) On(shelf Shelf, from, to int64) []Segment {
	var found []Segment
	for _, s := range m.Segments {
		if s.Shelf == shelf && s.Overlaps(from, to) {
			found = append(found, s)
		}
	}
	return found
}

// Shelves returns the shelves that hold something.
func (m *Manifest) Shelves() []Shelf {
	var shelves []Shelf
	for _, s := range m.Segments {
		shelves = append(shelves, s.Shelf)
	}
	return slices.Compact(shelves)
}

// Replace swaps the segments old for fresh.
func (m *Manifest) Replace(old, fresh []Segment) {
	gone := map[Segment]bool{}
	for _, s := range old {
		gone[s] = true
	}
	m.Segments = append(slices.DeleteFunc(m.Segments, func(s Segment) bool { return gone[s] }), fresh...)
	slices.SortStableFunc(m.Segments, func(a, b Segment) int {
		return cmp.Or(cmp.Compare(a.Kind, b.Kind), cmp.Compare(a.Interval, b.Interval), cmp.Compare(a.MinT, b.MinT))
	})
}

// Borrowed returns a test for the segments of coarser bands that have no blob of
// their own, but use that of a raw segment.
func (m *Manifest) Borrowed() func(Segment) bool {
	raw := map[uint64]bool{}
	for _, s := range m.Segments {
		if s.Interval == rollup.Raw {
			raw[s.ID] = true
		}
	}
	return func(s Segment) bool { return s.Interval != rollup.Raw && raw[s.ID] }
}

// Owners returns the segments that are not borrowed, so each blob once.
func (m *Manifest) Owners() []Segment {
	return slices.DeleteFunc(slices.Clone(m.Segments), m.Borrowed())
}

// Blobs returns every blob that the manifest refers to, once.
func (m *Manifest) Blobs() []Blob {
	var blobs []Blob
	for _, c := range m.Chunks {
		blobs = append(blobs, c.Blob)
	}
	for _, s := range m.Owners() {
		blobs = append(blobs, s.Blob)
	}
	return blobs
}

// Encode returns the sealed manifest.
func (m *Manifest) Encode() []byte {
	b := wire.AppendUints(nil, m.LogDone, m.DefinitionsDone, int64(m.NextID), int64(len(m.Chunks)))
	for _, c := range m.Chunks {
		b = wire.AppendUints(b, c.ID)
		b = wire.AppendUints(b, c.Size, int64(c.Checksum), int64(c.From), int64(c.To), c.Series)
	}
	b = wire.AppendUints(b, len(m.Segments))
	for _, s := range m.Segments {
		b = wire.AppendUints(b, s.ID)
		b = wire.AppendUints(b, s.Size, int64(s.Kind), s.Interval, s.IndexSize, int64(s.IndexChecksum), s.Series, s.Samples)
		b = wire.AppendInts(b, s.MinT, s.MaxT-s.MinT, s.Written-s.MaxT)
	}
	return wire.Seal(m.History.append(b))
}

// Decode is the inverse of Encode.
func Decode(sealed []byte) (*Manifest, error) {
	r := wire.Unseal(sealed)
	m := &Manifest{LogDone: r.Size(), DefinitionsDone: r.Size(), NextID: r.Uint32()}
	for range r.Count() {
		m.Chunks = append(m.Chunks, Chunk{Blob{r.Uint(), r.Size()}, r.Uint32(), r.Uint32(), r.Uint32(), r.Size()})
	}
	for range r.Count() {
		s := Segment{Blob: Blob{r.Uint(), r.Size()}, Shelf: Shelf{Kind(r.Uint()), r.Size()}}
		s.IndexSize, s.IndexChecksum, s.Series, s.Samples = r.Size(), r.Uint32(), r.Size(), r.Size()
		s.MinT = r.Int()
		s.MaxT = s.MinT + r.Int()
		s.Written = s.MaxT + r.Int()
		if s.Kind > Exemplars || s.IndexSize > s.Size {
			r.Fail(fmt.Errorf("segment %x has kind %d and an index of %d of its %d bytes", s.ID, s.Kind, s.IndexSize, s.Size))
		}
		m.Segments = append(m.Segments, s)
	}
	m.History = readHistory(r)
	return m, r.Close()
}
