package pipe_test

import (
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/prometheus/prometheus/model/histogram"
	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/prompb"
	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
	"github.com/redband-tsdb/redband/rollup"
)

// row reads a series as a script would have it.
func row(t *testing.T, header, text string) testenv.Series {
	return readRow(t, strings.Fields(header), strings.Fields(text))
}

func tableOfRow(t *testing.T, header, text string) table {
	return tableOf(t, []testenv.Series{row(t, header, text)}, 0)
}

func TestLimits(t *testing.T) {
	t.Parallel()
	a := newArchive(t, []string{"raw", "1m", "1h"}, "--query.soft-points=500", "--query.hard-points=30000")
	data := []testenv.Series{row(t, "5s..3h/10s", "m 1 3")}
	for i := range 5 {
		data = append(data, row(t, "0s", fmt.Sprintf(`sparse{i="%d"} 1`, i)))
	}
	a.load(0, data)
	a.Compact()
	origin := a.origin("raw", 0)
	ask := func(query string, start, end int64) (table, string, error) {
		got, answer, err := a.ask(t, query, origin, start, end, nil)
		return got, strings.Join(answer.Warnings, "\n"), err
	}

	t.Run("the soft limit moves a pipe to a coarser band", func(t *testing.T) {
		got, warnings, err := ask("m | quantize to 20s using count", 0, 3*hour-1)
		require.NoError(t, err)
		requireSame(t, tableOfRow(t, "0s..179m/1m", "m 6"), got)
		require.Regexp(t, "soft limit.* 500", warnings)
		require.Contains(t, warnings, "so it is 1m")
	})
	t.Run("and a percentile, at its own interval", func(t *testing.T) {
		got, warnings, err := ask("m | downsample 1h-p75", 0, 3*hour-1)
		require.NoError(t, err)
		requireSame(t, tableOfRow(t, "0s..2h/1h", "m 3"), got)
		require.Contains(t, warnings, "estimate")
	})
	t.Run("and PromQL with no step", func(t *testing.T) {
		got, warnings, err := ask("m", 0, 2*hour)
		require.NoError(t, err)
		requireSame(t, tableOfRow(t, "1m..2h/1m", "m 2"), got)
		require.Regexp(t, "soft limit.* 500", warnings)
	})
	t.Run("the hard limit refuses what no band makes smaller", func(t *testing.T) {
		only := newArchive(t, []string{"raw"}, "--query.hard-points=1000")
		only.load(0, data)
		_, _, err := only.ask(t, "m | quantize to 1h", origin, 0, day, nil)
		requireRefused(t, err, http.StatusUnprocessableEntity, "hard limit of 1000")
	})
	t.Run("a millisecond over a year", func(t *testing.T) {
		got, warnings, err := ask(`sparse{i="0"} | downsample 1ms-sum-zero`, -365*day, 0)
		require.NoError(t, err)
		require.Len(t, got[`{__name__="sparse", i="0"}`], 365*24+1)
		require.Contains(t, warnings, "interval 1ms cannot be honoured, so it is 1h")
	})
	t.Run("all of time", func(t *testing.T) {
		for _, query := range []string{"sparse | quantize using count | sum", "sparse | downsample 1ms-sum-nan | zimsum", `sum(sparse{__rollup__="max"}) | max`, `sum(sparse{__rollup__="max"})`} {
			_, err := a.Ask("/api/v1/query_range", url.Values{"query": {query}, "start": {"-9000000000000"}, "end": {"9000000000000"}})
			requireRefused(t, err, http.StatusBadRequest, "over the longest")
			answer, err := a.Ask("/api/v1/query_range", url.Values{"query": {query}, "start": {"0"}, "end": {testenv.Seconds(a.today + 400*day)}})
			require.NoError(t, err)
			require.Len(t, answer.Series, 1, query)
			require.Contains(t, answer.Series[0].V, 5.0, query)
		}
	})
	t.Run("fills and new labels count against the hard limit", func(t *testing.T) {
		for _, query := range []string{
			"sparse | downsample 1s-sum-nan",
			"sparse | downsample 1ms-sum-zero | quantize to 1d",
			"sparse | parse field=i * as " + strings.Repeat("x", 100_000),
		} {
			_, _, err := ask(query, -3*hour, 0)
			requireRefused(t, err, http.StatusUnprocessableEntity, "30000")
		}
	})
	t.Run("length and nesting", func(t *testing.T) {
		for query, want := range map[string]string{
			"m | sum #" + strings.Repeat("x", 128<<10):                            "131072",
			strings.Repeat("(", 5000) + "m" + strings.Repeat(")", 5000) + "| sum": "128",
		} {
			_, err := a.Post("/api/v1/query_range", url.Values{"query": {query}, "start": {"0"}, "end": {"1"}})
			requireRefused(t, err, http.StatusBadRequest, want)
		}
	})
	t.Run("a pipe is no instant query", func(t *testing.T) {
		_, err := a.Ask("/api/v1/query", url.Values{"query": {"m | sum"}})
		requireRefused(t, err, http.StatusBadRequest, "query_range")
	})
}

func TestNativeHistogramsAreLeftOutWithAWarning(t *testing.T) {
	t.Parallel()
	a := newArchive(t, []string{"raw"})
	origin := a.origin("raw", 0)
	a.load(0, []testenv.Series{row(t, "0s", `m{kind="float"} 1`)})
	require.NoError(t, a.Send(&prompb.WriteRequest{Timeseries: []prompb.TimeSeries{{
		Labels:     prompb.FromLabels(labels.FromStrings("__name__", "m", "kind", "histogram"), nil),
		Histograms: []prompb.Histogram{prompb.FromIntHistogram(origin, &histogram.Histogram{Count: 4, ZeroCount: 4})},
	}}}))
	for query, want := range map[string]string{"m | sum": "1", "(m) | sum": "1", "histogram_count(m) | sum": "4"} {
		got, answer, err := a.ask(t, query, origin, 0, 0, nil)
		require.NoError(t, err)
		requireSame(t, tableOfRow(t, "0s", "{} "+want), got)
		require.Equal(t, want == "1", strings.Contains(strings.Join(answer.Warnings, ""), "native histograms"), query)
	}
}

func TestTheConfigFileSetsAMetricsFunction(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "redband.yml")
	require.NoError(t, os.WriteFile(path, []byte("metrics:\n  - match: low\n    consolidate: min\n"), 0o600))
	a := newArchive(t, []string{"raw", "10m", "20m"}, "--config.file="+path)
	require.Contains(t, a.Logs(), "only 2x as coarse")
	a.load(0, []testenv.Series{row(t, "0s..1h/10s", "low 1 3"), row(t, "0s..1h/10s", "other 1 3")})
	for query, want := range map[string]string{"low": "low 1", "other": "other 2", `low{__rollup__="max"}`: "low 3"} {
		got, _, err := a.ask(t, query, a.origin("raw", 0), 0, hour, url.Values{"max_data_points": {"100"}})
		require.NoError(t, err)
		requireSame(t, tableOfRow(t, "40s..1h/40s", want), got)
	}
}

func TestPipeSelectorInEveryEngine(t *testing.T) {
	t.Parallel()
	a := newArchive(t, []string{"raw", "1m"})
	a.load(0, []testenv.Series{
		row(t, "0s 1m 20m 3h", `m{host="a-1"} 1 2 3 4`),
		row(t, "0s 3m", `m{host="a-2"} 10 20`),
	})
	a.Compact()
	config := fmt.Sprintf("remote_read:\n  - url: %s/api/v1/read\n    read_recent: true\n", a.URL)
	engines := map[string]*testenv.Server{"redband": a.Server}
	for _, program := range []string{"prometheus", "prometheus2"} {
		engines[program] = testenv.Prometheus(t, program, config)
	}

	for _, c := range []struct {
		query, start, end, step, header, want string
	}{
		{`m{__pipe__="quantize to 15m | max"}`, "0s", "1h", "15m", "0s 15m", "{} 20 3"},
		{`m{__pipe__="quantize using count | sum"}`, "0s", "3h", "1h", "0s 3h", "{} 5 1"},
		{`m{__pipe__="quantize to 1h | parse field=host - as c,n | max by c"}`, "10m", "2h", "7m", "10m..59m/7m", `{c="a"} 20`},
		{`m{__pipe__="quantize to 1h | max"}`, "40m", "70m", "1m", "40m..59m/1m", "{} 20"},
		{`m{__pipe__="downsample 1m-sum-null | sum"}`, "0s", "10m", "1m", "0s 1m 3m", "{} 11 2 20"},
		{`m{__pipe__="downsample 1m-sum-nan | sum"}`, "0s", "3m", "1m", "0s..3m/1m", "{} 11 2 NaN 20"},
		{`m{__pipe__="quantize to 1h | max"} offset 1h`, "1h", "2h", "30m", "1h 90m", "{} 20 20"},
		{`count_over_time(m{__pipe__="quantize to 1h | max"}[4h])`, "210m", "210m", "1h", "210m", "{} 2"},
		{`max_over_time(m{__pipe__="quantize to 1h | min"}[20m:10m])`, "50m", "50m", "1h", "50m", "{} 1"},
	} {
		for _, name := range slices.Sorted(maps.Keys(engines)) {
			for _, band := range a.bands {
				t.Run(name+" on "+band, func(t *testing.T) {
					t.Log(c.query)
					engine := archive{Server: engines[name]}
					got, _, err := engine.ask(t, c.query, a.origin(band, 0), millis(t, c.start), millis(t, c.end), url.Values{"step": {c.step}})
					require.NoError(t, err)
					requireSame(t, tableOfRow(t, c.header, c.want), got)
				})
			}
		}
	}
	for name, engine := range engines {
		answer := engine.Query(`m{__pipe__="quantize to 1h | max"}`, a.origin("1m", 0)+50*minute)
		require.Len(t, answer.Series, 1, name)
		require.Equal(t, []float64{20}, answer.Series[0].V, name)
	}
}

func TestTheManualListsEveryAggregatorAndFill(t *testing.T) {
	text, err := os.ReadFile(manual)
	require.NoError(t, err)
	missing := map[rollup.Interpolation]string{rollup.Linear: "Linear", rollup.Zero: "Zero", rollup.Largest: "largest", rollup.Smallest: "smallest"}
	for _, a := range rollup.Aggregators() {
		want := missing[a.Interpolation]
		if a.NeedsOrder {
			want = "`downsample` only"
		}
		require.Regexp(t, "(?m)^\\|[^|]*`"+a.Name+"`.*"+want, string(text))
	}
	for _, f := range rollup.Fills() {
		require.Contains(t, string(text), "| `"+f.String()+"`")
	}
}
