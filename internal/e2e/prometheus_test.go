package e2e

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"github.com/prometheus/prometheus/promql"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/querytest"
	"github.com/redband-tsdb/redband/internal/testenv"
)

var programs = []string{"prometheus", "prometheus2"}

// noBlocks keeps all data in the head. A block would make Prometheus clip its
// reads, from whenever it happened to be cut.
const noBlocks = "--storage.tsdb.min-block-duration=1d"

// reading starts a Prometheus that reads from redband, and has no data yet.
func reading(t *testing.T, program string, redband *testenv.Server, more string) *testenv.Server {
	t.Helper()
	return testenv.Prometheus(t, program, fmt.Sprintf("remote_read: [{url: %q}]\n%s", redband.URL+"/api/v1/read", more), noBlocks)
}

func matrix(a testenv.Answer) promql.Matrix {
	m := make(promql.Matrix, len(a.Series))
	for i, s := range a.Series {
		m[i].Metric = s.Labels
		for k := range s.T {
			m[i].Floats = append(m[i].Floats, promql.FPoint{T: s.T[k], F: s.V[k]})
		}
	}
	return m
}

func assertSameAnswer(t *testing.T, want, got *testenv.Server, query string, start, end, step int64) {
	t.Helper()
	truth := want.QueryRange(query, start, end, time.Duration(step)*time.Millisecond)
	require.NotEmpty(t, truth.Series, query)
	found := got.QueryRange(query, start, end, time.Duration(step)*time.Millisecond)
	assert.Equal(t, truth.Warnings, found.Warnings, query)
	assert.Empty(t, querytest.Diff(matrix(truth), matrix(found)), query)
}

// target serves a counter with exemplars, a gauge and a native histogram, which move at every scrape.
func target(t *testing.T) string {
	requests := prometheus.NewCounter(prometheus.CounterOpts{Name: "requests_total", Help: "Requests served."})
	queue := prometheus.NewGauge(prometheus.GaugeOpts{Name: "queue_length", Help: "Requests waiting."})
	latency := prometheus.NewHistogram(prometheus.HistogramOpts{Name: "latency_seconds", Help: "Latency.", NativeHistogramBucketFactor: 1.5})
	registry := prometheus.NewRegistry()
	registry.MustRegister(requests, queue, latency)
	metrics := promhttp.HandlerFor(registry, promhttp.HandlerOpts{})
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		requests.(prometheus.ExemplarAdder).AddWithExemplar(1+rand.Float64(), prometheus.Labels{"trace_id": "abc123"})
		queue.Set(rand.NormFloat64())
		latency.Observe(rand.ExpFloat64())
		metrics.ServeHTTP(w, r)
	}))
	t.Cleanup(server.Close)
	return strings.TrimPrefix(server.URL, "http://")
}

const scraperConfig = `
global:
  scrape_interval: 100ms
  scrape_native_histograms: true
  external_labels: {site: lab}
scrape_configs:
  - {job_name: app, static_configs: [{targets: [%q]}]}
remote_write:
  - url: %s/api/v1/write
    protobuf_message: %s
    send_exemplars: true
    send_native_histograms: true
    metadata_config: {send_interval: 200ms}
    queue_config: {batch_send_deadline: 50ms}
`

func TestPrometheusWritesAndAnotherReads(t *testing.T) {
	t.Parallel()
	for _, message := range []string{"prometheus.WriteRequest", "io.prometheus.write.v2.Request"} {
		t.Run(message, func(t *testing.T) {
			t.Parallel()
			redband := testenv.Redband(t)
			scraper := testenv.Prometheus(t, "prometheus", fmt.Sprintf(scraperConfig, target(t), redband.URL, message),
				"--enable-feature=exemplar-storage,metadata-wal-records", "--storage.remote.flush-deadline=1s", "--scrape.discovery-reload-interval=100ms")
			const external = "global: {external_labels: {site: lab}}"
			newer, older := reading(t, "prometheus", redband, external), reading(t, "prometheus2", redband, external)

			// Each series arrives in order, so all of it is there up to its newest sample.
			var start, end int64
			testenv.Eventually(t, func() error {
				found := redband.Query(`{__name__=~"requests_total|queue_length|up"}[10m]`, time.Now().UnixMilli()).Series
				if len(found) < 3 || slices.ContainsFunc(found, func(s testenv.Series) bool { return len(s.T) < 20 }) {
					return fmt.Errorf("only %v has arrived", found)
				}
				start, end = found[0].T[1]+1, found[0].T[18]+1
				if late := redband.Query(`count_over_time(latency_seconds[10m])`, time.Now().UnixMilli()).Series; len(late) == 0 || late[0].V[0] < 22 {
					return fmt.Errorf("only %v histograms have arrived", late)
				}
				return nil
			})
			compare := func() {
				for _, query := range []string{
					`queue_length`, `sum by (job) (up)`, `rate(requests_total[1m])`, `avg_over_time(queue_length[1m])`,
					`count_over_time(up[1m])`, `quantile_over_time(0.9, queue_length[1m])`, `max_over_time(queue_length[1m])`,
				} {
					assertSameAnswer(t, scraper, newer, query, start, end, 130)
					// Prometheus 2 stretches a counter that begins near zero in a way of its own.
					assertSameAnswer(t, scraper, older, strings.Replace(query, "rate(", "delta(", 1), start, end, 130)
				}
				for _, query := range []string{
					`rate(requests_total[700ms])`, `histogram_quantile(0.9, rate(latency_seconds[1s]))`, `histogram_sum(latency_seconds)`,
				} {
					assertSameAnswer(t, scraper, newer, query, start, end, 130)
				}
			}
			compare()
			redband.Compact()
			compare()

			for _, reader := range []*testenv.Server{newer, older} {
				body, err := reader.Get("/api/v1/series", url.Values{"match[]": {"queue_length"}})
				require.NoError(t, err)
				assert.Contains(t, string(body), `"job":"app"`)
			}
			testenv.Eventually(t, func() error {
				exemplars, _ := redband.Get("/api/v1/query_exemplars", url.Values{"query": {"requests_total"}})
				metadata, _ := redband.Get("/api/v1/metadata", nil)
				if !strings.Contains(string(exemplars), `"trace_id":"abc123"`) || !strings.Contains(string(metadata), "Requests waiting.") {
					return fmt.Errorf("exemplars are %s and metadata is %s", exemplars, metadata)
				}
				return nil
			})
		})
	}
}

func plain(series ...querytest.Series) []testenv.Series {
	out := make([]testenv.Series, len(series))
	for i, s := range series {
		out[i].Labels = s.Labels
		for _, sample := range s.Samples {
			out[i].T, out[i].V = append(out[i].T, sample.T), append(out[i].V, sample.V)
		}
	}
	return out
}

// Each version is its own oracle: one server has the raw samples, and another
// reads them from redband, which has only the 1h band of all but the newest.
func TestPrometheusGetsTheTruthFromBands(t *testing.T) {
	t.Parallel()
	end := time.Now().UnixMilli() / hour * hour
	start := end - 16*hour
	series := querytest.Floats(rand.New(rand.NewPCG(*seed, 5)), start, end)
	// The reader comes to hold all of one series, and the end of the others.
	recent := []querytest.Series{steadyCounter(start, end)}
	for _, s := range series {
		_, run := s.Cut(end - 100*minute)
		recent = append(recent, querytest.Series{Labels: s.Labels, Run: run})
	}
	series = append(series, recent[0])
	redband := testenv.Redband(t, "--bands=raw:5h,1h:400d")
	redband.Write(plain(series...)...)
	redband.Compact()
	for _, program := range programs {
		t.Run(program, func(t *testing.T) {
			t.Parallel()
			truth, reader := testenv.Prometheus(t, program, "", noBlocks), reading(t, program, redband, "")
			truth.Write(plain(series...)...)
			compare := func() {
				for _, function := range querytest.ExactFunctions {
					if function == "first_over_time" {
						continue // Prometheus 2 does not have it.
					}
					for _, selector := range []string{"g[1h]", "c_total[3h]", "odd[2h] offset 1h", "steady_total[1h]"} {
						assertSameAnswer(t, truth, reader, function+"("+selector+")", start-hour, end, hour)
					}
				}
				assertSameAnswer(t, truth, reader, `histogram_quantile(0.9, sum by (le) (rate(latency_bucket[2h])))`, start, end, hour)
				assertSameAnswer(t, truth, reader, `max_over_time(increase(c_total[1h])[4h:1h])`, start+1234567, end, hour)
				assertSameAnswer(t, truth, reader, `g`, start+2*hour, start+5*hour, hour)
				assertSameAnswer(t, truth, reader, `count(g)`, start, end, hour)
			}
			compare()
			reader.Write(plain(recent...)...)
			compare()
		})
	}
}
