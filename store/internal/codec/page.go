package codec

import (
	"encoding/binary"
	"fmt"

	"github.com/prometheus/prometheus/model/exemplar"
	"github.com/prometheus/prometheus/model/histogram"
	"github.com/prometheus/prometheus/model/labels"

	"github.com/redband-tsdb/redband/rollup"
)

// Chunk is one series' data in one page.
type Chunk struct {
	rollup.Run
	Exemplars []exemplar.Exemplar
}

// Reset empties the chunk and keeps its memory.
func (c *Chunk) Reset() {
	c.Run.Reset()
	c.Exemplars = c.Exemplars[:0]
}

// Writer builds pages.
type Writer struct {
	interval    int64
	n           int
	body, chunk []byte
	rolled      rollup.Run
}

// NewWriter returns a writer for the band of the given interval, or rollup.Raw.
func NewWriter(interval int64) *Writer { return &Writer{interval: interval} }

// Add appends the next series. It keeps no reference to c.
func (w *Writer) Add(c Chunk) {
	if w.interval != rollup.Raw {
		w.rolled.Reset()
		rollup.Roll(&w.rolled, c.Run, w.interval)
		if len(c.Spans)+len(c.Histograms) > 0 || len(c.Samples) > 10*len(w.rolled.Spans)+len(w.rolled.Samples) {
			c.Run = w.rolled
		}
	}
	b := appendCount(w.chunk[:0], len(c.Samples))
	var t int64
	for _, s := range c.Samples {
		b = appendFloat(binary.AppendVarint(b, s.T-t), s.V)
		t = s.T
	}
	b = appendCount(b, len(c.Spans))
	for _, p := range c.Spans {
		for _, v := range []int64{p.Count, p.FirstT, p.LastT, p.Resets, p.Changes} {
			b = binary.AppendVarint(b, v)
		}
		for _, v := range []float64{p.First, p.Last, p.Min, p.Max, p.Sum, p.SumLow, p.M2, p.Correction} {
			b = appendFloat(b, v)
		}
	}
	b = appendCount(b, len(c.Histograms))
	for _, h := range c.Histograms {
		b = binary.AppendVarint(binary.AppendVarint(binary.AppendVarint(b, h.T), h.Skipped), h.Changes)
		b = appendFloatHistogram(appendFloatHistogram(appendIntHistogram(b, h.Int), h.Float), h.Between)
	}
	b = appendCount(b, len(c.Exemplars))
	for _, e := range c.Exemplars {
		b = appendFloat(binary.AppendVarint(b, e.Ts), e.Value)
		if e.HasTs {
			b = append(b, 1)
		} else {
			b = append(b, 0)
		}
		b = appendCount(b, e.Labels.Len())
		e.Labels.Range(func(l labels.Label) { b = appendBytes(appendBytes(b, l.Name), l.Value) })
	}
	w.chunk = b
	w.body = appendBytes(w.body, b)
	w.n++
}

// Len returns the number of series added since the last Flush.
func (w *Writer) Len() int { return w.n }

// Full reports whether it is time to flush.
func (w *Writer) Full() bool { return len(w.body) >= 64<<10 }

// Flush appends the page to dst and resets the writer.
func (w *Writer) Flush(dst []byte) []byte {
	dst = append(appendCount(dst, w.n), w.body...)
	w.n, w.body = 0, w.body[:0]
	return dst
}

// Page is a parsed page. It is safe for concurrent use.
type Page struct {
	size   int
	chunks [][]byte
}

// ParsePage parses a page of the band of the given interval. It keeps data.
func ParsePage(data []byte, interval int64) (*Page, error) {
	r := byteReader{data: data}
	p := &Page{chunks: make([][]byte, r.count())}
	for i := range p.chunks {
		p.chunks[i] = r.bytes()
	}
	p.size = len(data) + 24*len(p.chunks)
	if r.failed {
		return nil, fmt.Errorf("page of band %s: %w", rollup.BandName(interval), errDamaged)
	}
	return p, nil
}

// Len returns the number of series.
func (p *Page) Len() int { return len(p.chunks) }

// Size returns the bytes of memory that the page holds.
func (p *Page) Size() int { return p.size }

// Decode replaces dst's content with the series at index. The fields of spans
// that were not asked for hold arbitrary values.
func (p *Page) Decode(dst *Chunk, index int, _ rollup.Fields) error {
	dst.Reset()
	if index < 0 || index >= len(p.chunks) {
		return fmt.Errorf("series %d is not in a page of %d", index, len(p.chunks))
	}
	r := &byteReader{data: p.chunks[index]}
	var t int64
	for range r.count() {
		t += r.varint()
		dst.Samples = append(dst.Samples, rollup.Sample{T: t, V: r.float()})
	}
	for range r.count() {
		dst.Spans = append(dst.Spans, rollup.Span{
			Count: r.varint(), FirstT: r.varint(), LastT: r.varint(), Resets: r.varint(), Changes: r.varint(),
			First: r.float(), Last: r.float(), Min: r.float(), Max: r.float(), Sum: r.float(), SumLow: r.float(), M2: r.float(), Correction: r.float(),
		})
	}
	for range r.count() {
		dst.Histograms = append(dst.Histograms, rollup.Histogram{
			T: r.varint(), Skipped: r.varint(), Changes: r.varint(), Int: r.intHistogram(), Float: r.floatHistogram(), Between: r.floatHistogram(),
		})
	}
	for range r.count() {
		e := exemplar.Exemplar{Ts: r.varint(), Value: r.float(), HasTs: r.uvarint() == 1}
		var b labels.ScratchBuilder
		for range r.count() {
			b.Add(string(r.bytes()), string(r.bytes()))
		}
		e.Labels = b.Labels()
		dst.Exemplars = append(dst.Exemplars, e)
	}
	return r.err()
}

func appendList[T any](dst []byte, list []T, item func([]byte, T) []byte) []byte {
	dst = appendCount(dst, len(list))
	for _, v := range list {
		dst = item(dst, v)
	}
	return dst
}

func readList[T any](r *byteReader, item func() T) []T {
	var list []T
	for range r.count() {
		list = append(list, item())
	}
	return list
}

func appendSpan(dst []byte, s histogram.Span) []byte {
	return appendCount(binary.AppendVarint(dst, int64(s.Offset)), int(s.Length))
}

func (r *byteReader) span() histogram.Span {
	return histogram.Span{Offset: int32(r.varint()), Length: uint32(r.uvarint())}
}

func appendIntHistogram(b []byte, h *histogram.Histogram) []byte {
	if h == nil {
		return append(b, 0)
	}
	b = binary.AppendVarint(append(b, 1, byte(h.CounterResetHint)), int64(h.Schema))
	b = binary.AppendUvarint(binary.AppendUvarint(b, h.ZeroCount), h.Count)
	b = appendFloat(appendFloat(b, h.ZeroThreshold), h.Sum)
	b = appendList(appendList(b, h.PositiveSpans, appendSpan), h.NegativeSpans, appendSpan)
	b = appendList(appendList(b, h.PositiveBuckets, binary.AppendVarint), h.NegativeBuckets, binary.AppendVarint)
	return appendList(b, h.CustomValues, appendFloat)
}

func (r *byteReader) intHistogram() *histogram.Histogram {
	if r.uvarint() == 0 {
		return nil
	}
	return &histogram.Histogram{
		CounterResetHint: histogram.CounterResetHint(r.uvarint()), Schema: int32(r.varint()),
		ZeroCount: r.uvarint(), Count: r.uvarint(), ZeroThreshold: r.float(), Sum: r.float(),
		PositiveSpans: readList(r, r.span), NegativeSpans: readList(r, r.span),
		PositiveBuckets: readList(r, r.varint), NegativeBuckets: readList(r, r.varint), CustomValues: readList(r, r.float),
	}
}

func appendFloatHistogram(b []byte, h *histogram.FloatHistogram) []byte {
	if h == nil {
		return append(b, 0)
	}
	b = binary.AppendVarint(append(b, 1, byte(h.CounterResetHint)), int64(h.Schema))
	b = appendFloat(appendFloat(b, h.ZeroCount), h.Count)
	b = appendFloat(appendFloat(b, h.ZeroThreshold), h.Sum)
	b = appendList(appendList(b, h.PositiveSpans, appendSpan), h.NegativeSpans, appendSpan)
	b = appendList(appendList(b, h.PositiveBuckets, appendFloat), h.NegativeBuckets, appendFloat)
	return appendList(b, h.CustomValues, appendFloat)
}

func (r *byteReader) floatHistogram() *histogram.FloatHistogram {
	if r.uvarint() == 0 {
		return nil
	}
	return &histogram.FloatHistogram{
		CounterResetHint: histogram.CounterResetHint(r.uvarint()), Schema: int32(r.varint()),
		ZeroCount: r.float(), Count: r.float(), ZeroThreshold: r.float(), Sum: r.float(),
		PositiveSpans: readList(r, r.span), NegativeSpans: readList(r, r.span),
		PositiveBuckets: readList(r, r.float), NegativeBuckets: readList(r, r.float), CustomValues: readList(r, r.float),
	}
}
