package compact

import (
	"bytes"
	"cmp"
	"context"
	"math"
	"time"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/compact/plan"
	"github.com/redband-tsdb/redband/store/internal/compact/rewrite"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/metrics"
	"github.com/redband-tsdb/redband/store/internal/partition"
	"github.com/redband-tsdb/redband/store/internal/redisdb"
	"github.com/redband-tsdb/redband/store/internal/segment"
	"github.com/redband-tsdb/redband/store/internal/writelog"
)

// turn is one replica's time with a partition's lease. Each step writes new
// blobs, changes next, and publishes it.
type turn struct {
	*lane
	schedule  plan.Schedule
	metrics   *metrics.Metrics
	publisher *redisdb.Publisher
	editor    *rewrite.Editor // Of next.
	damage    *damage         // What the steps that were left out have met.

	published, next *manifest.Manifest
	change          redisdb.Change // What next has of the log and the catalogue that published has not.
}

// takeTurn runs a job under the partition's lease. The caller holds busy. Unless
// forced, it does nothing if another replica has the lease.
func (c *Compactor) takeTurn(ctx context.Context, l *lane, force bool, job func(*turn) error) error {
	if err := c.cfg.Workers.Acquire(ctx, 1); err != nil {
		return err
	}
	defer c.cfg.Workers.Release(1)
	lease, err := c.takeLease(ctx, l, redisdb.Compaction, force)
	if lease == nil {
		return err
	}
	defer lease.Release()

	start := time.Now()
	// The last holder may have applied a policy that this replica has not seen.
	if _, err = c.set.FollowSettings(ctx); err == nil {
		err = l.p.Sync(ctx)
	}
	if err == nil {
		err = c.set.Trusted()
	}
	if err == nil {
		t := &turn{lane: l, schedule: c.schedule(force), metrics: c.cfg.Metrics, damage: new(damage)}
		l.p.Peek(func(v partition.View) {
			t.publisher, t.published, t.next = lease.Publisher(v.Version), v.Manifest, v.Manifest.Clone()
		})
		t.editor = rewrite.New(t.next, t.schedule, t)
		err = job(t)
	}
	if gone := fault.Gone(err); gone != nil && !fault.Damaged(err) {
		// Only the lease's holder removes blobs.
		if err = lease.Check(ctx); err == nil {
			err = l.p.Missing(gone)
		}
	}
	// A step that failed leaves trash too.
	err = cmp.Or(err, lease.Sweep(ctx))
	c.cfg.Metrics.Compactions.Inc()
	c.cfg.Metrics.CompactionSeconds.Add(time.Since(start).Seconds())
	if err != nil && ctx.Err() == nil {
		c.cfg.Metrics.CompactionFailures.Inc()
	}
	return err
}

// forceTurn runs a job once it has the partition's lease.
func (c *Compactor) forceTurn(ctx context.Context, l *lane, job func(*turn) error) error {
	if err := l.busy.Acquire(ctx, 1); err != nil {
		return err
	}
	defer l.busy.Release(1)
	return c.takeTurn(ctx, l, true, job)
}

// Open, NewBlob and Labels make a turn a rewrite.Medium.
func (t *turn) Open(ctx context.Context, described []manifest.Segment) ([]*segment.Segment, error) {
	// The segments may be the output of a step that is not published yet.
	if err := t.publisher.Flush(ctx); err != nil {
		return nil, err
	}
	return t.p.Open(ctx, described)
}

func (t *turn) NewBlob() segment.Sink { return t.publisher.NewBlob() }

func (t *turn) Labels(id uint32) []byte { return t.p.Labels(id) }

// maintain does what is due.
func (t *turn) maintain(ctx context.Context, flush bool) error {
	if t.schedule.Force {
		if err := t.mendChunks(ctx); err != nil {
			return err
		}
	}
	// Samples still in the log must be seen before buckets are closed or expired.
	if jobs := t.schedule.Jobs(t.next); flush || len(jobs) > 0 && jobs[0].Kind < plan.Merge {
		if err := t.drain(ctx); err != nil {
			return err
		}
	}
	expired := false
	for _, kind := range []plan.Kind{plan.Leave, plan.Downsample, plan.Expire, plan.Merge} {
		for _, job := range t.schedule.Jobs(t.next) {
			if job.Kind != kind {
				continue
			}
			done, err := t.try(ctx, func() error { return t.do(ctx, job) })
			if err != nil {
				return err
			}
			expired = expired || done && kind == plan.Expire
		}
	}
	cold := t.next.Cold
	vacated := cold != nil && cold.Vacated
	if err := t.commit(ctx, nil); err != nil || !expired && !vacated && !t.schedule.Force {
		return err
	}
	// In the middle of an import, a few series are not worth a new catalogue.
	_, err := t.try(ctx, func() error { return t.removeUnused(ctx, !expired && !t.schedule.Force && len(cold.Leaving) > 0) })
	if vacated {
		t.next.Cold.Vacated = false
	}
	return t.commit(ctx, err)
}

func (t *turn) do(ctx context.Context, job plan.Job) error {
	switch job.Kind {
	case plan.Downsample:
		dropped, err := t.editor.Downsample(ctx, job.Segments)
		if err = t.commit(ctx, err); err == nil {
			countDropped(t.metrics, dropped)
		}
		return err
	case plan.Leave:
		return t.commit(ctx, t.editor.Leave(ctx, job.Until))
	case plan.Expire:
		return t.commit(ctx, t.editor.Expire(ctx, job))
	}
	// Merges are published once enough is written for the originals to matter, and
	// for the cost of a large manifest not to.
	if err := t.editor.Merge(ctx, job.Segments); err != nil || t.publisher.Unpublished() < max(2<<20, 1024*int64(len(t.next.Segments))) {
		return err
	}
	return t.commit(ctx, nil)
}

func countDropped(m *metrics.Metrics, dropped rewrite.Dropped) {
	m.LateDropped.Add(float64(dropped.Late))
	m.Deduplicated.Add(float64(dropped.Duplicates))
}

// drain applies the policy in force, and empties the log of what it holds now.
func (t *turn) drain(ctx context.Context) error {
	if jobs := t.schedule.Jobs(t.next); len(jobs) > 0 && jobs[0].Kind == plan.ChangeBands {
		if _, err := t.try(ctx, func() error { return t.commit(ctx, t.editor.ChangeBands(ctx)) }); err != nil {
			return err
		}
	}
	return t.flush(ctx)
}

// flush moves the entries that the log has now into segments, and the new series into chunks.
func (t *turn) flush(ctx context.Context) error {
	t.urgent.Store(false)
	for target := int64(math.MaxInt64); t.next.LogDone < target; {
		var (
			entries writelog.Snapshot
			same    bool
		)
		err := t.p.View(ctx, func(v partition.View) {
			same, target = v.Version == t.publisher.Version(), min(target, v.Head.LogLast)
			// A long log goes in parts, so that writers get room soon.
			last := min(target, t.next.LogDone+2*flushEntries)
			totals := v.Tail.Totals(last)
			entries, t.next.LogDone = v.Tail.Snapshot(last), last
			t.change.Bytes, t.change.Sum, t.change.Checksum = totals.Bytes, totals.Checksums, totals.Checksums-v.Tail.Totals(last-1).Checksums
		})
		if err == nil && !same {
			err = fault.Unavailable("partition %s changed during its compaction", t.p.Keys())
		}
		if err == nil {
			err = t.editor.Flush(ctx, func(add func(uint32, writelog.Series) error) error {
				return entries.BySeries(func(id uint32, floats []rollup.Sample, extras []writelog.Extra) error {
					data, err := writelog.Gather(floats, extras)
					if err != nil {
						return t.p.Keys().Corrupt(err)
					}
					return add(id, data)
				})
			})
		}
		if err == nil {
			err = t.foldDefinitions(ctx)
		}
		if err := t.commit(ctx, err); err != nil {
			*t.next, t.change = *t.published.Clone(), redisdb.Change{} // A deletion goes on past a damaged log.
			return err
		}
	}
	return nil
}

// commit makes next the partition's manifest, unless the step that changed it failed.
func (t *turn) commit(ctx context.Context, err error) error {
	if err == nil {
		_, err = t.publishRemoval(ctx, nil)
	}
	return err
}

// publishRemoval reports false if a removal is given and writers have overtaken it.
func (t *turn) publishRemoval(ctx context.Context, r *redisdb.Removal) (bool, error) {
	sealed, change := t.next.Encode(), t.change
	if r == nil && bytes.Equal(sealed, t.published.Encode()) {
		return true, nil
	}
	change.Log = [2]int64{t.published.LogDone, t.next.LogDone}
	change.Definitions = [2]int64{t.published.DefinitionsDone, t.next.DefinitionsDone}
	change.Keep, change.Discard = t.next.Diff(t.published)
	change.Removal = r
	if done, err := t.publisher.Publish(ctx, sealed, change); !done {
		return false, err
	}
	t.published, t.change = t.next.Clone(), redisdb.Change{}
	if err := t.p.Sync(ctx); err != nil {
		return false, err
	}
	return true, t.publisher.Sweep(ctx)
}
