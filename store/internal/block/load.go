package block

import (
	"bytes"
	"context"
	"errors"
	"slices"

	"github.com/redband-tsdb/redband/store/internal/blob"
	"github.com/redband-tsdb/redband/store/internal/catalog"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/wire"
)

// Load reads and checks the whole index, past the cache.
func (r Ref) Load(ctx context.Context) (Contents, error) {
	index, err := r.whole(ctx, r.Index)
	if err != nil {
		return Contents{}, err
	}
	return r.parse(index)
}

func (r Ref) whole(ctx context.Context, object manifest.Blob) ([]byte, error) {
	data, err := r.Source.Read(ctx, []blob.Range{{Source: r.Source, Partition: r.Partition, Blob: object, Size: object.Size}})
	if err != nil {
		return nil, err
	}
	return data[0], nil
}

func (r Ref) parse(index []byte) (c Contents, _ error) {
	h, err := parseHeader(r, index)
	if err != nil {
		return c, err
	}
	for _, p := range h.parts() {
		if err := wire.Check(index[p.offset:][:p.size], p.checksum); err != nil {
			return c, r.Corrupt(err)
		}
	}
	if c, err = h.contents(); err != nil {
		return c, err
	}
	for _, s := range c.Segments {
		if _, beyond := s.Index.Next(uint32(len(c.Sets))); beyond || s.Index.PagesSize() > s.Object.Size-s.Offset {
			return c, r.Corrupt(errors.New("a segment has a series or a page that the block lacks"))
		}
	}
	return c, nil
}

// parts returns the groups and the sections.
func (h *header) parts() (parts []part) {
	for _, g := range h.groups {
		parts = append(parts, g.part)
	}
	for _, sections := range h.sections {
		for _, s := range sections {
			parts = append(parts, s.part)
		}
	}
	return parts
}

// contents reads the groups that are whole, if the tail is all of the index.
func (h *header) contents() (Contents, error) {
	c := Contents{History: h.history, Segments: slices.Clone(h.segments)}
	for i := range c.Segments {
		c.Segments[i].Index = &manifest.Index{}
	}
	for _, g := range h.groups {
		data := h.inTail(g.part)
		if data == nil {
			c.Sets = append(c.Sets, make([][]byte, groupSeries)...)
			continue
		}
		err := h.readGroup(data,
			func(s catalog.Series) { c.Sets = append(c.Sets, bytes.Clone(s.Set)) },
			func(i int, x *manifest.Index) { c.Segments[i].Index.Extend(x) })
		if err != nil {
			return c, h.ref.Corrupt(err)
		}
	}
	return c, nil
}
