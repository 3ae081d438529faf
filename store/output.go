package store

import (
	"context"
	"maps"
	"math/rand/v2"
	"slices"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/codec"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/wire"
)

// blobWriter cuts a stream of bytes into blocks.
type blobWriter struct {
	c      *compaction
	blob   manifest.Blob
	buffer []byte // The end of the blob, not yet put.
}

func (c *compaction) newBlob() blobWriter {
	return blobWriter{c: c, blob: manifest.Blob{ID: rand.Uint64()}}
}

// write adds data. Unless it is the last, only full blocks can be put.
func (w *blobWriter) write(ctx context.Context, data []byte, last bool) error {
	w.buffer = append(w.buffer, data...)
	w.blob.Size += int64(len(data))
	for len(w.buffer) >= blockSize || last && len(w.buffer) > 0 {
		n, start, end := blockAt(w.blob.Size, w.blob.Size-int64(len(w.buffer)))
		if err := w.c.put(ctx, w.blob.ID, n, w.buffer[:end-start]); err != nil {
			return err
		}
		w.buffer = w.buffer[end-start:]
	}
	return nil
}

// segmentWriter writes one segment.
type segmentWriter struct {
	blobWriter
	segment manifest.Segment
	index   manifest.Index
	page    *codec.Writer
}

func (w *segmentWriter) add(ctx context.Context, id uint32, chunk codec.Chunk) error {
	first, last := chunkBounds(chunk)
	samples := chunkSamples(chunk)
	s := &w.segment
	s.MinT, s.MaxT, s.Series, s.Samples = min(s.MinT, first), max(s.MaxT, last), s.Series+1, s.Samples+samples
	w.index.Add(id, samples)
	if w.page.Add(chunk); w.page.Full() {
		return w.closePage(ctx)
	}
	return nil
}

func (w *segmentWriter) closePage(ctx context.Context) error {
	if w.page.Len() == 0 {
		return nil
	}
	page := w.page.Flush(nil)
	w.index.ClosePage(page)
	return w.write(ctx, page, false)
}

func (w *segmentWriter) close(ctx context.Context) (manifest.Segment, error) {
	if err := w.closePage(ctx); err != nil {
		return w.segment, err
	}
	index := w.index.Encode()
	err := w.write(ctx, index, true)
	w.segment.Blob, w.segment.IndexSize, w.segment.IndexChecksum = w.blob, int64(len(index)), wire.Checksum(index)
	return w.segment, err
}

// output writes the segments of one shelf that a step produces, one for each
// window. Series must be added in ascending order of id.
type output struct {
	c         *compaction
	shelf     manifest.Shelf
	written   int64
	hasty     bool // The segments will be written again soon, so size matters less than time.
	windowEnd func(int64) int64
	writers   map[int64]*segmentWriter // By the end of the window.
}

func (c *compaction) newOutput(shelf manifest.Shelf, written int64, windowEnd func(int64) int64) *output {
	return &output{c, shelf, written, shelf == pendingShelf, windowEnd, map[int64]*segmentWriter{}}
}

// newOutputFor returns an output for data in [from, to), which is cut only if it
// is too wide for one segment.
func (c *compaction) newOutputFor(shelf manifest.Shelf, written, from, to int64) *output {
	widest := c.widest(shelf)
	return c.newOutput(shelf, written, func(t int64) int64 {
		if to-from <= widest {
			return manifest.Forever
		}
		return rollup.AlignUp(t+1, widest)
	})
}

func (o *output) add(ctx context.Context, id uint32, chunk codec.Chunk) error {
	for chunkLen(chunk) > 0 {
		first, last := chunkBounds(chunk)
		end, part := o.windowEnd(first), chunk
		if chunk = (codec.Chunk{}); last >= end {
			part, chunk = cutChunk(part, end)
		}
		w := o.writers[end]
		if w == nil {
			w = &segmentWriter{blobWriter: o.c.newBlob(), page: codec.NewWriter(o.shelf.Interval)}
			w.segment = manifest.Segment{Shelf: o.shelf, MinT: manifest.Forever, MaxT: manifest.Never, Written: o.written}
			w.page.SetHasty(o.hasty)
			o.writers[end] = w
		}
		if err := w.add(ctx, id, part); err != nil {
			return err
		}
	}
	return nil
}

// replace puts the output in the next manifest, in place of old.
func (o *output) replace(ctx context.Context, old []manifest.Segment) error {
	var fresh []manifest.Segment
	for _, end := range slices.Sorted(maps.Keys(o.writers)) {
		s, err := o.writers[end].close(ctx)
		if err != nil {
			return err
		}
		fresh = append(fresh, s)
		delete(o.writers, end)
	}
	o.c.next.Replace(old, fresh)
	return nil
}

// lastWritten returns when the newest data of segments left the log.
func lastWritten(segments ...[]manifest.Segment) int64 {
	written := manifest.Never
	for _, s := range slices.Concat(segments...) {
		written = max(written, s.Written)
	}
	return written
}
