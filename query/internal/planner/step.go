package planner

import (
	"slices"

	"github.com/redband-tsdb/redband/rollup"
)

// Step is the plan for a PromQL query that came with no step.
type Step struct {
	// Band is the band that the plan starts from.
	Band int64
	// Interval is the step.
	Interval int64
	// Consolidate is set unless a step stands for one raw sample of each series.
	Consolidate bool
}

// Step plans as Metrictank does. scrapes are the scrape intervals of the
// selected series, each above zero.
func (r Range) Step(scrapes []int64) Step {
	bands := r.Bands.At(r.Start)
	options := spacings(bands, scrapes)
	if len(options) == 0 {
		return Step{Band: r.Bands.Finest(r.Start), Interval: r.Auto()}
	}
	chosen := r.choose(options)
	if chosen.Band == rollup.Raw && slices.Min(scrapes) != slices.Max(scrapes) {
		chosen = r.normalize(bands, scrapes)
	}
	if points := ceilDiv(r.End-r.Start, chosen.Interval); points > r.Budget {
		chosen.Interval *= ceilDiv(points, r.Budget)
		chosen.Consolidate = true
	}
	return chosen
}

// spacings returns the plan that returns each band as it is, finest first. It
// returns none if there is raw data to be had but no series to take it from.
func spacings(bands Bands, scrapes []int64) []Step {
	var options []Step
	for _, b := range bands {
		switch {
		case b.Interval == rollup.Raw && len(scrapes) == 0:
			return nil
		case b.Interval == rollup.Raw:
			options = append(options, Step{Interval: slices.Min(scrapes)})
		case len(options) == 0 || b.Interval > options[0].Interval:
			options = append(options, Step{Band: b.Interval, Interval: b.Interval, Consolidate: true})
		}
	}
	return options
}

// choose returns the finest option within the budget, or the one before it if
// that overshoots the budget by a smaller ratio than this one falls short.
func (r Range) choose(options []Step) Step {
	points := func(i int) float64 { return float64((r.End - r.Start) / options[i].Interval) }
	budget := float64(r.Budget)
	for i, option := range options {
		if points(i) > budget {
			continue
		}
		if i > 0 && points(i-1)/budget < budget/points(i) {
			return options[i-1]
		}
		return option
	}
	return options[len(options)-1]
}

// normalize brings different scrape intervals to their least common multiple:
// by reading a band if there is one as fine as that, else at run time.
func (r Range) normalize(bands Bands, scrapes []int64) Step {
	common := scrapes[0]
	for _, scrape := range scrapes[1:] {
		factor := scrape / gcd(common, scrape)
		if len(bands) > 1 && factor > (bands[1].Interval-1)/common {
			return Step{Band: bands[1].Interval, Interval: bands[1].Interval, Consolidate: true}
		}
		if factor > (r.End-r.Start)/common {
			// A step longer than the range would leave nothing to draw.
			return Step{Interval: slices.Max(scrapes), Consolidate: true}
		}
		common *= factor
	}
	return Step{Interval: common, Consolidate: true}
}

// Times returns the first and last evaluation time of a planned step. They are
// aligned to the epoch, as the bands are. A point stands for the step that ends
// at it, so one at Start is dropped if the range would otherwise have more
// points than steps.
func (r Range) Times(step int64) (first, last int64) {
	first, last = rollup.AlignUp(r.Start, step), rollup.AlignDown(r.End, step)
	if first > last {
		return r.End, r.End
	}
	if first == r.Start && last == r.End && first < last {
		first += step
	}
	return first, last
}

// Widen returns the smallest multiple of step at which the range, evaluated
// from Start, keeps to the budget.
func (r Range) Widen(step int64) int64 {
	return step * ceilDiv((r.End-r.Start)/step+1, r.Budget)
}

func ceilDiv(a, b int64) int64 { return (a + b - 1) / b }

func gcd(a, b int64) int64 {
	for b != 0 {
		a, b = b, a%b
	}
	return a
}
