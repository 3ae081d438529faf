package rules

import (
	"context"
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"time"

	"github.com/prometheus/common/model"
	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/model/value"
	"github.com/prometheus/prometheus/promql"
	"github.com/prometheus/prometheus/promql/parser"
	promrules "github.com/prometheus/prometheus/rules"

	"github.com/redband-tsdb/redband/query"
	"github.com/redband-tsdb/redband/store"
)

// MaxBackfillSteps bounds the evaluations of one Backfill.
const MaxBackfillSteps = 10_000

// Backfill is the evaluation of a rule over a stretch of past time.
type Backfill struct {
	Recording
	// Start is the timestamp of the first of Steps evaluations.
	Start int64 `json:"start"`
	Steps int   `json:"steps"`
	// Continues says that the step before Start has been filled, so that the series that end with it are marked stale.
	Continues bool `json:"continues,omitempty"`
}

// Backfilled tells what a Backfill has done.
type Backfilled struct {
	Samples int `json:"samples"` // With stale markers.
	// Failed counts the steps at which the rule gave nothing because of its limit or of equal label sets.
	Failed   int      `json:"failed"`
	Warnings []string `json:"warnings,omitempty"`
}

// knowsItsRange matches the calls whose value differs between a range query and its instants.
var knowsItsRange = regexp.MustCompile(`\b(start|end|step|range)\(\)`)

// Run evaluates the rule with engine, and hands its results to write.
func (b Backfill) Run(ctx context.Context, engine *query.Engine, write func(context.Context, *store.Batch) (store.Written, error)) (Backfilled, error) {
	expr, err := b.parse(engine)
	if err != nil {
		return Backfilled{}, &query.BadRequestError{Err: err}
	}
	f := filler{Backfill: b, engine: engine, rule: promrules.NewRecordingRule(b.Record, expr, labels.FromMap(b.Labels))}
	first, most := 0, b.Steps+1
	if b.Continues {
		first = -1
	}
	if reads(expr, b.Record) || knowsItsRange.MatchString(expr.String()) {
		most = 1
	}
	for step := first; step < b.Steps; step += most {
		batch, err := f.fill(ctx, step, min(most, b.Steps-step))
		if err != nil {
			return f.done, err
		}
		written, err := write(ctx, batch)
		if f.done.Samples += written.Samples + written.Histograms; err != nil {
			return f.done, err
		}
	}
	return f.done, nil
}

func (b Backfill) parse(engine *query.Engine) (parser.Expr, error) {
	const year = 366 * 24 * int64(time.Hour/time.Millisecond)
	switch {
	case b.Steps < 1 || b.Steps > MaxBackfillSteps:
		return nil, fmt.Errorf("%d steps are not between 1 and the limit of %d", b.Steps, MaxBackfillSteps)
	case b.Interval < 1 || b.Interval > 100*year/int64(b.Steps) || b.Start < -100*year || b.Start > 150*year:
		return nil, fmt.Errorf("%d steps of %d ms from %d are out of range", b.Steps, b.Interval, b.Start)
	case !model.UTF8Validation.IsValidMetricName(b.Record):
		return nil, fmt.Errorf("%.100q is not a metric name", b.Record)
	}
	// The engine goes first, since it has the limits on a query's form.
	if _, err := engine.Format(b.Expr); err != nil {
		return nil, err
	}
	expr, err := Options{ExperimentalFunctions: true}.parser().ParseExpr(b.Expr)
	if err == nil && expr.Type() != parser.ValueTypeVector && expr.Type() != parser.ValueTypeScalar {
		err = errors.New("rule result is not a vector or scalar")
	}
	return expr, err
}

type filler struct {
	Backfill
	engine   *query.Engine
	rule     *promrules.RecordingRule
	previous map[string]labels.Labels // The series of the last step that did not fail.
	done     Backfilled
}

func (f *filler) time(step int) time.Time { return time.UnixMilli(f.Start + int64(step)*f.Interval) }

// fill returns the results of count steps. Step -1 is only looked at.
func (f *filler) fill(ctx context.Context, first, count int) (*store.Batch, error) {
	vectors, err := f.query(ctx, first, count)
	if err != nil {
		return nil, err
	}
	series := map[string]promql.Vector{}
	for i, vector := range vectors {
		at := f.time(first + i)
		vector, err := f.rule.Eval(ctx, 0, at, func(context.Context, string, time.Time) (promql.Vector, error) { return vector, nil }, nil, f.Limit)
		if err != nil {
			if first+i >= 0 {
				f.done.Failed++
				f.warn(err.Error())
			}
			continue
		}
		current := make(map[string]labels.Labels, len(vector))
		for _, s := range vector {
			key := string(s.Metric.Bytes(nil))
			if current[key] = s.Metric; first+i >= 0 {
				series[key] = append(series[key], s)
			}
		}
		for key, ls := range f.previous {
			if _, ok := current[key]; !ok {
				series[key] = append(series[key], promql.Sample{Metric: ls, T: at.UnixMilli(), F: math.Float64frombits(value.StaleNaN)})
			}
		}
		f.previous = current
	}
	batch := new(store.Batch)
	batch.NoPair()
	for _, samples := range series {
		batch.SeriesLabels(samples[0].Metric)
		for _, s := range samples {
			addPoint(batch, s)
		}
	}
	return batch, nil
}

// query returns the value of the rule's expression at each of count steps.
func (f *filler) query(ctx context.Context, first, count int) ([]promql.Vector, error) {
	expr := f.rule.Query().String()
	if f.rule.Query().Type() == parser.ValueTypeScalar {
		expr = "vector(" + expr + ")"
	}
	run, request := f.engine.Instant, query.Request{Query: expr, Start: f.time(first), End: f.time(first + count - 1)}
	if count > 1 {
		// This set operator removes nothing, and under it no selector is consolidated as for a graph.
		request.Query = "(" + expr + ") unless on () (vector(0) > 1)"
		run, request.Step = f.engine.Range, time.Duration(f.Interval)*time.Millisecond
	}
	result, err := run(ctx, request)
	if err != nil {
		return nil, err
	}
	defer result.Close()
	warnings, _ := result.Warnings.AsStrings("", 0, 0)
	for _, warning := range warnings {
		f.warn(warning)
	}
	if vector, ok := result.Value.(promql.Vector); ok {
		return []promql.Vector{slices.Clone(vector)}, nil
	}
	vectors := make([]promql.Vector, count)
	add := func(s promql.Sample) {
		i := int((s.T-f.Start)/f.Interval) - first
		vectors[i] = append(vectors[i], s)
	}
	matrix, _ := result.Value.(promql.Matrix)
	for _, s := range matrix {
		for _, p := range s.Floats {
			add(promql.Sample{Metric: s.Metric, T: p.T, F: p.F})
		}
		for _, p := range s.Histograms {
			add(promql.Sample{Metric: s.Metric, T: p.T, H: p.H.Copy()})
		}
	}
	return vectors, nil
}

func (f *filler) warn(text string) {
	const most = 10
	if len(f.done.Warnings) < most && !slices.Contains(f.done.Warnings, text) {
		f.done.Warnings = append(f.done.Warnings, text)
	}
}
