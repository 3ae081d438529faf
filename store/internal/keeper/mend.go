package keeper

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/go-kit/log/level"

	"github.com/redband-tsdb/redband/store/internal/checkpoint"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/journal"
	"github.com/redband-tsdb/redband/store/internal/partition"
	"github.com/redband-tsdb/redband/store/internal/redisdb"
)

// workLease is held to put data back, and to take a checkpoint.
const workLease = "work"

type request struct {
	// hasty does without a cold store that is slow, if nothing speaks of a loss.
	hasty bool
	// rebuild fills a Redis that has never had the databases. vacate makes way for one.
	rebuild bool
	vacate  func(context.Context, *redisdb.Namespace) error
}

// outcome is what mend has found and done.
type outcome struct {
	contact *redisdb.Contact
	blind   error
	unread  bool // Redis has a database of the cold store, which had no say.
	lacked  bool
	foreign map[*journal.Book]bool
	mended  []string // Namespaces.
	damage  error
}

// mend puts back what Redis lacks of the checkpoint, the journal and this replica's writes.
func (k *Keeper) mend(ctx context.Context, req request) (outcome, error) {
	if err := k.mending.Acquire(ctx, 1); err != nil {
		return outcome{}, err
	}
	defer k.mending.Release(1)
	s, err := k.surveyAsOwner(ctx, req)
	if err != nil {
		return outcome{}, err
	}
	if req.rebuild {
		for _, db := range s.with(foreign) {
			if err := req.vacate(ctx, k.namespace(db)); err != nil {
				return outcome{}, err
			}
			db.verdict = lacking
		}
	}
	out := outcome{contact: s.contact, blind: s.blind, lacked: len(s.with(lacking, zombie)) > 0, foreign: map[*journal.Book]bool{}}
	out.unread = s.unrelated || s.blind != nil && s.hasColdTier()
	if out.lacked {
		k.alarm(s, req)
		err = k.Scope.Roster().Claims().Hold(ctx, workLease, func(ctx context.Context) (err error) {
			req.hasty = s.blind != nil && req.hasty
			// Own writes that are stored between these two are then in both, and not in neither.
			own := k.ownWrites()
			if s, err = k.survey(ctx, req); err == nil {
				out.contact, out.blind = s.contact, s.blind
				out.mended, out.damage, err = k.restore(ctx, s, own)
			}
			return err
		})
		if err != nil {
			return out, err
		}
	}
	for _, db := range s.databases {
		switch {
		case db.book == nil:
		case db.verdict == foreign:
			out.foreign[db.book] = true
		case db.verdict == deleted || db.verdict == zombie:
			k.buffer.Forget(db.book)
		}
	}
	if k.emptied.Store(s.emptied); s.blind != nil {
		k.review.Store(true)
		return out, nil
	}
	return out, k.tidy(ctx, s)
}

// surveyAsOwner leaves out a cold store that has nothing to do with this Redis: a
// mistyped URL, an empty mount point, or a database that is for a rebuild to bring back.
func (k *Keeper) surveyAsOwner(ctx context.Context, req request) (*survey, error) {
	s, err := k.survey(ctx, req)
	if err != nil || k.Root == nil || s.blind != nil {
		return s, err
	}
	if k.ReadOnly || req.rebuild {
		if !slices.ContainsFunc(s.databases, func(db *database) bool { return db.inStore }) {
			return nil, errors.Join(k.Root.ErrEmpty(), s.damage)
		}
		if k.ReadOnly || len(s.with(lacking, foreign)) == 0 {
			return s, nil
		}
	}
	related, err := k.related(ctx, s)
	tookOver := false
	if err == nil && (related || req.rebuild) {
		tookOver, err = k.own(ctx, s.contact, req.rebuild)
	} else if err == nil {
		k.owner.epoch.Store(0)
		k.owner.present.Store(false)
		s.unrelated = s.hasColdTier()
		s.databases = slices.DeleteFunc(s.databases, func(db *database) bool { return db.book == nil })
		s.stored = stored{index: &checkpoint.Index{}}
		k.review.Store(slices.ContainsFunc(s.databases, func(db *database) bool { return db.ID != "" }))
	}
	switch {
	case errors.Is(err, fault.ErrUnavailable) && !req.rebuild && len(s.with(lacking, zombie)) == 0:
		s.blind = err // It can be read but not written, as on a full disk.
		return s, nil
	case err == nil && tookOver:
		return k.survey(ctx, req)
	}
	return s, err
}

// related reports whether the cold store has a database that Redis has, or had.
func (k *Keeper) related(ctx context.Context, s *survey) (bool, error) {
	ours := slices.DeleteFunc(slices.Clone(s.databases), func(db *database) bool { return db.ID == "" || db.book == nil && db.is.ID != db.ID })
	if slices.ContainsFunc(ours, func(db *database) bool { return db.inStore || slices.Contains(s.index.Deleted, db.ID) }) {
		return true, nil
	}
	for _, db := range ours {
		if holder, err := k.Root.Holder(ctx, db.Folder); err != nil || holder == db.ID {
			return err == nil, err
		}
	}
	// All its databases may have been deleted.
	epoch, err := k.lastEpoch(ctx)
	if err != nil || epoch == 0 || epoch == k.owner.epoch.Load() {
		return epoch > 0, err
	}
	owned, _, err := k.ownedBy(ctx, s.contact, epoch)
	return owned && len(s.with(lacking)) == 0, err
}

// alarm holds answers back, here and on the other replicas.
func (k *Keeper) alarm(s *survey, req request) {
	reason := errors.New("it has lost some, which is being put back")
	if _, trusted := k.trusted(); trusted {
		k.distrust(reason)
	}
	k.explain(reason)
	if k.ReadOnly || req.rebuild || k.alarmed {
		return
	}
	k.alarmed = true
	k.Metrics.Losses.Inc()
	k.roster.tell(func(e *entry) { e.Losses++ })
	dbs := s.with(lacking, zombie)
	level.Error(k.Logger).Log("msg", "Redis has lost acknowledged data; putting it back", "namespace", dbs[0].Name, "namespaces", len(dbs))
}

// tidy follows a survey that saw all, after which Redis lacks nothing.
func (k *Keeper) tidy(ctx context.Context, s *survey) error {
	if !s.unrelated && k.unproven.Swap(false) {
		k.distrust(errors.New("it is being checked, now that the cold store can be read"))
	}
	if k.suspected.Clear(); k.alarmed {
		k.alarmed = false
		level.Info(k.Logger).Log("msg", "all that the cold store and this replica have is in Redis again")
	}
	if k.amongTenants() {
		if err := k.register(ctx, s.with(whole, lacking)); err != nil {
			return err
		}
	}
	if k.Root == nil || k.ReadOnly || !k.Serving || !k.Engaged() {
		return nil
	}
	if !k.Journal && (len(s.runs) > 0 || s.index.Revision > 0) {
		return k.discard(ctx)
	}
	others, _ := k.roster.others()
	alive := func(writer string) bool { _, ok := others[writer]; return ok || writer == k.id }
	if s.damage != nil || slices.ContainsFunc(s.with(whole), func(db *database) bool { return db.ID != "" && db.uncovered(alive) }) ||
		slices.ContainsFunc(s.runs, func(r *run) bool { return time.Since(r.objects[0].Modified) > 2*checkpointPeriod }) {
		k.due.Store(true)
	}
	if k.dismissEnded(ctx) != nil {
		k.review.Store(true)
	}
	return nil
}

func (k *Keeper) register(ctx context.Context, dbs []*database) error {
	names, err := k.Scope.Namespaces(ctx)
	for _, db := range dbs {
		if _, listed := slices.BinarySearch(names, db.Name); !listed && err == nil {
			err = k.namespace(db).Register(ctx)
		}
	}
	return err
}

// discard removes a journal and a checkpoint that nobody keeps up, and that would bring back an old state.
func (k *Keeper) discard(ctx context.Context) error {
	var names []string
	for _, folder := range []string{journalFolder, checkpoint.Folder} {
		objects, err := k.Root.ListAll(ctx, folder)
		if err != nil {
			return err
		}
		for _, o := range objects {
			names = append(names, o.Name)
		}
	}
	return k.Root.Delete(ctx, names...)
}

// mendOwn is mend for a roll call, which spares the cold store if Redis has this replica's writes.
func (k *Keeper) mendOwn(ctx context.Context) error {
	k.Scope.BetweenAppends(func() {}) // The last master may have taken one that is about to be acknowledged.
	lost := errors.New("lost")
	err := each(ctx, k.buffer.Books(), func(ctx context.Context, book *journal.Book) error {
		db := database{Database: book.Database(), book: book}
		if err := k.readHeads(ctx, &db); err != nil || db.damaged || !db.lacksData(k.id) {
			return err
		}
		return lost
	})
	if errors.Is(err, lost) {
		_, err = k.mend(ctx, request{hasty: true})
	}
	return err
}

// Rebuild fills Redis from the cold store, and returns the namespaces that it has written.
// It goes on past damage, which is then in the error. Vacate must empty a namespace
// that another database is in, or fail.
func (k *Keeper) Rebuild(ctx context.Context, vacate func(context.Context, *redisdb.Namespace) error) ([]string, error) {
	if err := k.begin(ctx); err != nil {
		return nil, err
	}
	out, err := k.mend(ctx, request{rebuild: true, vacate: vacate})
	if err == nil && !out.lacked {
		err = fmt.Errorf("there is nothing to rebuild: Redis still has every database of the cold store %s", k.Root.URL(""))
	}
	if err == nil {
		err = k.Start(ctx)
	}
	if err == nil {
		err = k.Checkpoint(ctx, Shorten)
	}
	if lost := k.Lost(); lost > 0 && slices.ContainsFunc(out.mended, func(name string) bool { return name != k.Scope.Name() }) {
		err = errors.Join(err, k.Scope.Namespace("").Roster().Set(ctx, lostField, lost))
	}
	if slices.Sort(out.mended); out.damage != nil {
		err = errors.Join(fmt.Errorf("all that is whole has been rebuilt, but some is damaged: run `redband repair`: %w", out.damage), unless(fault.Damaged(err), err))
	}
	return out.mended, err
}

// purge removes a database that was deleted from a Redis that has it again.
func (k *Keeper) purge(ctx context.Context, db *database) error {
	ns := k.namespace(db)
	if err := partition.BeginDelete(ctx, ns); err != nil {
		return err
	}
	return partition.FinishDelete(ctx, ns, ns.Clear)
}
