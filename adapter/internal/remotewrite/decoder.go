// Package remotewrite decodes the protobuf messages of remote write 1.0 and
// 2.0, without allocating for labels and float samples. It knows nothing of
// HTTP or compression, and leaves it to the store to judge labels and times.
package remotewrite

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"

	"github.com/prometheus/prometheus/model/exemplar"
	"github.com/prometheus/prometheus/model/histogram"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store"
)

// Sink receives the content of a request, as a *store.Batch does. The labels
// given to Series are valid while the message is, until the Decoder's next use.
type Sink interface {
	Series(wire []byte)
	Sample(t int64, v float64)
	Histogram(rollup.Histogram)
	Exemplar(exemplar.Exemplar)
	Metadata(store.Metadata)
	// Refuse is told of a part of a well-formed message that makes no sense.
	Refuse(reason store.Reason, samples int, cause error)
}

// Reserve is asked for memory as a request unfolds. A few bytes on the wire can
// stand for thousands, so the size of the message is no bound. An error ends
// the decoding and is returned as it is.
type Reserve func(bytes int64) error

// ErrMalformed is wrapped by the error for a message of which no part can be trusted.
var ErrMalformed = errors.New("malformed protobuf")

// Rough bytes of memory that each decoded item takes, beside its strings and lists.
const (
	seriesCost    = 64
	sampleCost    = 16
	symbolCost    = 24
	histogramCost = 224
	exemplarCost  = 48
	metadataCost  = 64
)

const (
	// reserveStep keeps calls of Reserve off the path of each sample.
	reserveStep = 256 << 10
	// maxItemBytes bounds one histogram, exemplar or label set, whose memory is
	// known only once it has been decoded.
	maxItemBytes = 1 << 20
	// maxArenaChunk and maxInternedBytes bound what an idle Decoder holds.
	maxArenaChunk    = 4 << 20
	maxInternedBytes = 1 << 20
)

// Decoder holds the memory that decoding reuses. The zero value is ready for
// use, by one goroutine at a time.
type Decoder struct {
	sink    Sink
	reserve Reserve
	owed    int64 // Memory taken and not yet reserved.

	arena []byte // Label sets that had to be put together. A full chunk is left to the sink.

	message       []byte // Of version 2.0, which symbols point into.
	symbols       []symbol
	refs          []uint32
	interned      map[string]string
	internedBytes int // Bytes in interned.
}

func (d *Decoder) begin(sink Sink, reserve Reserve) {
	d.sink, d.reserve, d.owed = sink, reserve, 0
	d.arena, d.symbols = d.arena[:0], d.symbols[:0]
}

func (d *Decoder) end(err error) error {
	d.sink, d.reserve, d.message = nil, nil, nil
	return err
}

func (d *Decoder) charge(bytes int) error {
	if d.owed += int64(bytes); d.owed < reserveStep {
		return nil
	}
	return d.settle()
}

func (d *Decoder) settle() error {
	owed := d.owed
	d.owed = 0
	return d.reserve(owed)
}

// lazyError is put into words only if it is read, which of many refusals few are.
type lazyError func() error

func (e lazyError) Error() string { return e().Error() }

// skip refuses one histogram or exemplar.
func (d *Decoder) skip(cause lazyError) { d.sink.Refuse(store.InvalidValue, 1, cause) }

// oversized reports whether an item of a series is too large, and if so skips it.
func (d *Decoder) oversized(series []byte, what string, size int) bool {
	if size <= maxItemBytes {
		return false
	}
	d.skip(func() error {
		return fmt.Errorf("series %s: %s of %d bytes is over the limit of %d", describe(series), what, size, maxItemBytes)
	})
	return true
}

// allocate returns an empty slice with room for size bytes.
func (d *Decoder) allocate(size int) []byte {
	if cap(d.arena)-len(d.arena) < size {
		d.arena = make([]byte, 0, max(size, min(2*cap(d.arena)+64<<10, maxArenaChunk)))
	}
	start := len(d.arena)
	d.arena = d.arena[:start+size]
	return d.arena[start : start : start+size]
}

// sample decodes a Sample, which both versions lay out alike.
func (d *Decoder) sample(message []byte) error {
	var (
		t    int64
		bits uint64
	)
	// Senders write the value, unless it is zero, and then a time that takes six bytes from 1971 to 2109.
	if len(message) >= 9 && message[0] == 1<<3|fixed64 {
		bits, message = binary.LittleEndian.Uint64(message[1:]), message[9:]
	}
	if m := message; len(m) == 7 && m[0] == 2<<3|varint && m[1]&m[2]&m[3]&m[4]&m[5]&^m[6] >= 0x80 {
		t = int64(m[1]&0x7f) | int64(m[2]&0x7f)<<7 | int64(m[3]&0x7f)<<14 | int64(m[4]&0x7f)<<21 | int64(m[5]&0x7f)<<28 | int64(m[6])<<35
		message = nil
	}
	for r := (&reader{rest: message}); len(r.rest) > 0; {
		switch tag := r.next(); tag {
		case 1<<3 | fixed64:
			bits = r.number
		case 2<<3 | varint:
			t = int64(r.number)
		default:
			if err := unexpected(tag, 1, 2); err != nil {
				return fmt.Errorf("%w in a sample", err)
			}
		}
	}
	d.sink.Sample(t, math.Float64frombits(bits))
	return d.charge(sampleCost)
}

// wireHistogram is the generated Histogram of either version.
type wireHistogram interface {
	Unmarshal([]byte) error
	GetTimestamp() int64
	IsFloatHistogram() bool
	ToIntHistogram() *histogram.Histogram
	ToFloatHistogram() *histogram.FloatHistogram
}

func (d *Decoder) histogram(series, message []byte, into wireHistogram) error {
	if d.oversized(series, "a native histogram", len(message)) {
		return nil
	}
	if err := into.Unmarshal(message); err != nil {
		return fmt.Errorf("%w in a histogram: %w", ErrMalformed, err)
	}
	h := rollup.Histogram{T: into.GetTimestamp()}
	var words int
	if into.IsFloatHistogram() {
		f := into.ToFloatHistogram()
		h.Float = f
		words = len(f.PositiveSpans) + len(f.NegativeSpans) + len(f.PositiveBuckets) + len(f.NegativeBuckets) + len(f.CustomValues)
	} else {
		i := into.ToIntHistogram()
		h.Int = i
		words = len(i.PositiveSpans) + len(i.NegativeSpans) + len(i.PositiveBuckets) + len(i.NegativeBuckets) + len(i.CustomValues)
	}
	if err := reduceSchema(h); err != nil {
		d.skip(func() error {
			return fmt.Errorf("series %s: a native histogram at %d: %w", describe(series), into.GetTimestamp(), err)
		})
	} else {
		d.sink.Histogram(h)
	}
	return d.charge(histogramCost + 8*words)
}

// reduceSchema merges buckets that are finer than any that can be stored, as
// Prometheus does.
func reduceSchema(h rollup.Histogram) error {
	tooFine := func(schema int32) bool {
		return schema > histogram.ExponentialSchemaMax && histogram.IsExponentialSchemaReserved(schema)
	}
	switch {
	case h.Int != nil && tooFine(h.Int.Schema):
		return h.Int.ReduceResolution(histogram.ExponentialSchemaMax)
	case h.Float != nil && tooFine(h.Float.Schema):
		return h.Float.ReduceResolution(histogram.ExponentialSchemaMax)
	}
	return nil
}

// metricTypes is indexed by the MetricType of either version.
var metricTypes = [...]string{"unknown", "counter", "gauge", "histogram", "gaugehistogram", "summary", "info", "stateset"}

func metricType(number uint32) string {
	if number >= uint32(len(metricTypes)) {
		number = 0
	}
	return metricTypes[number]
}
