package keeper

import (
	"context"
	"errors"
	"path"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/redband-tsdb/redband/store/internal/checkpoint"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/journal"
	"github.com/redband-tsdb/redband/store/internal/objstore"
)

// atOnce is how many databases, or objects, are worked on at a time.
const atOnce = 8

// each calls fn for all items, until one fails.
func each[T any](ctx context.Context, items []T, fn func(context.Context, T) error) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(atOnce)
	for _, item := range items {
		group.Go(func() error { return fn(ctx, item) })
	}
	return group.Wait()
}

// stored is what the cold store has for putting Redis back.
type stored struct {
	index   *checkpoint.Index
	runs    []*run // Those of each writer in order.
	markers []journal.Database
	// damage names what is there, and cannot be read.
	damage error
}

// run is consecutive objects of one writer's journal.
type run struct {
	writer  string
	number  int64
	objects []objstore.Object
	reaches []journal.Reach
	damage  error
}

// storeCache has what was last read, which never changes.
type storeCache struct {
	mu      sync.Mutex
	index   *checkpoint.Index
	reaches map[string][]journal.Reach // By object.
}

// LastCheckpoint returns when the last one that this replica knows of was taken, or zero.
func (k *Keeper) LastCheckpoint() time.Time {
	k.store.mu.Lock()
	defer k.store.mu.Unlock()
	if x := k.store.index; x != nil && x.Taken > 0 {
		return time.UnixMilli(x.Taken)
	}
	return time.Time{}
}

func (k *Keeper) listRuns(ctx context.Context) (runs []*run, _ error) {
	objects, err := k.Root.List(ctx, journalFolder)
	for _, o := range objects {
		folder, name := path.Split(strings.TrimPrefix(o.Name, journalFolder))
		text, _, _ := strings.Cut(name, "-")
		number, err := strconv.ParseInt(text, 10, 64)
		if err != nil || folder == "" {
			continue
		}
		writer := strings.TrimSuffix(folder, "/")
		if n := len(runs) - 1; n < 0 || runs[n].writer != writer || runs[n].number != number {
			runs = append(runs, &run{writer: writer, number: number})
		}
		last := runs[len(runs)-1]
		last.objects = append(last.objects, o)
	}
	return runs, err
}

// readStore lists the journal first: what has gone from it by then is in the checkpoint.
func (k *Keeper) readStore(ctx context.Context, markers bool) (s stored, err error) {
	if s.runs, err = k.listRuns(ctx); err != nil {
		return s, err
	}
	c := &k.store
	c.mu.Lock()
	index, known := c.index, c.reaches
	c.mu.Unlock()
	if err := each(ctx, s.runs, func(ctx context.Context, r *run) error { return k.readReaches(ctx, r, known) }); err != nil {
		return s, err
	}
	if s.index, err = checkpoint.Latest(ctx, k.Root, index); fault.Damaged(err) {
		s.damage = err
	} else if err != nil {
		return s, err
	}
	known = map[string][]journal.Reach{}
	for _, r := range s.runs {
		if s.damage = errors.Join(s.damage, r.damage); r.damage == nil && r.reaches != nil {
			known[r.objects[len(r.objects)-1].Name] = r.reaches
		}
	}
	c.mu.Lock()
	c.index, c.reaches = s.index, known
	c.mu.Unlock()
	k.noteLoss(s.index.Loss)
	if markers {
		var damage error
		s.markers, damage, err = k.Root.Find(ctx)
		s.damage = errors.Join(s.damage, damage)
	}
	return s, err
}

// readReaches takes them from the last object that is whole.
func (k *Keeper) readReaches(ctx context.Context, r *run, known map[string][]journal.Reach) error {
	for i := len(r.objects) - 1; i >= 0; i-- {
		name := r.objects[i].Name
		if r.reaches = known[name]; r.reaches != nil {
			return nil
		}
		object, err := k.Root.Get(ctx, name, 0, -1)
		if errors.Is(err, objstore.ErrNotFound) {
			return nil // A checkpoint covers the run.
		} else if err != nil {
			return err
		}
		if r.reaches, err = journal.Reaches(object); err == nil {
			return nil
		}
		r.reaches, r.damage = nil, errors.Join(r.damage, k.Root.Corrupt(name, err))
	}
	return nil
}
