package otlp

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/collector/pdata/pcommon"
	"go.opentelemetry.io/collector/pdata/pmetric"
	"go.opentelemetry.io/collector/pdata/pmetric/pmetricotlp"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/redband-tsdb/redband/store"
)

var errFull = errors.New("full")

// decode allows the request one megabyte.
func decode(t *testing.T, body []byte, encoding Encoding) error {
	var held int64
	return Decode(t.Context(), body, encoding, Options{}, new(store.Batch), func(n int64) error {
		if held += n; held > 1<<20 {
			return errFull
		}
		return nil
	})
}

// everyKind returns a request with each kind of metric, and every place in it that takes attributes.
func everyKind() (request pmetricotlp.ExportRequest, attributes []pcommon.Map) {
	request = pmetricotlp.NewExportRequest()
	resource := request.Metrics().ResourceMetrics().AppendEmpty()
	scope := resource.ScopeMetrics().AppendEmpty()
	metric := func() pmetric.Metric {
		m := scope.Metrics().AppendEmpty()
		m.SetName(fmt.Sprint("m", scope.Metrics().Len()))
		attributes = append(attributes, m.Metadata())
		return m
	}
	sum, classic, native := metric().SetEmptySum(), metric().SetEmptyHistogram(), metric().SetEmptyExponentialHistogram()
	sum.SetAggregationTemporality(pmetric.AggregationTemporalityCumulative)
	classic.SetAggregationTemporality(pmetric.AggregationTemporalityCumulative)
	native.SetAggregationTemporality(pmetric.AggregationTemporalityCumulative)
	for _, point := range []interface {
		Attributes() pcommon.Map
		Exemplars() pmetric.ExemplarSlice
	}{metric().SetEmptyGauge().DataPoints().AppendEmpty(), sum.DataPoints().AppendEmpty(), classic.DataPoints().AppendEmpty(), native.DataPoints().AppendEmpty()} {
		e := point.Exemplars().AppendEmpty()
		e.SetIntValue(1)
		attributes = append(attributes, point.Attributes(), e.FilteredAttributes())
	}
	summary := metric().SetEmptySummary().DataPoints().AppendEmpty()
	return request, append(attributes, summary.Attributes(), resource.Resource().Attributes(), scope.Scope().Attributes())
}

func encodings(t testing.TB, request pmetricotlp.ExportRequest) map[Encoding][]byte {
	binary, err := request.MarshalProto()
	require.NoError(t, err)
	text, err := request.MarshalJSON()
	require.NoError(t, err)
	return map[Encoding][]byte{Protobuf: binary, JSON: text}
}

func TestNestingIsBoundedEverywhere(t *testing.T) {
	_, places := everyKind()
	for place := range places {
		for _, levels := range []int{5, maxDepth} {
			request, attributes := everyKind()
			m := attributes[place]
			for range levels {
				m = m.PutEmptySlice("list").AppendEmpty().SetEmptyMap()
			}
			for encoding, body := range encodings(t, request) {
				if err := decode(t, body, encoding); levels == maxDepth {
					require.ErrorContains(t, err, "limit of 100 levels", "%s, place %d", encoding, place)
				} else {
					require.NoError(t, err, "%s, place %d", encoding, place)
				}
			}
		}
	}
}

func TestSmallRequestsThatUnfold(t *testing.T) {
	empty := protowire.AppendBytes(protowire.AppendTag(nil, 1, protowire.BytesType), nil)
	err := decode(t, bytes.Repeat(empty, 20_000), Protobuf)
	require.ErrorIs(t, err, errFull)
	err = decode(t, []byte(`{"resourceMetrics":[`+strings.Repeat("{},", 20_000)+`{}]}`), JSON)
	require.ErrorIs(t, err, errFull)

	// target_info gets a sample every few minutes between the first point and the last.
	err = decode(t, []byte(`{"resourceMetrics":[{"resource":{"attributes":[{"key":"service.name","value":{"stringValue":"s"}},{"key":"a","value":{"intValue":1}}]},
		"scopeMetrics":[{"metrics":[{"name":"m","gauge":{"dataPoints":[{"timeUnixNano":"1"},{"timeUnixNano":"1769860800000000000"}]}}]}]}]}`), JSON)
	require.ErrorIs(t, err, errFull)
}

func TestMalformedRequests(t *testing.T) {
	for _, body := range []string{"", "{", "{}{}", "[]", `{"resourceMetrics":1}`} {
		err := decode(t, []byte(body), JSON)
		require.ErrorIs(t, err, ErrMalformed, body)
	}
	for _, body := range []string{"{}", "\x0a\x05", "\x08\x01", "\x13\x14"} {
		err := decode(t, []byte(body), Protobuf)
		require.ErrorIs(t, err, ErrMalformed, body)
	}
}

func FuzzDecode(f *testing.F) {
	request, attributes := everyKind()
	for _, m := range attributes {
		m.PutStr("service.name", "s")
		m.PutEmptySlice("list").AppendEmpty().SetDouble(1)
	}
	for encoding, body := range encodings(f, request) {
		f.Add(body, encoding == JSON)
	}
	f.Fuzz(func(t *testing.T, body []byte, isJSON bool) {
		encoding := Protobuf
		if isJSON {
			encoding = JSON
		}
		if err := decode(t, body, encoding); err != nil && !errors.Is(err, errFull) {
			require.ErrorIs(t, err, ErrMalformed)
		}
	})
}
