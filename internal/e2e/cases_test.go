package e2e

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/prometheus/prometheus/model/labels"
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
			r := newReader(t, serve(t, c.bands, end+day, series...), "chunks", false)
			engine := r.engine()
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

			engine = r.engineWith(series, start+2*hour, false)
			same(all, all, start+4*hour, start+7*hour, c.step)
			same(`count(g)`, `count(g)`, start, end+hour, c.step)
		})
	}
}

func TestPipes(t *testing.T) {
	t.Parallel()
	r := newReader(t, serve(t, rawKept, t0+day,
		at(metric("line", "id", "a"), 10, 0, 10, 600), at(metric("line", "id", "b"), 1, 300),
		at(metric("paused"), 1, 10, 2, 7210), querytest.Regular(metric("one"), t0, t0+3*hour, 15*second, constant(1)),
	), "samples", false)
	for selector, want := range map[string]querytest.Series{
		`line{__pipe__="zimsum"}`:                  at(labels.EmptyLabels(), 10, 0, 1, 300, 10, 600),
		`line{__pipe__="sum"}`:                     at(labels.EmptyLabels(), 10, 0, 11, 300, 10, 600),
		`one{__pipe__="quantize to 1h using sum"}`: at(labels.EmptyLabels(), 240, 0, 240, 3600, 240, 7200),
		`paused{__pipe__="quantize to 1h"}`:        at(labels.EmptyLabels(), 1, 0, 2, 7200),
	} {
		got := r.fetch(t, selector, t0, t0+3*hour-1, nil)
		require.Len(t, got, 1, selector)
		assert.Equal(t, want.Samples, got[0].Samples, selector)
	}
	filled := r.fetch(t, `paused{__pipe__="downsample 1h-sum-null"}`, t0, t0+3*hour-1, nil)[0].Samples
	require.Len(t, filled, 3)
	assert.True(t, filled[1].Stale())
}

// A client that writes its own hints seldom allows for a lookback.
func TestRollupsForHintsMadeByHand(t *testing.T) {
	t.Parallel()
	const end = t0 + 3*hour
	r := newReader(t, serve(t, minuteOnly, end+day, querytest.Regular(metric("one"), t0+second, end, 15*second, constant(1))), "samples", false)
	for _, step := range []int64{minute, 10 * minute, hour} {
		for _, bounds := range [][2]int64{{t0, end}, {t0 + 1, end}, {t0, end - 1}, {t0 + step - 5*minute + 1, end}} {
			got := r.fetch(t, `one{__rollup__="count"}`, bounds[0], bounds[1], &storage.SelectHints{Start: bounds[0], End: bounds[1], Step: step})
			want := slices.Repeat([]float64{float64(step / (15 * second))}, int(3*hour/step))
			assert.Equal(t, want, plain(got...)[0].V, "step %d in %v", step, bounds)
		}
	}
}
