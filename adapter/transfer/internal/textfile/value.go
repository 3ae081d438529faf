package textfile

import (
	"encoding/base64"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/prometheus/prometheus/model/value"
	"github.com/prometheus/prometheus/prompb"

	"github.com/redband-tsdb/redband/adapter/transfer/internal/feed"
)

// Values that the text formats have no way to write.
const (
	staleValue      = "stale"
	nanPrefix       = "nan:"       // Then the 16 hexadecimal digits of a NaN that is not the usual one.
	histogramPrefix = "histogram:" // Then remote write's Histogram message, in base 64.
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
		return base64.StdEncoding.AppendEncode(append(dst, histogramPrefix...), wire), err
	case value.IsStaleNaN(p.V):
		return append(dst, staleValue...), nil
	}
	return fmt.Appendf(dst, "%s%016x", nanPrefix, math.Float64bits(p.V)), nil
}

func appendFloat(dst []byte, v float64) []byte {
	if size := math.Abs(v); size >= 1e-6 && size < 1e21 {
		return strconv.AppendFloat(dst, v, 'f', -1, 64)
	}
	return strconv.AppendFloat(dst, v, 'g', -1, 64)
}

// parseValue reads a number with a decimal point, or what appendValue wrote.
func parseValue(s string) (feed.Point, error) {
	v, err := strconv.ParseFloat(s, 64)
	switch {
	case err == nil && !strings.ContainsAny(s, "xX_"):
		return feed.Point{V: v}, nil
	case errors.Is(err, strconv.ErrRange):
		return feed.Point{}, fmt.Errorf("value %s is too large for a 64-bit float", excerpt(s))
	case s == staleValue:
		return feed.Point{V: math.Float64frombits(value.StaleNaN)}, nil
	case strings.HasPrefix(s, histogramPrefix):
		return parseHistogram(s[len(histogramPrefix):])
	case strings.HasPrefix(s, nanPrefix):
		if bits, err := strconv.ParseUint(s[len(nanPrefix):], 16, 64); err == nil && math.IsNaN(math.Float64frombits(bits)) {
			return feed.Point{V: math.Float64frombits(bits)}, nil
		}
	}
	return feed.Point{}, fmt.Errorf("value %s is not a number", excerpt(s))
}

func parseHistogram(s string) (feed.Point, error) {
	var h prompb.Histogram
	wire, err := base64.StdEncoding.DecodeString(s)
	if err == nil {
		err = h.Unmarshal(wire)
	}
	if err == nil && h.Count == nil {
		err = errors.New("it has no count")
	}
	if err != nil {
		return feed.Point{}, fmt.Errorf("histogram %s is damaged: %w", excerpt(s), err)
	}
	return feed.HistogramPoint(h), nil
}
