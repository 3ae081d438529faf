package store

import (
	"context"
	"time"

	"github.com/redband-tsdb/redband/store/internal/journal"
)

// Acquire takes or renews the lease with a name, for ttl of Redis's time, and
// reports false if another owner has it. Leases let replicas share out work. They
// work while Redis is full. Only their values are in the journal and in a backup.
func (db *DB) Acquire(ctx context.Context, name, owner string, ttl time.Duration) (bool, error) {
	if err := db.checkExists(ctx); err != nil {
		return false, err
	}
	return db.set.Namespace().Leases().Acquire(ctx, name, owner, ttl)
}

// Release gives a lease up, and leaves a value with it for the time keep. An empty
// value leaves the last one. It does nothing if the lease has passed to another owner.
func (db *DB) Release(ctx context.Context, name, owner string, value []byte, keep time.Duration) error {
	field, stored, err := db.set.Namespace().Leases().Leave(ctx, name, owner, value, keep)
	if field != "" && !db.opts.Cold.ReadOnly {
		db.set.Book().Note(journal.Note{Kind: journal.LeaseValues, Field: field, Value: stored})
		db.keeper.Hasten()
	}
	return err
}

// LeaseValues returns the value that was left with each lease, or nil.
func (db *DB) LeaseValues(ctx context.Context, names ...string) (values [][]byte, err error) {
	err = db.confirmed(ctx, func() (err error) {
		values, err = db.set.Namespace().Leases().Values(ctx, names...)
		return err
	})
	return values, err
}
