package keeper

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/redband-tsdb/redband/store/internal/checkpoint"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/journal"
	"github.com/redband-tsdb/redband/store/internal/partition"
	"github.com/redband-tsdb/redband/store/internal/policy"
	"github.com/redband-tsdb/redband/store/internal/redisdb"
)

// survey compares what Redis should have with what it has.
type survey struct {
	stored
	contact   *redisdb.Contact
	emptied   int64 // The roster's count before it began.
	blind     error // Why the cold store could not be read.
	unrelated bool  // It lacks the databases that Redis says are in it, as an empty mount point does.
	databases []*database
}

// verdict is what a survey finds of a database.
type verdict int

const (
	whole   verdict = iota
	lacking         // Redis has lost some or all of it.
	deleted         // Its owner has deleted or replaced it.
	zombie          // It was deleted, and an older Redis has it again.
	foreign         // Another database is in its namespace, or a restore.
)

type database struct {
	journal.Database // With the latest settings.
	book             *journal.Book
	saved            *checkpoint.Database
	through          map[int]map[string]int64 // How far the journal goes, by partition and writer.
	inStore          bool

	is      partition.Description
	heads   []redisdb.Head
	own     []int64
	seen    []journal.Marks
	damaged bool // Its heads cannot be read, which is for a repair.
	verdict verdict
}

func (k *Keeper) namespace(db *database) *redisdb.Namespace { return k.Scope.Namespace(db.Name) }

func (k *Keeper) amongTenants() bool { return k.Scope.Name() == "" }

func (k *Keeper) survey(ctx context.Context, req request) (s *survey, err error) {
	s = &survey{stored: stored{index: &checkpoint.Index{}}}
	if err := k.poll(ctx); err != nil {
		return nil, err
	}
	k.roster.locked(func() { s.emptied = k.roster.emptied })
	if s.contact, err = k.Scope.Reach(ctx); err != nil {
		return nil, err
	}
	if k.Root != nil {
		patient := req.rebuild || k.ReadOnly
		bounded, cancel := context.WithCancel(ctx)
		defer cancel()
		if req.hasty && !patient {
			defer time.AfterFunc(patience/3, cancel).Stop()
		}
		if found, err := k.readStore(bounded, patient); err == nil {
			s.stored = found
		} else if patient || ctx.Err() != nil || bounded.Err() == nil && !errors.Is(err, fault.ErrUnavailable) {
			return nil, err
		} else {
			s.blind = fault.Unavailable("the cold store cannot be read: %v", err)
		}
	}
	if err := k.gather(ctx, s); err != nil {
		return nil, err
	}
	return s, each(ctx, s.databases, func(ctx context.Context, db *database) error { return k.judge(ctx, s, db) })
}

// gather lists the databases that the cold store, this replica or Redis knows of.
func (k *Keeper) gather(ctx context.Context, s *survey) error {
	byID := map[string]*database{}
	add := func(known journal.Database, inStore bool) *database {
		db := byID[known.ID]
		if db == nil || known.ID == "" {
			db = &database{Database: known, through: map[int]map[string]int64{}}
			s.databases, byID[known.ID] = append(s.databases, db), db
		} else if known.Changed > db.Changed {
			db.Settings, db.Changed = known.Settings, known.Changed
		}
		db.inStore, db.Born = db.inStore || inStore, cmp.Or(db.Born, known.Born)
		return db
	}
	for _, saved := range s.index.Databases {
		add(saved.Database, true).saved = saved
	}
	for _, r := range s.runs {
		for _, reach := range r.reaches {
			db := add(reach.Database, true)
			for number, mark := range reach.Through {
				if db.through[number] == nil {
					db.through[number] = map[string]int64{}
				}
				db.through[number][r.writer] = max(db.through[number][r.writer], mark)
			}
		}
	}
	for _, marked := range s.markers {
		add(marked, true)
	}
	if k.Name != "" && !slices.ContainsFunc(s.databases, func(db *database) bool { return db.Name == k.Name }) {
		for _, db := range s.databases {
			if db.Folder == "" {
				db.Name = k.Name
			}
		}
	}
	for _, book := range k.buffer.Books() {
		db := add(book.Database(), false)
		db.book, db.Name = book, book.Database().Name
	}
	names := []string{k.Scope.Name()}
	if k.amongTenants() {
		var err error
		if names, err = k.Scope.Namespaces(ctx); err != nil {
			return err
		}
	}
	described := make([]*partition.Description, len(names))
	for i, name := range names {
		described[i] = &partition.Description{Database: journal.Database{Name: name}}
	}
	err := each(ctx, described, func(ctx context.Context, d *partition.Description) (err error) {
		*d, err = describe(ctx, k.Scope.Namespace(d.Name))
		return err
	})
	for _, d := range described {
		if len(d.Settings) > 0 && d.ID != "" && (byID[d.ID] != nil || k.Root != nil && k.Root.Is(d.ColdURL) || slices.Contains(s.index.Deleted, d.ID)) {
			add(d.Database, false).Name = d.Name
		}
	}
	return err
}

// describe takes a meta key that is damaged for a database that must be left alone.
func describe(ctx context.Context, ns *redisdb.Namespace) (partition.Description, error) {
	d, err := partition.Describe(ctx, ns)
	if err == nil && len(d.Settings) > 0 {
		_, damage := policy.DecodeSettings(string(d.Settings))
		d.Restoring = d.Restoring || damage != nil
	}
	if d.Name = ns.Name(); fault.Damaged(err) {
		d.Restoring, err = true, nil
	}
	if d.Restoring {
		d.Settings = nil
	}
	return d, err
}

func (k *Keeper) judge(ctx context.Context, s *survey, db *database) (err error) {
	if db.is, err = describe(ctx, k.namespace(db)); err != nil {
		return err
	}
	is, exists := db.is, len(db.is.Settings) > 0
	tenant := k.amongTenants() || db.Name != k.Scope.Name()
	same := is.ID == db.ID && (db.ID != "" || is.Born == db.Born || !tenant) || is.Born == db.Born && is.Born != "" && (is.ID == "" || db.ID == "")
	switch {
	case is.Deleting && same:
		db.verdict = deleted
	case slices.Contains(s.index.Deleted, db.ID):
		if db.verdict = deleted; exists && same {
			db.verdict = zombie
		}
	case is.Deleting || is.Restoring:
		db.verdict = foreign
	case !exists || !same:
		if db.verdict, err = k.judgeAbsent(ctx, s, db, tenant); exists && db.verdict == lacking {
			db.verdict = foreign
		}
	default:
		if err = k.readHeads(ctx, db); err == nil && !db.damaged && (is.Mending || is.Changed < db.Changed || db.lacksData(k.id)) {
			db.verdict = lacking
		}
		if settings, _ := policy.DecodeSettings(string(is.Settings)); settings.Partitions != len(db.heads) && !db.damaged {
			db.verdict = foreign
		}
	}
	return err
}

// judgeAbsent tells a database that Redis has lost from one that was deleted.
func (k *Keeper) judgeAbsent(ctx context.Context, s *survey, db *database, tenant bool) (_ verdict, err error) {
	holder := ""
	if db.ID != "" && k.Root != nil && s.blind == nil {
		if holder, err = k.Root.Holder(ctx, db.Folder); err != nil {
			return 0, err
		}
	}
	if holder != "" && holder != db.ID {
		return deleted, nil
	}
	if !tenant || db.inStore || holder != "" || s.emptied > k.emptied.Load() {
		return lacking, nil
	}
	return deleted, nil
}

// readHeads first notes what this replica knows, which the heads must then have.
func (k *Keeper) readHeads(ctx context.Context, db *database) error {
	settings, err := policy.DecodeSettings(string(db.Settings))
	if err != nil {
		return fmt.Errorf("the settings of namespace %q: %w", db.Name, err)
	}
	db.own, db.seen = make([]int64, settings.Partitions), make([]journal.Marks, settings.Partitions)
	for i := 0; db.book != nil && i < min(settings.Partitions, db.book.Partitions()); i++ {
		db.own[i], db.seen[i] = db.book.Tally(i).Own(), *db.book.Tally(i).Seen()
	}
	ns := k.namespace(db)
	db.heads, err = ns.Heads(ctx, ns.Partitions(settings.Partitions))
	db.damaged = fault.Damaged(err)
	return unless(db.damaged, err)
}

// stale reports whether a partition is older than the checkpoint.
func (db *database) stale(number int) bool {
	saved := db.saved.Partition(number)
	return saved != nil && (db.heads[number].Format == 0 || len(db.heads[number].Marks.Lacks(saved.Marks)) > 0)
}

// behind reports whether a partition lacks what the journal in the cold store has.
func (db *database) behind(number int) bool {
	for writer, mark := range db.through[number] {
		if db.heads[number].Marks.Of(writer) < mark {
			return true
		}
	}
	return false
}

func (db *database) lacksData(self string) bool {
	for i, h := range db.heads {
		if h.Format == 0 || db.stale(i) || db.behind(i) || h.Marks.Of(self) < db.own[i] {
			return true
		}
	}
	return false
}

// uncovered reports whether Redis has writes that the cold store will get from no replica.
func (db *database) uncovered(alive func(writer string) bool) bool {
	for i, h := range db.heads {
		var saved journal.Marks
		if p := db.saved.Partition(i); p != nil {
			saved = p.Marks
		}
		for writer, mark := range h.Marks.All() {
			if writer != journal.Saved && !alive(writer) && mark > max(saved.Of(writer), db.through[i][writer]) {
				return true
			}
		}
	}
	return false
}

func (s *survey) hasColdTier() bool {
	return slices.ContainsFunc(s.databases, func(db *database) bool { return db.is.ID != "" })
}

func (s *survey) with(verdicts ...verdict) []*database {
	return slices.DeleteFunc(slices.Clone(s.databases), func(db *database) bool { return !slices.Contains(verdicts, db.verdict) })
}
