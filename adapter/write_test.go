package adapter

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/golang/snappy"
	"github.com/prometheus/prometheus/model/histogram"
	"github.com/prometheus/prometheus/prompb"
	writev2 "github.com/prometheus/prometheus/prompb/io/prometheus/write/v2"
	"github.com/stretchr/testify/require"
)

const typeV2 = "application/x-protobuf;proto=io.prometheus.write.v2.Request"

func (r reply) written() (counts []string) {
	for _, kind := range []string{"Samples", "Histograms", "Exemplars"} {
		counts = append(counts, r.header.Values("X-Prometheus-Remote-Write-"+kind+"-Written")...)
	}
	return counts
}

func TestWriteTakesOrdinaryInput(t *testing.T) {
	t.Parallel()
	s, now := serving(t, Options{}), recent()
	onlyExemplar := oneSample(0, 0, "__name__", "traced")
	onlyExemplar.Samples, onlyExemplar.Exemplars = nil, []prompb.Exemplar{{Timestamp: now, Value: 3, Labels: []prompb.Label{{Name: "trace", Value: "abc"}}}}
	request := requestOf(
		oneSample(now, 1, "z", "1", "__name__", "up", "empty", ""),
		oneSample(now-1000, 2, "__name__", "up", "z", "1"),
		oneSample(now, 5, "__name__", "größe.total", "ünit", "m²"),
		onlyExemplar,
	)
	for _, header := range [][]string{
		nil,
		{"Content-Type", "application/x-protobuf", "Content-Encoding", "snappy", "X-Prometheus-Remote-Write-Version", "0.1.0"},
		{"Content-Type", `Application/X-Protobuf; proto="prometheus.WriteRequest"`},
	} {
		require.Empty(t, s.write(t, request, header...).is(t, 204).written())
	}
	s.write(t, requestOf()).is(t, 204)
	s.write(t, &prompb.WriteRequest{Metadata: []prompb.MetricMetadata{{MetricFamilyName: "up", Type: prompb.MetricMetadata_GAUGE, Help: "Is <it> up?"}}}).is(t, 204)

	s.get(t, "/api/v1/query?query=sum_over_time(up[5m])").is(t, 200, `"result":[{"metric":{"z":"1"},"value":[`, `,"3"]}]`)
	s.get(t, "/api/v1/label/U___fc_nit/values").is(t, 200, `["m²"]`)
	s.get(t, "/api/v1/query_exemplars?query=traced").is(t, 200, `"labels":{"trace":"abc"},"value":"3"`)
	require.JSONEq(t, `{"status":"success","data":{"up":[{"type":"gauge","help":"Is <it> up?","unit":""}]}}`, s.get(t, "/api/v1/metadata").body)
	s.get(t, "/api/v1/metadata?limit=0").is(t, 200, `"data":{}`)
	s.get(t, "/api/v1/metadata?metric=down").is(t, 200, `"data":{}`)
	s.get(t, "/metrics").is(t, 200, "redband_remote_write_samples_total 9\n", "redband_http_body_bytes_in_flight 0\n")
}

func TestWriteRefusals(t *testing.T) {
	t.Parallel()
	s, now := serving(t, Options{}), recent()
	valid := packed(t, requestOf(oneSample(now, 1, "__name__", "never")))
	plain, err := snappy.Decode(nil, valid)
	require.NoError(t, err)
	var framed bytes.Buffer
	stream := snappy.NewBufferedWriter(&framed)
	_, err = stream.Write(plain)
	require.NoError(t, err)
	require.NoError(t, stream.Close())

	for _, c := range []struct {
		body   []byte
		header []string
		code   int
		cause  string
	}{
		{nil, nil, 400, "not valid snappy"},
		{plain, nil, 400, "not valid snappy"},
		{valid[:len(valid)-3], nil, 400, "not valid snappy"},
		{framed.Bytes(), nil, 400, "framed format"},
		{snappy.Encode(nil, append(plain, 0x0a, 0x7f)), nil, 400, "malformed protobuf"},
		{valid, []string{"Content-Type", typeV2}, 400, "is of remote write 1.0"},
		{valid, []string{"Content-Type", "application/json"}, 415, `"application/json"`},
		{valid, []string{"Content-Type", "application/x-protobuf;proto=io.prometheus.write.v3.Request"}, 415, "v3"},
		{valid, []string{"Content-Encoding", "zstd"}, 415, `"zstd"`},
		{binary.AppendUvarint(nil, 32<<20), nil, 400, "not valid snappy"},
		{binary.AppendUvarint(nil, 32<<20+1), nil, 413, "33554433 bytes is over the limit of 33554432 bytes (32 MiB, --web.max-body-bytes)"},
		{append(binary.AppendUvarint(nil, 1<<31), make([]byte, 8<<20)...), nil, 413, "2147483648 bytes"},
	} {
		s.do(t, http.MethodPost, "/api/v1/write", c.body, c.header...).is(t, c.code, c.cause)
	}
	s.get(t, "/api/v1/write").is(t, 405)
	s.get(t, "/api/v1/query?query=never").is(t, 200, `"result":[]`)

	for i, bad := range []prompb.TimeSeries{
		oneSample(now, 1, "job", "culprit"),
		oneSample(now, 1, "__name__", "culprit", "a", "1", "a", "2"),
		oneSample(now+time.Hour.Milliseconds(), 1, "__name__", "culprit"),
	} {
		good := fmt.Sprint("good", i)
		require.Empty(t, s.write(t, requestOf(bad, oneSample(now, 1, "__name__", good))).is(t, 400, "culprit").written())
		s.get(t, "/api/v1/query?query="+good).is(t, 200, good)
	}
	require.Zero(t, s.server.memory.used.Load())
}

func TestWriteVersion2(t *testing.T) {
	t.Parallel()
	s, now := serving(t, Options{Limits: Limits{MaxBodyBytes: 64 << 10}}), recent()
	request := &writev2.Request{
		Symbols: []string{"", "__name__", "hits", "wait", "Hits served.", "trace", "abc"},
		Timeseries: []writev2.TimeSeries{{
			LabelsRefs: []uint32{1, 2},
			Samples:    []writev2.Sample{{Timestamp: now - 1000, Value: 1}, {Timestamp: now, Value: 4}},
			Exemplars:  []writev2.Exemplar{{LabelsRefs: []uint32{5, 6}, Timestamp: now}},
			Metadata:   writev2.Metadata{Type: writev2.Metadata_METRIC_TYPE_COUNTER, HelpRef: 4},
		}, {
			LabelsRefs: []uint32{1, 3},
			Histograms: []writev2.Histogram{writev2.FromIntHistogram(0, now, &histogram.Histogram{Count: 7, ZeroCount: 7})},
		}},
	}
	require.Equal(t, []string{"2", "1", "1"}, s.write(t, request, "Content-Type", typeV2).is(t, 204).written())
	s.get(t, "/api/v1/query?query=hits%2Bhistogram_count(wait)").is(t, 200, `"11"`)
	s.get(t, "/api/v1/metadata?metric=hits").is(t, 200, `"type":"counter"`, "Hits served.")

	request.Timeseries[1].LabelsRefs[1] = 99
	require.Equal(t, []string{"2", "0", "1"}, s.write(t, request, "Content-Type", typeV2).is(t, 400, "reference 99").written())
	request.Timeseries[1].LabelsRefs = []uint32{5, 6}
	require.Equal(t, []string{"2", "0", "1"}, s.write(t, request, "Content-Type", typeV2).is(t, 400, "abc").written())
	require.Equal(t, []string{"0", "0", "0"}, s.do(t, http.MethodPost, "/api/v1/write", []byte("junk"), "Content-Type", typeV2).is(t, 400).written())
	s.write(t, request).is(t, 400, "is of remote write 2.0")

	// A long symbol that many series refer to.
	request.Symbols[2] = strings.Repeat("x", 30_000)
	request.Timeseries = slices.Repeat([]writev2.TimeSeries{{LabelsRefs: []uint32{1, 2}}}, 1000)
	s.write(t, request, "Content-Type", typeV2).is(t, 413, "--web.max-body-bytes")
}
