package testenv

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"math"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"github.com/golang/snappy"
	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/prompb"
	"github.com/stretchr/testify/require"
)

// Without keep-alives, no request can land on a connection to a server that has since been restarted.
var client = &http.Client{Timeout: Patience, Transport: &http.Transport{DisableKeepAlives: true}}

// StatusError is an HTTP answer with a status other than that of success.
type StatusError struct {
	Code   int
	Header http.Header
	Body   string
}

func (e *StatusError) Error() string { return fmt.Sprintf("status %d: %s", e.Code, e.Body) }

func (s *Server) call(method, path string, header http.Header, content []byte) ([]byte, error) {
	request, err := http.NewRequest(method, s.URL+path, bytes.NewReader(content))
	if err != nil {
		return nil, err
	}
	if maps.Copy(request.Header, header); s.tenant != "" {
		request.Header.Set("X-Scope-OrgID", s.tenant)
	}
	response, err := client.Do(request)
	if err != nil {
		return nil, err
	}
	defer func() { _ = response.Body.Close() }()
	body, err := io.ReadAll(response.Body)
	if err != nil {
		return nil, err
	}
	if response.StatusCode/100 != 2 {
		return nil, &StatusError{Code: response.StatusCode, Header: response.Header, Body: string(body)}
	}
	return body, nil
}

// Get returns the body of a 2xx answer. Any other answer is a *StatusError.
func (s *Server) Get(path string, params url.Values) ([]byte, error) {
	return s.call(http.MethodGet, path+"?"+params.Encode(), nil, nil)
}

// Post is like Get, and sends params as a form.
func (s *Server) Post(path string, params url.Values) ([]byte, error) {
	return s.call(http.MethodPost, path, http.Header{"Content-Type": {"application/x-www-form-urlencoded"}}, []byte(params.Encode()))
}

// WriteRequest returns series as a remote write 1.0 request.
func WriteRequest(series ...Series) *prompb.WriteRequest {
	request := &prompb.WriteRequest{}
	for _, s := range series {
		samples := make([]prompb.Sample, len(s.T))
		for i, t := range s.T {
			samples[i] = prompb.Sample{Timestamp: t, Value: s.V[i]}
		}
		request.Timeseries = append(request.Timeseries, prompb.TimeSeries{Labels: prompb.FromLabels(s.Labels, nil), Samples: samples})
	}
	return request
}

// Send posts one remote write 1.0 request. An answer other than 2xx is a *StatusError.
func (s *Server) Send(request *prompb.WriteRequest) error {
	body, err := request.Marshal()
	if err != nil {
		return err
	}
	_, err = s.call(http.MethodPost, "/api/v1/write", http.Header{
		"Content-Type":                      {"application/x-protobuf"},
		"Content-Encoding":                  {"snappy"},
		"X-Prometheus-Remote-Write-Version": {"0.1.0"},
	}, snappy.Encode(nil, body))
	return err
}

// Write stores series by remote write, in as many requests as their size calls for.
func (s *Server) Write(series ...Series) {
	s.t.Helper()
	const samplesPerRequest = 500_000
	var batch []Series
	room := samplesPerRequest
	for _, rest := range series {
		for len(rest.T) > 0 {
			n := min(room, len(rest.T))
			batch = append(batch, Series{Labels: rest.Labels, T: rest.T[:n], V: rest.V[:n]})
			rest.T, rest.V = rest.T[n:], rest.V[n:]
			if room -= n; room == 0 {
				require.NoError(s.t, s.Send(WriteRequest(batch...)))
				batch, room = nil, samplesPerRequest
			}
		}
	}
	if len(batch) > 0 {
		require.NoError(s.t, s.Send(WriteRequest(batch...)))
	}
}

// Compact brings all that a redband holds into its final stored form.
func (s *Server) Compact() {
	s.t.Helper()
	_, err := s.Post("/api/v1/admin/compact", nil)
	require.NoError(s.t, err)
}

// Answer is the result of a query.
type Answer struct {
	Series          []Series        // the floats of a vector or a matrix; a null is NaN
	Data            json.RawMessage // the whole data field
	Warnings, Infos []string
}

// Query evaluates an instant query at a time in Unix milliseconds.
func (s *Server) Query(query string, at int64) Answer {
	s.t.Helper()
	answer, err := s.Ask("/api/v1/query", url.Values{"query": {query}, "time": {Seconds(at)}})
	require.NoError(s.t, err, query)
	return answer
}

// QueryRange evaluates a range query between two times in Unix milliseconds.
func (s *Server) QueryRange(query string, start, end int64, step time.Duration) Answer {
	s.t.Helper()
	answer, err := s.Ask("/api/v1/query_range", url.Values{
		"query": {query}, "start": {Seconds(start)}, "end": {Seconds(end)}, "step": {Seconds(step.Milliseconds())},
	})
	require.NoError(s.t, err, query)
	return answer
}

// Seconds writes milliseconds as the HTTP API takes them.
func Seconds(ms int64) string { return strconv.FormatFloat(float64(ms)/1000, 'f', 3, 64) }

// Ask is Query or QueryRange for a caller that sets its own parameters or expects an error.
func (s *Server) Ask(path string, params url.Values) (Answer, error) {
	body, err := s.Post(path, params)
	if err != nil {
		return Answer{}, err
	}
	var answer Answer
	if err := json.Unmarshal(body, &answer); err != nil {
		return Answer{}, err
	}
	answer.Series, err = parseSeries(answer.Data)
	return answer, err
}

func parseSeries(data []byte) ([]Series, error) {
	var typed struct {
		ResultType string
		Result     json.RawMessage
	}
	if err := json.Unmarshal(data, &typed); err != nil || typed.ResultType != "vector" && typed.ResultType != "matrix" {
		return nil, err
	}
	var result []struct {
		Metric map[string]string
		Value  *point
		Values []point
	}
	if err := json.Unmarshal(typed.Result, &result); err != nil {
		return nil, err
	}
	series := make([]Series, len(result))
	for i, r := range result {
		if r.Value != nil {
			r.Values = []point{*r.Value}
		}
		s := &series[i]
		s.Labels = labels.FromMap(r.Metric)
		for _, p := range r.Values {
			s.T, s.V = append(s.T, p.t), append(s.V, p.v)
		}
	}
	return series, nil
}

type point struct {
	t int64
	v float64
}

func (p *point) UnmarshalJSON(data []byte) error {
	var seconds float64
	text := "NaN" // A null leaves it so.
	err := json.Unmarshal(data, &[]any{&seconds, &text})
	if err == nil {
		p.t = int64(math.Round(seconds * 1000))
		p.v, err = strconv.ParseFloat(text, 64)
	}
	return err
}
