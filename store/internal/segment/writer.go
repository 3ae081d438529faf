package segment

import (
	"context"

	"github.com/redband-tsdb/redband/store/internal/chunk"
	"github.com/redband-tsdb/redband/store/internal/codec"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/pair"
	"github.com/redband-tsdb/redband/store/internal/wire"
)

// Sink takes the bytes of one new blob.
type Sink interface {
	ID() uint64
	Write(ctx context.Context, data []byte, last bool) error
}

// Writer writes one segment. Series must be added in ascending order of id.
type Writer struct {
	sink    Sink
	segment manifest.Segment
	index   manifest.Index
	page    *codec.Writer
	series  []extent
}

// extent is what the index will say of a series, once the segment's bounds are known.
type extent struct {
	id                   uint32
	server               pair.Server
	samples, first, last int64
}

// NewWriter begins a segment whose newest data left the log at written.
func NewWriter(sink Sink, shelf manifest.Shelf, written int64) *Writer {
	w := &Writer{sink: sink, page: codec.NewWriter(shelf.Interval)}
	w.segment = manifest.Segment{Shelf: shelf, MinT: manifest.Forever, MaxT: manifest.Never, Written: written}
	// Pending data will be written again soon, so size matters less than time.
	w.page.SetHasty(shelf == manifest.PendingShelf)
	return w
}

// Add writes the next series, which must have data.
func (w *Writer) Add(ctx context.Context, id uint32, data codec.Chunk) error {
	return w.AddCopy(ctx, id, 0, data)
}

// AddCopy is Add for what one server of a pair has sent.
func (w *Writer) AddCopy(ctx context.Context, id uint32, server pair.Server, data codec.Chunk) error {
	first, last := chunk.Bounds(data)
	samples := chunk.Samples(data)
	s := &w.segment
	s.MinT, s.MaxT, s.Series, s.Samples = min(s.MinT, first), max(s.MaxT, last), s.Series+1, s.Samples+samples
	w.series = append(w.series, extent{id, server, samples, first, last})
	if w.page.Add(data); w.page.Full() {
		return w.closePage(ctx)
	}
	return nil
}

func (w *Writer) closePage(ctx context.Context) error {
	if w.page.Len() == 0 {
		return nil
	}
	series, page := w.page.Len(), w.page.Flush(nil)
	w.index.AddPage(page, series)
	return w.sink.Write(ctx, page, false)
}

// Close writes the index, and describes the segment.
func (w *Writer) Close(ctx context.Context) (manifest.Segment, error) {
	if err := w.closePage(ctx); err != nil {
		return w.segment, err
	}
	for _, e := range w.series {
		fill := w.segment.Fill(e.samples, e.first, e.last)
		fill.Server = e.server
		w.index.Add(e.id, fill)
	}
	s, index := w.segment, w.index.Encode()
	s.IndexSize, s.IndexChecksum = int64(len(index)), wire.Checksum(index)
	s.Blob = manifest.Blob{ID: w.sink.ID(), Size: w.index.PagesSize() + s.IndexSize}
	return s, w.sink.Write(ctx, index, true)
}
