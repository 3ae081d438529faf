package query

import (
	"context"
	"slices"

	"github.com/prometheus/common/model"
	"github.com/prometheus/prometheus/promql"
	"github.com/prometheus/prometheus/promql/parser"
	"github.com/prometheus/prometheus/util/annotations"

	"github.com/redband-tsdb/redband/query/internal/window"
	"github.com/redband-tsdb/redband/rollup"
)

// answerCall evaluates a range function.
func (ev *evaluation) answerCall(ctx context.Context, l *leaf) (promql.Matrix, error) {
	name := l.call.Func.Name
	answer, err := ev.applyToSeries(ctx, l)
	if err != nil {
		return nil, err
	}
	switch name {
	case "absent_over_time":
		return absence(l, answer), nil
	case "rate", "increase":
		ev.noteNonCounters(l, answer)
	}
	// A range function is exact whatever the rollup, so each asked for gets the same.
	if l.asked.Labeled {
		if answer, err = ev.labelCopies(answer, l.asked.Rollups); err != nil {
			return nil, err
		}
	}
	if window.Functions[name].KeepsName {
		return answer, nil
	}
	return dropNames(answer)
}

func (ev *evaluation) applyToSeries(ctx context.Context, l *leaf) (promql.Matrix, error) {
	var scalar func(step int) float64
	for _, arg := range l.call.Args {
		if arg.Type() == parser.ValueTypeScalar {
			var err error
			if scalar, err = ev.scalars(ctx, arg, l.steps); err != nil {
				return nil, err
			}
		}
	}
	// Prometheus's variance of a large, steady value is off by more than 1e-9.
	// Where raw samples are read anyway, its own function rounds as it does.
	if s := l.source; s.need.Fields&rollup.FieldVariance != 0 && s.onlyRaw() {
		s.need.Samples = window.Every
	}
	var (
		name   = l.call.Func.Name
		sel    = l.source.sel
		answer = make(promql.Matrix, sel.Len())
		calls  []*window.Call
		repeat = l.count / l.grid.Count // With @, one window serves every step.
	)
	err := l.source.each(ctx, func(r *reader) func(int) error {
		call := window.NewCall(name, l.call.Args)
		calls = append(calls, call)
		var points draft
		visit := func(w *window.Window) {
			r.estimated(w.Band)
			for k := w.Index; k < w.Index+repeat && (repeat == 1 || ctx.Err() == nil); k++ {
				if scalar != nil {
					call.Step(l.time(k), scalar(k))
				}
				if v, ok := call.Apply(w); ok {
					points.add(l.time(k), v)
				}
			}
		}
		return func(i int) (err error) {
			ls := sel.Labels(i)
			call.Begin(ls)
			if err = r.walk(ctx, i, visit); err == nil {
				answer[i], err = points.take(ev.task, ls)
			}
			return err
		}
	})
	if err != nil {
		return nil, err
	}
	for _, call := range calls {
		ev.warnings.Merge(call.Annotations)
	}
	l.source.close(name)
	return withoutEmpty(answer), nil
}

func (ev *evaluation) noteNonCounters(l *leaf, answer promql.Matrix) {
	var noted string
	for _, s := range answer {
		if name := s.Metric.Get(model.MetricNameLabel); name != noted && len(s.Floats) > 0 && !window.CounterName(name) {
			ev.warnings.Add(annotations.NewPossibleNonCounterInfo(name, l.call.Args[0].PositionRange()))
			noted = name
		}
	}
}

func (ev *evaluation) labelCopies(answer promql.Matrix, rollups []window.Rollup) (promql.Matrix, error) {
	if err := ev.hold(answer.TotalSamples() * (len(rollups) - 1)); err != nil {
		return nil, err
	}
	copies := make(promql.Matrix, 0, len(answer)*len(rollups))
	for _, s := range answer {
		for _, r := range rollups {
			copies = append(copies, promql.Series{
				Metric: withRollupLabel(s.Metric, r), Floats: slices.Clone(s.Floats), Histograms: slices.Clone(s.Histograms),
			})
		}
	}
	return copies, nil
}

// absence returns 1 at the steps at which no series is present.
func absence(l *leaf, present promql.Matrix) promql.Matrix {
	found := make([]bool, l.count)
	for _, s := range present {
		for _, p := range s.Floats {
			found[(p.T-l.start)/l.step] = true
		}
	}
	// Prometheus's absent derives the labels from the matchers in the same way.
	args := parser.Expressions{&parser.VectorSelector{LabelMatchers: l.matchers}}
	labeled, _ := promql.FunctionCalls["absent"]([]promql.Vector{nil}, nil, args, &promql.EvalNodeHelper{})
	s := promql.Series{Metric: labeled[0].Metric}
	for k := range found {
		if !found[k] {
			s.Floats = append(s.Floats, promql.FPoint{T: l.time(k), F: 1})
		}
	}
	return withoutEmpty(promql.Matrix{s})
}
