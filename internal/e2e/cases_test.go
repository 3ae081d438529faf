package e2e

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/promql"
	"github.com/prometheus/prometheus/storage"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/querytest"
	"github.com/redband-tsdb/redband/rollup"
)

// at returns a series from values and their seconds after t0, in turn.
func at(ls labels.Labels, pairs ...float64) querytest.Series {
	s := querytest.Series{Labels: ls}
	for pair := range slices.Chunk(pairs, 2) {
		s.Samples = append(s.Samples, rollup.Sample{V: pair[0], T: t0 + int64(pair[1])*second})
	}
	return s
}

func constant(v float64) func(int64) float64 { return func(int64) float64 { return v } }

func clock(t int64) float64 { return float64(t) / 1000 }

func TestFaultsOfOtherStores(t *testing.T) {
	t.Parallel()
	const end = t0 + 12*hour
	replaced := querytest.Regular(metric("pod", "id", "old"), t0+5*second, t0+330*minute, 15*second, constant(1))
	replaced.Samples = append(replaced.Samples, rollup.Sample{T: t0 + 330*minute + 5*second, V: querytest.Stale})
	series := []querytest.Series{
		querytest.Regular(metric("clock_total"), t0, end, 15*second, clock),
		querytest.Regular(metric("one", "id", "a"), t0, end, 15*second, constant(1)),
		querytest.Regular(metric("one", "id", "b"), t0+7*second, end, 10*second, constant(1)),
		querytest.Regular(metric("seven"), t0, end, 15*second, constant(7)),
		querytest.Regular(metric("burst"), t0+second, t0+61*second, second, constant(1)),
		replaced,
		querytest.Regular(metric("pod", "id", "new"), t0+330*minute+9*second, end, 15*second, constant(1)),
		at(metric("restarted"), 10, 3570, 20, 3585, 5, 3615, 30, 3630),
		at(metric("holed"), 1, 10, math.NaN(), 20, 3, 30),
		at(metric("gone"), 1, 15, querytest.Stale, 30),
		at(metric("uneven"), 0, 10, 0, 20, 0, 30, 8, 3610, 0, 7210),
		at(metric("paused"), 1, 10, 1, 7210),
		at(metric("line", "id", "a"), 10, 0, 10, 600), at(metric("line", "id", "b"), 1, 300),
		at(metric("named", "a", "b"), 1, 10), at(metric("named", "a", "abc"), 2, 10), at(metric("named"), 4, 10),
		at(metric("named", "a", "1,b=2"), 8, 10), at(metric("named", "a", "1", "b", "2"), 16, 10),
	}
	for name, bands := range map[string]string{"raw": rawKept, "1m": minuteOnly, "1h": hourOnly, "across the joins": "raw:28h,1m:32h,1h:400d"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			engine := newReader(t, serve(t, bands, end+day, series...), "chunks", false).engine()
			// Each query must give one series, with the value at every step.
			for _, c := range []struct {
				query            string
				start, end, step int64 // After t0.
				want             float64
			}{
				{`rate(clock_total[5m])`, hour, 11 * hour, minute, 1},
				{`rate(clock_total[75s])`, hour + 7, 11 * hour, 17 * second, 1},
				{`irate(clock_total[5m])`, hour, 11 * hour, 7 * minute, 1},
				{`rate(clock_total[5m])`, 0, 97*minute + 1, 0, 1},
				{`max_over_time(rate(clock_total[5m])[3h:10m])`, 0, 4*hour + 123456, 0, 1},
				{`min_over_time(sum(seven)[6h:1h])`, 0, 7*hour + 1234567, 0, 7},
				{`count_over_time(sum(seven)[6h:1h])`, 0, 7*hour + 1234567, 0, 6},
				{`sum(one)`, hour, 11 * hour, hour, 2},
				{`sum(one)`, hour, 11 * hour, minute, 2},
				{`seven`, 0, 11 * hour, minute, 7},
				{`seven`, 0, 97 * minute, 0, 7},
				{`sum(pod)`, hour, 11 * hour, hour, 1},
				{`sum(pod)`, hour, 11 * hour, minute, 1},
				{`resets(restarted[2h])`, 0, 2 * hour, 0, 1},
				{`round(increase(restarted[2h]) * 60 / (60 + 20))`, 0, 2 * hour, 0, 40},
				{`max_over_time(holed[1h])`, 0, hour, 0, 3},
				{`count_over_time(holed[1h])`, 0, hour, 0, 3},
				{`sum_over_time(holed[1h])`, 0, hour, 0, math.NaN()},
				{`absent(gone)`, 0, minute, 0, 1},
				{`max_over_time(uneven[3h])`, 0, 3 * hour, 0, 8},
				{`avg_over_time(uneven[3h])`, 0, 3 * hour, 0, 1.6},
				{`uneven{__rollup__="avg"}`, 3 * hour, 3 * hour, 3 * hour, 1.6},
				{`sum_over_time(burst[1h])`, 0, hour, 0, 60},
				{`burst{__rollup__="sum"}`, hour, hour, hour, 60},
				{`burst{__rollup__="count"}`, hour, hour, hour, 60},
				{`holed{__rollup__=~"min|max"} == 3`, hour, hour, hour, 3},
				{`count by (__rollup__) (holed{__rollup__=~"min|max"}) and on (__rollup__) holed{__rollup__=~"min"}`, hour, hour, hour, 1},
				{`absent(paused{__rollup__="sum"})`, 2 * hour, 2 * hour, hour, 1},
				{`seven{__pipe__="quantize to 1h using count"}`, hour, 10 * hour, 10 * minute, 240},
				{`sum(named{a=""})`, 0, minute, 0, 4},
				{`sum(named{a=~"b"})`, 0, minute, 0, 1},
				{`sum(named{a!~"b|"})`, 0, minute, 0, 26},
				{`sum(named{a!="b",b=""})`, 0, minute, 0, 14},
			} {
				points := querytest.Points(answer(t, engine, c.query, t0+c.start, t0+c.end, c.step))
				steps := int64(1)
				if c.step > 0 {
					steps += (c.end - c.start) / c.step
				}
				assert.Equal(t, steps, int64(len(points)), "points of %+v", c)
				for where, got := range points {
					if !querytest.Close(c.want, got.F) {
						t.Errorf("%+v is %v at %v", c, got.F, where)
						break
					}
				}
			}
		})
	}
}

func TestBareSelectors(t *testing.T) {
	t.Parallel()
	const start, end = t0, t0 + 14*hour
	rng := rand.New(rand.NewPCG(*seed, 2))
	series := slices.Concat(querytest.Floats(rng, start, end), querytest.Histograms(rng, start, end))
	truth := querytest.NewOracle(series)
	for _, c := range []struct {
		name, bands  string
		step, offset int64 // Of steps that the retained band can answer.
	}{{"raw", rawKept, 10 * minute, 12345}, {"1m", minuteOnly, 2 * minute, minute}, {"1h", hourOnly, hour, 0}} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			engine := newReader(t, serve(t, c.bands, end+day, series...), "chunks", false).engine()
			same := func(query, meaning string, first, last, step int64) {
				t.Helper()
				first, last = first+c.offset, last+c.offset
				want := answer(t, truth, meaning, first, last, step)
				require.NotEmpty(t, querytest.Points(want), meaning)
				assert.Empty(t, querytest.Diff(want, answer(t, engine, query, first, last, step)), query)
			}
			const all = `{__name__=~"g|c_total|odd|h|nhcb|gh|mixed"}`
			same(all, all, start+4*hour, start+7*hour, c.step) // At most 800 points.
			same(all, all, 0, start+5*hour, 0)
			same(`{__name__=~"g|h",__rollup__="last"}`, `{__name__=~"g|h"}`, start, end+hour, c.step)
			same(`timestamp(g)`, `timestamp(g)`, start, end, c.step)
			same(`avg_over_time(g[3h:1h])`, `avg_over_time(g[3h:1h])`, start, end, c.step)
			same(`count(g)`, `count(g)`, start, end+hour, c.step)
			same(`h{instance="0"}`, `h{instance="0"}`, start, end, c.step)

			window := "[" + rollup.BandName(c.step) + "]"
			const g, counter = `g{instance="0"}`, `c_total{instance="0"}`
			same(g+` * 1`, `avg_over_time(`+g+window+`)`, start, end-hour, c.step)
			same(counter+` * 1`, `max_over_time(`+counter+window+`)`, start, end-hour, c.step)
			for _, f := range []string{"min", "max"} {
				same(f+`(`+g+`)`, f+`(`+f+`_over_time(`+g+window+`))`, start, end-hour, c.step)
				same(`g{instance="0",__rollup__="`+f+`"} * 1`, f+`_over_time(`+g+window+`)`, start, end-hour, c.step)
			}
			for _, f := range []string{"sum", "count"} {
				same(`g{__rollup__="`+f+`"} * 1`, f+`_over_time(g`+window+`)`, start, end+hour, c.step)
			}
		})
	}
}

// month returns thirty days of a gauge and a counter, scraped every 15 s.
func month() []querytest.Series {
	rng := rand.New(rand.NewPCG(*seed, 3))
	var level, total float64
	gauge := querytest.Regular(metric("g"), t0+4321, t0+30*day, 15*second, func(int64) float64 {
		level = 0.99*level + rng.NormFloat64()
		return math.Round(5000+100*level) / 100
	})
	counter := querytest.Regular(metric("c_total"), t0+4321, t0+30*day, 15*second, func(t int64) float64 {
		if total += float64(rng.IntN(1000)); t%(7*day) < 15*second {
			total = 0
		}
		return total
	})
	return []querytest.Series{gauge, counter}
}

func TestMonthTakesFewBytes(t *testing.T) {
	t.Parallel()
	const end = t0 + 30*day
	series := month()
	truth := querytest.NewOracle(series)
	site := serve(t, "raw:31d,1h:400d", end, series...)
	for form := range forms {
		r := newReader(t, site, form, false)
		raw := map[string]int64{}
		for i, name := range []string{"g", "c_total"} {
			require.Equal(t, series[i].Samples, r.fetch(t, name, t0, end, nil)[0].Samples)
			raw[name] = r.bytes.Swap(0)
		}
		for _, c := range []struct{ metric, query, meaning string }{
			{"c_total", `sum(rate(c_total[1h]))`, ""},
			{"g", `max(max_over_time(g[1h]))`, ""},
			{"g", `avg(avg_over_time(g[1d]))`, ""},
			{"g", `sum_over_time(g[1h])`, ""},
			{"g", `stddev_over_time(g[1h])`, ""},
			{"g", `g * 1`, `avg_over_time(g[1h])`},
		} {
			if c.meaning == "" {
				c.meaning = c.query
			}
			got := answer(t, r.engine(), c.query, t0+hour, end, hour)
			assert.Empty(t, querytest.Diff(answer(t, truth, c.meaning, t0+hour, end, hour), got), c.query)
			saving := float64(raw[c.metric]) / float64(r.bytes.Swap(0))
			t.Logf("%-8s%-28s%.0fx fewer bytes", form, c.query, saving)
			assert.GreaterOrEqual(t, saving, 20.0, "%s as %s", c.query, form)
		}
	}
}

func TestFewestWitnesses(t *testing.T) {
	t.Parallel()
	const end = t0 + 10*hour
	counter := querytest.Regular(metric("c_total"), t0+second, end, 15*second, func(t int64) float64 { return clock((t - t0) % (330 * minute)) })
	r := newReader(t, serve(t, rawKept, end, counter), "samples", false)
	for function, want := range map[string]int{"max_over_time": 10, "last_over_time": 10, "delta": 20, "rate": 22, "resets": 12, "irate": 20, "series": 0} {
		got := r.fetch(t, "c_total", t0, end, &storage.SelectHints{Start: t0 + 1, End: end, Step: hour, Range: hour, Func: function})
		require.Len(t, got, 1, function)
		assert.Len(t, got[0].Samples, want, function)
		if function != "max_over_time" {
			assert.Subset(t, counter.Samples, got[0].Samples, "%s takes real samples only", function)
		}
	}
}

// A guess that lands between two of Prometheus's own samples of a counter looks
// like a reset, and adds the counter's whole value to the rate.
func TestGuessesStayOutOfTheOverlap(t *testing.T) {
	t.Parallel()
	const end = t0 + 12*hour
	rng := rand.New(rand.NewPCG(*seed, 4))
	total := 1e9
	series := []querytest.Series{querytest.Regular(metric("c_total"), t0+3*second, end, 15*second, func(int64) float64 {
		total += float64(rng.IntN(2) * 30)
		return total
	})}
	for _, bands := range []string{minuteOnly, hourOnly} {
		engine := newReader(t, serve(t, bands, end+day, series...), "chunks", false).engineWith(series, t0+4*hour, false)
		rates := answer(t, engine, `rate(c_total[10m15s])`, t0+hour+7777, end, 37*second).(promql.Matrix)[0].Floats
		require.Len(t, rates, int((11*hour-7777)/(37*second))+1)
		for _, p := range rates {
			require.InDelta(t, 1, p.F, 0.7, "%s at %d", bands, p.T)
		}
	}
}
