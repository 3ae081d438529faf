package adapter

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"math"
	"net/http"
	"slices"

	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/prompb"
	"github.com/prometheus/prometheus/tsdb/chunkenc"

	"github.com/redband-tsdb/redband/adapter/internal/xorchunk"
	"github.com/redband-tsdb/redband/rollup"
)

// chunkSamples is twice Prometheus's own number, which halves the cost of headers.
const chunkSamples = 240

var frameChecksumTable = crc32.MakeTable(crc32.Castagnoli)

// frameBatch is copies of some series, and then their frames.
type frameBatch struct {
	series []batchSeries
	data   rollup.Run // Of all series, one after the other.
	size   int        // In samples, with some for the labels of each series.
	chunks chunkBuilder
	frames []byte
}

// batchSeries holds where a series' data ends.
type batchSeries struct {
	queryIndex          int
	labels              labels.Labels
	samples, histograms int
}

func (b *frameBatch) add(queryIndex int, ls labels.Labels, run rollup.Run) {
	b.data.Append(run)
	b.series = append(b.series, batchSeries{queryIndex, ls, len(b.data.Samples), len(b.data.Histograms)})
	b.size += len(run.Samples) + 32*len(run.Histograms) + int(ls.ByteSize())/4 + 1
}

func (b *frameBatch) frameAll(maxBytes int) (err error) {
	defer func() { // No handler stands above this goroutine.
		if cause := recover(); cause != nil {
			err = fmt.Errorf("encoding chunks: %v", cause)
		}
	}()
	var before batchSeries
	for _, s := range b.series {
		run := rollup.Run{Samples: b.data.Samples[before.samples:s.samples], Histograms: b.data.Histograms[before.histograms:s.histograms]}
		if err := b.frame(s.queryIndex, s.labels, run, maxBytes); err != nil {
			return err
		}
		before = s
	}
	b.data.Reset()
	b.series, b.size = b.series[:0], 0
	return nil
}

// frame appends a frame: its length as a uvarint, its CRC-32C, and a prompb.ChunkedReadResponse.
func (b *frameBatch) frame(queryIndex int, ls labels.Labels, run rollup.Run, maxBytes int) error {
	chunks, err := b.chunks.encode(run)
	if err != nil {
		return fmt.Errorf("encoding series %s: %w", ls, err)
	}
	response := prompb.ChunkedReadResponse{
		QueryIndex:    int64(queryIndex),
		ChunkedSeries: []*prompb.ChunkedSeries{{Labels: prompb.FromLabels(ls, nil), Chunks: chunks}},
	}
	size := response.Size()
	if size > maxBytes {
		return statusError{http.StatusUnprocessableEntity, fmt.Errorf(
			"series %s takes %d bytes, over the limit of %d for a frame: read a shorter range", ls, size, maxBytes)}
	}
	b.frames = binary.AppendUvarint(b.frames, uint64(size))
	at := len(b.frames) + crc32.Size
	b.frames = slices.Grow(b.frames, crc32.Size+size)[:at+size]
	if _, err := response.MarshalToSizedBuffer(b.frames[at:]); err != nil {
		return err
	}
	binary.BigEndian.PutUint32(b.frames[at-crc32.Size:], crc32.Checksum(b.frames[at:], frameChecksumTable))
	return nil
}

// chunkBuilder cuts one series after another into chunks.
type chunkBuilder struct {
	done   []prompb.Chunk
	floats []byte // Holds the chunks of floats.

	// The chunk of histograms that is being filled.
	open        chunkenc.Chunk
	appender    chunkenc.Appender
	first, last int64
}

// encode returns chunks that are valid until the next call.
func (b *chunkBuilder) encode(run rollup.Run) ([]prompb.Chunk, error) {
	b.done, b.floats = b.done[:0], b.floats[:0]
	for run.Len() > 0 {
		part := run
		if len(run.Histograms) == 0 {
			run = rollup.Run{}
		} else {
			part = run.Leading(math.MaxInt64)
		}
		for samples := range slices.Chunk(part.Samples, chunkSamples) {
			b.cut()
			at := len(b.floats)
			b.floats = xorchunk.Append(b.floats, samples)
			b.done = append(b.done, prompb.Chunk{MinTimeMs: samples[0].T, MaxTimeMs: samples[len(samples)-1].T, Type: prompb.Chunk_XOR, Data: b.floats[at:]})
		}
		for _, h := range part.Histograms {
			if err := b.addHistogram(h); err != nil {
				return nil, err
			}
		}
	}
	b.cut()
	return b.done, nil
}

// prepare makes the open chunk one that can take a sample at t.
func (b *chunkBuilder) prepare(encoding chunkenc.Encoding, t int64) (err error) {
	if b.open != nil && b.open.Encoding() == encoding && b.open.NumSamples() < chunkSamples {
		return nil
	}
	b.cut()
	if b.open, err = chunkenc.NewEmptyChunk(encoding); err != nil {
		return err
	}
	b.first = t
	b.appender, err = b.open.Appender()
	return err
}

func (b *chunkBuilder) addHistogram(h rollup.Histogram) error {
	encoding := chunkenc.EncFloatHistogram
	if h.Int != nil {
		encoding = chunkenc.EncHistogram
	}
	err := b.prepare(encoding, h.T)
	if err != nil {
		return err
	}
	var (
		next    chunkenc.Chunk
		recoded bool
	)
	// The appender may widen the histogram that it is given, and stored ones are shared.
	if h.Int != nil {
		next, recoded, b.appender, err = b.appender.AppendHistogram(nil, 0, h.T, h.Int.Copy(), false)
	} else {
		next, recoded, b.appender, err = b.appender.AppendFloatHistogram(nil, 0, h.T, h.Float.Copy(), false)
	}
	if next != nil {
		if !recoded {
			b.cut()
			b.first = h.T
		}
		b.open = next
	}
	b.last = h.T
	return err
}

func (b *chunkBuilder) cut() {
	if b.open != nil {
		b.done = append(b.done, prompb.Chunk{
			MinTimeMs: b.first, MaxTimeMs: b.last, Type: prompb.Chunk_Encoding(b.open.Encoding()), Data: b.open.Bytes(),
		})
	}
	b.open = nil
}
