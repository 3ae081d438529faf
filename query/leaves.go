package query

import (
	"cmp"
	"context"
	"slices"

	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/promql"
	"github.com/prometheus/prometheus/promql/parser"
	"github.com/prometheus/prometheus/storage"

	"github.com/redband-tsdb/redband/query/internal/window"
	"github.com/redband-tsdb/redband/rollup"
)

// farthest bounds the times that @ can name, so that adding to them cannot overflow.
const farthest = 1 << 61

// steps are the times at which the engine evaluates a part of the tree.
type steps struct {
	start, step int64 // The step is above zero, even for one time.
	count       int
}

func (s steps) time(k int) int64 { return s.start + int64(k)*s.step }

func stepsOf(statement *parser.EvalStmt) steps {
	// The engine goes through nanoseconds, which wrap after the year 2262.
	start, end := statement.Start.UnixNano()/1e6, statement.End.UnixNano()/1e6
	step := max(statement.Interval.Milliseconds(), 1)
	return stepsBetween(start, end, step)
}

func stepsBetween(start, end, step int64) steps {
	if end < start {
		return steps{start: start, step: step}
	}
	return steps{start: start, step: step, count: int((end-start)/step + 1)}
}

// inside returns the steps of a subquery's expression: the multiples of its own
// step in any of its windows.
func (s steps) inside(q *parser.SubqueryExpr) steps {
	first, last := s.start, s.time(s.count-1)
	if q.Timestamp != nil {
		first = pinned(*q.Timestamp)
		last = first
	}
	step, offset := max(cmp.Or(q.Step, subqueryStep).Milliseconds(), 1), q.OriginalOffset.Milliseconds()
	return stepsBetween(rollup.AlignUp(first-offset-q.Range.Milliseconds()+1, step), last-offset, step)
}

func pinned(t int64) int64 { return min(max(t, -farthest), farthest) }

// place is what a node's ancestors decide about it.
type place struct {
	steps
	instant    bool // The query has no step of its own.
	inSubquery bool
	// parent holds the aggregation directly around the node, if there is one.
	parent *parser.Expr
}

// leaf is a range function on a selector, or a bare selector.
type leaf struct {
	place
	slot     *parser.Expr // Holds the node.
	selector *parser.VectorSelector
	call     *parser.Call // Nil for a bare selector.

	matchers []*labels.Matcher // Without pseudo-labels.
	asked    window.Asked
	grid     window.Grid
	need     window.Need
	source   *source
}

// collect finds the leaves under a node, each after those that it depends on.
func (ev *evaluation) collect(slot *parser.Expr, at place) error {
	if at.count == 0 {
		return nil // The engine evaluates nothing here.
	}
	below := at
	below.parent = nil
	switch node := (*slot).(type) {
	case *parser.VectorSelector:
		if !node.Smoothed && !hasPipe(node.LabelMatchers) {
			return ev.addSelector(&leaf{place: at, slot: slot, selector: node})
		}
	case *parser.Call:
		return ev.collectCall(slot, node, at)
	case *parser.AggregateExpr:
		if node.Param != nil {
			if err := ev.collect(&node.Param, below); err != nil {
				return err
			}
		}
		below.parent = slot
		return ev.collect(&node.Expr, below)
	case *parser.BinaryExpr:
		if err := ev.collect(&node.LHS, below); err != nil {
			return err
		}
		return ev.collect(&node.RHS, below)
	case *parser.ParenExpr:
		return ev.collect(&node.Expr, below)
	case *parser.UnaryExpr:
		return ev.collect(&node.Expr, below)
	case *parser.StepInvariantExpr:
		below.count = 1
		return ev.collect(&node.Expr, below)
	case *parser.SubqueryExpr:
		// The engine allocates for every step before it counts any sample.
		if below.steps, below.inSubquery = at.inside(node), true; below.count > ev.engine.opts.MaxSamples/subqueryStepCost {
			return ev.tooManySamples()
		}
		return ev.collect(&node.Expr, below)
	}
	return nil
}

// subqueryStepCost is what one step of a subquery takes of memory, in samples.
const subqueryStepCost = 4

func (ev *evaluation) collectCall(slot *parser.Expr, call *parser.Call, at place) error {
	if call.Func.Name == "timestamp" {
		if selector, ok := call.Args[0].(*parser.VectorSelector); ok && !hasPipe(selector.LabelMatchers) {
			return ev.addSelector(&leaf{place: at, slot: slot, selector: selector, call: call})
		}
	}
	below := at
	below.parent = nil
	var matrix *parser.MatrixSelector
	for i := range call.Args {
		if m, ok := call.Args[i].(*parser.MatrixSelector); ok {
			matrix = m
		} else if err := ev.collect(&call.Args[i], below); err != nil {
			return err
		}
	}
	function := window.Functions[call.Func.Name]
	if matrix == nil || function == nil {
		return nil
	}
	selector := matrix.VectorSelector.(*parser.VectorSelector)
	if selector.Anchored || selector.Smoothed || hasPipe(selector.LabelMatchers) {
		return nil
	}
	l := &leaf{place: at, slot: slot, selector: selector, call: call, need: function.Need}
	if err := ev.add(l); err != nil {
		return err
	}
	if l.grid.Range = matrix.Range.Milliseconds(); selector.Timestamp != nil {
		l.grid.Count = 1
	}
	return nil
}

// add enters a leaf, with a grid that has all but its range.
func (ev *evaluation) add(l *leaf) (err error) {
	if l.matchers, l.asked, err = ev.engine.splitRollup(l.selector.LabelMatchers); err != nil {
		return err
	}
	l.grid = window.Grid{Start: l.start, Step: l.step, Count: l.count}
	if l.selector.Timestamp != nil {
		l.grid.Start = pinned(*l.selector.Timestamp)
	}
	l.grid.Start -= l.selector.OriginalOffset.Milliseconds()
	ev.leaves = append(ev.leaves, l)
	return nil
}

// openLeaves selects the series of all leaves and plans their reading together.
func (ev *evaluation) openLeaves(ctx context.Context) (err error) {
	sources := make([]*source, len(ev.leaves))
	for i, l := range ev.leaves {
		if l.source, err = ev.find(ctx, l.matchers, l.grid, l.need); err != nil {
			return err
		}
		sources[i] = l.source
	}
	return ev.fit(sources...)
}

// answer evaluates a leaf, and the aggregation around it if that is a simple
// one. It returns the slot of the node that the answer, never nil, is for.
func (ev *evaluation) answer(ctx context.Context, l *leaf) (answer promql.Matrix, slot *parser.Expr, err error) {
	if l.call == nil || l.call.Func.Name == "timestamp" {
		answer, err = ev.answerSelector(ctx, l)
	} else {
		answer, err = ev.answerCall(ctx, l)
	}
	if l.source = nil; err != nil {
		return nil, nil, err
	}
	if l.parent != nil {
		if groups, ok := aggregate((*l.parent).(*parser.AggregateExpr), answer, l.steps); ok {
			ev.held.Add(int64(groups.TotalSamples() - answer.TotalSamples()))
			return groups, l.parent, nil
		}
	}
	return answer, l.slot, nil
}

// standIn returns a selector from which the engine reads the answer for a node.
func (l *leaf) standIn(node parser.Expr, answer promql.Matrix) parser.Expr {
	selector := &parser.VectorSelector{PosRange: node.PositionRange(), Series: make([]storage.Series, len(answer))}
	if node == parser.Expr(l.selector) {
		selector.Name, selector.LabelMatchers = l.selector.Name, l.matchers // For absent.
	}
	for i, s := range answer {
		selector.Series[i] = promql.NewStorageSeries(endGaps(s, l.steps))
	}
	return selector
}

// endGaps puts a stale marker at the first step of each gap, so that the engine
// does not fill it by looking back.
func endGaps(s promql.Series, at steps) promql.Series {
	if len(s.Floats)+len(s.Histograms) == at.count {
		return s
	}
	floats, histograms := s.Floats, s.Histograms
	s.Floats = slices.Grow([]promql.FPoint(nil), len(floats)+1)
	var previous int64
	for started := false; len(floats)+len(histograms) > 0; started = true {
		isFloat := len(histograms) == 0 || len(floats) > 0 && floats[0].T < histograms[0].T
		var t int64
		if isFloat {
			t = floats[0].T
		} else {
			t = histograms[0].T
		}
		if started && t > previous+at.step {
			s.Floats = append(s.Floats, promql.FPoint{T: previous + at.step, F: staleMarker})
		}
		if previous = t; isFloat {
			s.Floats, floats = append(s.Floats, floats[0]), floats[1:]
		} else {
			histograms = histograms[1:]
		}
	}
	s.Floats = append(s.Floats, promql.FPoint{T: previous + at.step, F: staleMarker})
	return s
}
