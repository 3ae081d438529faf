package block

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/redband-tsdb/redband/store/internal/catalog"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/segment"
	"github.com/redband-tsdb/redband/store/internal/wire"
)

// header is the parsed end of an index.
type header struct {
	ref      Ref
	tail     []byte // The bytes that came with it.
	history  manifest.History
	segments []Segment // Without their indexes.
	groups   []groupPart
	sections map[string][]sectionPart // By label name, ascending.
}

type groupPart struct {
	part
	from, to int64
}

type sectionPart struct {
	part
	first string // Its least value.
}

func (h *header) Size() int {
	return len(h.tail) + 128*len(h.segments) + 40*len(h.groups) + 256*len(h.sections) + 8*int(h.ref.HeaderSize)
}

func (r Ref) headerPart() part {
	return part{r.Index.Size - r.HeaderSize, r.HeaderSize, r.HeaderChecksum}
}

// parseHeader reads the header at the end of tail.
func parseHeader(ref Ref, tail []byte) (*header, error) {
	packed := tail[int64(len(tail))-ref.HeaderSize:]
	if err := wire.Check(packed, ref.HeaderChecksum); err != nil {
		return nil, ref.Corrupt(fmt.Errorf("header: %w", err))
	}
	ref.Block = new(*ref.Block) // The cache must not keep a whole manifest.
	r, end := unpack(packed), int64(0)
	locate := func() part {
		p := part{end, r.Size(), r.Uint32()}
		if end += p.size; p.size > ref.Index.Size || end > ref.Index.Size {
			r.Fail(errors.New("a part lies outside the index"))
		}
		return p
	}
	h := &header{ref: ref, tail: tail, history: manifest.ReadHistory(r), sections: map[string][]sectionPart{}}
	for _, s := range manifest.ReadSegments(r) {
		object := r.Size()
		if object >= int64(len(ref.Objects)) {
			r.Fail(errors.New("a segment lies in no object of the block"))
			break
		}
		h.segments = append(h.segments, Segment{Segment: s, Object: ref.Objects[object], Offset: r.Size()})
	}
	for range r.Count() {
		g := groupPart{part: locate(), from: r.Int()}
		g.to = g.from + r.Int()
		h.groups = append(h.groups, g)
	}
	for range r.Count() {
		name := r.Text()
		for range r.Count() {
			h.sections[name] = append(h.sections[name], sectionPart{locate(), r.Text()})
		}
	}
	if len(h.history) == 0 {
		r.Fail(errors.New("it names no bands"))
	}
	if err := r.Close(); err != nil {
		return nil, ref.Corrupt(fmt.Errorf("header: %w", err))
	}
	return h, nil
}

// readGroup calls series for each series of a group, and slice for each of the
// header's segments that holds any. A label set is valid during the call only.
func (h *header) readGroup(data []byte, series func(catalog.Series), slice func(segment int, x *manifest.Index)) error {
	r := wire.NewReader(data)
	sets, indexes := r.Bytes(), unpack(r.Bytes())
	r.Fail(catalog.DecodeChunk(sets, series))
	for i := range h.segments {
		if encoded := indexes.Bytes(); len(encoded) > 0 {
			x, err := manifest.DecodeSlice(encoded)
			if err != nil {
				return err
			}
			slice(i, x)
		}
	}
	return cmp.Or(r.Close(), indexes.Close())
}

// Group is some series of a block, and the segments that hold them. It never changes.
type Group struct {
	Catalog *catalog.Catalog
	Shelves segment.Shelves
	// History is what its bands were made under.
	History manifest.History
	size    int
}

// Size returns roughly the bytes of memory that the group holds.
func (g *Group) Size() int { return g.size }

func (h *header) parseGroup(data []byte) (*Group, error) {
	g := &Group{Catalog: catalog.New(), Shelves: segment.Shelves{}, History: h.history}
	err := h.readGroup(data, g.Catalog.Add, func(i int, x *manifest.Index) {
		s := h.segments[i]
		g.Shelves[s.Shelf], g.size = append(g.Shelves[s.Shelf], segment.At(s.Segment, h.ref.Place(s), x)), g.size+200+x.Size()
	})
	g.size += g.Catalog.Size()
	return g, err
}

// section says, for some values of a label, which groups have a series with each.
type section struct {
	values []string // Ascending.
	groups [][]uint32
	size   int
}

func (s *section) Size() int { return s.size }

func (h *header) parseSection(data []byte) (*section, error) {
	r := unpack(data)
	s := &section{values: make([]string, r.Count())}
	for i := range s.values {
		s.values[i] = r.Text()
	}
	for _, value := range s.values {
		groups, n := make([]uint32, r.Count()), uint32(0)
		for i := range groups {
			if n += r.Uint32(); int(n) >= len(h.groups) {
				r.Fail(errors.New("postings name a group that the block lacks"))
			}
			groups[i] = n
		}
		s.groups, s.size = append(s.groups, groups), s.size+56+len(value)+4*len(groups)
	}
	return s, r.Close()
}

// inTail returns a part if it came with the header and is whole, and else nil.
func (h *header) inTail(p part) []byte {
	offset := p.offset - (h.ref.Index.Size - int64(len(h.tail)))
	if offset < 0 || wire.Checksum(h.tail[offset:][:p.size]) != p.checksum {
		return nil
	}
	return h.tail[offset:][:p.size]
}
