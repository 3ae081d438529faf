package adapter

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/gogo/protobuf/proto"
	"github.com/golang/snappy"
	"github.com/prometheus/prometheus/prompb"
	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
	"github.com/redband-tsdb/redband/query"
	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store"
)

// site is the URL of a redband or of a Prometheus.
type site string

// reply is an HTTP answer, read to its end.
type reply struct {
	code   int
	header http.Header
	body   string
}

// do sends a request. header is names and values in turn.
func (s site) do(t testing.TB, method, path string, body []byte, header ...string) reply {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), method, string(s)+path, bytes.NewReader(body))
	require.NoError(t, err)
	for i := 0; i < len(header); i += 2 {
		request.Header.Set(header[i], header[i+1])
	}
	response, err := http.DefaultClient.Do(request)
	require.NoError(t, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	require.NoError(t, err)
	return reply{response.StatusCode, response.Header, string(text)}
}

func (s site) get(t testing.TB, path string) reply {
	t.Helper()
	return s.do(t, http.MethodGet, path, nil)
}

func (s site) write(t testing.TB, request proto.Message, header ...string) reply {
	t.Helper()
	return s.do(t, http.MethodPost, "/api/v1/write", packed(t, request), header...)
}

// awaitMetric polls, since a request is counted only after its answer has left.
func (s site) awaitMetric(t testing.TB, line string) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if text := s.get(t, "/metrics").body; !strings.Contains(text, line+"\n") {
			return fmt.Errorf("%s is not in:\n%s", line, text)
		}
		return nil
	})
}

func (r reply) is(t testing.TB, code int, parts ...string) reply {
	t.Helper()
	require.Equal(t, code, r.code, r.body)
	for _, part := range parts {
		require.Contains(t, r.body, part)
	}
	return r
}

func packed(t testing.TB, m proto.Message) []byte {
	data, err := proto.Marshal(m)
	require.NoError(t, err)
	return snappy.Encode(nil, data)
}

// recent is a whole second a minute ago, so that a query at the present finds samples of that time.
func recent() int64 { return time.Now().Add(-time.Minute).Unix() * 1000 }

// oneSample returns a series with the labels given as names and values in turn, in that order.
func oneSample(t int64, v float64, pairs ...string) prompb.TimeSeries {
	s := prompb.TimeSeries{Samples: []prompb.Sample{{Timestamp: t, Value: v}}}
	for i := 0; i < len(pairs); i += 2 {
		s.Labels = append(s.Labels, prompb.Label{Name: pairs[i], Value: pairs[i+1]})
	}
	return s
}

func requestOf(series ...prompb.TimeSeries) *prompb.WriteRequest {
	return &prompb.WriteRequest{Timeseries: series}
}

// served is a Server in this process, on a Redis of its own.
type served struct {
	site
	server *Server
	redis  *testenv.RedisServer
}

func listening(t testing.TB, opts Options) *served {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	s := &served{site: site("http://" + listener.Addr().String()), server: New(opts)}
	ended := make(chan error, 1)
	go func() { ended <- s.server.Serve(listener) }()
	t.Cleanup(func() {
		_ = s.server.Shutdown(t.Context()) // That context has ended, so this does not wait.
		require.NoError(t, <-ended)
	})
	return s
}

func (s *served) attach(t testing.TB) *served {
	s.redis = testenv.Redis(t)
	bands, err := rollup.ParseBands("raw:7d,1m:30d,1h:400d")
	require.NoError(t, err)
	db, err := store.Open(context.WithoutCancel(t.Context()), store.Options{Redis: store.RedisOptions{URL: s.redis.URL}, Policy: store.Policy{Bands: bands}})
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, db.Close()) })
	engine, err := query.New(db, query.Options{})
	require.NoError(t, err)
	s.server.Attach(db, engine)
	return s
}

func serving(t testing.TB, opts Options) *served { return listening(t, opts).attach(t) }

func TestReadyFollowsRedis(t *testing.T) {
	t.Parallel()
	s := listening(t, Options{})
	s.get(t, "/-/healthy").is(t, 200)
	s.get(t, "/-/ready").is(t, 503, "still starting")
	s.attach(t).get(t, "/-/ready").is(t, 200)

	s.redis.Kill()
	s.get(t, "/-/healthy").is(t, 200)
	s.get(t, "/-/ready").is(t, 503, "not ready")
	s.awaitMetric(t, `redband_http_requests_total{code="503",handler="/-/ready"} 2`)
	refused := s.write(t, requestOf(oneSample(recent(), 1, "__name__", "up"))).is(t, 503)
	require.NotEmpty(t, refused.header.Get("Retry-After"))
	s.get(t, "/api/v1/query?query=up").is(t, 503, `"errorType":"unavailable"`)
}

func TestAdminRoutes(t *testing.T) {
	t.Parallel()
	const remove = "/api/v1/admin/tsdb/delete_series?match[]=doomed"
	closed := serving(t, Options{})
	closed.do(t, http.MethodPost, "/api/v1/admin/compact", nil).is(t, 500, "admin APIs disabled")
	closed.get(t, "/debug/pprof/").is(t, 404)

	s := serving(t, Options{EnableAdmin: true})
	s.get(t, "/debug/pprof/goroutine").is(t, 200)
	s.write(t, requestOf(oneSample(recent(), 1, "__name__", "doomed"), oneSample(recent(), 1, "__name__", "spared"))).is(t, 204)
	s.do(t, http.MethodPost, "/api/v1/admin/compact", nil).is(t, 204)

	s.get(t, remove).is(t, 405)
	s.do(t, http.MethodPost, remove, nil, "Origin", "http://other.test").is(t, 403, "another origin")
	s.do(t, http.MethodPost, remove, nil, "Sec-Fetch-Site", "same-site").is(t, 403)
	s.write(t, requestOf(), "Origin", "http://other.test").is(t, 403)
	s.do(t, http.MethodPost, remove+"&match[]=spared{", nil).is(t, 400, "match[]")
	s.get(t, "/api/v1/query?query=doomed").is(t, 200, "doomed")

	s.do(t, http.MethodPost, remove, nil, "Origin", string(s.site)).is(t, 204)
	s.get(t, "/api/v1/query?query=doomed").is(t, 200, `"result":[]`)
	s.get(t, "/api/v1/query?query=spared").is(t, 200, "spared")
}

func TestCORSOrigin(t *testing.T) {
	t.Parallel()
	s := listening(t, Options{CORSOrigin: regexp.MustCompile(`^https://grafana\.test$`)})
	for origin, want := range map[string]string{"https://grafana.test": "https://grafana.test", "https://other.test": ""} {
		got := s.do(t, http.MethodOptions, "/api/v1/query", nil, "Origin", origin).is(t, 204)
		require.Equal(t, want, got.header.Get("Access-Control-Allow-Origin"))
	}
}
