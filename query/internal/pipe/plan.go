package pipe

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"github.com/redband-tsdb/redband/query/internal/planner"
	"github.com/redband-tsdb/redband/rollup"
)

// automatic stands for an interval that the stage does not give.
const automatic = 0

// Request is what a pipe is planned for.
type Request struct {
	Start, End int64 // Both inclusive.
	// Lead asks for the buckets up to this long before Start too. They do not
	// count against the limits on a series' points.
	Lead int64
	// Step and MaxDataPoints are zero if the user gave none.
	Step, MaxDataPoints int64
	// Bands is what a selector can be read from.
	Bands planner.Bands
}

// Program is a pipe with its intervals and functions settled.
type Program struct {
	// From and To bound the input that the stages need: [From, To).
	From, To int64
	// Interval is the spacing of the answer's points.
	Interval int64
	// Warnings name the intervals that could not be honoured.
	Warnings []string

	stages []stage
}

// Head is the stage that turns a selector's data into buckets. The caller
// carries it out while it reads, so that it never holds the samples.
type Head struct {
	Grid       rollup.Grid
	Aggregator rollup.Aggregator
	// Named is set if the pipe names Aggregator, and does not leave it to a default.
	Named bool
}

// PlanSelector plans the pipe for a source that is a selector. A pipe that
// does not begin with buckets gets the automatic ones.
func (p *Pipe) PlanSelector(r Request) (*Program, Head) {
	stages := slices.Clone(p.stages)
	if _, ok := nextOnPoints(stages).(buckets); !ok {
		stages = slices.Insert(stages, 0, stage(buckets{grid: rollup.Grid{automatic}, interpolate: true}))
	}
	prog := plan(stages, r)

	// Only parse stages come before the first buckets, and they leave points alone.
	i := slices.IndexFunc(prog.stages, func(s stage) bool { _, ok := s.(buckets); return ok })
	head := prog.stages[i].(buckets)
	head.done = true
	prog.stages[i] = head
	return prog, Head{head.grid, head.aggregator, head.named}
}

// Evaluation is the times at which a PromQL source is evaluated.
type Evaluation struct {
	Start, End, Step int64
}

// PlanExpression plans the pipe for a source that is evaluated at a step. The
// steps reach past the request's range as far as its buckets do.
func (p *Pipe) PlanExpression(r Request) (*Program, Evaluation) {
	prog := plan(slices.Clone(p.stages), r)
	within := planner.Range{Start: prog.From, End: max(prog.From, prog.To-1)}
	budget, finest := r.MaxDataPoints, int64(math.MaxInt64)
	for _, s := range prog.stages {
		if b, ok := s.(buckets); ok {
			budget, finest = 0, min(finest, slices.Min(b.grid))
		}
	}

	var step, phase int64
	if r.Step == 0 {
		within.Budget = cmp.Or(min(budget, planner.MaxPoints), planner.DefaultPoints)
		if step = within.Auto(); finest < step {
			step = prog.honour("step", finest, within, budget)
		}
	} else {
		step, phase = prog.honour("step", r.Step, within, budget), r.Start
	}
	start := min(phase+rollup.AlignUp(within.Start-phase, step), within.End)
	prog.Interval = cmp.Or(prog.Interval, step)
	return prog, Evaluation{start, within.End, step}
}

// plan settles the intervals from the last stage back, since each stage needs
// of the one before whatever falls in its own buckets.
func plan(stages []stage, r Request) *Program {
	prog := &Program{From: r.Start - r.Lead, To: r.End + 1, stages: settleFunctions(stages)}
	for i, s := range slices.Backward(prog.stages) {
		b, ok := s.(buckets)
		if !ok {
			continue
		}
		asked, outer := b.grid, int64(automatic)
		b.grid = nil
		for _, want := range slices.Backward(asked) {
			want = cmp.Or(want, r.Step)
			// Descriptive points that fit the next buckets merge into just what the
			// samples would give, so their own interval need not be had.
			if b.grid != nil && (want == automatic || rollup.Tiles(want, cmp.Or(outer, b.grid[0]))) {
				continue
			}
			interval := prog.settleInterval(want, r)
			if prog.Interval == 0 {
				prog.Interval, prog.From = interval, rollup.AlignDown(prog.From, interval)
			}
			prog.From, prog.To = rollup.AlignUp(prog.From, interval), rollup.AlignUp(prog.To, interval)
			if b.grid == nil {
				b.from, b.to = prog.From, prog.To
			}
			b.grid, outer = slices.Insert(b.grid, 0, interval), want
		}
		prog.stages[i] = b
	}
	return prog
}

// settleInterval returns what becomes of the interval that a stage wants. The
// limits on points hold for the last one alone, whose buckets are returned.
func (prog *Program) settleInterval(want int64, r Request) int64 {
	within := planner.Range{Start: r.Start, End: r.End, Budget: planner.DefaultPoints, Bands: r.Bands}
	if prog.Interval == 0 {
		if want != automatic {
			return prog.honour("interval", want, within, r.MaxDataPoints)
		}
		within.Budget = cmp.Or(min(r.MaxDataPoints, planner.MaxPoints), within.Budget)
		return within.Auto()
	}
	within.Start, within.End = prog.From, max(prog.From, prog.To-1)
	if want == automatic {
		return min(within.Auto(), prog.Interval)
	}
	within.Budget = math.MaxInt64
	return prog.nearest("interval", want, within, "")
}

// honour returns the nearest interval to want that keeps to the limits on points.
func (prog *Program) honour(what string, want int64, within planner.Range, maxDataPoints int64) int64 {
	within.Budget = planner.MaxPoints
	limit := fmt.Sprintf("the limit of %d", planner.MaxPoints)
	if maxDataPoints > 0 && maxDataPoints <= within.Budget {
		within.Budget, limit = maxDataPoints, fmt.Sprintf("max_data_points=%d", maxDataPoints)
	}
	return prog.nearest(what, want, within, limit)
}

// nearest returns within.Nearest(want), and warns if that is another interval.
func (prog *Program) nearest(what string, want int64, within planner.Range, limit string) int64 {
	interval := within.Nearest(want)
	if interval == want {
		return want
	}
	var why string
	if band := within.Band(want); !rollup.Tiles(band, want) {
		why = fmt.Sprintf("the finest band that serves this range is %s", rollup.BandName(band))
	}
	if n := within.Buckets(want); n > within.Budget {
		if why != "" {
			why += ", and "
		}
		why += fmt.Sprintf("its %d points are over %s", n, limit)
	}
	prog.Warnings = append(prog.Warnings, fmt.Sprintf("%s %s cannot be honoured, so it is %s: %s",
		what, rollup.BandName(want), rollup.BandName(interval), why))
	return interval
}

// settleFunctions does away with descriptive points. Those that a quantize
// takes become part of its grid. Of the others, the next stage picks one field.
func settleFunctions(stages []stage) []stage {
	var (
		settled []stage
		carried rollup.Grid
	)
	for i, s := range stages {
		b, ok := s.(buckets)
		if !ok {
			settled = append(settled, s)
			continue
		}
		b.grid, carried = slices.Concat(carried, b.grid), nil
		if !b.named {
			field := "avg"
			switch next := nextOnPoints(stages[i+1:]).(type) {
			case buckets:
				if next.merges {
					carried = b.grid
					continue
				}
			case group:
				if name := next.aggregator.Name; name == "min" || name == "max" {
					field = name
				}
			}
			b.aggregator, _ = rollup.AggregatorNamed(field)
		}
		settled = append(settled, b)
	}
	return settled
}

// nextOnPoints returns the first stage that does more than change labels, or nil.
func nextOnPoints(stages []stage) stage {
	for _, s := range stages {
		if _, ok := s.(split); !ok {
			return s
		}
	}
	return nil
}
