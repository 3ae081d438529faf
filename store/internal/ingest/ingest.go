// Package ingest admits a write (relabelling, limits, HA pairs), gives its series their ids,
// and appends it to the log. It knows no segments and no bands but their retention.
package ingest

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/go-kit/log"

	"github.com/redband-tsdb/redband/store/internal/metrics"
	"github.com/redband-tsdb/redband/store/internal/partition"
	"github.com/redband-tsdb/redband/store/internal/redisdb"
)

// Limits bound what Write accepts.
type Limits struct {
	MaxLabels           int
	MaxLabelNameLength  int
	MaxLabelValueLength int
	MaxSeries           int
	// MaxFuture is how far a timestamp may be ahead of the clock.
	MaxFuture time.Duration
	// MaxLogBytes bounds the write log. Each partition has an equal share, and
	// writes to one that is full fail with ErrUnavailable.
	MaxLogBytes int64
}

// HA keeps one replica of each group of identical Prometheus servers.
type HA struct {
	// ReplicaLabel tells the replicas apart. Write strips it, and reads ignore
	// matchers on it. If it is empty, nothing is deduplicated.
	ReplicaLabel string
	// ClusterLabel tells the groups apart.
	ClusterLabel string
	// FailoverTimeout is how far a replica's samples must be ahead of the last
	// ones of the replica that is kept, for it to take over.
	FailoverTimeout time.Duration
}

// Written counts what a write accepted. That includes repeats, and what
// relabelling and HA deduplication left out.
type Written struct {
	Samples, Histograms, Exemplars int
	// Relabelled is the part of those that a rule has dropped.
	Relabelled struct{ Samples, Histograms, Exemplars int }
}

// Ingester takes the writes of one replica. It is safe for concurrent use.
type Ingester struct {
	set     *partition.Set
	limits  Limits
	ha      HA
	timeout time.Duration
	hurry   func(...*partition.Partition)
	metrics *metrics.Metrics
	logger  log.Logger

	maxSeries atomic.Int64 // Takes the place of that in limits.
	relabeler atomic.Pointer[relabeler]
	limiter   atomic.Pointer[limiter]
	metadata  metadataCache
	// terms maps a cluster to its stored terms. Terms only grow, so an old copy is never wrong.
	terms sync.Map
}

// New returns an Ingester whose writes wait up to timeout for room. It calls hurry
// with the partitions whose logs should be flushed now.
func New(set *partition.Set, limits Limits, ha HA, timeout time.Duration, hurry func(...*partition.Partition), m *metrics.Metrics, logger log.Logger) *Ingester {
	for _, reason := range []metrics.Reason{reasonLabels, reasonInvalid, reasonFuture, reasonTooOld, reasonSeriesLimit, metrics.MetricLimit, metrics.Unsupported, metrics.Unreadable} {
		m.Refused.WithLabelValues(string(reason))
	}
	in := &Ingester{set: set, limits: limits, ha: ha, timeout: timeout, hurry: hurry, metrics: m, logger: logger}
	in.SetMaxSeries(limits.MaxSeries)
	return in
}

// MaxSeries returns the max-series limit.
func (in *Ingester) MaxSeries() int { return int(in.maxSeries.Load()) }

// SetMaxSeries changes the max-series limit.
func (in *Ingester) SetMaxSeries(n int) { in.maxSeries.Store(int64(n)) }

// Write returns once Redis has all of a batch but what it refuses.
func (in *Ingester) Write(ctx context.Context, b *Batch) (Written, error) {
	w := writes.Get().(*write)
	defer w.recycle()
	w.start(in, b)
	w.refuseUndecoded()
	release := w.relabel()
	defer release()
	w.route()
	if err := w.deduplicate(ctx); err != nil {
		return Written{}, err
	}
	w.admit()
	if err := w.send(ctx); err != nil {
		if redisdb.OutOfMemory(err) {
			in.hurry(in.set.All()...)
		}
		return Written{}, err
	}
	if err := in.writeMetadata(ctx, b.metadata); err != nil {
		return Written{}, err
	}
	written := Written{
		Samples:    len(b.data.Samples) - w.refused.Samples,
		Histograms: len(b.data.Histograms) - w.refused.Histograms,
		Exemplars:  len(b.data.Exemplars) - w.refused.Exemplars,
	}
	dropped, kept := &written.Relabelled, &w.batch.data
	dropped.Samples, dropped.Histograms = len(b.data.Samples)-len(kept.Samples), len(b.data.Histograms)-len(kept.Histograms)
	dropped.Exemplars = len(b.data.Exemplars) - len(kept.Exemplars)
	in.metrics.Samples.Add(float64(written.Samples - dropped.Samples))
	in.metrics.Histograms.Add(float64(written.Histograms - dropped.Histograms))
	in.metrics.Exemplars.Add(float64(written.Exemplars - dropped.Exemplars))
	w.discards.report(in.metrics)
	if len(w.refused.Causes) > 0 {
		refused := w.refused
		return written, &refused
	}
	return written, nil
}
