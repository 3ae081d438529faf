package ingest

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/chunk"
	"github.com/redband-tsdb/redband/store/internal/codec"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/pair"
	"github.com/redband-tsdb/redband/store/internal/partition"
	"github.com/redband-tsdb/redband/store/internal/redisdb"
	"github.com/redband-tsdb/redband/store/internal/writelog"
)

// maxEntrySamples keeps one log append to a fraction of a millisecond of Redis's time.
const maxEntrySamples = 16384

// send appends every share to its log. A share that Redis turns down is tried
// again, for a short while, after whatever stood in its way has been dealt with.
func (w *write) send(ctx context.Context) error {
	if err := w.awaitMoves(ctx); err != nil {
		return err
	}
	deadline := time.Now().Add(w.timeout)
	for attempt := 0; ; attempt++ {
		if err := w.define(ctx); err != nil {
			return err
		}
		if !slices.ContainsFunc(w.shares, (*partition.Share).Queued) {
			w.samples = w.samples[:0]
		}
		for _, s := range w.shares {
			if !s.Queued() {
				w.refuseUnknown(s)
				w.eachServer(s.Refs, func(server pair.Server, refs []partition.Ref) { w.queue(s, server, refs) })
			}
		}
		if err := w.set.Append(ctx, w.shares); err != nil {
			return err
		}
		var obstacle error
		for i, p := range w.set.All() {
			switch w.shares[i].Finish() {
			case redisdb.Stale:
				if err := p.Sync(ctx); err != nil {
					return err
				}
				obstacle = fault.Unavailable("the catalogue of partition %s keeps changing", p.Keys())
			case redisdb.Full:
				w.hurry(p)
				obstacle = fault.Unavailable("compaction is behind: the write log is at its max-log-bytes limit of %d", w.limits.MaxLogBytes)
			case redisdb.Behind:
				if err := p.Behind(ctx); err != nil {
					return err
				}
				obstacle = fault.Unavailable("Redis has lost writes to partition %s, which are being put back", p.Keys())
			case redisdb.Stranger:
				obstacle = fault.Unavailable("the Redis that has partition %s keeps changing", p.Keys())
			case redisdb.Fenced:
				obstacle = fault.Unavailable("series are being removed from partition %s", p.Keys())
			}
		}
		if obstacle == nil || attempt > 1 && time.Now().After(deadline) {
			return obstacle
		}
		if err := fault.Pause(ctx, min(time.Duration(attempt*attempt)*time.Millisecond, 200*time.Millisecond)); err != nil {
			return err
		}
	}
}

func (w *write) refuseUnknown(s *partition.Share) {
	s.Refs = slices.DeleteFunc(s.Refs, func(r partition.Ref) bool {
		if !r.Known {
			w.refuse(reasonSeriesLimit, r.Set, w.data(r.Index), fmt.Errorf("it is new, and the database is at its max-series limit of %d", w.MaxSeries()))
		}
		return !r.Known
	})
}

// queue turns the series that one server has in a share into log entries.
func (w *write) queue(s *partition.Share, server pair.Server, refs []partition.Ref) {
	start := len(w.samples)
	var (
		entries []writelog.Entry
		extras  *codec.Writer
		ids     []uint32
	)
	flushExtras := func() {
		entries, ids = append(entries, writelog.Entry{PageIDs: ids, Page: extras.Flush(nil)}), nil
	}
	for _, t := range refs {
		floats, only := w.floats(t.Index)
		for _, sample := range floats {
			w.samples = append(w.samples, writelog.Sample{T: sample.T, V: sample.V, ID: t.ID})
		}
		if only {
			continue
		}
		c := w.data(t.Index)
		if extras == nil {
			extras = codec.NewWriter(rollup.Raw)
			extras.SetHasty(true)
		}
		extra := codec.Chunk{Run: rollup.Run{Histograms: slices.Clone(c.Histograms)}, Exemplars: slices.Clone(c.Exemplars)}
		chunk.Normalize(&extra)
		extras.Add(extra)
		if ids = append(ids, t.ID); extras.Full() {
			flushExtras()
		}
	}
	if len(ids) > 0 {
		flushExtras()
	}
	for i, rest := 0, w.samples[start:]; len(rest) > 0; i++ {
		if i == len(entries) {
			entries = append(entries, writelog.Entry{})
		}
		n := min(len(rest), maxEntrySamples)
		entries[i].Samples, rest = rest[:n], rest[n:]
	}
	for _, entry := range entries {
		entry.Server = server
		s.Queue(entry, max(1, w.limits.MaxLogBytes/int64(len(w.shares))))
	}
}
