package store

import (
	"github.com/redband-tsdb/redband/store/internal/ingest"
	"github.com/redband-tsdb/redband/store/internal/metrics"
)

type (
	// Intake controls which series come in: Relabel, Limits and MaxSeriesPerMetric.
	Intake = ingest.Intake
	// SeriesLimit bounds the series that satisfy all its Matchers to MaxSeries.
	SeriesLimit = ingest.SeriesLimit
	// Reason says why samples were not stored.
	Reason = metrics.Reason
	// Discarded counts the Samples that were not stored for one Reason, and has the last few Examples.
	Discarded = metrics.Discarded
)

// The reasons that a decoder may give to Batch.Refuse.
const (
	InvalidLabels = metrics.InvalidLabels
	InvalidValue  = metrics.InvalidValue
	Unsupported   = metrics.Unsupported
)

// SetIntake takes effect with this replica's next write. What is stored stays, and so does
// what the journal puts back.
func (db *DB) SetIntake(intake Intake) { db.ingester.SetIntake(intake) }

// Discarded returns, for every reason, what this replica has not stored since it opened the database.
func (db *DB) Discarded() []Discarded { return db.metrics.Discarded() }

// DiscardUnreadable counts the samples of a request of which no Batch could be made.
func (db *DB) DiscardUnreadable(samples int, cause error) {
	db.metrics.Discard(metrics.Unreadable, samples, func() (_, _ string) { return "", cause.Error() })
}
