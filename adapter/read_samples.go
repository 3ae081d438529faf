package adapter

import (
	"math"
	"net/http"
	"strconv"

	"github.com/golang/snappy"
	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/prompb"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/redband-tsdb/redband/query"
	"github.com/redband-tsdb/redband/rollup"
)

// sampleEncoder writes a prompb.ReadResponse, which can leave only as a whole.
type sampleEncoder struct {
	w       http.ResponseWriter
	results [][]byte // An encoded prompb.QueryResult for each query.
	series  []byte
	sent    bool
}

func (e *sampleEncoder) add(queryIndex int, ls labels.Labels, run rollup.Run) error {
	wire := prompb.TimeSeries{Labels: prompb.FromLabels(ls, nil)}
	for _, h := range run.Histograms {
		if h.Int != nil {
			wire.Histograms = append(wire.Histograms, prompb.FromIntHistogram(h.T, h.Int))
		} else {
			wire.Histograms = append(wire.Histograms, prompb.FromFloatHistogram(h.T, h.Float))
		}
	}
	head, err := wire.Marshal()
	if err != nil {
		return err
	}
	e.series = append(e.series[:0], head...)
	for _, s := range run.Samples {
		e.series = appendReadSample(e.series, s)
	}
	e.results[queryIndex] = appendFirstField(e.results[queryIndex], e.series)
	return nil
}

// appendReadSample appends s to a prompb.TimeSeries. The generated code would
// leave out a negative zero, as if it were the default.
func appendReadSample(dst []byte, s rollup.Sample) []byte {
	dst = append(protowire.AppendTag(dst, 2, protowire.BytesType), 0)
	start := len(dst)
	if bits := math.Float64bits(s.V); bits != 0 {
		dst = protowire.AppendFixed64(protowire.AppendTag(dst, 1, protowire.Fixed64Type), bits)
	}
	dst = protowire.AppendVarint(protowire.AppendTag(dst, 2, protowire.VarintType), uint64(s.T))
	dst[start-1] = byte(len(dst) - start) // At most 20, so one byte.
	return dst
}

func appendFirstField(dst, message []byte) []byte {
	return protowire.AppendBytes(protowire.AppendTag(dst, 1, protowire.BytesType), message)
}

func (e *sampleEncoder) finish(result query.ReadResult) error {
	setRolledUp(e.w, result)
	var response []byte
	for i, encoded := range e.results {
		response, e.results[i] = appendFirstField(response, encoded), nil
	}
	response = snappy.Encode(nil, response)
	header := e.w.Header()
	header.Set("Content-Type", "application/x-protobuf")
	header.Set("Content-Encoding", "snappy")
	header.Set("Content-Length", strconv.Itoa(len(response)))
	e.sent = true
	_, err := e.w.Write(response)
	return err
}

func (e *sampleEncoder) begun() bool { return e.sent }
