package e2e

import (
	"context"
	"io"
	"net"
	"net/http"
	"net/url"
	"sync/atomic"
	"testing"

	"github.com/prometheus/common/config"
	"github.com/prometheus/common/model"
	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/prompb"
	"github.com/prometheus/prometheus/promql/parser"
	"github.com/prometheus/prometheus/storage"
	"github.com/prometheus/prometheus/storage/remote"
	"github.com/prometheus/prometheus/tsdb/chunkenc"
	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/adapter"
	"github.com/redband-tsdb/redband/internal/querytest"
	"github.com/redband-tsdb/redband/internal/testenv"
	"github.com/redband-tsdb/redband/query"
	"github.com/redband-tsdb/redband/rollup"
)

const (
	second = querytest.Second
	minute = querytest.Minute
	hour   = querytest.Hour
	day    = querytest.Day

	// t0 is a midnight. Tests that set redband's clock put their data after it.
	t0 = 20_000 * day
)

// Ladders that leave one band of data that is a few days old.
const (
	rawKept    = "raw:90d,1m:90d,1h:400d"
	minuteOnly = "raw:1h,1m:90d,1h:400d"
	hourOnly   = "raw:1h,1m:2h,1h:400d"
)

// serve returns the URL of a redband in this process, whose clock stands at now
// and which holds the series in their final form.
func serve(t *testing.T, bands string, now int64, series ...querytest.Series) string {
	t.Helper()
	db := querytest.Load(t, bands, now, series...)
	engine, err := query.New(db, query.Options{})
	require.NoError(t, err)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	server := adapter.New(adapter.Options{})
	server.Attach(db, engine)
	ended := make(chan error, 1)
	go func() { ended <- server.Serve(listener) }()
	t.Cleanup(func() {
		_ = server.Shutdown(t.Context()) // That context has ended, so this does not wait.
		require.NoError(t, <-ended)
	})
	return "http://" + listener.Addr().String()
}

// reader is Prometheus's remote-read client.
type reader struct {
	remote.ReadClient
	// closed makes Prometheus 3's engine pass for Prometheus 2's, whose windows
	// are a millisecond longer than their range. Queries must add that millisecond.
	closed bool
	bytes  atomic.Int64 // Of all answers.
}

var forms = map[string]prompb.ReadRequest_ResponseType{
	"samples": prompb.ReadRequest_SAMPLES, "chunks": prompb.ReadRequest_STREAMED_XOR_CHUNKS,
}

// newReader reads in the given form. site may end in parameters.
func newReader(t *testing.T, site, form string, closed bool) *reader {
	t.Helper()
	target, err := url.Parse(site)
	require.NoError(t, err)
	target.Path = "/api/v1/read"
	agent := "Prometheus/3.5.0"
	if closed {
		agent = "Prometheus/2.55.1"
	}
	client, err := remote.NewReadClient("redband", &remote.ClientConfig{
		URL: &config.URL{URL: target}, Timeout: model.Duration(testenv.Patience), ChunkedReadLimit: 50_000_000,
		Headers: map[string]string{"User-Agent": agent}, AcceptedResponseTypes: []prompb.ReadRequest_ResponseType{forms[form]},
	})
	require.NoError(t, err)
	r := &reader{ReadClient: client, closed: closed}
	inner := client.(*remote.Client).Client
	inner.Transport = counting{inner.Transport, &r.bytes}
	return r
}

func (r *reader) Read(ctx context.Context, q *prompb.Query, sorted bool) (storage.SeriesSet, error) {
	if r.closed && q.Hints.RangeMs > 0 {
		q.Hints.RangeMs--
	}
	return r.ReadClient.Read(ctx, q, sorted)
}

type counting struct {
	http.RoundTripper
	bytes *atomic.Int64
}

func (c counting) RoundTrip(request *http.Request) (*http.Response, error) {
	response, err := c.RoundTripper.RoundTrip(request)
	if err == nil {
		response.Body = struct {
			io.Reader
			io.Closer
		}{io.TeeReader(response.Body, c), response.Body}
	}
	return response, err
}

func (c counting) Write(p []byte) (int, error) {
	c.bytes.Add(int64(len(p)))
	return len(p), nil
}

// engine returns a Prometheus with no data of its own.
func (r *reader) engine() *querytest.Oracle { return r.engineWith(nil, 0, true) }

// engineWith returns a Prometheus that has scraped the series too, since from.
func (r *reader) engineWith(series []querytest.Series, from int64, readRecent bool) *querytest.Oracle {
	own := make([]querytest.Series, len(series))
	for i, s := range series {
		_, run := s.Cut(from)
		own[i] = querytest.Series{Labels: s.Labels, Run: run}
	}
	local := querytest.Queryable(own)
	far := remote.NewSampleAndChunkQueryableClient(r, labels.EmptyLabels(), nil, readRecent, func() (int64, error) { return from + 4*hour, nil })
	return querytest.NewOracleOn(storage.QueryableFunc(func(start, end int64) (storage.Querier, error) {
		primary, err := local.Querier(start, end)
		if err != nil {
			return nil, err
		}
		secondary, err := far.Querier(start, end)
		// As a primary, its failure is an error and not a warning.
		return storage.NewMergeQuerier([]storage.Querier{primary, secondary}, nil, storage.ChainedSeriesMerge), err
	}))
}

// fetch returns what redband sends for a selector.
func (r *reader) fetch(t *testing.T, selector string, start, end int64, hints *storage.SelectHints) []querytest.Series {
	t.Helper()
	matchers, err := parser.NewParser(parser.Options{}).ParseMetricSelector(selector)
	require.NoError(t, err)
	q, err := remote.ToQuery(start, end, matchers, hints)
	require.NoError(t, err)
	set, err := r.ReadClient.Read(t.Context(), q, false)
	require.NoError(t, err)
	var all []querytest.Series
	for set.Next() {
		s := querytest.Series{Labels: set.At().Labels()}
		it := set.At().Iterator(nil)
		for kind := it.Next(); kind != chunkenc.ValNone; kind = it.Next() {
			if kind == chunkenc.ValFloat {
				at, v := it.At()
				s.Samples = append(s.Samples, rollup.Sample{T: at, V: v})
			} else {
				at, h := it.AtFloatHistogram(nil)
				s.Histograms = append(s.Histograms, rollup.Histogram{T: at, Float: h})
			}
		}
		require.NoError(t, it.Err())
		all = append(all, s)
	}
	require.NoError(t, set.Err())
	return all
}

func answer(t *testing.T, engine *querytest.Oracle, query string, start, end, step int64) parser.Value {
	t.Helper()
	result := engine.Range(query, start, end, step)
	require.NoError(t, result.Err, query)
	return result.Value
}

func metric(name string, pairs ...string) labels.Labels {
	return labels.FromStrings(append(pairs, "__name__", name)...)
}
