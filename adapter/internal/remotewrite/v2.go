package remotewrite

import (
	"bytes"
	"fmt"

	"github.com/prometheus/common/model"
	"github.com/prometheus/prometheus/model/exemplar"
	"github.com/prometheus/prometheus/model/labels"
	writev2 "github.com/prometheus/prometheus/prompb/io/prometheus/write/v2"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/redband-tsdb/redband/store"
)

// The tags of io.prometheus.write.v2.Request and of its TimeSeries.
const (
	v2Symbol = 4<<3 | delimited
	v2Series = 5<<3 | delimited

	v2Refs      = 1<<3 | delimited
	v2Ref       = 1<<3 | varint
	v2Sample    = 2<<3 | delimited
	v2Histogram = 3<<3 | delimited
	v2Exemplar  = 4<<3 | delimited
	v2Metadata  = 5<<3 | delimited
)

// labelOverhead is the most that tags and lengths add to a label within maxItemBytes.
const labelOverhead = 12

// symbol is one string of a request's table.
type symbol struct {
	start, end uint32
	// described is the metadata last passed on for the metric of this name,
	// which each of its series repeats.
	described metadataRefs
}

type metadataRefs struct{ kind, help, unit uint32 }

// V2 is like V1 for an io.prometheus.write.v2.Request, of less than 4 GiB.
func (d *Decoder) V2(message []byte, sink Sink, reserve Reserve) error {
	d.begin(sink, reserve)
	d.message = message
	return d.end(d.v2Request())
}

func (d *Decoder) v2Request() error {
	// The symbols may follow the series that use them.
	for r := (&reader{rest: d.message}); len(r.rest) > 0; {
		var err error
		switch tag := r.next(); tag {
		case v2Symbol:
			end := len(d.message) - len(r.rest)
			d.symbols = append(d.symbols, symbol{start: uint32(end - len(r.bytes)), end: uint32(end)})
			err = d.charge(symbolCost)
		case v2Series:
		case v1Series, v1Metadata:
			err = fmt.Errorf("%w: the message is of remote write 1.0, but its Content-Type is that of 2.0", ErrMalformed)
		default:
			err = unexpected(tag, 4, 5)
		}
		if err != nil {
			return err
		}
	}
	index := 0
	for r := (&reader{rest: d.message}); len(r.rest) > 0; {
		if r.next() != v2Series {
			continue
		}
		if err := d.v2Series(index, r.bytes); err != nil {
			return err
		}
		index++
	}
	return nil
}

func (d *Decoder) symbol(ref uint32) []byte {
	s := &d.symbols[ref]
	return d.message[s.start:s.end]
}

func (d *Decoder) v2Series(index int, message []byte) error {
	metadata, native, err := d.v2Header(message)
	if err != nil {
		return fmt.Errorf("%w in a series", err)
	}
	size, flaw := d.measure(d.refs)
	if flaw != nil {
		d.sink.Refuse(store.InvalidLabels, v2Items(message), fmt.Errorf("series %d of the request%s: %w", index+1, d.nameHint(), flaw))
		return d.charge(seriesCost)
	}
	if err := d.charge(seriesCost + size); err != nil {
		return err
	}
	wire := d.allocate(size)
	for i := 0; i < len(d.refs); i += 2 {
		wire = store.AppendLabel(wire, d.symbol(d.refs[i]), d.symbol(d.refs[i+1]))
	}
	if ref := max(metadata.help, metadata.unit); ref > 0 && int64(ref) >= int64(len(d.symbols)) {
		series, outside := wire, d.outside(ref) // To capture wire would move it to the heap for every series.
		d.sink.Refuse(store.InvalidValue, v2Items(message), lazyError(func() error { return fmt.Errorf("series %s: metadata: %w", describe(series), outside) }))
		return nil
	}
	d.sink.Series(wire)
	d.v2Metadata(metadata, native)

	for r := (&reader{rest: message}); err == nil && len(r.rest) > 0; {
		switch r.next() {
		case v2Sample:
			err = d.sample(r.bytes)
		case v2Histogram:
			err = d.histogram(wire, r.bytes, &writev2.Histogram{})
		case v2Exemplar:
			err = d.v2Exemplar(wire, r.bytes)
		}
	}
	return err
}

// v2Items counts the samples, histograms and exemplars of a series that v2Header has checked.
func v2Items(message []byte) (n int) {
	for r := (&reader{rest: message}); len(r.rest) > 0; {
		if tag := r.next(); tag == v2Sample || tag == v2Histogram || tag == v2Exemplar {
			n++
		}
	}
	return n
}

// v2Header checks the fields of a series and gathers its label references in
// d.refs. It also reports whether the series has native histograms.
func (d *Decoder) v2Header(message []byte) (metadata metadataRefs, native bool, err error) {
	d.refs = d.refs[:0]
	for r := (&reader{rest: message}); err == nil && len(r.rest) > 0; {
		switch tag := r.next(); tag {
		case v2Refs:
			for packed := r.bytes; len(packed) > 0; {
				ref, n := protowire.ConsumeVarint(packed)
				if n < 0 {
					return metadata, false, fmt.Errorf("%w: a label reference is cut short", ErrMalformed)
				}
				d.addRef(ref)
				packed = packed[n:]
			}
		case v2Ref:
			d.addRef(r.number)
		case v2Metadata:
			err = metadata.merge(r.bytes)
		case v2Histogram:
			native = true
		case v2Sample, v2Exemplar:
		default:
			err = unexpected(tag, 1, 2, 3, 4, 5)
		}
	}
	return metadata, native, err
}

// addRef stops collecting at a number of labels that measure is sure to refuse.
func (d *Decoder) addRef(ref uint64) {
	if len(d.refs) < 2*(maxItemBytes/labelOverhead+1) {
		d.refs = append(d.refs, uint32(ref))
	}
}

func (m *metadataRefs) merge(message []byte) error {
	for r := (&reader{rest: message}); len(r.rest) > 0; {
		switch tag := r.next(); tag {
		case 1<<3 | varint:
			m.kind = uint32(r.number)
		case 3<<3 | varint:
			m.help = uint32(r.number)
		case 4<<3 | varint:
			m.unit = uint32(r.number)
		default:
			if err := unexpected(tag, 1, 3, 4); err != nil {
				return err
			}
		}
	}
	return nil
}

// measure checks that refs stand for a label set, and bounds its size in bytes.
func (d *Decoder) measure(refs []uint32) (int, error) {
	if len(refs)%2 != 0 {
		return 0, fmt.Errorf("%d label references do not make pairs of name and value", len(refs))
	}
	size := len(refs) / 2 * labelOverhead
	for _, ref := range refs {
		if int64(ref) >= int64(len(d.symbols)) {
			return 0, d.outside(ref)
		}
		if size += int(d.symbols[ref].end - d.symbols[ref].start); size > maxItemBytes {
			return 0, fmt.Errorf("the labels are over the limit of %d bytes", maxItemBytes)
		}
	}
	return size, nil
}

func (d *Decoder) outside(ref uint32) error {
	return fmt.Errorf("reference %d is outside the table of %d symbols", ref, len(d.symbols))
}

// name returns the reference to the current series' metric name.
func (d *Decoder) name() (uint32, bool) {
	for i := 0; i+1 < len(d.refs); i += 2 {
		name, value := d.refs[i], d.refs[i+1]
		if int64(max(name, value)) < int64(len(d.symbols)) && string(d.symbol(name)) == model.MetricNameLabel {
			return value, true
		}
	}
	return 0, false
}

func (d *Decoder) nameHint() string {
	if ref, ok := d.name(); ok {
		return fmt.Sprintf(" (%.200q)", d.symbol(ref))
	}
	return ""
}

func (d *Decoder) v2Metadata(refs metadataRefs, native bool) {
	if refs == (metadataRefs{}) {
		return
	}
	ref, ok := d.name()
	if !ok || d.symbols[ref].described == refs {
		return
	}
	d.symbols[ref].described = refs
	name, kind := d.symbol(ref), metricType(refs.kind)
	if !native {
		name = family(name, kind)
	}
	m := store.Metadata{Metric: d.intern(name), Type: kind, Help: d.intern(d.symbol(refs.help)), Unit: d.intern(d.symbol(refs.unit))}
	d.sink.Metadata(m)
	d.owed += int64(metadataCost + len(m.Metric) + len(m.Help) + len(m.Unit))
}

// familySuffixes has, by metric type, what its series add to the name of their family.
var familySuffixes = map[string][][]byte{
	"histogram":      {[]byte("_bucket"), []byte("_sum"), []byte("_count")},
	"gaugehistogram": {[]byte("_bucket"), []byte("_gsum"), []byte("_gcount")},
	"summary":        {[]byte("_sum"), []byte("_count")},
}

// family returns the name under which version 1.0 and the API know a series' metadata.
func family(name []byte, kind string) []byte {
	for _, suffix := range familySuffixes[kind] {
		if base, ok := bytes.CutSuffix(name, suffix); ok && len(base) > 0 {
			return base
		}
	}
	return name
}

// intern saves allocating the same metadata anew for every request.
func (d *Decoder) intern(text []byte) string {
	if s, ok := d.interned[string(text)]; ok {
		return s
	}
	if d.interned == nil || d.internedBytes > maxInternedBytes {
		d.interned, d.internedBytes = map[string]string{}, 0
	}
	s := string(text)
	d.interned[s] = s
	d.internedBytes += len(s)
	return s
}

func (d *Decoder) v2Exemplar(series, message []byte) error {
	if d.oversized(series, "an exemplar", len(message)) {
		return nil
	}
	var e writev2.Exemplar
	if err := e.Unmarshal(message); err != nil {
		return fmt.Errorf("%w in an exemplar: %w", ErrMalformed, err)
	}
	size, flaw := d.measure(e.LabelsRefs)
	if flaw != nil {
		d.skip(func() error { return fmt.Errorf("series %s: exemplar: %w", describe(series), flaw) })
		return d.charge(exemplarCost)
	}
	b := labels.NewScratchBuilder(len(e.LabelsRefs) / 2)
	for i := 0; i < len(e.LabelsRefs); i += 2 {
		b.Add(string(d.symbol(e.LabelsRefs[i])), string(d.symbol(e.LabelsRefs[i+1])))
	}
	b.Sort()
	d.sink.Exemplar(exemplar.Exemplar{Labels: b.Labels(), Value: e.Value, Ts: e.Timestamp, HasTs: e.Timestamp != 0})
	return d.charge(exemplarCost + size)
}
