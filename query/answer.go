package query

import (
	"context"
	"errors"
	"slices"
	"sort"
	"sync/atomic"

	"github.com/prometheus/prometheus/promql"
	"github.com/prometheus/prometheus/promql/parser"
	"github.com/prometheus/prometheus/util/annotations"

	"github.com/redband-tsdb/redband/query/internal/vector"
	"github.com/redband-tsdb/redband/query/internal/window"
)

const (
	// leavesAtOnce is how many selectors of a query are read at the same time, so
	// that their waits for Redis and the cold store overlap.
	leavesAtOnce = 16
	// manySeries is where it pays to read series as they are stored, and not by their labels.
	manySeries = 512
)

// outcome is what answering a leaf has found.
type outcome struct {
	answer   promql.Matrix
	folded   bool // The answer is that of the aggregation above the leaf.
	notes    annotations.Annotations
	function string
	rules    []RuleUse
}

// answerLeaves puts a stand-in in the place of each leaf.
func (ev *evaluation) answerLeaves(ctx context.Context) error {
	if err := ev.openLeaves(ctx); err != nil {
		return err
	}
	for rest := ev.leaves; len(rest) > 0; {
		// An argument may need the leaves before its own, and the engine.
		if err := ev.evaluateArgument(ctx, rest[0]); err != nil {
			return err
		}
		n := 1
		for n < len(rest) && (rest[n].argument == nil || rest[n].scalar != nil) {
			n++
		}
		batch := rest[:n]
		if err := together(ctx, n, leavesAtOnce, func(ctx context.Context, i int) error { return ev.answer(ctx, batch[i]) }); err != nil {
			return err
		}
		for _, l := range batch {
			ev.settle(l)
		}
		rest = rest[n:]
	}
	return nil
}

// openLeaves selects the series of all leaves and plans their reading together.
func (ev *evaluation) openLeaves(ctx context.Context) error {
	sources := make([]*source, len(ev.leaves))
	err := together(ctx, len(sources), leavesAtOnce, func(ctx context.Context, i int) (err error) {
		l := ev.leaves[i]
		if l.source, err = ev.find(ctx, l.matchers, l.grid, l.need); err == nil {
			sources[i], l.source.affects = l.source, l.affects
		}
		return err
	})
	if err == nil {
		err = ev.fit(sources...)
	}
	if err != nil {
		return err
	}
	var work int64
	for _, s := range sources {
		work += s.work()
	}
	return ev.pace(ctx, work)
}

// answer evaluates a leaf, and the aggregation above it if that is a simple one.
// It changes nothing of the evaluation but its counts.
func (ev *evaluation) answer(ctx context.Context, l *leaf) (err error) {
	s := l.source
	evaluate, dropsName, foldable := ev.answerSelector, false, l.into != nil && !l.asked.Labeled
	switch {
	case l.call == nil:
	case l.call.Func.Name == "timestamp":
		foldable = false
	default:
		name := l.call.Func.Name
		evaluate, dropsName, foldable = ev.answerCall, !window.Functions[name].KeepsName, foldable && name != "absent_over_time"
	}
	var node *parser.AggregateExpr
	if foldable {
		node = (*l.into).(*parser.AggregateExpr)
	}
	// Which of the series that tie topk returns depends on their order.
	if s.sel.Len() >= manySeries && (node == nil || node.Param == nil) {
		s.sel, l.unsorted = s.sel.AsStored(s.plan), true
	}
	if foldable {
		var held atomic.Int64
		if a := vector.NewAggregator(node, l.param, vector.Input{
			Steps: l.Steps, Len: s.sel.Len(), Labels: s.sel.Labels, Block: s.blockLength(),
			DropsName: dropsName || slices.ContainsFunc(l.through, vector.WithScalar.DropsName),
			Hold: func(points int) error {
				held.Add(int64(points))
				return ev.hold(points)
			},
		}); a != nil {
			if l.answer, err = evaluate(ctx, l, a); !errors.Is(err, vector.ErrForEngine) {
				l.folded = true
				return err
			}
			ev.held.Add(-held.Load())
			s.forget()
		}
	}
	l.answer, err = evaluate(ctx, l, nil)
	return err
}

// settle adds a leaf's outcome to the evaluation.
func (ev *evaluation) settle(l *leaf) {
	ev.warnings.Merge(l.notes)
	l.source.close(l.function, l.rules...)
	if l.folded {
		ev.replace(l.into, l.answer, l.Steps)
	} else if standIn := ev.replace(l.slot, l.answer, l.Steps); l.call == nil {
		standIn.Name, standIn.LabelMatchers = l.selector.Name, l.matchers // For absent.
	}
	l.source, l.outcome = nil, outcome{}
}

// seriesMaker sets out to the series that stored series i gives. Their floats
// need to be valid only until its next call, and may be changed.
type seriesMaker func(i int, out []promql.Series) error

// gather returns the series that are not empty, width of them for each stored
// one, or with an aggregator its result. worker is as in source.each.
func (ev *evaluation) gather(ctx context.Context, l *leaf, a vector.Aggregator, width int, worker func(*reader) seriesMaker) (promql.Matrix, error) {
	if a != nil {
		err := l.source.each(ctx, func(r *reader) func(int) error {
			makeSeries, add, out := worker(r), a.Worker(), make([]promql.Series, 1)
			return func(i int) error {
				if err := makeSeries(i, out); err != nil {
					return err
				}
				if len(out[0].Histograms) > 0 {
					return vector.ErrForEngine
				}
				points := out[0].Floats
				for _, with := range l.through {
					points = with.Points(points, l.Steps)
				}
				return add(i, points)
			}
		})
		if err != nil {
			return nil, err
		}
		answer, err := a.Result()
		return l.sorted(answer), err
	}
	answer := make(promql.Matrix, l.source.sel.Len()*width)
	err := l.source.each(ctx, func(r *reader) func(int) error {
		makeSeries := worker(r)
		return func(i int) error {
			out := answer[i*width:][:width]
			if err := makeSeries(i, out); err != nil {
				return err
			}
			for j := range out {
				out[j].Floats = ev.points.clone(out[j].Floats)
			}
			return ev.hold(out.TotalSamples())
		}
	})
	return l.sorted(vector.WithoutEmpty(answer)), err
}

func (l *leaf) sorted(answer promql.Matrix) promql.Matrix {
	if l.unsorted {
		sort.Sort(answer)
	}
	return answer
}
