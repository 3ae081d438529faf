package compact

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/go-kit/log/level"
	"golang.org/x/sync/semaphore"

	"github.com/redband-tsdb/redband/store/internal/block"
	"github.com/redband-tsdb/redband/store/internal/catalog"
	"github.com/redband-tsdb/redband/store/internal/cold"
	"github.com/redband-tsdb/redband/store/internal/compact/move"
	"github.com/redband-tsdb/redband/store/internal/compact/plan"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/objstore"
	"github.com/redband-tsdb/redband/store/internal/partition"
	"github.com/redband-tsdb/redband/store/internal/policy"
	"github.com/redband-tsdb/redband/store/internal/redisdb"
	"github.com/redband-tsdb/redband/store/internal/segment"
)

const (
	// After a failure the mover waits, twice as long each time if it had begun to move.
	firstPause, longestPause = 3 * time.Second, time.Minute
	// damagePause is how long a move is left undone after it has met damage.
	damagePause = 10 * time.Minute
)

// coldLane is what the Compactor remembers of one partition's cold tier.
type coldLane struct {
	moving  *semaphore.Weighted // Held while this replica has, or seeks, the lease. It guards the rest.
	retry   time.Time
	pause   time.Duration
	damaged map[[3]int64]time.Time // By moveKey.
	seen    int64                  // The revision when this replica last moved. A repair changes it.
	sweep   time.Time              // When to look for garbage, on the database's clock.
	garbage map[string]garbage
}

// mover is one replica's time with a partition's lease on the cold tier. That is
// not the lease on compaction, so the log is flushed however slow the cold store is.
//
// A step ends by saving a copy of the manifest in the cold store, under the next
// revision, which only one can do. Redis adopts the copy right after, or else when
// the next mover starts. So the cold store alone always knows all that has moved.
type mover struct {
	*lane
	c     *Compactor
	tier  *cold.Tier
	force bool
	m     *manifest.Manifest
}

// coldSchedule is a schedule that knows of an import under way. Moving each of its
// flushes alone would rewrite the same block again and again.
func (c *Compactor) coldSchedule(l *lane, force bool) plan.Schedule {
	s := c.schedule(force)
	s.LastLate = l.p.LastLate()
	return s
}

// startMoves starts the work that is due in a partition's cold tier, if none is running.
func (c *Compactor) startMoves(ctx context.Context, l *lane, jobs *sync.WaitGroup) {
	if c.set.Cold() == nil || !l.moving.TryAcquire(1) {
		return
	}
	if l.p.Doubted() {
		l.sweep = time.Time{}
	}
	if revision := l.p.Manifest().Revision(); revision != l.seen {
		l.seen, l.retry = revision, time.Time{}
		clear(l.damaged)
	}
	if time.Now().Before(l.retry) || c.set.Now().Before(l.sweep) && len(l.due(c.coldSchedule(l, false), l.p.Manifest(), time.Now().Add(-damagePause))) == 0 {
		l.moving.Release(1)
		return
	}
	jobs.Go(func() {
		defer l.moving.Release(1)
		pause := firstPause
		err := c.takeMove(ctx, l, false, func(mv *mover) error {
			if mv.tier.ReadOnly() {
				l.sweep, l.retry = c.set.Now().Add(sweepPeriod), time.Now().Add(firstPause)
				return nil
			}
			pause = min(max(firstPause, 2*l.pause), longestPause)
			err := mv.moveAll(ctx)
			if !c.set.Now().Before(l.sweep) {
				err = errors.Join(err, mv.collect(ctx))
			}
			return err
		})
		if err == nil || ctx.Err() != nil {
			l.pause = 0
			return
		}
		if l.pause == 0 {
			level.Error(c.cfg.Logger).Log("msg", "cannot move data to the cold tier; trying again until it works", "partition", l.p.Keys(), "err", err)
		}
		l.pause, l.retry = pause, time.Now().Add(pause)
	})
}

// Recheck has every partition compared with the cold store again.
func (c *Compactor) Recheck() {
	for _, l := range c.lanes {
		l.p.Doubt()
	}
	c.Hurry()
}

// forceMove runs a job once it has a partition's lease on the cold tier.
func (c *Compactor) forceMove(ctx context.Context, l *lane, job func(*mover) error) error {
	if c.set.Cold() == nil {
		if len(l.p.Manifest().Blocks()) > 0 {
			return partition.ErrNoColdTier
		}
		return nil
	}
	if err := l.moving.Acquire(ctx, 1); err != nil {
		return err
	}
	defer l.moving.Release(1)
	return c.takeMove(ctx, l, true, job)
}

// takeMove runs a job under the lease. The caller holds moving. Unless forced, it
// does nothing if another replica has the lease.
func (c *Compactor) takeMove(ctx context.Context, l *lane, force bool, job func(*mover) error) error {
	lease, err := c.takeLease(ctx, l, redisdb.Move, force)
	if lease == nil {
		return err
	}
	defer lease.Release()
	mv := &mover{lane: l, c: c, tier: c.set.Cold(), force: force}
	if err = mv.catchUp(ctx); err == nil {
		l.p.CaughtUp()
		err = job(mv)
		l.seen = mv.m.Revision()
	}
	if err != nil && ctx.Err() == nil {
		c.cfg.Metrics.MoveFailures.Inc()
	}
	return err
}

// catchUp makes sure that the place is this database's, and that Redis and the
// cold store have the same blocks.
func (mv *mover) catchUp(ctx context.Context) error {
	settings, err := mv.c.set.FollowSettings(ctx)
	if err == nil {
		err = mv.refresh(ctx)
	}
	if err == nil {
		err = mv.c.set.Trusted()
	}
	if err == nil {
		err = mv.tier.MayChange(ctx)
	}
	if err != nil {
		return err
	}
	if err = mv.tier.Check(ctx, settings); fault.Damaged(err) && mv.repairMarker(ctx, settings) {
		level.Warn(mv.c.cfg.Logger).Log("msg", "the cold store's marker has been written again", "err", err)
		err = mv.tier.Check(ctx, settings)
	}
	if err != nil {
		return err
	}
	switch saved, err := mv.tier.Revision(ctx, mv.p.Number()); {
	case saved < mv.m.Revision() && !mv.tier.ReadOnly() && (err == nil || fault.Damaged(err) && mv.knowsAll(ctx)):
		return mv.renew(ctx)
	case err != nil:
		return err
	case saved > mv.m.Revision():
		m, err := mv.tier.Manifest(ctx, mv.p.Number(), saved)
		if fault.Gone(err) != nil {
			return mv.overtaken()
		} else if err != nil {
			return err
		}
		level.Info(mv.c.cfg.Logger).Log("msg", "taking over blocks that only the cold store knew of", "partition", mv.p.Keys())
		return mv.adopt(ctx, m, nil)
	}
	return nil
}

// knowsAll reports whether the manifest names every object that is not known to be
// garbage. If not, Redis may be behind a copy that is lost, and only a repair can tell.
func (mv *mover) knowsAll(ctx context.Context) bool {
	strays, err := mv.tier.Strays(ctx, mv.p.Number(), mv.m)
	return err == nil && !slices.ContainsFunc(strays, func(name string) bool { return mv.garbage[name].since.IsZero() })
}

// repairMarker reports whether it has written the marker, which it does if the place
// has a block of this database, or neither has ever held anything.
func (mv *mover) repairMarker(ctx context.Context, settings policy.Settings) bool {
	unused := true
	for _, p := range mv.c.set.All() {
		if blocks := p.Manifest().Blocks(); len(blocks) > 0 && mv.tier.Repair(ctx, settings, p.Number(), blocks[0]) == nil {
			return true
		}
		p.Peek(func(v partition.View) { unused = unused && v.Manifest.Revision() == 0 && v.Forgotten == nil })
	}
	return unused && mv.tier.Reclaim(ctx, settings) == nil
}

// refresh reads the manifest. Only this mover may have changed its blocks.
func (mv *mover) refresh(ctx context.Context) error {
	if err := mv.p.Sync(ctx); err != nil {
		return err
	}
	m := mv.p.Manifest()
	if mv.m != nil && m.Revision() != mv.m.Revision() {
		return mv.overtaken()
	}
	mv.m = m
	return nil
}

func (mv *mover) overtaken() error {
	return fault.Unavailable("another replica changed the cold tier of partition %s during a move", mv.p.Keys())
}

// moveAll does what is due. A damaged block holds up only the moves that need it.
func (mv *mover) moveAll(ctx context.Context) error {
	var met damage
	schedule, since := mv.c.coldSchedule(mv.lane, mv.force), time.Now()
	if !mv.force {
		since = since.Add(-damagePause)
	}
	for progress := true; progress; {
		if err := mv.refresh(ctx); err != nil {
			return err
		}
		if progress = false; !mv.force {
			schedule = mv.c.coldSchedule(mv.lane, false)
		}
		for _, job := range mv.due(schedule, mv.m, since) {
			err := mv.do(ctx, schedule, job, nil)
			if fault.Damaged(err) && len(job.Segments) > 0 && len(job.Blocks) > 0 {
				// Late samples need not wait in Redis for a block: they can lie over it.
				_ = met.note(err)
				err = mv.do(ctx, schedule, plan.Move{From: job.From, To: job.To, Segments: job.Segments, Late: true}, nil)
			}
			if fault.Damaged(err) {
				_ = met.note(err)
				mv.damaged[moveKey(job)], progress = time.Now(), true
				continue
			} else if err != nil {
				return err
			}
			if progress = true; len(job.Segments) == 0 {
				break
			}
		}
	}
	return met.or(nil)
}

func (mv *mover) do(ctx context.Context, schedule plan.Schedule, job plan.Move, d *move.Deletion) error {
	if mv.m.Revision() == 0 {
		if err := mv.renew(ctx); err != nil {
			return err
		}
	}
	if err := mv.c.cfg.Movers.Acquire(ctx, 1); err != nil {
		return err
	}
	start := time.Now()
	result, err := move.Do(ctx, mv.p, mv.m.History, schedule, job, d)
	mv.c.cfg.Movers.Release(1)
	mv.c.cfg.Metrics.CompactionSeconds.Add(time.Since(start).Seconds())
	mv.sweepBy(mv.c.set.Now().Add(garbageDelay))
	if err == nil {
		err = mv.publish(ctx, job, result)
	}
	if err == nil {
		mv.discard(job.Blocks, result.Blocks)
		mv.c.cfg.Metrics.Moves.Inc()
		countDropped(mv.c.cfg.Metrics, result.Dropped)
	}
	return mv.explain(ctx, err)
}

// explain turns something gone into damage, unless another replica has moved it.
func (mv *mover) explain(ctx context.Context, err error) error {
	gone := fault.Gone(err)
	if gone == nil {
		return err
	}
	if err := mv.refresh(ctx); err != nil {
		return err
	}
	if !mv.m.Names(gone.Blob) {
		return mv.overtaken()
	}
	return mv.p.Missing(gone)
}

// renew publishes a new revision of the same blocks.
func (mv *mover) renew(ctx context.Context) error {
	return mv.publish(ctx, plan.Move{}, move.Result{History: mv.m.History})
}

// publish replaces a job's inputs by its result, in the cold store and then in Redis.
func (mv *mover) publish(ctx context.Context, job plan.Move, result move.Result) error {
	next := *cmp.Or(mv.m.Cold, &manifest.Cold{Until: manifest.Never})
	next.Revision, next.Blocks = next.Revision+1, next.With(job.Blocks, result.Blocks)
	saved := &manifest.Manifest{History: result.History, Cold: &next}
	if len(saved.History) == 0 {
		saved.History = manifest.History{mv.c.set.Policy().Generation()}
	}
	if err := mv.tier.Save(ctx, mv.p.Number(), saved); errors.Is(err, objstore.ErrExists) {
		return mv.overtaken()
	} else if err != nil {
		return err
	}
	return mv.adopt(ctx, saved, job.Segments)
}

func (mv *mover) adopt(ctx context.Context, saved *manifest.Manifest, moved []manifest.Segment) error {
	defer mv.c.Hurry()
	return mv.c.forceTurn(ctx, mv.lane, func(t *turn) error {
		if t.next.Revision() >= saved.Revision() {
			return mv.overtaken()
		}
		err := t.commit(ctx, t.editor.Adopt(ctx, saved, moved))
		mv.m = t.published
		return err
	})
}

// delete removes data from every block that holds some of it. It fails only for
// damage that may hide some, and after it has removed the rest.
func (mv *mover) delete(ctx context.Context, d move.Deletion) error {
	var met damage
	if err := mv.moveAll(ctx); fault.Damaged(err) {
		if mv.mayBeLeaving(ctx, d) {
			_ = met.note(err)
		}
	} else if err != nil {
		return err
	}
	for _, ref := range mv.p.Blocks(mv.m, d.From, d.To) {
		holds := false
		err := mv.explain(ctx, block.Select(ctx, []block.Ref{ref}, d.From, d.To, d.Sets, func(block.Ref, *block.Group, []catalog.Series) { holds = true }))
		if err == nil && holds {
			err = mv.do(ctx, mv.c.schedule(true), plan.Rewrite(*ref.Block), &d)
		}
		if err := met.note(err); err != nil {
			return err
		}
	}
	return met.or(mv.collect(ctx))
}

// mayBeLeaving reports whether segments that have yet to leave Redis may hold data of a deletion.
func (mv *mover) mayBeLeaving(ctx context.Context, d move.Deletion) (may bool) {
	in, err := segment.Opener(mv.p.Open).Scan(ctx, slices.DeleteFunc(slices.Clone(mv.m.Leaving()), func(s manifest.Segment) bool { return !s.Overlaps(d.From, d.To) }))
	mv.p.Peek(func(v partition.View) {
		may = err != nil || slices.ContainsFunc(v.Catalog.Match(d.Sets...), func(s catalog.Series) bool { return in.Has(s.ID) })
	})
	return may
}
