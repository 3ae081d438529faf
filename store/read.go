package store

import (
	"context"

	"github.com/prometheus/prometheus/model/exemplar"
	"github.com/prometheus/prometheus/model/labels"

	"github.com/redband-tsdb/redband/store/internal/read"
)

type (
	// Selection is series that can be read, with everything that was acknowledged
	// before they were selected. It is safe for concurrent use, and needs no closing.
	Selection = read.Selection
	// Reader reads the series of a Selection by a plan.
	Reader = read.Reader
	// Stretch is a part of a plan: the data in [From, To) at a resolution.
	Stretch = read.Stretch
	// BandInfo describes a band that can be read.
	BandInfo = read.BandInfo
	// Cardinality tells where the series are, in the terms of Prometheus's TSDB status.
	Cardinality = read.Cardinality
	// Count is one row of a Cardinality.
	Count = read.Count
)

// Select returns the series that satisfy all matchers and may have samples in
// [start, end], sorted by labels. Some may turn out to have none.
func (db *DB) Select(ctx context.Context, start, end int64, matchers ...*labels.Matcher) (*Selection, error) {
	defer db.warn(ctx, start)
	return db.selector.Select(ctx, start, end, matchers)
}

// Series returns, sorted, the first limit series that have data in [start, end]
// and satisfy all matchers of any set. A limit of 0 is none, and without sets
// every series matches.
func (db *DB) Series(ctx context.Context, start, end int64, limit int, sets ...[]*labels.Matcher) ([]labels.Labels, error) {
	defer db.warn(ctx, start)
	return db.selector.Series(ctx, start, end, limit, sets...)
}

// LabelNames returns, sorted, the label names of the series that Series would.
func (db *DB) LabelNames(ctx context.Context, start, end int64, sets ...[]*labels.Matcher) ([]string, error) {
	defer db.warn(ctx, start)
	return db.selector.LabelNames(ctx, start, end, sets...)
}

// LabelValues returns, sorted, the values of a label in the series that Series would.
func (db *DB) LabelValues(ctx context.Context, name string, start, end int64, sets ...[]*labels.Matcher) ([]string, error) {
	defer db.warn(ctx, start)
	return db.selector.LabelValues(ctx, name, start, end, sets...)
}

// Exemplars returns the exemplars in [start, end] of the series that satisfy all
// matchers of any set, sorted by labels and then by time.
func (db *DB) Exemplars(ctx context.Context, start, end int64, sets ...[]*labels.Matcher) ([]exemplar.QueryResult, error) {
	defer db.warn(ctx, start)
	return db.selector.Exemplars(ctx, start, end, sets...)
}

// Cardinality returns the limit largest counts of each kind.
func (db *DB) Cardinality(ctx context.Context, limit int) (Cardinality, error) {
	return db.selector.Cardinality(ctx, limit)
}
