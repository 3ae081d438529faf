package querytest

import (
	"context"
	"math"
	"slices"
	"sort"
	"time"

	"github.com/prometheus/prometheus/model/histogram"
	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/promql"
	"github.com/prometheus/prometheus/promql/parser"
	"github.com/prometheus/prometheus/storage"
	"github.com/prometheus/prometheus/tsdb/chunkenc"
	"github.com/prometheus/prometheus/tsdb/chunks"

	"github.com/redband-tsdb/redband/rollup"
)

// Oracle answers queries with Prometheus's engine, set up as a stock
// Prometheus sets it up.
type Oracle struct {
	engine *promql.Engine
	data   storage.Queryable
}

// NewOracle returns the truth about the series.
func NewOracle(series []Series) *Oracle { return NewOracleOn(Queryable(series)) }

// NewOracleOn runs the engine on any storage, such as a remote-read client.
func NewOracleOn(data storage.Queryable) *Oracle {
	return &Oracle{data: data, engine: promql.NewEngine(promql.EngineOpts{
		MaxSamples:               math.MaxInt32,
		Timeout:                  time.Hour,
		NoStepSubqueryIntervalFn: func(int64) int64 { return Minute },
		EnableAtModifier:         true,
		EnableNegativeOffset:     true,
		Parser:                   parser.NewParser(parser.Options{}),
	})}
}

// Range answers a range query, or with a step of zero an instant query at end.
func (o *Oracle) Range(query string, start, end, step int64) *promql.Result {
	var (
		ctx = context.Background()
		q   promql.Query
		err error
	)
	if step == 0 {
		q, err = o.engine.NewInstantQuery(ctx, o.data, nil, query, time.UnixMilli(end))
	} else {
		q, err = o.engine.NewRangeQuery(ctx, o.data, nil, query, time.UnixMilli(start), time.UnixMilli(end), time.Duration(step)*time.Millisecond)
	}
	if err != nil {
		return &promql.Result{Err: err}
	}
	return q.Exec(ctx)
}

// Instant answers an instant query.
func (o *Oracle) Instant(query string, t int64) *promql.Result { return o.Range(query, t, t, 0) }

// Queryable serves raw series from memory.
func Queryable(series []Series) storage.Queryable {
	q := querier{Querier: storage.NoopQuerier()}
	for _, s := range series {
		q.series = append(q.series, listed{s.Labels, listSamples(s.Run)})
	}
	slices.SortFunc(q.series, func(a, b listed) int { return labels.Compare(a.labels, b.labels) })
	return storage.QueryableFunc(func(int64, int64) (storage.Querier, error) { return q, nil })
}

type listed struct {
	labels  labels.Labels
	samples []chunks.Sample
}

type querier struct {
	storage.Querier
	series []listed
}

func (q querier) Select(_ context.Context, _ bool, hints *storage.SelectHints, matchers ...*labels.Matcher) storage.SeriesSet {
	set := &seriesSet{SeriesSet: storage.NoopSeriesSet()}
	for _, s := range q.series {
		if !slices.ContainsFunc(matchers, func(m *labels.Matcher) bool { return !m.Matches(s.labels.Get(m.Name)) }) {
			from := sort.Search(len(s.samples), func(i int) bool { return s.samples[i].T() >= hints.Start })
			to := sort.Search(len(s.samples), func(i int) bool { return s.samples[i].T() > hints.End })
			set.rest = append(set.rest, storage.NewListSeries(s.labels, s.samples[from:max(from, to)]))
		}
	}
	return set
}

type seriesSet struct {
	storage.SeriesSet
	at   storage.Series
	rest []storage.Series
}

func (s *seriesSet) At() storage.Series { return s.at }

func (s *seriesSet) Next() bool {
	if len(s.rest) == 0 {
		return false
	}
	s.at, s.rest = s.rest[0], s.rest[1:]
	return true
}

func listSamples(run rollup.Run) []chunks.Sample {
	var out []chunks.Sample
	for run.Len() > 0 {
		part := run.Leading(math.MaxInt64)
		for _, s := range part.Samples {
			out = append(out, sample{t: s.T, f: s.V})
		}
		var before *histogram.FloatHistogram
		for _, h := range part.Histograms {
			// Prometheus's storage tells the engine which histograms follow no reset.
			f := h.ToFloat()
			if before != nil && f.CounterResetHint == histogram.UnknownCounterReset && !h.Stale() && !f.DetectReset(before) {
				f.CounterResetHint = histogram.NotCounterReset
			}
			if out, before = append(out, sample{t: h.T, h: f}), f; h.Stale() {
				before = nil
			}
		}
	}
	return out
}

type sample struct {
	t int64
	f float64
	h *histogram.FloatHistogram
}

func (s sample) T() int64                      { return s.t }
func (sample) ST() int64                       { return 0 }
func (s sample) F() float64                    { return s.f }
func (sample) H() *histogram.Histogram         { return nil }
func (s sample) FH() *histogram.FloatHistogram { return s.h.Copy() }
func (s sample) Copy() chunks.Sample           { return s }

func (s sample) Type() chunkenc.ValueType {
	if s.h != nil {
		return chunkenc.ValFloatHistogram
	}
	return chunkenc.ValFloat
}
