package query

import (
	"context"
	"fmt"
	"slices"

	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/model/value"
	"github.com/prometheus/prometheus/promql"

	"github.com/redband-tsdb/redband/query/internal/pipe"
	"github.com/redband-tsdb/redband/rollup"
)

// pipeLabel is the pseudo-label that runs a pipe on a selector.
const pipeLabel = "__pipe__"

// asksForPipe passes over an empty value, which is what a dashboard variable
// gives when it is not set.
func asksForPipe(m *labels.Matcher) bool {
	return m.Name == pipeLabel && (m.Value != "" || !m.Matches(""))
}

func hasPipe(matchers []*labels.Matcher) bool { return slices.ContainsFunc(matchers, asksForPipe) }

func withoutPipe(matchers []*labels.Matcher) []*labels.Matcher {
	return slices.DeleteFunc(slices.Clone(matchers), func(m *labels.Matcher) bool { return m.Name == pipeLabel })
}

// pipeSelection is a selector that has pipeLabel, and what is wanted of it.
type pipeSelection struct {
	Matchers   []*labels.Matcher
	Start, End int64 // Inclusive.
	Step       int64 // Zero if there is none.
	// Lookback is above zero if a PromQL engine will evaluate the answer as a bare
	// selector: at First and each Step after it, or with no Step at End.
	First, Lookback int64
}

// selectPipe returns a promql.Matrix that is sorted by labels. Its first bucket
// may be stamped before sel.Start. The caller holds a slot.
func (e *Engine) selectPipe(ctx context.Context, sel pipeSelection) (*Result, error) {
	p, err := e.pipeOf(sel.Matchers)
	if err != nil {
		return nil, err
	}
	matchers := withoutPipe(sel.Matchers)
	if !slices.ContainsFunc(matchers, func(m *labels.Matcher) bool { return !m.Matches("") }) {
		return nil, badRequestf("vector selector must contain at least one non-empty matcher beside %s", pipeLabel)
	}
	t := e.newTask()
	start, end := pinned(sel.Start), pinned(sel.End)
	if end < start {
		return t.result(promql.Matrix{}, 0), nil
	}
	asked := pipe.Request{Start: start, End: end, Step: max(pinned(sel.Step), 0)}
	if sel.Lookback > 0 {
		if asked.Start = end; asked.Step > 0 {
			asked.Start = min(max(sel.First, start), end)
		}
		asked.Lead = asked.Start - start
	}
	program, series, err := t.readSelector(ctx, p, matchers, asked)
	if err != nil {
		return nil, err
	}
	result, err := t.runPipe(ctx, program, series)
	if err != nil || sel.Lookback == 0 || program.Interval <= sel.Lookback {
		return result, err
	}

	matrix := result.Value.(promql.Matrix)
	for i := range matrix {
		if matrix[i].Floats, err = t.holdBuckets(matrix[i].Floats, program.Interval, asked, sel.Lookback); err != nil {
			return nil, err
		}
	}
	return result, ctx.Err()
}

func (e *Engine) pipeOf(matchers []*labels.Matcher) (*pipe.Pipe, error) {
	i := slices.IndexFunc(matchers, asksForPipe)
	if matchers[i].Type != labels.MatchEqual {
		return nil, badRequestf("%s takes =, not %s", pipeLabel, matchers[i].Type)
	}
	if hasPipe(matchers[i+1:]) {
		return nil, badRequestf("a selector may have only one %s: join its stages with |", pipeLabel)
	}
	p, err := e.parsePipe(matchers[i].Value, pipe.ParseStages)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", pipeLabel, err)
	}
	return p, nil
}

// holdBuckets repeats each bucket's value at the steps inside it from which an
// engine would not look back as far as its stamp. A stale marker keeps the last
// repeat out of an empty bucket that follows.
func (t *task) holdBuckets(buckets []promql.FPoint, interval int64, steps pipe.Request, lookback int64) ([]promql.FPoint, error) {
	var held []promql.FPoint
	step := max(steps.Step, 1)
	for i, b := range buckets {
		held = append(held, b)
		end := b.T + interval
		first := steps.Start + rollup.AlignUp(max(b.T+lookback-steps.Start, 0), step)
		last := min(end-1, steps.End)
		if first > last || value.IsStaleNaN(b.F) {
			continue
		}
		if err := t.hold(int((last-first)/step + 1)); err != nil {
			return nil, err
		}
		for at := first; at <= last; at += step {
			held = append(held, promql.FPoint{T: at, F: b.F})
		}
		if end <= steps.End && (i+1 == len(buckets) || buckets[i+1].T > end) {
			held = append(held, promql.FPoint{T: end, F: staleMarker})
		}
	}
	return held, nil
}
