package keeper

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/go-kit/log/level"

	"github.com/redband-tsdb/redband/store/internal/checkpoint"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/journal"
	"github.com/redband-tsdb/redband/store/internal/partition"
	"github.com/redband-tsdb/redband/store/internal/redisdb"
)

const (
	// checkpointPeriod bounds the journal that a recovery has to send again.
	checkpointPeriod = time.Hour
	// fewMarks is how many a partition keeps before those of writers that have gone are removed.
	fewMarks = 16
)

func (k *Keeper) checkpointLoop(ctx context.Context) {
	// The first replica whose time is up has the others flush, which sets theirs back.
	period, tried, pause := checkpointPeriod-rand.N(checkpointPeriod/10), time.Now(), retryPause
	for !k.ReadOnly && fault.Pause(ctx, time.Second) == nil {
		idle := min(time.Since(tried), time.Since(k.upload.flushed()))
		if _, trusted := k.trusted(); !trusted || !k.Serving || !k.due.Swap(false) && idle < period {
			continue
		}
		err := k.save(ctx, Shorten)
		if tried = time.Now(); err == nil || fault.Damaged(err) || ctx.Err() != nil {
			pause = retryPause
		} else {
			k.due.Store(true)
			pause = min(2*pause, time.Minute)
		}
		if err != nil && ctx.Err() == nil && pause <= 2*retryPause {
			level.Error(k.Logger).Log("msg", "cannot take a whole checkpoint, so the journal grows", "err", err)
		}
		_ = fault.Pause(ctx, pause)
	}
}

// Purpose is the reason for a checkpoint. Each does all that those before it do.
type Purpose int

const (
	// Record has the cold store know of a change that is in no journal, such as a deletion.
	Record Purpose = iota
	// Shorten deletes the journal so far.
	Shorten
	// Erase leaves nothing in the checkpoint that Redis no longer has.
	Erase
	// Renew trusts nothing of the last checkpoint.
	Renew
)

// Checkpoint returns once the loss of Redis can no longer undo what came before.
func (k *Keeper) Checkpoint(ctx context.Context, why Purpose) error {
	err := k.save(ctx, why)
	if err != nil {
		k.due.Store(true)
	}
	return err
}

// CheckpointSoon is for a change that has been made only in part.
func (k *Keeper) CheckpointSoon() { k.due.Store(true) }

// Forget has every replica let go of the writes in its memory, where no checkpoint can
// keep them from undoing a deletion.
func (k *Keeper) Forget(ctx context.Context) error {
	if k.Journal || k.Exclusive {
		return nil
	}
	return k.flushAll(ctx)
}

func (k *Keeper) flushAll(ctx context.Context) error {
	if err := k.flush(ctx); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, 3*patience)
	defer cancel()
	return k.callRoll(ctx, flushCall)
}

func (k *Keeper) save(ctx context.Context, why Purpose) (err error) {
	if err := k.saving.Acquire(ctx, 1); err != nil {
		return err
	}
	defer k.saving.Release(1)
	// A command that visits does as the replicas do.
	if !k.Journal && (k.Serving || k.LastCheckpoint().IsZero()) || k.ReadOnly {
		return k.pruneMarks(ctx)
	}
	if epoch, err := k.lastEpoch(ctx); err != nil {
		return err
	} else if !k.Engaged() || epoch != k.owner.epoch.Load() {
		found, err := k.mend(ctx, request{})
		if err != nil || !k.Engaged() {
			return cmp.Or(err, found.blind, k.unrelated())
		}
	}
	var unflushed error
	if why > Record {
		// The last run of a replica stays until that is known to have ended.
		if unflushed = k.flushAll(ctx); unflushed == nil {
			unflushed = k.dismissEnded(ctx)
		}
		if unflushed == nil {
			_, unflushed = k.knock(ctx, false)
		}
	}
	err = partition.Guarded(ctx, k, func() error {
		return k.Scope.Roster().Claims().Hold(ctx, workLease, func(ctx context.Context) error { return k.take(ctx, why) })
	})
	if err = cmp.Or(err, unflushed); err != nil && ctx.Err() == nil {
		k.Metrics.CheckpointFailures.Inc()
	}
	return err
}

// unrelated fails if a database should be in a cold store that is not known to be its own.
func (k *Keeper) unrelated() error {
	if slices.ContainsFunc(k.buffer.Books(), func(b *journal.Book) bool { return b.Database().ID != "" }) {
		return fault.Unavailable("the cold store %s has no marker (redband.json) of this database", k.Root.URL(""))
	}
	return nil
}

// take needs the work lease.
func (k *Keeper) take(ctx context.Context, why Purpose) error {
	trusted, err := k.Trust()
	if err != nil {
		return err
	}
	still := func() error {
		if now, _ := k.Trust(); now != trusted {
			return fault.Unavailable("Redis has changed during a checkpoint")
		}
		return nil
	}
	// Runs that were closed before the survey have all their objects in it.
	open, err := k.openRuns(ctx)
	if err != nil {
		return err
	}
	s, err := k.survey(ctx, request{})
	if err != nil {
		return err
	} else if s.blind != nil {
		return s.blind
	}
	if len(s.with(lacking, zombie)) > 0 {
		k.distrust(errors.New("it is older than the cold store"))
		return still()
	}
	job := &checkpoint.Job{Root: k.Root, Previous: s.index, Deleted: slices.Clone(s.index.Deleted), Loss: k.noteLoss(checkpoint.Loss{}), Purge: why >= Erase, Fresh: why == Renew, Metrics: k.Metrics}
	for _, db := range s.databases {
		switch {
		case db.ID == "" || slices.Contains(job.Deleted, db.ID):
		case db.verdict == deleted:
			job.Deleted = append(job.Deleted, db.ID)
		case db.verdict == whole:
			job.Sources = append(job.Sources, &checkpoint.Source{Namespace: k.namespace(db), Database: db.Database})
		case db.saved != nil:
			job.Carried = append(job.Carried, db.saved)
		}
	}
	slices.SortFunc(job.Sources, func(a, b *checkpoint.Source) int { return cmp.Compare(a.Name, b.Name) })
	job.Before = func(ctx context.Context, p *redisdb.Partition, h redisdb.Head) error {
		gone := departed(h.Marks, func(writer string) bool {
			_, alive := open[writer]
			return alive || slices.ContainsFunc(s.runs, func(r *run) bool { return r.writer == writer })
		})
		return cmp.Or(k.Scope.Run(ctx, p.Bump(journal.Saved, gone...)), still())
	}
	if err := k.Fence(ctx); err != nil {
		return err
	}
	index, err := job.Take(ctx)
	if err == nil && index != s.index {
		if err = cmp.Or(k.Scope.Probe(ctx), still(), k.Fence(ctx)); err == nil {
			err = index.Commit(ctx, k.Root)
		}
		if err == nil {
			k.Metrics.Checkpoints.Inc()
		}
	}
	if err != nil {
		return err
	}
	k.store.mu.Lock()
	k.store.index = index
	k.store.mu.Unlock()
	var damage error
	for _, source := range job.Sources {
		damage = errors.Join(damage, source.Damage)
	}
	return cmp.Or(index.Sweep(ctx, k.Root), k.trim(ctx, s.runs, open, index, damage == nil && len(job.Carried) == 0), damage)
}

// openRuns returns, for each writer that may be alive, the last of its runs that is complete.
func (k *Keeper) openRuns(ctx context.Context) (map[string]int64, error) {
	closed := map[string]int64{}
	present, err := k.present(ctx)
	if err == nil {
		err = k.poll(ctx)
	}
	for _, name := range present {
		closed[name] = 0
	}
	k.roster.locked(func() {
		for name, p := range k.roster.peers {
			closed[name] = p.Closed
		}
		closed[k.id] = k.roster.own.Closed
	})
	return closed, err
}

// trim deletes the runs that are complete, and that a checkpoint covers. What a damaged
// one holds is covered if the checkpoint has all of Redis.
func (k *Keeper) trim(ctx context.Context, runs []*run, closed map[string]int64, index *checkpoint.Index, complete bool) error {
	var names []string
	for _, r := range runs {
		last, alive := closed[r.writer]
		covered := (!alive || r.number <= last) && (r.damage == nil || complete)
		for _, reach := range r.reaches {
			saved := index.Find(reach.Database.ID)
			for number, mark := range reach.Through {
				p := saved.Partition(number)
				covered = covered && (p != nil && p.Marks.Of(r.writer) >= mark || saved == nil && slices.Contains(index.Deleted, reach.Database.ID))
			}
		}
		for i := 0; covered && i < len(r.objects); i++ {
			names = append(names, r.objects[i].Name)
		}
	}
	return k.Root.Delete(ctx, names...)
}

// departed returns the writers whose marks a partition can do without, if it has many.
func departed(marks journal.Marks, needed func(writer string) bool) (writers []string) {
	count := 0
	for writer := range marks.All() {
		if count++; writer != journal.Saved && writer != journal.Inherited && !needed(writer) {
			writers = append(writers, writer)
		}
	}
	return writers[:max(0, min(len(writers), count-fewMarks))]
}

// pruneMarks is all that a checkpoint comes to where there is no journal.
func (k *Keeper) pruneMarks(ctx context.Context) error {
	others, _ := k.roster.others()
	return each(ctx, k.buffer.Books(), func(ctx context.Context, book *journal.Book) error {
		db := database{Database: book.Database(), book: book}
		err := k.readHeads(ctx, &db)
		for i := 0; err == nil && !db.damaged && i < len(db.heads); i++ {
			gone := departed(db.heads[i].Marks, func(writer string) bool { _, alive := others[writer]; return alive || writer == k.id })
			if len(gone) > 0 {
				err = k.Scope.Run(ctx, k.namespace(&db).Partitions(len(db.heads))[i].Bump(journal.Saved, gone...))
			}
		}
		return err
	})
}

// Opened tells of a database that this replica has opened. Data without marks gets one,
// so that its loss shows, and a checkpoint.
func (k *Keeper) Opened(ctx context.Context, book *journal.Book) error {
	db := database{Database: book.Database(), book: book}
	err := k.readHeads(ctx, &db)
	for i := 0; err == nil && !db.damaged && i < len(db.heads); i++ {
		if h := db.heads[i]; h.Marks == "" && h.LogLast > 0 {
			err = k.Scope.Run(ctx, k.namespace(&db).Partitions(len(db.heads))[i].Bump(journal.Inherited))
			k.due.Store(true)
		}
	}
	if db.ID != "" && (!k.Engaged() || slices.ContainsFunc(db.heads, func(h redisdb.Head) bool { return h.LogLast > 0 })) {
		k.Review()
	}
	// The marks of a replica that starts again and again must not pile up.
	if slices.ContainsFunc(db.heads, func(h redisdb.Head) bool {
		return len(departed(h.Marks, func(string) bool { return false })) > fewMarks
	}) {
		k.due.Store(true)
	}
	return err
}
