package ingest

import (
	"context"
	"slices"
	"time"

	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/partition"
)

// awaitMoves keeps an import of old samples from outrunning their move to the cold
// tier, which would fill Redis. Recent samples never wait.
func (w *write) awaitMoves(ctx context.Context) error {
	tier := w.set.Cold()
	if tier == nil {
		return nil
	}
	deadline, limit := time.Now().Add(w.timeout), w.limits.MaxLogBytes/int64(len(w.shares))
	for i, p := range w.set.All() {
		if p.Backlog() <= min(limit, manifest.Backlog) {
			continue
		}
		if cold := p.Manifest().Cold; cold == nil || !slices.ContainsFunc(w.shares[i].Refs, func(r partition.Ref) bool { return w.begins(r) < cold.Until }) {
			continue
		}
		for p.Backlog() > min(limit, manifest.Backlog) && tier.Failure() == nil && time.Now().Before(deadline) {
			w.hurry()
			if err := fault.Pause(ctx, 20*time.Millisecond); err != nil {
				return err
			}
		}
		if p.Backlog() > limit {
			return fault.Unavailable("old samples are coming faster than they move to the cold store %s: those waiting in Redis are at the max-log-bytes limit of %d", tier.URL(), w.limits.MaxLogBytes)
		}
	}
	return nil
}

// define gives the write's series their ids. Those of an import take room only until
// their samples have moved, so at the limit on series an import waits for that.
func (w *write) define(ctx context.Context) error {
	tier := w.set.Cold()
	for deadline := time.Now().Add(w.timeout); ; {
		if err := w.defineWithinLimits(ctx); err != nil || tier == nil {
			return err
		}
		old := w.set.Now().Add(-tier.After()).UnixMilli()
		if !slices.ContainsFunc(w.shares, func(s *partition.Share) bool {
			return slices.ContainsFunc(s.Refs, func(r partition.Ref) bool { return !r.Known && w.begins(r) < old })
		}) {
			return nil
		}
		if time.Now().After(deadline) {
			break
		}
		w.hurry(w.set.All()...)
		if err := fault.Pause(ctx, 100*time.Millisecond); err != nil {
			return err
		}
	}
	for _, p := range w.set.All() {
		if cold := p.Manifest().Cold; cold != nil && (cold.Vacated || len(cold.Leaving) > 0) {
			return fault.Unavailable("the database is at its max-series limit of %d until old samples have moved to the cold store %s", w.MaxSeries(), tier.URL())
		}
	}
	return nil
}

func (w *write) begins(r partition.Ref) int64 {
	first, _ := w.data(r.Index).Bounds()
	return first
}
