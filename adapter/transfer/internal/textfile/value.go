package textfile

import (
	"encoding/base64"
	"fmt"
	"math"
	"strconv"

	"github.com/prometheus/prometheus/model/value"

	"github.com/redband-tsdb/redband/adapter/internal/exposition"
	"github.com/redband-tsdb/redband/adapter/transfer/internal/feed"
)

// isPlain reports whether a number as Prometheus writes it says all about the point's value.
func isPlain(p feed.Point) bool {
	return !p.IsHistogram() && (!math.IsNaN(p.V) || math.Float64bits(p.V) == value.NormalNaN)
}

// appendValue writes the point's value so that parseValue returns the same bits.
func appendValue(dst []byte, p feed.Point) ([]byte, error) {
	switch {
	case isPlain(p):
		return appendFloat(dst, p.V), nil
	case p.IsHistogram():
		p.T = 0
		wire, err := feed.MarshalHistogram(p)
		return base64.StdEncoding.AppendEncode(append(dst, exposition.HistogramPrefix...), wire), err
	case value.IsStaleNaN(p.V):
		return append(dst, exposition.StaleValue...), nil
	}
	return fmt.Appendf(dst, "%s%016x", exposition.NaNPrefix, math.Float64bits(p.V)), nil
}

func appendFloat(dst []byte, v float64) []byte {
	if size := math.Abs(v); size >= 1e-6 && size < 1e21 {
		return strconv.AppendFloat(dst, v, 'f', -1, 64)
	}
	return strconv.AppendFloat(dst, v, 'g', -1, 64)
}

// parseValue reads a number with a decimal point, or what appendValue wrote.
func parseValue(s string) (feed.Point, error) {
	v, err := exposition.ParseValue(s)
	return pointOf(v), err
}

func pointOf(v exposition.Value) feed.Point {
	if v.Histogram != nil {
		return feed.HistogramPoint(*v.Histogram)
	}
	return feed.Point{V: v.Float}
}
