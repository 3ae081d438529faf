package query

import (
	"context"
	"slices"

	"github.com/prometheus/prometheus/model/exemplar"
	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/promql/parser"

	"github.com/redband-tsdb/redband/query/internal/window"
)

// ParseSelector reads a series selector, such as a match[] parameter.
func (e *Engine) ParseSelector(selector string) ([]*labels.Matcher, error) {
	if err := e.checkText(selector); err != nil {
		return nil, err
	}
	matchers, err := e.parser.ParseMetricSelector(selector)
	if err != nil {
		return nil, &BadRequestError{err}
	}
	return matchers, e.checkMatchers(matchers)
}

// Format returns PromQL laid out as Prometheus lays it out.
func (e *Engine) Format(query string) (string, error) {
	expr, err := e.parse(query)
	if err != nil {
		return "", err
	}
	return expr.Pretty(0), nil
}

// Series returns, sorted, the series that match any of the sets and have data in
// [start, end], in milliseconds. A limit of zero is none. Here and in the other
// look-ups, matchers on pseudo-labels are ignored.
func (e *Engine) Series(ctx context.Context, start, end int64, limit int, sets ...[]*labels.Matcher) ([]labels.Labels, error) {
	return lookUp(ctx, e, "series", sets, func(ctx context.Context, sets [][]*labels.Matcher) ([]labels.Labels, error) {
		return e.db.Series(ctx, start, end, limit, sets...)
	})
}

// LabelNames returns the sorted label names of those series, or with no sets of all.
func (e *Engine) LabelNames(ctx context.Context, start, end int64, sets ...[]*labels.Matcher) ([]string, error) {
	return lookUp(ctx, e, "labels", sets, func(ctx context.Context, sets [][]*labels.Matcher) ([]string, error) {
		return e.db.LabelNames(ctx, start, end, sets...)
	})
}

// LabelValues returns the sorted values of a label in those series, or with no sets in all.
func (e *Engine) LabelValues(ctx context.Context, name string, start, end int64, sets ...[]*labels.Matcher) ([]string, error) {
	return lookUp(ctx, e, "labels", sets, func(ctx context.Context, sets [][]*labels.Matcher) ([]string, error) {
		return e.db.LabelValues(ctx, name, start, end, sets...)
	})
}

// Exemplars returns the exemplars in [start, end] of the series that a query
// selects. The result is nil only if the query has no selector.
func (e *Engine) Exemplars(ctx context.Context, query string, start, end int64) ([]exemplar.QueryResult, error) {
	expr, err := e.parse(query)
	if err != nil {
		return nil, err
	}
	sets := parser.ExtractSelectors(expr)
	if len(sets) == 0 {
		return nil, nil
	}
	return lookUp(ctx, e, "exemplars", sets, func(ctx context.Context, sets [][]*labels.Matcher) ([]exemplar.QueryResult, error) {
		found, err := e.db.Exemplars(ctx, start, end, sets...)
		if found == nil {
			found = []exemplar.QueryResult{}
		}
		return found, err
	})
}

// lookUp runs find in a slot, on the sets without their pseudo-labels.
func lookUp[T any](ctx context.Context, e *Engine, kind string, sets [][]*labels.Matcher,
	find func(context.Context, [][]*labels.Matcher) ([]T, error),
) ([]T, error) {
	ctx, done, err := e.admit(ctx, kind)
	if err != nil {
		return nil, err
	}
	sets = slices.Clone(sets)
	for i := range sets {
		if sets[i], _, err = e.splitRollup(withoutPipe(sets[i])); err != nil {
			return nil, done(err)
		}
	}
	found, err := find(ctx, sets)
	return found, done(err)
}

// splitRollup checks a selector and takes the matchers on __rollup__ out of it.
func (e *Engine) splitRollup(matchers []*labels.Matcher) ([]*labels.Matcher, window.Asked, error) {
	if err := e.checkMatchers(matchers); err != nil {
		return nil, window.Asked{}, err
	}
	rest, asked, err := window.SplitRollup(matchers)
	if err != nil {
		return nil, asked, &BadRequestError{err}
	}
	if len(rest) < len(matchers) && !slices.ContainsFunc(rest, func(m *labels.Matcher) bool { return !m.Matches("") }) {
		return nil, asked, badRequestf("vector selector must contain at least one non-empty matcher beside %s", window.RollupLabel)
	}
	return rest, asked, nil
}
