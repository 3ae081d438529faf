package store

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/go-kit/log/level"

	"github.com/redband-tsdb/redband/store/internal/keeper"
	"github.com/redband-tsdb/redband/store/internal/partition"
)

const (
	tidyPeriod = 6 * time.Hour
	// idleTick is how often a DB of a Namespaces looks for work while nothing is written to it.
	idleTick = 10 * time.Second
)

// Run compacts, rolls up and expires data until ctx ends, and then returns nil.
// Any number of replicas may run it at once. It fails only if the database is
// replaced by one that this DB cannot use, and must then be opened anew.
func (db *DB) Run(ctx context.Context) error {
	if err := db.keeper.Start(ctx); err != nil && ctx.Err() == nil {
		return err
	}
	var jobs sync.WaitGroup
	defer jobs.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	present := presence{db: db}
	defer present.end()
	failing, tidied := "", time.Now()
	for {
		began := time.Now()
		err := db.compactor.StartDue(ctx, &jobs)
		if err == nil {
			present.renew(ctx)
		}
		switch {
		case ctx.Err() != nil:
			return nil
		case db.among != nil && errors.Is(err, ErrNoDatabase):
			db.ingester.ForgetMetadata() // Another replica may create it anew.
		case errors.Is(err, partition.ErrReplaced):
			return err
		case err != nil && err.Error() != failing:
			failing = err.Error()
			level.Warn(db.opts.Logger).Log("msg", "cannot check for compaction work", "err", err)
		case err == nil && failing != "":
			failing = ""
			level.Info(db.opts.Logger).Log("msg", "compaction has resumed")
		}
		if err == nil && !db.opts.Cold.ReadOnly && time.Since(tidied) >= tidyPeriod {
			tidied = time.Now()
			if err := db.tidy(ctx); err != nil {
				level.Warn(db.opts.Logger).Log("msg", "cannot expire metadata and leases", "err", err)
			}
		}
		db.awaitTick(ctx, began)
	}
}

// awaitTick returns when it is time to look for work again.
func (db *DB) awaitTick(ctx context.Context, last time.Time) {
	wait, written := partition.Tick, chan struct{}(nil)
	if db.among != nil {
		// Databases that were opened together drift apart.
		wait, written = idleTick*3/4+rand.N(idleTick/2), db.written
	}
	timer := time.NewTimer(wait - time.Since(last))
	defer timer.Stop()
	for {
		select {
		case <-written:
			written = nil
			timer.Reset(partition.Tick)
			continue
		case <-ctx.Done():
		case <-timer.C:
		case <-db.compactor.Hurried():
		}
		return
	}
}

// nudge has an idle Run look for work within a tick.
func (db *DB) nudge() {
	select {
	case db.written <- struct{}{}:
	default:
	}
}

func (db *DB) tidy(ctx context.Context) error {
	ns := db.set.Namespace()
	return errors.Join(db.ingester.ExpireMetadata(ctx), ns.Leases().Expire(ctx), ns.Replicas().Expire(ctx))
}

// Compact returns once all that was written before is in its final form: merged,
// rolled up, moved to the cold tier if it is due and, if it is past its retention,
// gone. Backfill gets no grace. A checkpoint then replaces the journal.
func (db *DB) Compact(ctx context.Context) error {
	return db.change(ctx, keeper.Erase, func() error {
		if err := db.compactor.Compact(ctx); err != nil {
			return err
		}
		return db.tidy(ctx)
	})
}
