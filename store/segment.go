package store

import (
	"context"
	"fmt"
	"slices"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/codec"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/wire"
)

var (
	pendingShelf  = manifest.Shelf{Kind: manifest.Pending}
	exemplarShelf = manifest.Shelf{Kind: manifest.Exemplars}
)

func bandShelf(interval int64) manifest.Shelf {
	return manifest.Shelf{Kind: manifest.Settled, Interval: interval}
}

// segment is a segment that is being read.
type segment struct {
	manifest.Segment
	p     *partition
	index *manifest.Index
}

func (p *partition) segments(described []manifest.Segment) []*segment {
	all := make([]segment, len(described))
	segments := make([]*segment, len(described))
	for i, s := range described {
		all[i] = segment{Segment: s, p: p}
		segments[i] = &all[i]
	}
	return segments
}

func (s *segment) indexExtent() extent { return extent{s.p, s.Blob, s.Size - s.IndexSize, s.IndexSize} }

// loadIndexes gives each segment its index.
func (db *DB) loadIndexes(ctx context.Context, segments []*segment) error {
	var missing []*segment
	for _, s := range segments {
		if s.index, _ = db.cache.get(cacheKey{s.ID, s.Size - s.IndexSize}).(*manifest.Index); s.index == nil {
			missing = append(missing, s)
		}
	}
	for batch := range slices.Chunk(missing, 256) {
		if err := db.fetchIndexes(ctx, batch); err != nil {
			return err
		}
	}
	return nil
}

func (db *DB) fetchIndexes(ctx context.Context, segments []*segment) error {
	extents := make([]extent, len(segments))
	for i, s := range segments {
		extents[i] = s.indexExtent()
	}
	data, err := db.fetch(ctx, extents...)
	if err != nil {
		return err
	}
	for i, s := range segments {
		if err = wire.Check(data[i], s.IndexChecksum); err == nil {
			s.index, err = manifest.DecodeIndex(data[i])
		}
		if err != nil {
			return extents[i].corrupt(fmt.Errorf("segment index: %w", err))
		}
		db.cache.add(cacheKey{s.ID, extents[i].offset}, s.index)
	}
	return nil
}

// pageRef names one page of a segment.
type pageRef struct {
	segment *segment
	n       int
}

func (r pageRef) extent() extent {
	page := r.segment.index.Pages[r.n]
	return extent{r.segment.p, r.segment.Blob, page.Offset, page.Size}
}

func (r pageRef) key() cacheKey { return cacheKey{r.segment.ID, r.segment.index.Pages[r.n].Offset} }

// fetchPages reads and checks pages in one round trip.
func (db *DB) fetchPages(ctx context.Context, refs []pageRef) ([]*codec.Page, error) {
	extents := make([]extent, len(refs))
	for i, r := range refs {
		extents[i] = r.extent()
	}
	data, err := db.fetch(ctx, extents...)
	if err != nil {
		return nil, err
	}
	pages := make([]*codec.Page, len(refs))
	for i, r := range refs {
		if err = wire.Check(data[i], r.segment.index.Pages[r.n].Checksum); err == nil {
			pages[i], err = codec.ParsePage(data[i], r.segment.Interval)
		}
		if err != nil {
			return nil, extents[i].corrupt(fmt.Errorf("page %d: %w", r.n, err))
		}
	}
	return pages, nil
}

func (r pageRef) decode(dst *codec.Chunk, page *codec.Page, slot int, fields rollup.Fields) error {
	if err := page.Decode(dst, slot, fields); err != nil {
		return r.extent().corrupt(fmt.Errorf("page %d, series %d: %w", r.n, slot, err))
	}
	return nil
}
