package checkpoint

import (
	"context"
	"maps"
	"slices"

	"github.com/redband-tsdb/redband/store/internal/journal"
	"github.com/redband-tsdb/redband/store/internal/redisdb"
	"github.com/redband-tsdb/redband/store/internal/wire"
)

// Hash returns the key that holds the notes of a kind.
func Hash(ns *redisdb.Namespace, kind journal.Kind) redisdb.Hash {
	return [...]redisdb.Hash{journal.Metadata: ns.Metadata(), journal.Terms: ns.HA(), journal.LeaseValues: ns.Leases().Hash()}[kind]
}

// ReadNotes returns all that a database has beside its partitions, sorted.
func ReadNotes(ctx context.Context, ns *redisdb.Namespace) (notes []journal.Note, _ error) {
	for kind := range journal.Kinds {
		fields, err := Hash(ns, kind).All(ctx)
		if err != nil {
			return nil, err
		}
		for _, field := range slices.Sorted(maps.Keys(fields)) {
			if kind != journal.LeaseValues || redisdb.IsValue(field) {
				notes = append(notes, journal.Note{Kind: kind, Field: field, Value: fields[field]})
			}
		}
	}
	return notes, nil
}

// Notes returns those of a database.
func (r *Reader) Notes(ctx context.Context, db *Database) ([]journal.Note, error) {
	packed, err := r.Read(ctx, db.Notes)
	if err != nil || len(packed) == 0 {
		return nil, err
	}
	data, err := unpacker.DecodeAll(packed, nil)
	fields := wire.NewReader(data)
	fields.Fail(err)
	notes := journal.ReadNotes(fields)
	if err := fields.Close(); err != nil {
		return nil, r.root.Corrupt(packFolder+db.Notes[0].Pack, err)
	}
	return notes, nil
}
