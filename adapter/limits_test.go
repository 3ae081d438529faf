package adapter

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
)

// begin sends the start of a request and leaves the connection open.
func (s site) begin(t *testing.T, format string, args ...any) net.Conn {
	conn, err := net.Dial("tcp", strings.TrimPrefix(string(s), "http://"))
	require.NoError(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	require.NoError(t, conn.SetDeadline(time.Now().Add(testenv.Patience)))
	_, err = fmt.Fprintf(conn, format, args...)
	require.NoError(t, err)
	return conn
}

func replyOn(t *testing.T, conn net.Conn) reply {
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	require.NoError(t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	require.NoError(t, err)
	return reply{response.StatusCode, response.Header, string(body)}
}

func awaitUse(t *testing.T, q *quota, want int64) {
	testenv.Eventually(t, func() error {
		if used := q.used.Load(); used != want {
			return fmt.Errorf("%d %s, want %d", used, q.name, want)
		}
		return nil
	})
}

const writeHead = "POST /api/v1/write HTTP/1.1\r\nHost: test\r\nContent-Length: %d\r\n\r\n%s"

func TestSlowSenderHoldsOnlyWhatItSent(t *testing.T) {
	t.Parallel()
	s := serving(t, Options{Limits: Limits{MaxWrites: 1, MaxBytesInFlight: 1000}})
	request := requestOf(oneSample(recent(), 1, "__name__", "up"))
	slow := s.begin(t, writeHead, 20<<20, "x")
	awaitUse(t, s.server.memory, 1)
	s.write(t, request).is(t, 204)

	_, err := slow.Write(make([]byte, 999))
	require.NoError(t, err)
	awaitUse(t, s.server.memory, 1000)
	refused := s.write(t, request).is(t, 503, "1000 bytes in flight", "--web.max-bytes-in-flight")
	require.Equal(t, "1", refused.header.Get("Retry-After"))

	require.NoError(t, slow.Close())
	awaitUse(t, s.server.memory, 0)
	s.write(t, requestOf(oneSample(recent(), 1, "__name__", strings.Repeat("alone", 300)))).is(t, 204)
}

func TestOversizedBodyIsRefusedBeforeItArrives(t *testing.T) {
	t.Parallel()
	s := serving(t, Options{Limits: Limits{ClientTimeout: time.Hour, MaxFormBytes: 100}})
	replyOn(t, s.begin(t, writeHead, 1<<30, "")).is(t, 413, "1073741824 bytes")
	replyOn(t, s.begin(t, writeHead, 1000, "\xff\xff\xff\x7f")).is(t, 413, "268435455 bytes")
	s.do(t, http.MethodPost, "/api/v1/query", []byte("query="+strings.Repeat("a", 100)), "Content-Type", "application/x-www-form-urlencoded").
		is(t, 400, "100 bytes (--web.max-form-bytes)")
}

func TestTooManyWrites(t *testing.T) {
	t.Parallel()
	s := serving(t, Options{Limits: Limits{MaxWrites: 1}})
	body := packed(t, requestOf(oneSample(recent(), 1, "__name__", "up")))
	require.NoError(t, s.redis.Client.Do(t.Context(), "CLIENT", "PAUSE", 60_000, "WRITE").Err())
	first := s.begin(t, writeHead, len(body), body)
	awaitUse(t, s.server.writes, 1)
	s.do(t, http.MethodPost, "/api/v1/write", body).is(t, 503, "--web.max-writes")
	s.get(t, "/api/v1/query?query=1").is(t, 200)
	require.NoError(t, s.redis.Client.Do(t.Context(), "CLIENT", "UNPAUSE").Err())
	replyOn(t, first).is(t, 204)
}

func TestSlowClientsAreCutOff(t *testing.T) {
	t.Parallel()
	s := serving(t, Options{Limits: Limits{ClientTimeout: time.Second, MaxReads: 1}})
	header := s.begin(t, "GET /-/healthy HTTP/1.1\r\n")
	body := s.begin(t, writeHead, 100, "x")

	// An answer that no socket's buffers hold, for a client that never reads it.
	request := requestOf()
	for i := range 100 {
		request.Timeseries = append(request.Timeseries, oneSample(recent(), 1.0/3, "__name__", "wide", "i", fmt.Sprint(i)))
	}
	s.write(t, request).is(t, 204)
	from := recent() / 1000
	deaf := s.begin(t, "GET /api/v1/query_range?query=wide&start=%d&end=%d&step=0.01 HTTP/1.1\r\nHost: test\r\n\r\n", from, from+100)
	awaitUse(t, s.server.reads, 1)
	s.get(t, "/api/v1/query?query=1").is(t, 503, "--web.max-reads")
	awaitUse(t, s.server.reads, 0)
	s.get(t, "/api/v1/query?query=1").is(t, 200)
	s.awaitMetric(t, `redband_http_requests_total{code="499",handler="/api/v1/query_range"} 1`)
	require.NoError(t, deaf.Close())

	replyOn(t, body).is(t, 503, "did not arrive within 1s (--web.client-timeout)")
	_, err := io.ReadAll(header)
	require.NoError(t, err)
}
