package planner

import (
	"slices"

	"github.com/redband-tsdb/redband/rollup"
)

// ScrapeInterval returns how far apart the times usually are, whatever their
// gaps and jitter, or 0 if there are not two of them. It reorders times.
func ScrapeInterval(times []int64) int64 {
	if len(times) < 2 {
		return 0
	}
	slices.Sort(times)
	gaps := make([]int64, len(times)-1)
	for i := range gaps {
		gaps[i] = times[i+1] - times[i]
	}
	slices.Sort(gaps)
	return RoundScrape(gaps[(len(gaps)-1)/2])
}

// RoundScrape returns the roundest interval within 3% of a measured one, since
// that is what someone configured.
func RoundScrape(measured int64) int64 {
	for _, unit := range []int64{hour, minute, 5 * second, second, 100, 10} {
		if round := rollup.AlignDown(measured+unit/2, unit); max(round-measured, measured-round)*100 <= 3*measured {
			return round
		}
	}
	return measured
}
