package feed

import (
	"math"

	"github.com/prometheus/prometheus/prompb"
	"google.golang.org/protobuf/encoding/protowire"
)

// Numbers of the Histogram message's fields, the same in remote write 1.0 and 2.0.
const (
	sumField           = 3
	zeroThresholdField = 5
)

// MarshalHistogram returns a histogram point as remote write's Histogram message.
func MarshalHistogram(p Point) ([]byte, error) {
	var h prompb.Histogram
	if p.Int != nil {
		h = prompb.FromIntHistogram(p.T, p.Int)
	} else {
		h = prompb.FromFloatHistogram(p.T, p.Float)
	}
	wire, err := h.Marshal()
	wire = appendNegativeZero(wire, sumField, h.Sum)
	return appendNegativeZero(wire, zeroThresholdField, h.ZeroThreshold), err
}

// appendNegativeZero makes up for the generated code, which takes -0 for an unset field.
func appendNegativeZero(wire []byte, field protowire.Number, v float64) []byte {
	if v != 0 || !math.Signbit(v) {
		return wire
	}
	return protowire.AppendFixed64(protowire.AppendTag(wire, field, protowire.Fixed64Type), math.Float64bits(v))
}

// HistogramPoint converts a Histogram message.
func HistogramPoint(h prompb.Histogram) Point {
	if h.IsFloatHistogram() {
		return Point{T: h.Timestamp, Float: h.ToFloatHistogram()}
	}
	return Point{T: h.Timestamp, Int: h.ToIntHistogram()}
}
