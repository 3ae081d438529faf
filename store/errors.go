package store

import (
	"github.com/redband-tsdb/redband/store/internal/archive"
	"github.com/redband-tsdb/redband/store/internal/cold"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/ingest"
	"github.com/redband-tsdb/redband/store/internal/keeper"
	"github.com/redband-tsdb/redband/store/internal/partition"
	"github.com/redband-tsdb/redband/store/internal/read"
)

var (
	// ErrUnavailable marks a failure that a retry can cure: Redis or the cold store is
	// down, full or slow, or compaction is behind.
	ErrUnavailable = fault.ErrUnavailable
	// ErrNoDatabase marks a namespace that holds no database, or no longer the one that was opened.
	ErrNoDatabase = partition.ErrNoDatabase
	// ErrWrongColdURL marks Options whose Cold.URL does not lead to the database's cold tier.
	ErrWrongColdURL = cold.ErrWrongURL
	// ErrNotOwner marks a Redis that must leave its cold store alone, because replicas of
	// another Redis are using that: it is a copy, or empty.
	ErrNotOwner = keeper.ErrNotOwner
	// ErrIncomplete marks a backup or a restore that has gone to its end, and has all but what is damaged.
	ErrIncomplete = archive.ErrIncomplete
	// ErrWouldExpire marks a change of policy that was refused because it would
	// remove stored data and Options.ConfirmExpiry is not set.
	ErrWouldExpire = read.ErrWouldExpire
)

type (
	// CorruptError reports a stored value that is damaged or missing. Key names it.
	CorruptError = fault.CorruptError
	// RefusedError reports the part of a write that can never be stored. The rest
	// of the write was stored.
	RefusedError = ingest.RefusedError
)
