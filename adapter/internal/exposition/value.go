package exposition

import (
	"encoding/base64"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/prometheus/prometheus/model/value"
	"github.com/prometheus/prometheus/prompb"
)

// Values that the text formats have no way to write.
const (
	StaleValue      = "stale"
	NaNPrefix       = "nan:"       // Then the 16 hexadecimal digits of a NaN that is not the usual one.
	HistogramPrefix = "histogram:" // Then remote write's Histogram message, in base 64.
)

func isHidden(value string) bool {
	return value == StaleValue || strings.HasPrefix(value, NaNPrefix) || strings.HasPrefix(value, HistogramPrefix)
}

// Value is a float, unless it is a native Histogram.
type Value struct {
	Float     float64
	Histogram *prompb.Histogram
}

// ParseValue reads a number with a decimal point, or one of the values that the formats lack.
func ParseValue(s string) (Value, error) {
	v, err := strconv.ParseFloat(s, 64)
	switch {
	case err == nil && !strings.ContainsAny(s, "xX_"):
		return Value{Float: v}, nil
	case errors.Is(err, strconv.ErrRange):
		return Value{}, fmt.Errorf("value %s is too large for a 64-bit float", Excerpt(s))
	case s == StaleValue:
		return Value{Float: math.Float64frombits(value.StaleNaN)}, nil
	case strings.HasPrefix(s, HistogramPrefix):
		return parseHistogram(s[len(HistogramPrefix):])
	case strings.HasPrefix(s, NaNPrefix):
		if bits, err := strconv.ParseUint(s[len(NaNPrefix):], 16, 64); err == nil && math.IsNaN(math.Float64frombits(bits)) {
			return Value{Float: math.Float64frombits(bits)}, nil
		}
	}
	return Value{}, fmt.Errorf("value %s is not a number", Excerpt(s))
}

func parseHistogram(s string) (Value, error) {
	var h prompb.Histogram
	wire, err := base64.StdEncoding.DecodeString(s)
	if err == nil {
		err = h.Unmarshal(wire)
	}
	if err == nil && h.Count == nil {
		err = errors.New("it has no count")
	}
	if err != nil {
		return Value{}, fmt.Errorf("histogram %s is damaged: %w", Excerpt(s), err)
	}
	return Value{Histogram: &h}, nil
}
