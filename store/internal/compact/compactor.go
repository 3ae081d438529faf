// Package compact keeps a database in shape: it flushes the log, asks package plan
// what is due, has package rewrite do it, and publishes the result. It knows no queries.
package compact

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/go-kit/log"
	"github.com/go-kit/log/level"
	"github.com/prometheus/prometheus/model/labels"
	"golang.org/x/sync/semaphore"

	"github.com/redband-tsdb/redband/store/internal/compact/move"
	"github.com/redband-tsdb/redband/store/internal/compact/plan"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/metrics"
	"github.com/redband-tsdb/redband/store/internal/partition"
	"github.com/redband-tsdb/redband/store/internal/redisdb"
)

const (
	// The log is flushed at this many bytes or entries, whichever comes first. More
	// would cost replicas memory, and less would cost more merges.
	flushBytes   = 4 << 20
	flushEntries = 4096
	flushQuiet   = 20 * time.Second
	// failurePause keeps a compaction that fails every time from spinning.
	failurePause = 2 * time.Second
)

// Config says how to compact.
type Config struct {
	Grace, ExemplarRetention time.Duration
	MaxLogBytes              int64
	// ColdAfter is the age at which data leaves Redis, if there is a cold tier.
	ColdAfter time.Duration
	// Workers bounds the partitions that are compacted at once, and Movers the blocks that are made.
	Workers, Movers *semaphore.Weighted
	Metrics         *metrics.Metrics
	Logger          log.Logger
}

// Compactor is one replica's part in compacting a database. Any number may work at once.
type Compactor struct {
	cfg   Config
	set   *partition.Set
	lanes []*lane
	wake  chan struct{}
}

// lane is what the Compactor remembers of one partition.
type lane struct {
	p      *partition.Partition
	busy   *semaphore.Weighted // Held while this replica has, or seeks, the lease.
	urgent atomic.Bool         // The log should be flushed now.
	watch  logWatch
	leased sync.Map // The names of the leases that this replica has had.
	coldLane
}

// New returns a Compactor that does nothing until it is called.
func New(set *partition.Set, cfg Config) *Compactor {
	if set.Cold() == nil {
		cfg.ColdAfter = 0
	}
	c := &Compactor{cfg: cfg, set: set, wake: make(chan struct{}, 1)}
	for _, p := range set.All() {
		c.lanes = append(c.lanes, &lane{p: p, busy: semaphore.NewWeighted(1), coldLane: coldLane{
			moving: semaphore.NewWeighted(1), damaged: map[[3]int64]time.Time{}, garbage: map[string]garbage{},
		}})
	}
	return c
}

// Hurry asks for StartDue to be called now, and to flush the logs of partitions.
func (c *Compactor) Hurry(partitions ...*partition.Partition) {
	for _, p := range partitions {
		c.lanes[p.Number()].urgent.Store(true)
	}
	select {
	case c.wake <- struct{}{}:
	default:
	}
}

// Hurried tells of calls of Hurry.
func (c *Compactor) Hurried() <-chan struct{} { return c.wake }

func (c *Compactor) schedule(force bool) plan.Schedule {
	t := c.set.Times()
	return plan.New(plan.Config{
		Policy: c.set.Policy(), Force: force,
		Now: t.Steady.UnixMilli(), Behind: t.Steady.Sub(t.Earliest).Milliseconds(), Ahead: t.Latest.Sub(t.Steady).Milliseconds(),
		Grace: c.cfg.Grace.Milliseconds(), ExemplarRetention: c.cfg.ExemplarRetention.Milliseconds(), ColdAfter: c.cfg.ColdAfter.Milliseconds(),
	})
}

// followSettings takes over Redis's clock and the stored policy.
func (c *Compactor) followSettings(ctx context.Context) error {
	err := c.set.Namespace().SyncClock(ctx)
	if err == nil {
		_, err = c.set.FollowSettings(ctx)
	}
	return err
}

// StartDue starts a compaction of each partition that has work and none running.
func (c *Compactor) StartDue(ctx context.Context, jobs *sync.WaitGroup) error {
	if err := c.followSettings(ctx); err != nil {
		return err
	}
	if tier := c.set.Cold(); tier != nil && tier.ProbeDue() {
		jobs.Go(func() { _ = tier.Probe(ctx) }) // The tier remembers a failure.
	}
	return c.set.Follow(ctx, func(p *partition.Partition, h redisdb.Head) {
		l, s, m := c.lanes[p.Number()], c.schedule(false), p.Manifest()
		if c.set.Trusted() != nil {
			return
		}
		if c.startMoves(ctx, l, jobs); c.set.Cold() != nil && c.set.Cold().ReadOnly() {
			return
		}
		waited, quiet := l.watch.observe(c.set.Now(), m.LogDone, h.LogLast)
		entries := h.LogLast - m.LogDone
		flush := entries > 0 && (l.urgent.Load() || entries >= flushEntries || h.LogBytes >= min(flushBytes, c.cfg.MaxLogBytes/int64(4*len(c.lanes))) ||
			waited.Milliseconds() >= s.Delay() || quiet >= flushQuiet)
		if !flush && !h.Trash && (len(m.History) == 0 || len(s.Jobs(m)) == 0) || !l.busy.TryAcquire(1) {
			return
		}
		jobs.Go(func() {
			defer l.busy.Release(1)
			err := c.takeTurn(ctx, l, false, func(t *turn) error { return t.damage.or(t.maintain(ctx, flush)) })
			if err != nil && ctx.Err() == nil {
				level.Error(c.cfg.Logger).Log("msg", "compaction failed", "partition", p.Keys(), "err", err)
				_ = fault.Pause(ctx, failurePause)
			} else if len(p.Manifest().Leaving()) > len(m.Leaving()) {
				c.Hurry()
			}
		})
	})
}

// Lag returns how long this replica has seen the oldest entry of a log wait.
func (c *Compactor) Lag(p *partition.Partition, h redisdb.Head) time.Duration {
	waited, _ := c.lanes[p.Number()].watch.observe(c.set.Now(), p.Manifest().LogDone, h.LogLast)
	return waited
}

// Backlog returns which of a manifest's segments in Redis are due to leave it, and
// how long the first of them is overdue.
func (c *Compactor) Backlog(inRedis *manifest.Manifest) (bytes int64, overdue time.Duration) {
	s := c.schedule(false)
	limit := s.ColdLimit()
	for _, seg := range inRedis.Owners() {
		if seg.Kind != manifest.Exemplars && seg.MaxT < limit {
			bytes, overdue = bytes+seg.Size, max(overdue, time.Duration(s.Now-max(seg.Written, s.DueAt(seg.MaxT)))*time.Millisecond)
		}
	}
	return bytes, overdue
}

// Compact does everything that can be done.
func (c *Compactor) Compact(ctx context.Context) error {
	return c.everywhere(ctx, func(ctx context.Context, l *lane, met *damage) error {
		maintain := func() error {
			return met.note(c.forceTurn(ctx, l, func(t *turn) error { return t.damage.or(t.maintain(ctx, true)) }))
		}
		if err := maintain(); err != nil {
			return err
		}
		return c.forceMove(ctx, l, func(mv *mover) error {
			// The tiers take turns: what has left makes way for more, and lets floors rise.
			for more := true; more; {
				if err := met.note(mv.moveAll(ctx)); err != nil {
					return err
				}
				stuck := mv.m.Leaving()
				if err := maintain(); err != nil {
					return err
				}
				more = slices.ContainsFunc(l.p.Manifest().Leaving(), func(s manifest.Segment) bool { return s.Kind == manifest.Settled && !slices.Contains(stuck, s) })
			}
			if err := met.note(mv.moveAll(ctx)); err != nil {
				return err
			}
			if cold := mv.m.Cold; cold != nil && cold.Vacated {
				if err := maintain(); err != nil {
					return err
				}
				if err := met.note(mv.moveAll(ctx)); err != nil {
					return err
				}
			}
			return mv.collect(ctx)
		})
	})
}

// Delete removes the data in [from, to) of the series that satisfy any set of matchers.
func (c *Compactor) Delete(ctx context.Context, from, to int64, sets [][]*labels.Matcher) error {
	return c.everywhere(ctx, func(ctx context.Context, l *lane, met *damage) error {
		reachesCold := false
		err := c.forceTurn(ctx, l, func(t *turn) error {
			if err := met.note(t.drain(ctx)); err != nil || from >= to {
				return err
			}
			reachesCold, t.damage = t.next.Cold != nil && from < t.next.Cold.Until, met
			doomed := map[uint32]bool{}
			t.p.Peek(func(v partition.View) {
				for _, s := range v.Catalog.Match(sets...) {
					doomed[s.ID] = true
				}
			})
			if len(doomed) == 0 {
				return nil
			}
			if err := t.delete(ctx, doomed, from, to); err != nil {
				return err
			}
			t.damage = new(damage) // Names that stay in the catalogue do not fail a deletion.
			_, err := t.try(ctx, func() error { return t.removeUnused(ctx, false) })
			return err
		})
		if err != nil || !reachesCold {
			return err
		}
		if c.set.Cold() == nil {
			return partition.ErrNoColdTier
		}
		return c.forceMove(ctx, l, func(mv *mover) error { return mv.delete(ctx, move.Deletion{From: from, To: to, Sets: sets}) })
	})
}

// everywhere runs a job on every partition. Damage in one does not stop the others.
func (c *Compactor) everywhere(ctx context.Context, job func(context.Context, *lane, *damage) error) error {
	if err := c.followSettings(ctx); err != nil {
		return err
	}
	var met damage
	return met.or(c.set.Each(ctx, func(ctx context.Context, p *partition.Partition) error {
		return met.note(job(ctx, c.lanes[p.Number()], &met))
	}))
}

// logWatch remembers when this replica first saw a log's entries.
type logWatch struct {
	mu             sync.Mutex
	done, last     int64
	since, changed time.Time
}

// observe returns how long the entries after done have been waiting, and how
// long it is since the last one came.
func (w *logWatch) observe(now time.Time, done, last int64) (waited, quiet time.Duration) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if done != w.done || w.last <= w.done || last <= done || now.Before(w.since.Add(-time.Minute)) {
		w.since = now
	}
	if last != w.last {
		w.changed = now
	}
	w.done, w.last = done, last
	return now.Sub(w.since), now.Sub(w.changed)
}
