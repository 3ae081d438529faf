package ingest

import (
	"fmt"
	"strings"

	"github.com/redband-tsdb/redband/store/internal/chunk"
	"github.com/redband-tsdb/redband/store/internal/codec"
	"github.com/redband-tsdb/redband/store/internal/labelset"
	"github.com/redband-tsdb/redband/store/internal/metrics"
)

// Why a write refuses something.
const (
	reasonLabels      = metrics.InvalidLabels
	reasonInvalid     = metrics.InvalidValue
	reasonFuture      = metrics.Future
	reasonTooOld      = metrics.TooOld
	reasonSeriesLimit = metrics.SeriesLimit
)

const maxCauses = 5

// RefusedError reports the part of a write that can never be stored. The rest
// of the write was stored.
type RefusedError struct {
	Samples, Histograms, Exemplars int
	// Causes names the first few series and why each was refused.
	Causes []string
	// More counts the refusals that Causes leaves out.
	More int
}

func (e *RefusedError) Error() string {
	text := strings.Join(e.Causes, "; ")
	if e.More > 0 {
		text += fmt.Sprintf("; and %d more", e.More)
	}
	return text
}

// add notes a refusal. set is nil if cause says all that is known of the series.
func (e *RefusedError) add(set []byte, cause error) {
	switch {
	case len(e.Causes) == maxCauses:
		e.More++
	case set == nil:
		e.Causes = append(e.Causes, cause.Error())
	default:
		e.Causes = append(e.Causes, fmt.Sprintf("series %s: %v", labelset.Describe(set), cause))
	}
}

// lazyError is put into words only if someone reads it. Most causes are only counted.
type lazyError func() string

func (e lazyError) Error() string { return e() }

// discard is samples that a write leaves out.
type discard struct {
	reason  metrics.Reason
	samples int
	set     []byte
	cause   error
}

// discards keeps the first few of each reason. The last of those takes the samples of all further ones.
type discards []discard

func (all *discards) add(d discard) {
	kept := 0
	for i := range *all {
		if other := &(*all)[i]; other.reason == d.reason {
			if kept++; kept == metrics.MaxExamples {
				other.samples += d.samples
				return
			}
		}
	}
	*all = append(*all, d)
}

// report is for a write that has succeeded. One that fails is sent again, and would count twice.
func (all discards) report(m *metrics.Metrics) {
	for _, d := range all {
		m.Discard(d.reason, d.samples, func() (series, cause string) {
			if d.set != nil {
				series = labelset.Describe(d.set)
			}
			return series, d.cause.Error()
		})
	}
}

// Refuse notes samples of a request that its decoder could not add. Write counts them, and
// names cause in its *RefusedError.
func (b *Batch) Refuse(reason metrics.Reason, samples int, cause error) {
	b.refused.add(nil, cause)
	b.discards.add(discard{reason, samples, nil, cause})
}

// refuseUndecoded begins a write's refusals with those of its batch.
func (w *write) refuseUndecoded() {
	w.refused.Causes, w.refused.More = append(w.refused.Causes, w.batch.refused.Causes...), w.batch.refused.More
	w.discards = append(w.discards, w.batch.discards...)
}

// refuse records that some data of a series can never be stored.
func (w *write) refuse(reason metrics.Reason, set []byte, data codec.Chunk, cause error) {
	if set == nil {
		set = []byte{} // A series without labels.
	}
	w.refused.add(set, cause)
	w.count(reason, set, data, cause)
}

// count is refuse for a series that the sender has been told of.
func (w *write) count(reason metrics.Reason, set []byte, data codec.Chunk, cause error) {
	w.refused.Samples += len(data.Samples)
	w.refused.Histograms += len(data.Histograms)
	w.refused.Exemplars += len(data.Exemplars)
	w.discards.add(discard{reason, chunk.Len(data), set, cause})
}
