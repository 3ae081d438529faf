package planner

import (
	"math"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/redband-tsdb/redband/rollup"
)

// kept returns bands that have lost nothing.
func kept(intervals ...int64) Bands {
	var bands Bands
	for _, interval := range intervals {
		bands = append(bands, Band{interval, math.MinInt64})
	}
	return bands
}

func TestStep(t *testing.T) {
	const raw = rollup.Raw
	example := kept(raw, 600*second, 7200*second)
	for _, c := range []struct {
		name           string
		length, budget int64
		bands          Bands
		scrapes        []int64
		want           Step
	}{
		{"Metrictank's example", hour, 100, example, []int64{10 * second}, Step{raw, 40 * second, true}},
		{"raw fits", hour, 360, example, []int64{10 * second}, Step{raw, 10 * second, false}},
		{"the coarser band is nearer the budget", hour, 46, example, []int64{10 * second}, Step{600 * second, 600 * second, true}},
		{"the finer band is nearer the budget", hour, 47, example, []int64{10 * second}, Step{raw, 80 * second, true}},
		{"a band with no point is never nearer", hour, 2, example, []int64{10 * second}, Step{600 * second, 1800 * second, true}},
		{"no band fits", 10 * day, 50, example, []int64{10 * second}, Step{2 * hour, 6 * hour, true}},
		{"a band is not ready", hour, 10, kept(raw, 2*hour), []int64{10 * second}, Step{raw, 6 * minute, true}},
		{"raw has expired", hour, 800, Bands{{raw, 1}, {minute, 0}}, nil, Step{minute, minute, true}},
		{"scrapes meet at run time", hour, 800, example, []int64{10 * second, 15 * second}, Step{raw, 30 * second, true}},
		{"and are then consolidated", hour, 100, example, []int64{10 * second, 15 * second}, Step{raw, minute, true}},
		{"scrapes meet in a band", hour, 800, kept(raw, minute), []int64{20 * second, 30 * second}, Step{minute, minute, true}},
		{"a band is finer than where they meet", hour, 800, kept(raw, minute), []int64{40 * second, 50 * second}, Step{minute, minute, true}},
		{"scrapes never meet", hour, 800, kept(raw), []int64{7001, 11003, 13007}, Step{raw, 13007, true}},
		{"a band is finer than the scrapes", day, 800, kept(raw, minute, hour), []int64{5 * minute}, Step{raw, 5 * minute, false}},
		{"no series", hour, 800, example, nil, Step{raw, 5 * second, false}},
	} {
		r := Range{End: c.length, Budget: c.budget, Bands: c.bands}
		require.Equal(t, c.want, r.Step(c.scrapes), c.name)
	}
}

func TestNearest(t *testing.T) {
	for _, c := range []struct{ length, budget, band, asked, want int64 }{
		{day, MaxPoints, rollup.Raw, second, 8 * second},
		{365 * day, MaxPoints, rollup.Raw, 1, 2867 * second},
		{day, MaxPoints, hour, minute, hour},
		{day, MaxPoints, hour, 80 * minute, hour},
		{day, MaxPoints, hour, 90 * minute, 2 * hour},
		{day, 10, minute, 2 * hour, 3 * hour},
		{hour - 1, 10, minute, minute, 6 * minute},
	} {
		r := Range{End: c.length, Budget: c.budget, Bands: kept(c.band)}
		require.Equal(t, c.want, r.Nearest(c.asked), "%+v", c)
	}
}

func TestEveryIntervalKeepsToTheBudgetAndTheBands(t *testing.T) {
	check := rapid.Custom(func(t *rapid.T) Range {
		band := rapid.SampledFrom([]int64{500, 10 * second, minute, 7 * minute}).Draw(t, "band")
		r := Range{Start: rapid.Int64Range(0, 1<<41).Draw(t, "start"), Budget: rapid.Int64Range(1, MaxPoints).Draw(t, "budget")}
		r.End = r.Start + rapid.Int64Range(0, 1<<50).Draw(t, "length")
		edge := r.Start + rapid.Int64Range(-day, day).Draw(t, "edge")
		r.Bands = Bands{{rollup.Raw, edge}, {band, edge - hour}, {60 * band, math.MinInt64}}
		return r
	})
	for seed := range 2000 {
		r := check.Example(seed)
		want := rapid.Int64Range(1, 400*day).Example(seed)
		for _, interval := range []int64{r.Auto(), r.Nearest(want)} {
			require.LessOrEqual(t, r.Buckets(interval), r.Budget, "%+v: %d", r, interval)
			require.True(t, rollup.Tiles(r.Band(interval), interval), "%+v: %d", r, interval)
			require.Equal(t, interval, r.Nearest(interval), "%+v", r)
		}

		step := r.Step([]int64{10 * second, want}).Interval
		first, last := r.Times(step)
		require.True(t, r.Start <= first && first <= last && last <= r.End, "%+v", r)
		require.LessOrEqual(t, (last-first)/step+1, r.Budget, "%+v", r)
		require.LessOrEqual(t, (r.End-r.Start)/r.Widen(want)+1, r.Budget, "%+v", r)
	}
}

func TestScrapeInterval(t *testing.T) {
	for want, times := range map[int64][]int64{
		0:           {5},
		250:         {0, 251, 499, 750},
		13 * second: {0, 13_004, 26_001, 39_003},
		15 * second: {0, 15_210, 29_900, hour, hour + 15_090, hour + 30_200},
	} {
		require.Equal(t, want, ScrapeInterval(times))
	}
}
