package keeper

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/redband-tsdb/redband/store/internal/checkpoint"
	"github.com/redband-tsdb/redband/store/internal/cold"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/ingest"
	"github.com/redband-tsdb/redband/store/internal/journal"
	"github.com/redband-tsdb/redband/store/internal/partition"
	"github.com/redband-tsdb/redband/store/internal/policy"
	"github.com/redband-tsdb/redband/store/internal/redisdb"
)

// restoration puts back what a survey has found lacking, under the work lease.
type restoration struct {
	*Keeper
	*survey
	mine    ownWrites
	reader  *checkpoint.Reader
	targets map[string]*target // By key.

	mu     sync.Mutex
	damage error // It has cost data.
	unread error // Objects of the journal that are damaged, which may have.
}

// key tells the databases in a journal apart.
func key(db journal.Database) string {
	if db.ID == "" {
		return db.Name + " " + db.Born
	}
	return db.ID
}

// ownWrites is what this replica has in memory, and its marks before that was gathered.
// Loading a checkpoint may take later writes out of Redis. They are not lost, but for the next mend.
type ownWrites struct {
	cuts  []*journal.Cut
	marks map[*journal.Tally]int64
}

func (k *Keeper) ownWrites() ownWrites {
	own := ownWrites{marks: map[*journal.Tally]int64{}}
	for _, book := range k.buffer.Books() {
		for i := range book.Partitions() {
			own.marks[book.Tally(i)] = book.Tally(i).Own()
		}
	}
	k.cut()
	own.cuts = k.buffer.Closed()
	return own
}

func (k *Keeper) restore(ctx context.Context, s *survey, own ownWrites) (mended []string, damage, err error) {
	r := &restoration{Keeper: k, survey: s, mine: own, targets: map[string]*target{}}
	if k.Root != nil {
		r.reader = checkpoint.NewReader(k.Root, s.index)
	}
	if err := each(ctx, s.with(zombie), k.purge); err != nil {
		return nil, nil, err
	}
	dbs := s.with(lacking)
	if k.Root != nil && !k.ReadOnly && !k.Engaged() {
		dbs = slices.DeleteFunc(dbs, func(db *database) bool { return db.book == nil })
	}
	err = each(ctx, dbs, r.prepare)
	targets := slices.Collect(maps.Values(r.targets))
	if err == nil && slices.ContainsFunc(targets, func(t *target) bool { return t.needsStore }) {
		if err = r.lost(ctx, s.damage); err == nil {
			err = r.replayStore(ctx)
		}
	}
	for i := 0; err == nil && i < len(own.cuts); i++ {
		err = r.replay(ctx, k.id, own.cuts[i].Parts())
	}
	if err == nil {
		err = each(ctx, targets, r.finish)
	}
	for _, db := range dbs {
		mended = append(mended, db.Name)
	}
	return mended, r.damage, err
}

// lost records a loss, unless what is nil. While the cold store cannot be read, it may have the data.
func (r *restoration) lost(ctx context.Context, what error) error {
	if what == nil || r.blind != nil {
		return unless(what == nil, r.blind)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	known := r.damage
	if known != nil && (!fault.Damaged(what) || strings.Contains(known.Error(), what.Error())) {
		return nil
	}
	r.damage = errors.Join(known, what)
	return r.lose(ctx, what)
}

// spoilt is lost for damage that was met in Redis, once a second mend has met it too.
// A Redis that is emptied in the middle of one looks the same.
func (r *restoration) spoilt(ctx context.Context, damage error) error {
	if _, again := r.suspected.LoadOrStore(damage.Error(), true); !again && r.started.Load() {
		return fault.Unavailable("Redis is damaged, or has changed while its data was being put back: %v", damage)
	}
	return r.lost(ctx, damage)
}

// prepare gives a database its keys, its checkpoint and its blocks.
func (r *restoration) prepare(ctx context.Context, db *database) (err error) {
	settings, err := policy.DecodeSettings(string(db.Settings))
	if err == nil {
		err = r.readHeads(ctx, db)
	}
	if err != nil {
		return err
	}
	t, ns := &target{database: db}, r.namespace(db)
	t.partial = len(db.is.Settings) > 0 && !db.is.Mending && db.is.Changed >= db.Changed
	for i, h := range db.heads {
		t.partial = t.partial && h.Format != 0 && !db.stale(i)
		t.needsStore = t.needsStore || db.behind(i)
	}
	if t.needsStore = t.needsStore || !t.partial; t.needsStore && r.blind != nil {
		return r.blind
	}
	// With neither a journal nor a replica that has seen it, nothing tells what a partition had.
	if i := slices.IndexFunc(db.heads, func(h redisdb.Head) bool { return h.Format == 0 }); i >= 0 && (db.book == nil || !r.started.Load()) && !db.inStore && !db.is.Mending {
		if err := r.lost(ctx, fmt.Errorf("the key %s is missing", ns.Partitions(len(db.heads))[i])); err != nil {
			return err
		}
	}
	var tier *cold.Tier
	if db.ID != "" && r.blind == nil {
		if tier, err = r.Root.Tier(ctx, ns, db.Database); err != nil {
			return err
		}
	}
	if !t.partial {
		if err := partition.Mend(ctx, ns, db.Database, tier); err != nil {
			return err
		}
	}
	t.set, t.compactor = r.Open(ns, settings, tier, r.contact)
	if !t.partial {
		if err := t.set.Each(ctx, func(ctx context.Context, p *partition.Partition) error { return r.load(ctx, t, p) }); err != nil {
			return err
		}
		if err := r.readHeads(ctx, db); err != nil {
			return err
		}
	}
	if db.saved != nil && t.needsStore {
		notes, err := r.reader.Notes(ctx, db.saved)
		if fault.Damaged(err) {
			err = r.lost(ctx, err)
		}
		if t.note(notes); err != nil {
			return err
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.targets[key(db.Database)] = t
	return nil
}

func (r *restoration) load(ctx context.Context, t *target, p *partition.Partition) error {
	if t.stale(p.Number()) {
		damage, err := r.reader.Load(ctx, p.Keys(), t.saved.Partition(p.Number()))
		if err == nil {
			err = r.lost(ctx, damage)
		}
		if err != nil {
			return err
		}
	}
	if t.set.Cold() == nil {
		return nil
	}
	// Blocks have been made and merged since the checkpoint, if there is one.
	err := t.compactor.CatchUp(ctx, p)
	if fault.Damaged(err) {
		err = r.spoilt(ctx, err)
	}
	return err
}

// finish closes the gaps that nothing could fill, and writes the notes.
func (r *restoration) finish(ctx context.Context, t *target) error {
	for number := range t.heads {
		wanted := maps.Clone(t.through[number])
		if wanted == nil {
			wanted = map[string]int64{}
		}
		if t.book != nil && number < t.book.Partitions() {
			wanted[r.id] = max(wanted[r.id], r.mine.marks[t.book.Tally(number)])
		}
		for writer, mark := range wanted {
			if q := t.queue(number, writer); q.mark < mark {
				if err := r.gap(ctx, q); err != nil {
					return err
				}
				q.through = mark
				if err := r.apply(ctx, q); err != nil {
					return err
				}
			}
		}
	}
	if err := r.mergeNotes(ctx, t); err != nil || t.partial {
		return err
	}
	ns := t.set.Namespace()
	if r.amongTenants() || t.Folder != "" {
		if err := ns.Register(ctx); err != nil {
			return err
		}
	}
	if r.Scope.Contact() != r.contact {
		return errFailover
	}
	return partition.Mended(ctx, ns)
}

// gap is lost for writes that are nowhere, once a second mend has met a gap too. Marks
// that Redis loses in the middle of one look the same.
func (r *restoration) gap(ctx context.Context, q *queue) error {
	what := cmp.Or(r.unread, fmt.Errorf("partition %s lacks writes that no journal has", q.p.Keys()))
	if first, _ := r.suspected.LoadOrStore("gap", r); first == r && r.started.Load() {
		return fault.Unavailable("%v, or Redis has changed while its data was being put back", what)
	}
	return r.lost(ctx, what)
}

// stamp orders the values that one field has had.
func stamp(n journal.Note) int64 {
	text, _, _ := strings.Cut(n.Value, " ")
	at, _ := strconv.ParseInt(text, 10, 64) // An absent one is the oldest.
	return at
}

// note keeps the latest value of each field.
func (t *target) note(notes []journal.Note) {
	for _, n := range notes {
		if t.notes[n.Kind] == nil {
			t.notes[n.Kind] = map[string]journal.Note{}
		}
		if stamp(n) > stamp(t.notes[n.Kind][n.Field]) {
			t.notes[n.Kind][n.Field] = n
		}
	}
}

func (r *restoration) mergeNotes(ctx context.Context, t *target) error {
	ns := t.set.Namespace()
	for kind, notes := range t.notes {
		key := checkpoint.Hash(ns, journal.Kind(kind))
		for fields := range slices.Chunk(slices.Collect(maps.Keys(notes)), 500) {
			values, err := key.Get(ctx, fields...)
			var pairs []any
			for i, value := range values {
				if n := notes[fields[i]]; stamp(n) > stamp(journal.Note{Kind: n.Kind, Value: value}) {
					pairs = append(pairs, n.Field, n.Value)
				}
			}
			if err == nil {
				err = key.Set(ctx, pairs...)
			}
			if err != nil {
				return err
			}
		}
	}
	if len(t.notes[journal.Metadata]) == 0 {
		return nil
	}
	return ingest.MetadataChanged(ctx, ns)
}
