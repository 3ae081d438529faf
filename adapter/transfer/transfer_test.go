package transfer_test

import (
	"bytes"
	"fmt"
	"math"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/prometheus/common/model"
	"github.com/prometheus/prometheus/model/histogram"
	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/prompb"
	"github.com/prometheus/prometheus/storage"
	"github.com/prometheus/prometheus/storage/remote"
	"github.com/prometheus/prometheus/tsdb/chunkenc"
	"github.com/stretchr/testify/require"

	promconfig "github.com/prometheus/common/config"

	"github.com/redband-tsdb/redband/adapter/transfer"
	"github.com/redband-tsdb/redband/internal/testenv"
)

const (
	minute = int64(60_000)
	hour   = 60 * minute
	day    = 24 * hour
)

// hoursAgo returns a whole hour.
func hoursAgo(n int64) int64 { return time.Now().UnixMilli()/hour*hour - n*hour }

// startRedband returns a server that does not wait for its disk.
func startRedband(t *testing.T, flags ...string) *testenv.Server {
	return testenv.Redband(t, append(flags, "--redis.url="+testenv.Redis(t).URL)...)
}

func server(s *testenv.Server) transfer.Server {
	return transfer.Server{URL: s.URL, RetryFor: testenv.Patience}
}

func writeFile(t *testing.T, name, content string) string {
	path := filepath.Join(t.TempDir(), name)
	require.NoError(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

func importOptions(t *testing.T, into *testenv.Server, sources ...string) transfer.ImportOptions {
	return transfer.ImportOptions{Server: server(into), Sources: sources, StateDir: t.TempDir()}
}

func runImport(t *testing.T, opts transfer.ImportOptions) (out, log string, err error) {
	var o, l bytes.Buffer
	err = transfer.Import(t.Context(), opts, &o, &l)
	return o.String(), l.String(), err
}

func mustImport(t *testing.T, opts transfer.ImportOptions) string {
	t.Helper()
	out, log, err := runImport(t, opts)
	require.NoError(t, err, out+log)
	return out
}

var everything = labels.MustNewMatcher(labels.MatchRegexp, model.MetricNameLabel, ".+")

// dump returns all that a server holds, read by Prometheus's own client.
func dump(t *testing.T, s *testenv.Server, matchers ...*labels.Matcher) []string {
	t.Helper()
	u, err := url.Parse(s.URL + "/api/v1/read")
	require.NoError(t, err)
	reader, err := remote.NewReadClient("test", &remote.ClientConfig{
		URL: &promconfig.URL{URL: u}, Timeout: model.Duration(testenv.Patience), ChunkedReadLimit: 1 << 26,
		AcceptedResponseTypes: []prompb.ReadRequest_ResponseType{prompb.ReadRequest_STREAMED_XOR_CHUNKS},
	})
	require.NoError(t, err)
	q, err := remote.ToQuery(0, hoursAgo(-2), append(matchers, everything), nil)
	require.NoError(t, err)
	set, err := reader.Read(t.Context(), q, false)
	require.NoError(t, err)
	return describe(t, set)
}

// describe returns a sorted line for each sample, which tells any two apart.
func describe(t *testing.T, set storage.SeriesSet) (lines []string) {
	for set.Next() {
		name, it := set.At().Labels().String(), set.At().Iterator(nil)
		for kind := it.Next(); kind != chunkenc.ValNone; kind = it.Next() {
			if kind == chunkenc.ValFloat {
				at, v := it.At()
				lines = append(lines, fmt.Sprintf("%s %d %x", name, at, math.Float64bits(v)))
				continue
			}
			at, h := it.AtFloatHistogram(nil)
			lines = append(lines, fmt.Sprintf("%s %d %s %s %x gauge=%t", name, at, kind, h, math.Float64bits(h.Sum), h.CounterResetHint == histogram.GaugeType))
		}
		require.NoError(t, it.Err())
	}
	require.NoError(t, set.Err())
	slices.Sort(lines)
	return lines
}

// requireSame names the first difference, where a diff of long lists would take minutes.
func requireSame(t *testing.T, want, got []string) {
	t.Helper()
	require.NotEmpty(t, want)
	for i := range min(len(want), len(got)) {
		if want[i] != got[i] {
			require.Equal(t, want[i], got[i], "sample %d of %d, and %d are there", i, len(want), len(got))
		}
	}
	require.Equal(t, len(want), len(got))
}

// ramp is a series of n samples that count up.
func ramp(start, step int64, n int, nameAndLabels ...string) testenv.Series {
	s := testenv.Series{Labels: labels.FromStrings(append([]string{model.MetricNameLabel}, nameAndLabels...)...)}
	for i := range n {
		s.T, s.V = append(s.T, start+int64(i)*step), append(s.V, float64(i)/10)
	}
	return s
}

// nativeHistogram grows with n, and has custom buckets if asked.
func nativeHistogram(n int64, custom bool) *histogram.Histogram {
	h := &histogram.Histogram{
		Schema: 2, Count: uint64(3 * n), Sum: float64(n) / 7,
		PositiveSpans: []histogram.Span{{Offset: 1, Length: 2}}, PositiveBuckets: []int64{n, n},
	}
	if custom {
		h.Schema, h.CustomValues = histogram.CustomBucketsSchema, []float64{0.1, 1, 10}
	}
	return h
}

func TestParseTime(t *testing.T) {
	now := time.UnixMilli(1_700_000_000_000)
	for text, want := range map[string]int64{
		"now": 1_700_000_000_000, "now-1h": 1_699_996_400_000, "-1h": 1_699_996_400_000, "1h": 1_699_996_400_000, "0": 0,
		"1600000000.001": 1_600_000_000_001, "1600000000001": 1_600_000_000_001, "1970-01-02": day, "1970-01-01T02:00:00+01:00": hour,
	} {
		got, err := transfer.ParseTime(text, now)
		require.NoError(t, err)
		require.Equal(t, want, got.UnixMilli(), text)
	}
	for _, text := range []string{"yesterday", "NaN", "01/02/2024", "2024-01-02 10:00"} {
		_, err := transfer.ParseTime(text, now)
		require.ErrorContains(t, err, text)
	}
}
