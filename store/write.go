package store

import (
	"cmp"
	"context"
	"errors"

	"github.com/prometheus/prometheus/model/labels"

	"github.com/redband-tsdb/redband/store/internal/ingest"
	"github.com/redband-tsdb/redband/store/internal/keeper"
	"github.com/redband-tsdb/redband/store/internal/labelset"
	"github.com/redband-tsdb/redband/store/internal/manifest"
)

type (
	// Batch collects one write: call Series or SeriesLabels, then Sample, Histogram
	// or Exemplar for its data. The zero Batch is empty. Series, samples and
	// timestamps may repeat and come in any order.
	Batch = ingest.Batch
	// Written counts what a write accepted.
	Written = ingest.Written
	// Metadata describes a metric.
	Metadata = ingest.Metadata
)

// AppendLabel appends one label to the labels that Batch.Series takes.
func AppendLabel(wire, name, value []byte) []byte { return labelset.Append(wire, name, value) }

// Write stores a batch, and returns once Redis has all of it: the next read on
// any replica sees it. With a *RefusedError, all but the refused part is stored.
// With any other error some part may be, and it is safe to write the batch again.
// With Options.AckCold it also waits for the cold store.
func (db *DB) Write(ctx context.Context, b *Batch) (Written, error) {
	if err := cmp.Or(db.mayChange(ctx), db.keeper.Writable()); err != nil {
		return Written{}, err
	}
	defer db.nudge()
	dropped := db.keeper.Dropped()
	written, err := db.ingester.Write(ctx, b)
	if errors.Is(err, ErrUnavailable) && db.set.Trusted() != nil {
		// Redis has lost the database. It is often back sooner than a sender would try again.
		if _, failed := db.keeper.Await(ctx); failed == nil {
			written, err = db.ingester.Write(ctx, b)
		}
	}
	if err == nil || errors.As(err, new(*RefusedError)) {
		if err := db.keeper.Stored(ctx, dropped); err != nil {
			return Written{}, err
		}
	}
	return written, err
}

// SetMaxSeries changes the max-series limit. Zero stands for that of the Options.
func (db *DB) SetMaxSeries(n int) {
	db.ingester.SetMaxSeries(cmp.Or(max(n, 0), db.opts.Limits.MaxSeries))
}

// Metadata returns the descriptions of each metric, newest first. The caller
// must not change the result.
func (db *DB) Metadata(ctx context.Context) (all map[string][]Metadata, err error) {
	if err := db.checkExists(ctx); err != nil {
		return nil, err
	}
	err = db.confirmed(ctx, func() (err error) {
		all, err = db.ingester.Metadata(ctx)
		return err
	})
	return all, err
}

// Delete removes, from every band, the samples and exemplars in [start, end] of
// the series that satisfy all matchers of any set. Where only rollups are left, a
// bucket that may summarise any such sample is removed whole. Data written after
// the call is kept, whatever its time. Once it has succeeded, the loss of Redis does not
// undo it if there is a cold tier, and after Compact no object has a trace of the data.
func (db *DB) Delete(ctx context.Context, start, end int64, sets ...[]*labels.Matcher) error {
	if len(sets) == 0 {
		return errors.New("no matchers say which series to delete")
	}
	return db.change(ctx, keeper.Record, func() error {
		if err := db.keeper.Forget(ctx); err != nil {
			return err
		}
		return db.compactor.Delete(ctx, manifest.Clamp(start), manifest.Clamp(end)+1, db.selector.WithoutReplica(sets))
	})
}
