package pipe_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"math"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/golang/snappy"
	"github.com/prometheus/common/model"
	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/model/value"
	"github.com/prometheus/prometheus/prompb"
	"github.com/prometheus/prometheus/promql/parser"
	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
	"github.com/redband-tsdb/redband/rollup"
)

const (
	minute = 60_000
	hour   = 60 * minute
	day    = 24 * hour
)

var promQL = parser.NewParser(parser.Options{})

// archive is a redband that holds the same data at several ages: one for each
// band, at which that band is the finest that is left.
type archive struct {
	*testenv.Server
	bands []string
	today int64
}

const (
	eraDays  = 100 // By which each band outlasts the one before.
	slotDays = 3   // Between data sets.
)

func newArchive(t *testing.T, bands []string, flags ...string) *archive {
	var list []string
	for i, band := range bands {
		list = append(list, fmt.Sprintf("%s:%dd", band, (i+1)*eraDays))
	}
	flags = append(flags, "--bands="+strings.Join(list, ","), "--redis.url="+testenv.Redis(t).URL)
	return &archive{testenv.Redband(t, flags...), bands, rollup.AlignDown(time.Now().UnixMilli(), day)}
}

// origin returns the midnight from which the times of a data set count.
func (a *archive) origin(band string, slot int) int64 {
	return a.today - int64(slices.Index(a.bands, band)*eraDays+(slot+1)*slotDays)*day
}

func (a *archive) load(slot int, data []testenv.Series) {
	for _, band := range a.bands {
		moved := slices.Clone(data)
		for i := range moved {
			moved[i].T = slices.Clone(moved[i].T)
			for j := range moved[i].T {
				moved[i].T[j] += a.origin(band, slot)
			}
		}
		a.Write(moved...)
	}
}

// ask runs a range query. start, end and the answer's times count from origin.
func (a *archive) ask(t *testing.T, query string, origin, start, end int64, params url.Values) (table, testenv.Answer, error) {
	all := url.Values{"query": {query}, "start": {testenv.Seconds(origin + start)}, "end": {testenv.Seconds(origin + end)}}
	maps.Copy(all, params)
	answer, err := a.Ask("/api/v1/query_range", all)
	if err != nil {
		return nil, answer, err
	}
	// An Answer does not tell null from NaN.
	var data struct{ Result []struct{ Values [][2]any } }
	require.NoError(t, json.Unmarshal(answer.Data, &data))
	for i, s := range data.Result {
		for j, pair := range s.Values {
			if pair[1] == nil {
				answer.Series[i].V[j] = null
			}
		}
	}
	return tableOf(t, answer.Series, origin), answer, nil
}

// remoteRead is ask for a client of remote read that is not a PromQL engine.
func (a *archive) remoteRead(t *testing.T, matchers []*labels.Matcher, origin, start, end, step int64) table {
	query := &prompb.Query{StartTimestampMs: origin + start, EndTimestampMs: origin + end}
	if step > 0 {
		query.Hints = &prompb.ReadHints{StartMs: origin + start, EndMs: origin + end, StepMs: step}
	}
	for _, m := range matchers {
		query.Matchers = append(query.Matchers, &prompb.LabelMatcher{Type: prompb.LabelMatcher_Type(m.Type), Name: m.Name, Value: m.Value})
	}
	body, err := (&prompb.ReadRequest{Queries: []*prompb.Query{query}}).Marshal()
	require.NoError(t, err)
	request, err := http.NewRequestWithContext(t.Context(), http.MethodPost, a.URL+"/api/v1/read", bytes.NewReader(snappy.Encode(nil, body)))
	require.NoError(t, err)
	response, err := http.DefaultClient.Do(request)
	require.NoError(t, err)
	defer response.Body.Close()
	body, err = io.ReadAll(response.Body)
	require.NoError(t, err)
	require.Equal(t, http.StatusOK, response.StatusCode, string(body))
	body, err = snappy.Decode(nil, body)
	require.NoError(t, err)
	var decoded prompb.ReadResponse
	require.NoError(t, decoded.Unmarshal(body))

	var series []testenv.Series
	for _, ts := range decoded.Results[0].Timeseries {
		s := testenv.Series{Labels: ts.ToLabels(new(labels.ScratchBuilder), nil)}
		for _, sample := range ts.Samples {
			s.T, s.V = append(s.T, sample.Timestamp), append(s.V, sample.Value)
		}
		series = append(series, s)
	}
	return tableOf(t, series, origin)
}

// table holds the values of series by their labels and times.
type table map[string]map[int64]float64

func (tb table) add(s testenv.Series, origin int64) {
	points := map[int64]float64{}
	for i, at := range s.T {
		points[at-origin] = s.V[i]
	}
	tb[s.Labels.String()] = points
}

func tableOf(t *testing.T, series []testenv.Series, origin int64) table {
	tb := table{}
	for i, s := range series {
		require.True(t, i == 0 || labels.Compare(series[i-1].Labels, s.Labels) < 0, "%s is out of order", s.Labels)
		tb.add(s, origin)
		require.True(t, slices.IsSorted(s.T) && len(s.T) == len(tb[s.Labels.String()]), "times of %s: %v", s.Labels, s.T)
	}
	return tb
}

func requireSame(t *testing.T, want, got table) {
	t.Helper()
	require.Equal(t, slices.Sorted(maps.Keys(want)), slices.Sorted(maps.Keys(got)))
	for name, points := range want {
		require.Equal(t, slices.Sorted(maps.Keys(points)), slices.Sorted(maps.Keys(got[name])), "times of %s", name)
		for at, w := range points {
			g := got[name][at]
			same := g == w || !math.IsInf(w, 0) && math.Abs(g-w) <= 1e-9*max(1, math.Abs(w)) ||
				math.IsNaN(g) && math.IsNaN(w) && value.IsStaleNaN(g) == value.IsStaleNaN(w)
			require.True(t, same, "%s at %d ms: want %v, got %v", name, at, w, g)
		}
	}
}

func requireRefused(t *testing.T, err error, status int, text string) {
	t.Helper()
	var refusal *testenv.StatusError
	require.ErrorAs(t, err, &refusal)
	require.Equal(t, status, refusal.Code, refusal.Body)
	var body struct{ Error string }
	require.NoError(t, json.Unmarshal([]byte(refusal.Body), &body))
	require.Contains(t, body.Error, text)
}

func millis(t *testing.T, text string) int64 {
	d, err := model.ParseDuration(text)
	require.NoError(t, err)
	return time.Duration(d).Milliseconds()
}
