package rules

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/prometheus/common/model"
	"github.com/prometheus/prometheus/model/histogram"
	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/promql"
	"github.com/prometheus/prometheus/storage"

	"github.com/redband-tsdb/redband/query"
	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store"
)

// errNotStored marks results that can be stored later.
var errNotStored = errors.New("results not stored")

// evaluating is the key that marks the context of a group's evaluation.
type evaluating struct{}

// results is where a group writes. The zero value keeps nothing.
type results struct {
	db     *store.DB
	engine *query.Engine
}

func (r results) AppenderV2(ctx context.Context) storage.AppenderV2 {
	return &appender{results: r, ctx: ctx}
}

type appender struct {
	results
	ctx     context.Context
	samples promql.Vector
}

func (a *appender) Append(_ storage.SeriesRef, ls labels.Labels, _, t int64, v float64,
	_ *histogram.Histogram, fh *histogram.FloatHistogram, _ storage.AOptions,
) (storage.SeriesRef, error) {
	a.samples = append(a.samples, promql.Sample{Metric: ls, T: t, F: v, H: fh})
	return 0, nil
}

func (*appender) Rollback() error { return nil }

func (a *appender) Commit() error {
	if a.db == nil || len(a.samples) == 0 {
		return nil
	}
	if a.ctx.Value(evaluating{}) == nil {
		if err := a.spareLiveSeries(); err != nil {
			return err
		}
	}
	var batch store.Batch
	batch.NoPair()
	for _, s := range a.samples {
		batch.SeriesLabels(s.Metric)
		addPoint(&batch, s)
	}
	_, err := a.db.Write(a.ctx, &batch)
	if errors.Is(err, store.ErrUnavailable) {
		return fmt.Errorf("%w: %w", errNotStored, err)
	}
	return err
}

// spareLiveSeries is for the stale markers of a group that was removed, which come
// two intervals late and all have one timestamp. A series that another group has
// written since then gets none: Prometheus's storage refuses it as out of order.
func (a *appender) spareLiveSeries() error {
	now := a.engine.Now()
	since := now.Sub(time.UnixMilli(a.samples[0].T))
	asked, live := map[string]bool{}, map[string]bool{}
	for _, s := range a.samples {
		name := s.Metric.Get(model.MetricNameLabel)
		if asked[name] || since <= 0 {
			continue
		}
		asked[name] = true
		found, err := instant(a.ctx, a.engine, fmt.Sprintf("{__name__=%q}", name), now, since)
		if err != nil {
			return err
		}
		for _, s := range found {
			live[s.Metric.String()] = true
		}
	}
	a.samples = slices.DeleteFunc(a.samples, func(s promql.Sample) bool { return live[s.Metric.String()] })
	return nil
}

// addPoint adds a sample to the batch's current series.
func addPoint(batch *store.Batch, s promql.Sample) {
	if s.H != nil {
		batch.Histogram(rollup.Histogram{T: s.T, Float: s.H})
	} else {
		batch.Sample(s.T, s.F)
	}
}
