package compact

import (
	"context"

	"github.com/redband-tsdb/redband/store/internal/partition"
)

// CatchUp has Redis adopt the blocks of a partition that only the cold store knows of.
func (c *Compactor) CatchUp(ctx context.Context, p *partition.Partition) error {
	return c.forceMove(ctx, c.lanes[p.Number()], func(*mover) error { return nil })
}

// Relieve flushes a partition's log if that is long. It downsamples and expires nothing,
// so it suits a partition that does not have all its data yet.
func (c *Compactor) Relieve(ctx context.Context, p *partition.Partition) error {
	var long bool
	p.Peek(func(v partition.View) {
		logged := v.Tail.Totals(v.Tail.Last())
		long = logged.Bytes >= min(flushBytes, c.cfg.MaxLogBytes/int64(4*len(c.lanes))) || logged.Entries >= flushEntries
	})
	if !long {
		return nil
	}
	return c.forceTurn(ctx, c.lanes[p.Number()], func(t *turn) error { return t.drain(ctx) })
}
