package store

import (
	"context"
	"errors"
	"strings"
	"sync"
	"time"

	"github.com/go-kit/log/level"
)

const (
	tick           = time.Second
	metadataPeriod = 6 * time.Hour
	// failurePause keeps a compaction that fails every time from spinning.
	failurePause = 2 * time.Second
)

// Run compacts, rolls up and expires data until ctx ends, and then returns nil.
// Any number of replicas may run it at once. It fails only if the database is
// replaced by one that this DB cannot use, and must then be opened anew.
func (db *DB) Run(ctx context.Context) error {
	var jobs sync.WaitGroup
	defer jobs.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	metadataTicker := time.NewTicker(metadataPeriod)
	defer metadataTicker.Stop()
	failing := ""
	for {
		err := db.startDue(ctx, &jobs)
		switch {
		case ctx.Err() != nil:
			return nil
		case errors.Is(err, errReplaced):
			return err
		case err != nil && err.Error() != failing:
			failing = err.Error()
			level.Warn(db.opts.Logger).Log("msg", "cannot check for compaction work", "err", err)
		case err == nil && failing != "":
			failing = ""
			level.Info(db.opts.Logger).Log("msg", "compaction has resumed")
		}
		select {
		case <-ctx.Done():
		case <-ticker.C:
		case <-db.wake:
		case <-metadataTicker.C:
			if err := db.expireMetadata(ctx); err != nil {
				level.Warn(db.opts.Logger).Log("msg", "cannot expire metadata", "err", err)
			}
		}
	}
}

func (db *DB) nudge() {
	select {
	case db.wake <- struct{}{}:
	default:
	}
}

// relieve returns err, and has the logs compacted if it says that Redis is full.
func (db *DB) relieve(err error) error {
	if strings.Contains(err.Error(), "OOM") {
		for _, p := range db.partitions {
			p.urgent.Store(true)
		}
		db.nudge()
	}
	return err
}

// followSettings takes over Redis's clock and the stored policy.
func (db *DB) followSettings(ctx context.Context) error {
	if err := db.syncClock(ctx); err != nil {
		return err
	}
	_, err := db.followMeta(ctx)
	return err
}

// startDue starts a compaction of each partition that has work and none running.
func (db *DB) startDue(ctx context.Context, jobs *sync.WaitGroup) error {
	if err := db.followSettings(ctx); err != nil {
		return err
	}
	heads, err := db.heads(ctx)
	if err != nil {
		return err
	}
	var failures []error
	for i, p := range db.partitions {
		h, err := p.follow(ctx, heads[i])
		if err != nil {
			failures = append(failures, err)
			continue
		}
		if db.opts.Exclusive && !p.tryView(h, func(head) {}) {
			p.confirmed.Store(nil)
		}
		s, m := db.schedule(false), p.currentManifest()
		flush := s.flushDue(p, m, h)
		if !flush && !h.trash && !s.due(m) || !p.compacting.tryAcquire() {
			continue
		}
		jobs.Go(func() {
			defer p.compacting.release()
			err := p.compact(ctx, false, func(c *compaction) error { return c.maintain(ctx, flush) })
			if err != nil && ctx.Err() == nil {
				level.Error(db.opts.Logger).Log("msg", "compaction failed", "partition", p.keys.head, "err", err)
				_ = sleep(ctx, failurePause)
			}
		})
	}
	return errors.Join(failures...)
}

// Compact returns once all that was written before is in its final form: merged,
// rolled up and, if it is past its retention, gone. Backfill gets no grace.
func (db *DB) Compact(ctx context.Context) error {
	if err := db.compactAll(ctx, (*compaction).finalize); err != nil {
		return err
	}
	return db.expireMetadata(ctx)
}

// compactAll runs a job on every partition, waiting for each one's lease.
func (db *DB) compactAll(ctx context.Context, job func(*compaction, context.Context) error) error {
	if err := db.followSettings(ctx); err != nil {
		return err
	}
	return db.eachPartition(ctx, func(ctx context.Context, p *partition) error {
		if err := p.compacting.acquire(ctx); err != nil {
			return err
		}
		defer p.compacting.release()
		return p.compact(ctx, true, func(c *compaction) error { return job(c, ctx) })
	})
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
	if done != w.done || w.last <= w.done || last <= done {
		w.since = now
	}
	if last != w.last {
		w.changed = now
	}
	w.done, w.last = done, last
	return now.Sub(w.since), now.Sub(w.changed)
}
