package store

import (
	"context"

	"github.com/redband-tsdb/redband/store/internal/read"
)

// SkipDamage returns a context under which selections and readers leave out damaged
// pages and indexes, and do not fail. Each time they call skipped, perhaps concurrently,
// with the inclusive range in which data may be missing.
func SkipDamage(ctx context.Context, skipped func(problem *CorruptError, from, to int64)) context.Context {
	return read.SkipDamage(ctx, skipped)
}
