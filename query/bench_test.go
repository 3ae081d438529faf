package query

import (
	"math"
	"math/rand/v2"
	"strconv"
	"testing"

	"github.com/stretchr/testify/require"

	qt "github.com/redband-tsdb/redband/internal/querytest"
)

// BenchmarkPromQL times queries on 30 days of 100 series, beside Prometheus's
// engine on the same samples in memory.
func BenchmarkPromQL(b *testing.B) {
	const end = midnight + 30*qt.Day
	rng := rand.New(rand.NewPCG(7, 7))
	db := qt.Open(b, stockBands, end)
	var series []qt.Series
	for i := range 100 {
		var total float64
		start, instance := midnight+rng.Int64N(qt.Minute), strconv.Itoa(i)
		series = append(series,
			qt.Regular(named("g", "i", instance), start, end, 5*qt.Minute, func(int64) float64 { return math.Round(rng.Float64()*1e4) / 100 }),
			qt.Regular(named("c_total", "i", instance), start, end, 5*qt.Minute, func(int64) float64 {
				total += float64(rng.IntN(100))
				return total
			}))
	}
	qt.Write(b, db, series...)
	require.NoError(b, db.Compact(b.Context()))
	a, oracle := newAsker(b, db, Options{}), qt.NewOracle(series)
	for _, c := range []struct {
		query       string
		start, step int64
	}{
		{`sum(rate(c_total[1h]))`, midnight, qt.Hour},
		{`max(max_over_time(g[1h]))`, midnight, qt.Hour},
		{`avg(avg_over_time(g[1d]))`, midnight, qt.Hour},
		{`sum(rate(c_total[1h15s]))`, midnight, qt.Hour},
		{`g`, midnight, qt.Hour},
		{`g{i=~"1."}`, end - qt.Hour, 15 * qt.Second},
	} {
		b.Run(c.query+"/redband", func(b *testing.B) {
			for b.Loop() {
				a.ask(c.query, c.start, end, c.step).Close()
			}
		})
		b.Run(c.query+"/prometheus", func(b *testing.B) {
			for b.Loop() {
				require.NoError(b, oracle.Range(c.query, c.start, end, c.step).Err)
			}
		})
	}
}
