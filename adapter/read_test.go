package adapter

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"math"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/golang/snappy"
	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/prompb"
	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/querytest"
	"github.com/redband-tsdb/redband/query"
	"github.com/redband-tsdb/redband/rollup"
)

const (
	readHour = querytest.Hour
	readEnd  = 20_000 * querytest.Day
)

// reading serves the series, whose raw data has expired from two hours before readEnd back.
func reading(t *testing.T, opts query.Options, series ...querytest.Series) site {
	db := querytest.Load(t, "raw:2h,1h:400d", readEnd, series...)
	engine, err := query.New(db, opts)
	require.NoError(t, err)
	s := listening(t, Options{})
	s.server.Attach(db, engine)
	return s.site
}

// noise returns n series that do not compress, with a sample every second of the last hours.
func noise(n int, hours int64) (all []querytest.Series) {
	rng := rand.New(rand.NewPCG(1, 1))
	for i := range n {
		ls := labels.FromStrings("__name__", "noise", "id", strconv.Itoa(i))
		all = append(all, querytest.Regular(ls, readEnd-hours*readHour, readEnd, 1000, func(int64) float64 { return rng.Float64() }))
	}
	return all
}

func readOf(name string, hints *prompb.ReadHints, more ...*prompb.LabelMatcher) *prompb.Query {
	return &prompb.Query{EndTimestampMs: readEnd, Hints: hints, Matchers: append(more, &prompb.LabelMatcher{Name: "__name__", Value: name})}
}

func streamOf(queries ...*prompb.Query) *prompb.ReadRequest {
	return &prompb.ReadRequest{Queries: queries, AcceptedResponseTypes: []prompb.ReadRequest_ResponseType{9, prompb.ReadRequest_STREAMED_XOR_CHUNKS}}
}

func (s site) read(t *testing.T, request *prompb.ReadRequest) reply {
	t.Helper()
	return s.do(t, http.MethodPost, "/api/v1/read", packed(t, request))
}

func (r reply) results(t *testing.T) []*prompb.QueryResult {
	t.Helper()
	data, err := snappy.Decode(nil, []byte(r.is(t, 200).body))
	require.NoError(t, err)
	var response prompb.ReadResponse
	require.NoError(t, response.Unmarshal(data))
	return response.Results
}

func (r reply) frames(t *testing.T) (all []prompb.ChunkedReadResponse) {
	t.Helper()
	for in := bufio.NewReader(strings.NewReader(r.is(t, 200).body)); ; {
		size, err := binary.ReadUvarint(in)
		if errors.Is(err, io.EOF) {
			return all
		}
		data := make([]byte, 4+size)
		_, err = io.ReadFull(in, data)
		require.NoError(t, err)
		require.Equal(t, crc32.Checksum(data[4:], crc32.MakeTable(crc32.Castagnoli)), binary.BigEndian.Uint32(data))
		var frame prompb.ChunkedReadResponse
		require.NoError(t, frame.Unmarshal(data[4:]))
		all = append(all, frame)
	}
}

func TestReadForms(t *testing.T) {
	t.Parallel()
	odd := querytest.Series{Labels: labels.FromStrings("__name__", "odd")}
	for i, v := range []float64{0, math.Copysign(0, -1), math.Float64frombits(0x7ff8000000000123), querytest.Stale} {
		odd.Samples = append(odd.Samples, rollup.Sample{T: readEnd - 9 + int64(i), V: v})
	}
	s := reading(t, query.Options{}, append(noise(2, 3), odd)...)
	both := readOf("noise", nil, &prompb.LabelMatcher{Type: prompb.LabelMatcher_RE, Name: "__rollup__", Value: "min|max"})
	queries := []*prompb.Query{readOf("absent", nil), readOf("odd", nil), both}

	answer := s.read(t, &prompb.ReadRequest{Queries: queries})
	results := answer.results(t)
	require.Len(t, results, 3)
	require.Empty(t, results[0].Timeseries)
	require.Len(t, results[1].Timeseries[0].Samples, len(odd.Samples))
	for i, got := range results[1].Timeseries[0].Samples {
		require.Equal(t, math.Float64bits(odd.Samples[i].V), math.Float64bits(got.Value))
	}
	require.Len(t, results[2].Timeseries[0].Samples, 1+2*3600, "one bucket, then raw samples")
	require.Equal(t, strconv.FormatInt(readEnd-3*readHour, 10)+" "+strconv.FormatInt(readEnd-2*readHour-1000, 10), answer.header.Get(rolledUpHeader))
	require.Empty(t, s.read(t, &prompb.ReadRequest{Queries: queries[:2]}).header.Get(rolledUpHeader))

	var order []string
	for _, frame := range s.read(t, streamOf(queries...)).frames(t) {
		require.Len(t, frame.ChunkedSeries, 1)
		name := strconv.FormatInt(frame.QueryIndex, 10)
		for _, l := range frame.ChunkedSeries[0].Labels {
			name += " " + l.Value
		}
		order = append(order, name)
	}
	require.Equal(t, []string{"1 odd", "2 noise max 0", "2 noise max 1", "2 noise min 0", "2 noise min 1"}, order)
	require.Empty(t, s.read(t, streamOf()).frames(t))
}

func TestReadTakesAnyHints(t *testing.T) {
	t.Parallel()
	s := reading(t, query.Options{}, noise(1, 3)...)
	times := []int64{math.MinInt64, 0, readEnd - 3*readHour, readEnd, math.MaxInt64}
	durations := []int64{0, 1, readHour, math.MaxInt64}
	functions := []string{"", "rate", "avg_over_time", "timestamp", "series", "unheard_of"}
	rng := rand.New(rand.NewPCG(1, 2))
	for range 300 {
		q := readOf("noise", &prompb.ReadHints{
			StartMs: times[rng.IntN(4)], EndMs: times[1+rng.IntN(4)], Func: functions[rng.IntN(len(functions))],
			StepMs: durations[rng.IntN(4)], RangeMs: durations[rng.IntN(4)],
		})
		q.StartTimestampMs, q.EndTimestampMs = times[rng.IntN(4)], times[1+rng.IntN(4)]
		for _, series := range s.read(t, &prompb.ReadRequest{Queries: []*prompb.Query{q}}).results(t)[0].Timeseries {
			from := q.StartTimestampMs
			for _, sample := range series.Samples {
				require.True(t, from <= sample.Timestamp && sample.Timestamp <= q.EndTimestampMs, "%v for %v", sample, q)
				from = sample.Timestamp + 1
			}
		}
	}
}

func TestReadRefusals(t *testing.T) {
	t.Parallel()
	s := reading(t, query.Options{HardPoints: 50_000}, noise(8, 5)...)
	s.do(t, http.MethodPost, "/api/v1/read", []byte("\x05plain text")).is(t, 400, "snappy")
	s.do(t, http.MethodPost, "/api/v1/read", snappy.Encode(nil, []byte("\xff"))).is(t, 400, "not a remote read request")
	s.do(t, http.MethodPost, "/api/v1/read", binary.AppendUvarint(nil, 1<<30)).is(t, 413)
	s.do(t, http.MethodPost, "/api/v1/read?overlap=soon", packed(t, streamOf())).is(t, 400, "overlap", `"soon"`)
	s.read(t, &prompb.ReadRequest{AcceptedResponseTypes: []prompb.ReadRequest_ResponseType{9}}).is(t, 400, "response types")
	s.read(t, streamOf(&prompb.Query{})).is(t, 400, "no matchers")
	s.read(t, streamOf(readOf("noise", &prompb.ReadHints{StepMs: -1}))).is(t, 400, "negative step")
	for want, matcher := range map[string]*prompb.LabelMatcher{
		"unknown type 7":  {Type: 7, Name: "id"},
		"missing closing": {Type: prompb.LabelMatcher_RE, Name: "id", Value: "("},
		"median":          {Name: "__rollup__", Value: "median"},
		"quantize":        {Name: "__pipe__", Value: "quantise to 1h"},
	} {
		s.read(t, streamOf(readOf("noise", nil, matcher))).is(t, 400, want)
	}
	s.read(t, streamOf(readOf("noise", nil))).is(t, 422, "hard limit of 50000")

	// A few points of a band can stand for many samples.
	counted := &prompb.ReadHints{Func: "count_over_time", StartMs: readEnd - 5*readHour + 1, EndMs: readEnd - 2*readHour, RangeMs: 3 * readHour}
	s.read(t, streamOf(readOf("noise", counted))).is(t, 422, "hard limit of 50000")
}

func TestReadBreaksAStreamThatFails(t *testing.T) {
	t.Parallel()
	s := reading(t, query.Options{}, noise(40, 2)...)
	request := streamOf(readOf("noise", nil), readOf("noise", &prompb.ReadHints{StepMs: -1}))
	response, err := http.Post(string(s)+"/api/v1/read", "application/x-protobuf", strings.NewReader(string(packed(t, request))))
	require.NoError(t, err)
	defer response.Body.Close()
	require.Equal(t, 200, response.StatusCode)
	_, err = io.Copy(io.Discard, response.Body)
	require.ErrorIs(t, err, io.ErrUnexpectedEOF)
}

func TestReadRefusesAnOversizedFrame(t *testing.T) {
	series := noise(1, 1)[0]
	for _, n := range []int{5000, batchSamples, 5 * batchSamples} {
		encoder, run := newChunkEncoder(httptest.NewRecorder(), 10_000), rollup.Run{Samples: slices.Repeat(series.Samples, 1+n/len(series.Samples))[:n]}
		err := encoder.add(0, series.Labels, run)
		if err == nil {
			err = encoder.finish(query.ReadResult{})
		}
		require.ErrorContains(t, err, "over the limit of 10000 for a frame")
		require.False(t, encoder.begun())
	}
}

func TestFramesKeepTheirOrderAcrossBatches(t *testing.T) {
	rng, recorder := rand.New(rand.NewPCG(2, 2)), httptest.NewRecorder()
	var (
		encoder = newChunkEncoder(recorder, maxFrameBytes)
		want    frameBatch
		run     rollup.Run
	)
	for i := range 60 {
		run.Reset()
		for n := range int64([]int{0, 10, batchSamples / 3, batchSamples, 5 * batchSamples}[rng.IntN(5)]) {
			run.Samples = append(run.Samples, rollup.Sample{T: n, V: float64(i)})
		}
		ls := labels.FromStrings("n", strconv.Itoa(i))
		require.NoError(t, encoder.add(i/7, ls, run))
		require.NoError(t, want.frame(i/7, ls, run, maxFrameBytes))
	}
	require.NoError(t, encoder.finish(query.ReadResult{}))
	require.True(t, bytes.Equal(want.frames, recorder.Body.Bytes()))
}

func TestReadStopsWhenCancelled(t *testing.T) {
	t.Parallel()
	engine, err := query.New(querytest.Load(t, "raw:2h", readEnd, noise(3, 1)...), query.Options{MaxConcurrency: 1})
	require.NoError(t, err)
	all := query.ReadQuery{End: readEnd, Matchers: []*labels.Matcher{labels.MustNewMatcher(labels.MatchEqual, "__name__", "noise")}}
	for range 2 { // The second read needs the slot of the first.
		ctx, cancel := context.WithCancel(t.Context())
		sent := 0
		_, err = engine.Read(ctx, query.ReadRequest{Queries: []query.ReadQuery{all, all}}, func(int, labels.Labels, rollup.Run) error {
			sent++
			cancel()
			return nil
		})
		cancel()
		code, _ := classify(err)
		require.Equal(t, statusClientGone, code, err)
		require.Equal(t, 1, sent)
	}
}

func TestAReplyThatIsNotStreamedIsHeldToMaxSamples(t *testing.T) {
	t.Parallel()
	s := reading(t, query.Options{MaxSamples: 10_000}, noise(4, 1)...)
	require.Len(t, s.read(t, streamOf(readOf("noise", nil))).frames(t), 4)
	s.read(t, &prompb.ReadRequest{Queries: []*prompb.Query{readOf("noise", nil)}}).is(t, 422, "--query.max-samples")
	s.do(t, http.MethodPost, "/api/v1/read?external_labels=site=lab", packed(t, streamOf())).is(t, 400, "external_labels", "names alone")
}
