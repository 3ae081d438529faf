package ingest

import (
	"slices"

	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/model/relabel"
)

// Intake controls which series come in. It is a replica's own, and is not stored.
type Intake struct {
	// Relabel applies to the batches that are marked Received. Each rule must have passed its Validate.
	Relabel []*relabel.Config
	// Limits bound the series in Redis. A series counts for the first that matches it, and for no other.
	Limits []SeriesLimit
	// MaxSeriesPerMetric bounds, for each metric name, the series that none of Limits matches. Zero is no limit.
	MaxSeriesPerMetric int
}

// SeriesLimit bounds the series that satisfy all its Matchers, taken together.
type SeriesLimit struct {
	Matchers  []*labels.Matcher
	MaxSeries int
}

// SetIntake takes effect with the next write. Series that are over a new limit stay.
func (in *Ingester) SetIntake(intake Intake) {
	in.relabeler.Store(newRelabeler(slices.Clone(intake.Relabel), in.limits))
	in.limiter.Store(newLimiter(in.set, slices.Clone(intake.Limits), intake.MaxSeriesPerMetric))
}
