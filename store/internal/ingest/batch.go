package ingest

import (
	"github.com/prometheus/prometheus/model/exemplar"
	"github.com/prometheus/prometheus/model/labels"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/codec"
	"github.com/redband-tsdb/redband/store/internal/labelset"
)

// Batch collects one write. The zero Batch is empty. Series, samples and
// timestamps may repeat and come in any order.
type Batch struct {
	// Received marks what a sender wrote, as opposed to the results of rules. Only that is relabelled.
	Received bool

	series   []batchSeries
	data     codec.Chunk // Of all series, one after the other.
	metadata []Metadata
	sets     []byte // Backs the sets that SeriesLabels made.
	refused  RefusedError
	discards discards
}

// batchSeries holds where a series' data starts. It ends where the next one's starts.
type batchSeries struct {
	set                            []byte
	samples, histograms, exemplars int32
}

// Reset empties the batch and keeps its memory.
func (b *Batch) Reset() {
	clear(b.series)
	clear(b.data.Histograms)
	clear(b.data.Exemplars)
	clear(b.metadata)
	b.data.Reset()
	b.Received, b.refused, b.discards = false, RefusedError{}, nil
	b.series, b.metadata, b.sets = b.series[:0], b.metadata[:0], b.sets[:0]
}

// Series begins a series. Its labels are an encoded prompb.Labels message, which
// is the same bytes as the labels of a remote write 1.0 TimeSeries. Write
// validates them. The batch refers to wire until Reset.
func (b *Batch) Series(wire []byte) {
	// A literal would be built on the stack first, and copying its narrow fields stalls the CPU.
	b.series = append(b.series, batchSeries{})
	s := &b.series[len(b.series)-1]
	s.set, s.samples, s.histograms, s.exemplars = wire, int32(len(b.data.Samples)), int32(len(b.data.Histograms)), int32(len(b.data.Exemplars))
}

// SeriesLabels begins a series.
func (b *Batch) SeriesLabels(ls labels.Labels) {
	start := len(b.sets)
	b.sets = labelset.AppendLabels(b.sets, ls)
	b.Series(b.sets[start:])
}

// Sample adds a float sample to the current series.
func (b *Batch) Sample(t int64, v float64) {
	b.data.Samples = append(b.data.Samples, rollup.Sample{T: t, V: v})
}

// Histogram adds a native histogram to the current series. The batch refers to
// it until Reset.
func (b *Batch) Histogram(h rollup.Histogram) {
	b.data.Histograms = append(b.data.Histograms, rollup.Histogram{T: h.T, Int: h.Int, Float: h.Float})
}

// Exemplar adds an exemplar to the current series.
func (b *Batch) Exemplar(e exemplar.Exemplar) { b.data.Exemplars = append(b.data.Exemplars, e) }

// Metadata adds the description of a metric.
func (b *Batch) Metadata(m Metadata) {
	if n := len(b.metadata); n == 0 || b.metadata[n-1] != m {
		b.metadata = append(b.metadata, m)
	}
}

// floatsOnly reports whether the batch has neither histograms nor exemplars.
func (b *Batch) floatsOnly() bool { return len(b.data.Histograms)+len(b.data.Exemplars) == 0 }

// samples returns the float samples of series i.
func (b *Batch) samples(i int) []rollup.Sample {
	if i+1 < len(b.series) {
		return b.data.Samples[b.series[i].samples:b.series[i+1].samples]
	}
	return b.data.Samples[b.series[i].samples:]
}

// contents returns the data of series i, in the order in which it was added.
func (b *Batch) contents(i int) codec.Chunk {
	s := &b.series[i]
	histograms, exemplars := b.data.Histograms, b.data.Exemplars
	if i+1 < len(b.series) {
		next := &b.series[i+1]
		histograms, exemplars = histograms[:next.histograms], exemplars[:next.exemplars]
	}
	return codec.Chunk{
		Run:       rollup.Run{Samples: b.samples(i), Histograms: histograms[s.histograms:]},
		Exemplars: exemplars[s.exemplars:],
	}
}
