package ingest

import (
	"errors"
	"fmt"
	"slices"

	"github.com/prometheus/common/model"
	"github.com/prometheus/prometheus/model/exemplar"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/chunk"
	"github.com/redband-tsdb/redband/store/internal/codec"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/metrics"
	"github.com/redband-tsdb/redband/store/internal/partition"
)

const maxExemplarBytes = 4096

// filter replaces a series' data by the items that keep accepts. Keep gets each
// item as a chunk of its own.
func (w *write) filter(series int32, keep func(item codec.Chunk) bool) {
	all := w.data(series)
	var kept codec.Chunk
	try := func(item codec.Chunk) {
		if keep(item) {
			chunk.Append(&kept, item)
		}
	}
	for i := range all.Samples {
		try(codec.Chunk{Run: rollup.Run{Samples: all.Samples[i : i+1]}})
	}
	for i := range all.Histograms {
		try(codec.Chunk{Run: rollup.Run{Histograms: all.Histograms[i : i+1]}})
	}
	for i := range all.Exemplars {
		try(codec.Chunk{Exemplars: all.Exemplars[i : i+1]})
	}
	if w.filtered == nil {
		w.filtered = map[int32]codec.Chunk{}
	}
	w.filtered[series] = kept
}

// admission is the range of timestamps, inclusive, that a series may have.
type admission struct {
	oldest, newest int64
	longest        rollup.Band
}

// admit refuses the data that is invalid or out of range, and forgets the series
// that are left with none, so that they do not enter the catalogue. Senders drop
// what is refused, so a timestamp is out of range only if it is by every clock.
func (w *write) admit() {
	now, policy := w.set.Times(), w.set.Policy()
	admissionOf := func(bands rollup.Bands) admission {
		longest := bands[len(bands)-1]
		return admission{rollup.AlignDown(now.Earliest.UnixMilli()-longest.Retention, longest.Interval), now.Latest.Add(w.limits.MaxFuture).UnixMilli(), longest}
	}
	// Whatever every rule admits needs no look at the series' labels.
	safe := admissionOf(policy.Bands)
	for _, r := range policy.Rules {
		safe.oldest = max(safe.oldest, admissionOf(r.Bands).oldest)
	}
	for _, s := range w.shares {
		s.Refs = slices.DeleteFunc(s.Refs, func(t partition.Ref) bool {
			floats, plain := w.floats(t.Index)
			for _, sample := range floats {
				plain = plain && sample.T >= safe.oldest && sample.T <= safe.newest
			}
			if plain {
				return len(floats) == 0
			}
			w.admitEach(t, admissionOf(policy.BandsOf(t.Set)))
			return chunk.Len(w.data(t.Index)) == 0
		})
	}
}

func (w *write) admitEach(t partition.Ref, a admission) {
	told := false
	w.filter(t.Index, func(item codec.Chunk) bool {
		reason := a.judge(item)
		if reason == "" {
			return true
		}
		cause := lazyError(func() string { return w.explain(reason, a, item).Error() })
		if told {
			w.count(reason, t.Set, item, cause)
		} else {
			w.refuse(reason, t.Set, item, cause)
		}
		told = true
		return false
	})
}

// judge returns why an item is refused, or "".
func (a admission) judge(item codec.Chunk) metrics.Reason {
	switch t, _ := chunk.Bounds(item); {
	case t > a.newest:
		return reasonFuture
	case t < a.oldest:
		return reasonTooOld
	case validateItem(item) != nil:
		return reasonInvalid
	}
	return ""
}

func (w *write) explain(reason metrics.Reason, a admission, item codec.Chunk) error {
	t, _ := chunk.Bounds(item)
	switch reason {
	case reasonFuture:
		return fmt.Errorf("timestamp %d (%s) is too far in the future: over the max-future limit of %s", t, manifest.FormatTime(t), model.Duration(w.limits.MaxFuture))
	case reasonTooOld:
		return fmt.Errorf("timestamp %d (%s) is too old: past the retention of the longest band, %s", t, manifest.FormatTime(t), a.longest)
	}
	return fmt.Errorf("at timestamp %d: %w", t, validateItem(item))
}

func validateItem(item codec.Chunk) error {
	switch {
	case len(item.Histograms) > 0:
		if err := validateHistogram(item.Histograms[0]); err != nil {
			return fmt.Errorf("invalid native histogram: %w", err)
		}
	case len(item.Exemplars) > 0:
		return validateExemplar(item.Exemplars[0])
	}
	return nil
}

func validateHistogram(h rollup.Histogram) error {
	switch {
	case (h.Int == nil) == (h.Float == nil):
		return errors.New("it must have either integer or float counts")
	case h.Int != nil:
		return h.Int.Validate()
	}
	return h.Float.Validate()
}

func validateExemplar(e exemplar.Exemplar) error {
	if size := e.Labels.ByteSize(); size > maxExemplarBytes {
		return fmt.Errorf("an exemplar has %d bytes of labels, over the limit of %d", size, maxExemplarBytes)
	}
	return nil
}
