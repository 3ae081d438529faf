package query

import (
	"cmp"
	"context"
	"time"

	"github.com/prometheus/prometheus/model/exemplar"
	"github.com/prometheus/prometheus/model/labels"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store"
)

// database is what an Engine reads: a store.DB, or a union of several. Its
// methods, and those of selection and pageReader, are documented in store.
type database interface {
	Select(ctx context.Context, start, end int64, matchers ...*labels.Matcher) (selection, error)
	Series(ctx context.Context, start, end int64, limit int, sets ...[]*labels.Matcher) ([]labels.Labels, error)
	LabelNames(ctx context.Context, start, end int64, sets ...[]*labels.Matcher) ([]string, error)
	LabelValues(ctx context.Context, name string, start, end int64, sets ...[]*labels.Matcher) ([]string, error)
	Exemplars(ctx context.Context, start, end int64, sets ...[]*labels.Matcher) ([]exemplar.QueryResult, error)
	Metadata(ctx context.Context) (map[string][]store.Metadata, error)
	Policy() store.Policy
	Now() time.Time
}

type selection interface {
	Len() int
	Labels(i int) labels.Labels
	Bands() []store.BandInfo
	Points(plan []store.Stretch) int64
	ScrapeInterval(i int) int64
	AsStored(plan []store.Stretch) selection
	NewReader(plan []store.Stretch, fields rollup.Fields) pageReader
}

type pageReader interface {
	Read(ctx context.Context, i int, fn func(band int64, run rollup.Run) error) error
	Cold() bool
	Close()
}

// databaseOf returns an empty database for nil.
func databaseOf(db *store.DB) database {
	if db == nil {
		return union{}
	}
	return oneDatabase{db}
}

type oneDatabase struct{ *store.DB }

func (d oneDatabase) Select(ctx context.Context, start, end int64, matchers ...*labels.Matcher) (selection, error) {
	s, err := d.DB.Select(ctx, start, end, matchers...)
	if err != nil {
		return nil, err
	}
	return oneSelection{s}, nil
}

type oneSelection struct{ *store.Selection }

func (s oneSelection) AsStored(plan []store.Stretch) selection {
	return oneSelection{s.Selection.AsStored(plan)}
}

func (s oneSelection) NewReader(plan []store.Stretch, fields rollup.Fields) pageReader {
	return s.Selection.NewReader(plan, fields)
}

// On returns an engine with e's options and metrics that reads db. It has its
// own slots, so its queries never wait for e's. With maxConcurrency 0 they are
// as many as e has.
func (e *Engine) On(db *store.DB, maxConcurrency int) *Engine {
	other := *e
	other.db, other.queue = databaseOf(db), newQueue(cmp.Or(maxConcurrency, e.opts.MaxConcurrency))
	other.consolidations = newConsolidations(*e.consolidations.Load())
	return &other
}

// Metadata returns the descriptions of each metric. The caller must not change the result.
func (e *Engine) Metadata(ctx context.Context) (map[string][]store.Metadata, error) {
	return e.db.Metadata(ctx)
}

// Now returns the database's time.
func (e *Engine) Now() time.Time { return e.db.Now() }

// Lookback returns how far back a bare selector looks for a sample, unless a request says otherwise.
func (e *Engine) Lookback() time.Duration { return e.opts.Lookback }
