package e2e

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/querytest"
)

// TestEstimatesAreClose measures windows that miss the edges of the only band
// that is left. Run with -v, it prints each function's mean and largest error,
// as a share of the mean size of the true answer.
func TestEstimatesAreClose(t *testing.T) {
	t.Parallel()
	const end = t0 + day
	rng := rand.New(rand.NewPCG(*seed, 7))
	load := func(t int64) float64 {
		return 50 + 25*math.Sin(2*math.Pi*float64(t-t0)/float64(day)) + 2*rng.NormFloat64()
	}
	var total float64
	series := []querytest.Series{
		querytest.Regular(metric("g"), t0+4321, end, 15*second, load),
		querytest.Regular(metric("c_total"), t0+4321, end, 15*second, func(t int64) float64 {
			if t%(7*hour+11*minute) < 15*second {
				total = 0
			}
			total += math.Round(load(t))
			return total
		}),
	}
	truth := querytest.NewOracle(series)
	for band, bands := range map[string]string{"1m": minuteOnly, "1h": hourOnly} {
		engine := newReader(t, serve(t, bands, end+day, series...), "chunks", false).engine()
		for _, c := range []struct {
			query         string
			mean, largest float64 // The most that the errors may be, from either band.
		}{
			{`rate(c_total[%s])`, 0.05, 0.25}, {`increase(c_total[%s])`, 0.05, 0.25}, {`irate(c_total[%s])`, 0.1, 1.1},
			{`avg_over_time(g[%s])`, 0.03, 0.15}, {`sum_over_time(g[%s])`, 0.03, 0.15}, {`count_over_time(g[%s])`, 0.01, 0.06},
			{`min_over_time(g[%s])`, 0.1, 0.4}, {`max_over_time(g[%s])`, 0.1, 0.4}, {`last_over_time(g[%s])`, 0.08, 0.3},
			{`stddev_over_time(g[%s])`, 0.5, 2}, {`changes(g[%s])`, 0.01, 0.06}, {`quantile_over_time(0.9, g[%s])`, 0.06, 0.25},
			{`predict_linear(g[%s], 60)`, 0.05, 0.25},
		} {
			var report []string
			for _, window := range []string{"5m15s", "6h15s"} {
				query := fmt.Sprintf(c.query, window)
				const first, step = t0 + 7*hour + 10*second, 7*minute + 20*second
				want, got := querytest.Points(answer(t, truth, query, first, end, step)), querytest.Points(answer(t, engine, query, first, end, step))
				require.Len(t, got, len(want), "%s from %s", query, band)
				var size, sum float64
				var errors []float64
				for where, w := range want {
					errors = append(errors, math.Abs(got[where].F-w.F))
					size, sum = size+math.Abs(w.F), sum+errors[len(errors)-1]
				}
				mean, largest := sum/size, slices.Max(errors)*float64(len(errors))/size
				assert.LessOrEqual(t, mean, c.mean, "mean error of %s from %s", query, band)
				assert.LessOrEqual(t, largest, c.largest, "largest error of %s from %s", query, band)
				report = append(report, fmt.Sprintf("%s: %.2f%% (%.1f%%)", window, 100*mean, 100*largest))
			}
			t.Logf("%s  %-32s%s", band, fmt.Sprintf(c.query, "w"), strings.Join(report, "   "))
		}
	}
}
