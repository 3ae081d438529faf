package remotewrite

import (
	"fmt"

	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/prompb"

	"github.com/redband-tsdb/redband/store"
)

// The tags of prometheus.WriteRequest and of its TimeSeries.
const (
	v1Series   = 1<<3 | delimited
	v1Metadata = 3<<3 | delimited

	v1Label     = 1<<3 | delimited
	v1Sample    = 2<<3 | delimited
	v1Exemplar  = 3<<3 | delimited
	v1Histogram = 4<<3 | delimited
)

// V1 passes the content of a prometheus.WriteRequest to sink. After an error,
// what sink has received must be thrown away.
func (d *Decoder) V1(message []byte, sink Sink, reserve Reserve) error {
	d.begin(sink, reserve)
	return d.end(d.v1Request(message))
}

func (d *Decoder) v1Request(message []byte) error {
	var own, foreign bool
	for r := (&reader{rest: message}); len(r.rest) > 0; {
		var err error
		switch tag := r.next(); tag {
		case v1Series:
			own, err = true, d.v1Series(r.bytes)
		case v1Metadata:
			own, err = true, d.v1Metadata(r.bytes)
		case v2Series:
			foreign = true
		default:
			err = unexpected(tag, 1, 3)
		}
		if err != nil {
			return err
		}
	}
	if foreign && !own {
		// Read as 1.0 it would be empty, and its samples acknowledged and lost.
		return fmt.Errorf("%w: the message is of remote write 2.0, but its Content-Type is that of 1.0", ErrMalformed)
	}
	return nil
}

func (d *Decoder) v1Series(message []byte) error {
	// Senders put the labels first, so the store can have them as they lie.
	end := 0
	for end+1 < len(message) && message[end] == v1Label && message[end+1] < 0x80 {
		end += 2 + int(message[end+1])
	}
	if end > len(message) {
		return fmt.Errorf("%w: a label is cut short", ErrMalformed)
	}
	wire, rest := message[:end], message[end:]
	if len(rest) >= 2 && rest[0] == v1Sample && rest[1] < 0x80 && int(rest[1]) == len(rest)-2 {
		// A lone sample is what a Prometheus sends.
		d.sink.Series(wire)
		d.owed += seriesCost
		return d.sample(rest[2:])
	}

	wire, err := d.v1Labels(message, end)
	if err != nil {
		return err
	}
	d.sink.Series(wire)
	err = d.charge(seriesCost)
	for r := (&reader{rest: rest}); err == nil && len(r.rest) > 0; {
		switch r.next() {
		case v1Sample:
			err = d.sample(r.bytes)
		case v1Exemplar:
			err = d.v1Exemplar(wire, r.bytes)
		case v1Histogram:
			err = d.histogram(wire, r.bytes, &prompb.Histogram{})
		}
	}
	return err
}

// v1Labels checks the fields of a series and returns all its labels, of which
// the first end bytes are known. It copies only if other fields lie among them.
func (d *Decoder) v1Labels(message []byte, end int) ([]byte, error) {
	scattered := 0
	for r := (&reader{rest: message[end:]}); len(r.rest) > 0; {
		start := len(message) - len(r.rest)
		switch tag := r.next(); tag {
		case v1Label:
			if stop := len(message) - len(r.rest); start == end {
				end = stop
			} else {
				scattered += stop - start
			}
		case v1Sample, v1Exemplar, v1Histogram:
		default:
			if err := unexpected(tag, 1, 2, 3, 4); err != nil {
				return nil, fmt.Errorf("%w in a series", err)
			}
		}
	}
	if scattered == 0 {
		return message[:end], nil
	}
	if err := d.charge(end + scattered); err != nil {
		return nil, err
	}
	wire := append(d.allocate(end+scattered), message[:end]...)
	for r := (&reader{rest: message[end:]}); len(r.rest) > 0; {
		if field := r.rest; r.next() == v1Label {
			wire = append(wire, field[:len(field)-len(r.rest)]...)
		}
	}
	return wire, nil
}

func (d *Decoder) v1Exemplar(series, message []byte) error {
	if d.oversized(series, "an exemplar", len(message)) {
		return nil
	}
	var e prompb.Exemplar
	if err := e.Unmarshal(message); err != nil {
		return fmt.Errorf("%w in an exemplar: %w", ErrMalformed, err)
	}
	b := labels.NewScratchBuilder(len(e.Labels))
	d.sink.Exemplar(e.ToExemplar(&b, nil))
	return d.charge(exemplarCost + len(message))
}

func (d *Decoder) v1Metadata(message []byte) error {
	var m prompb.MetricMetadata
	if err := m.Unmarshal(message); err != nil {
		return fmt.Errorf("%w in metadata: %w", ErrMalformed, err)
	}
	d.sink.Metadata(store.Metadata{Metric: m.MetricFamilyName, Type: metricType(uint32(m.Type)), Help: m.Help, Unit: m.Unit})
	return d.charge(metadataCost + len(message))
}
