// Package planner chooses the interval of a query from its range, its point
// budget and the bands that are left: by Sumo Logic's rules for pipes, and by
// Metrictank's for PromQL that comes with no step.
//
// It reads no data, and knows neither PromQL nor pipes. Times and intervals are
// milliseconds.
package planner

import (
	"time"

	"github.com/redband-tsdb/redband/rollup"
)

const (
	// DefaultPoints is the budget of a request that gives no max_data_points.
	DefaultPoints = 800
	// MaxPoints is the most points that one series of an answer may have.
	MaxPoints = 11000
)

const (
	second = int64(time.Second / time.Millisecond)
	minute = 60 * second
	hour   = 60 * minute
	day    = 24 * hour
)

// ladder holds the automatic intervals.
var ladder = []int64{
	second, 5 * second, 10 * second, 15 * second, 30 * second,
	minute, 5 * minute, 15 * minute, 30 * minute,
	hour, 2 * hour, 3 * hour, 6 * hour, 12 * hour, day,
}

// Band is a band that is ready to be read. It has lost what came before From.
type Band struct {
	Interval, From int64
}

// Bands lists bands finest first. An empty list puts no bound on an interval.
type Bands []Band

// At returns the bands that are left at t. Before all of them it returns those
// that reach back furthest, since that is where the data begins.
func (bs Bands) At(t int64) Bands {
	if len(bs) == 0 {
		return nil
	}
	oldest := bs[0].From
	for _, b := range bs {
		oldest = min(oldest, b.From)
	}
	var left Bands
	for _, b := range bs {
		if b.From <= max(t, oldest) {
			left = append(left, b)
		}
	}
	return left
}

// Finest returns the interval of the finest band that is left at t.
func (bs Bands) Finest(t int64) int64 {
	if left := bs.At(t); len(left) > 0 {
		return left[0].Interval
	}
	return rollup.Raw
}

// Range is a time range that holds both its ends, with what limits its interval.
type Range struct {
	Start, End int64
	// Budget is the most buckets that may overlap the range. It is above zero.
	Budget int64
	Bands  Bands
}

// Buckets returns how many epoch-aligned buckets overlap the range.
func (r Range) Buckets(interval int64) int64 {
	return (rollup.AlignDown(r.End, interval)-rollup.AlignDown(r.Start, interval))/interval + 1
}

// Band returns the finest band that can fill the range's first bucket.
func (r Range) Band(interval int64) int64 {
	return r.Bands.Finest(rollup.AlignDown(r.Start, interval))
}

// Auto returns the smallest automatic interval that the budget and the bands allow.
func (r Range) Auto() int64 {
	if interval, ok := r.climb(0); ok {
		return interval
	}
	if band := r.Band(day); !rollup.Tiles(band, day) {
		return r.Nearest(band)
	}
	return r.Nearest(day)
}

// Nearest returns want if the budget and the bands allow it. Else it rounds
// want to a multiple of the band and, if that gives too many buckets, goes on
// to the first of its multiples or of the automatic intervals that does not.
func (r Range) Nearest(want int64) int64 {
	for band := r.Band(want); ; {
		interval, unit := want, want
		if !rollup.Tiles(band, want) {
			interval, unit = max(rollup.AlignDown(want+band/2, band), band), band
		}
		if r.Buckets(interval) > r.Budget {
			automatic, ok := r.climb(interval)
			if interval = r.stretch(interval, unit); ok {
				interval = min(interval, automatic)
			}
		}
		// A wider first bucket begins earlier, where a finer band may have ended.
		older := r.Band(interval)
		if older <= band || rollup.Tiles(older, interval) {
			return interval
		}
		band = older
	}
}

// climb returns the first automatic interval above floor that is allowed.
func (r Range) climb(floor int64) (interval int64, ok bool) {
	for _, interval := range ladder {
		if interval > floor && r.Buckets(interval) <= r.Budget && rollup.Tiles(r.Band(interval), interval) {
			return interval, true
		}
	}
	return 0, false
}

// stretch returns a multiple of unit, floor or more, that keeps to the budget.
func (r Range) stretch(floor, unit int64) int64 {
	least := max(floor, (r.End-r.Start)/r.Budget)
	if least >= second && second%unit == 0 {
		unit = second
	}
	interval := rollup.AlignUp(least, unit)
	// Just how many buckets overlap the range depends on where their edges fall,
	// so this is a search. Its strides grow, to keep it short. No interval puts
	// both sides of the epoch in one bucket, so it ends at the widest that helps.
	const patience = 1024
	for tries := 0; r.Buckets(interval) > r.Budget && interval <= max(r.End, -r.Start); tries++ {
		if interval += unit; tries > patience {
			unit *= 2
		}
	}
	return interval
}
