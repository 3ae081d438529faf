package query

import (
	"context"
	"runtime"
	"slices"
	"sync/atomic"

	"github.com/prometheus/prometheus/model/labels"

	"github.com/redband-tsdb/redband/query/internal/window"
	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store"
)

const (
	// pointsPerWorker is the least work that pays for another goroutine.
	pointsPerWorker = 5000
	// Workers take the series in blocks: at least fewestBlocks, so that all have
	// work to the end, and of at most longestBlock series.
	fewestBlocks = 16
	longestBlock = 128
)

// source is the series of one selector, and the plan for reading them.
type source struct {
	task     *task
	matchers []*labels.Matcher
	sel      selection
	bands    []store.BandInfo
	grid     window.Grid
	need     window.Need
	// affects, if not nil, returns the times of the answer that depend on the given times of the source.
	affects func(from, to int64) (int64, int64)

	plan     []store.Stretch
	readings []window.Reading // That what is read must prove, as far as finer data allows.
	finest   int64            // Band that the limits allow.
	ownBands bool             // Some series may have other bands than the rest.
	tails    bool             // The starts of windows may cut spans.
	fields   rollup.Fields
	points   int64 // That the plan is expected to read.
	readers  []*reader
}

// planFrom plans to read no band finer than the given one, as far as the series
// have coarser ones, and returns the points that this takes.
func (s *source) planFrom(finest int64) int64 {
	intervals := []int64{rollup.Raw}
	for _, b := range s.bands {
		if b.Interval <= finest {
			intervals = intervals[:0]
		}
		intervals = append(intervals, b.Interval)
	}
	cuts := func(interval int64) bool { return !window.Tiles(s.grid, s.need, interval) }
	s.plan, s.finest, s.ownBands = s.plan[:0], intervals[0], len(s.task.engine.db.Policy().Rules) > 0
	estimate := cuts(s.finest) || s.ownBands && slices.ContainsFunc(intervals, cuts)
	s.tails = estimate
	for _, stretch := range window.Plan(s.grid, s.need, intervals) {
		s.plan = append(s.plan, store.Stretch(stretch))
		wanted := stretch.Interval
		if cuts(wanted) {
			s.tails, wanted = true, s.finest
		}
		estimate = estimate || !slices.ContainsFunc(s.bands, func(b store.BandInfo) bool {
			return b.Interval == wanted && b.From <= stretch.From
		})
	}
	s.readings, s.tails = []window.Reading{{Grid: s.grid, Need: s.need}}, s.tails || estimate
	if s.fields = s.exactFields(); estimate {
		s.fields = s.need.Decode(true)
	}
	s.points = s.sel.Points(s.plan)
	return s.points
}

// exactFields returns the fields for an answer that is no estimate.
func (s *source) exactFields() rollup.Fields {
	if s.tails {
		return s.need.WithTails()
	}
	return s.need.Fields
}

// onlyRaw reports whether the plan reads nothing but raw data.
func (s *source) onlyRaw() bool {
	return !slices.ContainsFunc(s.plan, func(stretch store.Stretch) bool {
		return stretch.Interval != rollup.Raw || stretch.From < s.bands[0].From
	})
}

// reader returns a reader for one goroutine.
func (s *source) reader() *reader {
	r := &reader{source: s, pages: map[rollup.Fields]pageReader{}}
	s.readers = append(s.readers, r)
	return r
}

// blockLength is how many series a worker takes at a time. It does not depend
// on the number of cores, so that the rounding of a sum does not either.
func (s *source) blockLength() int { return min(max(s.sel.Len()/fewestBlocks, 1), longestBlock) }

// work is how many points reading the source and answering from it takes.
func (s *source) work() int64 { return max(s.points, int64(s.sel.Len())*int64(s.grid.Count)) }

// each visits every series, on as many cores as the work is worth. It calls
// worker once for each of them, and before it starts any. A worker gets whole
// blocks of series, in ascending order.
func (s *source) each(ctx context.Context, worker func(*reader) func(i int) error) error {
	if err := s.task.pace(ctx, s.work()); err != nil {
		return err
	}
	n, length := s.sel.Len(), s.blockLength()
	visitors := make([]func(int) error, min(n, runtime.GOMAXPROCS(0), int(1+s.work()/pointsPerWorker)))
	for w := range visitors {
		visitors[w] = worker(s.reader())
	}
	var taken atomic.Int64
	return together(ctx, len(visitors), len(visitors), func(ctx context.Context, w int) (err error) {
		for err == nil {
			from := int(taken.Add(int64(length))) - length
			if from >= n {
				break
			}
			for i := from; i < min(from+length, n) && err == nil; i++ {
				if err = ctx.Err(); err == nil {
					err = visitors[w](i)
				}
			}
		}
		return err
	})
}

// forget takes back what the readers have read, so that the source can be read again.
func (s *source) forget() {
	for _, r := range s.readers {
		for _, t := range r.tallies {
			s.task.fetched.Add(-t.points)
		}
		r.close()
	}
	s.readers = nil
}
