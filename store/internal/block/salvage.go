package block

import (
	"bytes"
	"cmp"
	"context"
	"math"
	"math/rand/v2"
	"slices"

	"github.com/prometheus/prometheus/model/labels"

	"github.com/redband-tsdb/redband/store/internal/blob"
	"github.com/redband-tsdb/redband/store/internal/catalog"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/wire"
)

// Salvage is Load for an index that may be damaged. Postings follow from the groups,
// so it does without them. The series of a damaged group are in no segment, and their
// label sets are nil. Without the header nothing is left.
func (r Ref) Salvage(ctx context.Context) (Contents, error) {
	h, err := r.headerOfAll(ctx)
	if h == nil {
		return Contents{}, err
	}
	return h.contents()
}

// SelectWhole is Select for an index that is damaged: it looks through the groups that
// are whole, and reports whether that is all of them.
func (r Ref) SelectWhole(ctx context.Context, sets [][]*labels.Matcher, fn func(Ref, *Group, []catalog.Series)) (all bool, _ error) {
	h, err := r.headerOfAll(ctx)
	if h == nil {
		return false, err
	}
	all = true
	for _, p := range h.groups {
		data := h.inTail(p.part)
		if data == nil {
			all = false
			continue
		}
		g, err := h.parseGroup(data)
		if err != nil {
			return false, r.Corrupt(err)
		}
		if series := g.Catalog.Match(sets...); len(series) > 0 {
			fn(r, g, series)
		}
	}
	return all, nil
}

// headerOfAll returns a header whose tail is all of the index, or nil if it is lost.
func (r Ref) headerOfAll(ctx context.Context) (*header, error) {
	index, err := r.whole(ctx, r.Index)
	if fault.Gone(err) != nil {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	h, _ := parseHeader(r, index)
	return h, nil
}

// These are far above what a header, and the list of a block's objects, come to.
const (
	maxHeaderBytes = 1 << 20
	maxObjects     = 1 << 14
)

var zstdMagic = []byte{0x28, 0xb5, 0x2f, 0xfd}

// Recover describes the block whose index an object is, without a manifest, but for
// its range. It returns nil if the object is no index. The index does not name the
// objects with its pages, so they are found among the others by the pages' checksums.
// One that is not found gets a name that no object has.
func Recover(ctx context.Context, source blob.Source, partition int, object manifest.Blob, others []manifest.Blob) (*manifest.Block, manifest.History, error) {
	r := Ref{Block: &manifest.Block{Index: object, Objects: make([]manifest.Blob, maxObjects)}, Source: guessing{source}, Partition: partition}
	for i := range r.Objects {
		r.Objects[i] = manifest.Blob{ID: uint64(i), Size: math.MaxInt64}
	}
	h, err := r.findHeader(ctx)
	if h == nil {
		return nil, nil, err
	}
	if h.tail, err = r.whole(ctx, object); err != nil {
		return nil, nil, err
	}
	c, err := h.contents()
	if err != nil {
		return nil, nil, err
	}
	found := map[manifest.Blob]manifest.Blob{}
	for _, s := range h.segments {
		if _, known := found[s.Object]; !known {
			held := slices.DeleteFunc(slices.Clone(c.Segments), func(o Segment) bool { return o.Object != s.Object })
			if found[s.Object], err = r.findObject(ctx, held, others); err != nil {
				return nil, nil, err
			}
		}
	}
	for i, s := range c.Segments {
		c.Segments[i].Object = found[s.Object]
	}
	_, b := c.describe()
	b.Index, b.HeaderSize, b.HeaderChecksum, b.Eager, b.Shape = object, r.HeaderSize, r.HeaderChecksum, r.HeaderSize, c.History.Current().Shape()
	if object.Size <= wholeBytes {
		b.Eager = object.Size
	}
	return &b, c.History, nil
}

// guessing is a Source in which a wrong guess does not count as damage.
type guessing struct{ blob.Source }

func (guessing) Corrupt(_ blob.Range, err error) error { return err }

// findHeader looks for a compressed frame that ends the object, and locates parts
// that fill the rest of it.
func (r Ref) findHeader(ctx context.Context) (*header, error) {
	size := min(r.Index.Size, maxHeaderBytes)
	if size == 0 {
		return nil, nil
	}
	read, err := r.Source.Read(ctx, []blob.Range{r.at(part{offset: r.Index.Size - size, size: size})})
	if err != nil {
		return nil, err
	}
	for tail, at := read[0], int(size); ; {
		if at = bytes.LastIndex(tail[:at], zstdMagic); at < 0 {
			return nil, nil
		}
		r.HeaderSize, r.HeaderChecksum = int64(len(tail)-at), wire.Checksum(tail[at:])
		h, err := parseHeader(r, tail)
		if err != nil || len(h.segments) == 0 {
			continue
		}
		located := r.HeaderSize
		for _, p := range h.parts() {
			located += p.size
		}
		if located == r.Index.Size {
			return h, nil
		}
	}
}

// findObject returns the candidate that has the most of the segments' first and last
// pages. One in which they end where it does is the likeliest, and is tried first.
func (r Ref) findObject(ctx context.Context, segments []Segment, candidates []manifest.Blob) (manifest.Blob, error) {
	var (
		probes []blob.Range
		size   int64
	)
	for _, s := range segments {
		size = max(size, s.Offset+s.Size)
		for i, page := range s.Index.Pages {
			if i == 0 || i == len(s.Index.Pages)-1 {
				probes = append(probes, blob.Range{Source: r.Source, Partition: r.Partition, Offset: s.Offset + page.Offset, Size: page.Size, Checksum: page.Checksum})
			}
		}
	}
	candidates = slices.Clone(candidates)
	distance := func(o manifest.Blob) int64 { return max(o.Size-size, size-o.Size) }
	slices.SortStableFunc(candidates, func(a, b manifest.Blob) int { return cmp.Compare(distance(a), distance(b)) })
	best, most := manifest.Blob{ID: rand.Uint64(), Size: size}, 0
	for _, o := range candidates {
		inside := slices.DeleteFunc(slices.Clone(probes), func(p blob.Range) bool { return p.Offset+p.Size > o.Size })
		for i := range inside {
			inside[i].Blob = o
		}
		data, err := r.Source.Read(ctx, inside)
		if err != nil {
			return best, err
		}
		matches := 0
		for i, p := range inside {
			if wire.Checksum(data[i]) == p.Checksum {
				matches++
			}
		}
		if matches > most {
			best, most = manifest.Blob{ID: o.ID, Size: max(o.Size, size)}, matches
		}
		if most == len(probes) {
			break
		}
	}
	return best, nil
}
