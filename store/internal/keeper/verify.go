package keeper

import (
	"context"
	"errors"
	"sync"

	"github.com/redband-tsdb/redband/store/internal/checkpoint"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/journal"
	"github.com/redband-tsdb/redband/store/internal/objstore"
)

// Verify reads what the checkpoint has of the database with an id, and returns the
// damage. What all databases share, the journal too, is read with the first of them.
func (k *Keeper) Verify(ctx context.Context, id string) (damage []*fault.CorruptError, err error) {
	for attempt := 0; k.Root != nil && id != "" && attempt < fault.MaxAttempts; attempt++ {
		if damage, err = k.verify(ctx, id); !errors.Is(err, checkpoint.ErrReplaced) {
			break
		}
	}
	return damage, err
}

func (k *Keeper) verify(ctx context.Context, id string) (damage []*fault.CorruptError, _ error) {
	var mu sync.Mutex
	seen := map[string]bool{}
	note := func(err error) error {
		corrupt, ok := errors.AsType[*fault.CorruptError](err)
		if !ok {
			return err
		}
		mu.Lock()
		defer mu.Unlock()
		if !seen[corrupt.Key] {
			damage, seen[corrupt.Key] = append(damage, corrupt), true
		}
		return nil
	}
	index, err := checkpoint.Latest(ctx, k.Root, nil)
	if err := note(err); err != nil {
		return nil, err
	}
	reader := checkpoint.NewReader(k.Root, index)
	if err := reader.Check(ctx, index.Find(id), note); err != nil || len(index.Databases) > 0 && index.Databases[0].ID != id {
		return damage, err
	}
	if err := reader.CheckIndex(ctx, note); err != nil {
		return nil, err
	}
	runs, err := k.listRuns(ctx)
	for i := 0; err == nil && i < len(runs); i++ {
		err = each(ctx, runs[i].objects, func(ctx context.Context, o objstore.Object) error {
			object, err := k.Root.Get(ctx, o.Name, 0, -1)
			if err != nil {
				return unless(errors.Is(err, objstore.ErrNotFound), err)
			}
			if _, err := journal.Reaches(object); err != nil {
				return note(k.Root.Corrupt(o.Name, err))
			}
			return nil
		})
	}
	return damage, err
}
