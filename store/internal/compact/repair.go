package compact

import (
	"context"

	"github.com/redband-tsdb/redband/store/internal/block"
	"github.com/redband-tsdb/redband/store/internal/compact/move"
	"github.com/redband-tsdb/redband/store/internal/compact/plan"
	"github.com/redband-tsdb/redband/store/internal/compact/rewrite"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/partition"
	"github.com/redband-tsdb/redband/store/internal/redisdb"
)

// Repair is a repair's time with a partition's lease on the cold tier. It publishes
// what has been mended, and does not look for damage.
type Repair struct{ mv *mover }

// Repair runs a job under that lease, which also keeps the segments that are leaving
// Redis where they are. The partition need not be readable yet.
func (c *Compactor) Repair(ctx context.Context, p *partition.Partition, job func(*Repair) error) error {
	l := c.lanes[p.Number()]
	if err := l.moving.Acquire(ctx, 1); err != nil {
		return err
	}
	defer l.moving.Release(1)
	lease, err := c.takeLease(ctx, l, redisdb.Move, true)
	if err != nil {
		return err
	}
	defer lease.Release()
	clear(l.damaged)
	return job(&Repair{&mover{lane: l, c: c, tier: c.set.Cold(), force: true}})
}

// MendSegments flushes the log, and mends the damage that find then tells of in Redis.
func (r *Repair) MendSegments(ctx context.Context, find func() (rewrite.Damage, error)) error {
	return r.mv.c.forceTurn(ctx, r.mv.lane, func(t *turn) error {
		if err := t.drain(ctx); err != nil {
			return err
		}
		damage, err := find()
		if err != nil || len(damage) == 0 {
			return err
		}
		return t.commit(ctx, t.editor.Mend(ctx, damage, func() error { return nil }))
	})
}

// Resave stores a manifest's blocks under a revision after the given one, in place
// of a copy that is damaged.
func (r *Repair) Resave(ctx context.Context, m *manifest.Manifest, after int64) error {
	m = m.Clone()
	m.Cold.Revision = after + 1
	return r.mv.tier.Save(ctx, r.mv.p.Number(), m)
}

// CatchUp gives Redis the blocks that the cold store has, and returns the manifest.
// It must come before the calls below.
func (r *Repair) CatchUp(ctx context.Context) (*manifest.Manifest, error) {
	err := r.mv.catchUp(ctx)
	if err == nil {
		r.mv.p.CaughtUp()
	}
	return r.mv.m, err
}

// MendBlock replaces a block by what is left of it.
func (r *Repair) MendBlock(ctx context.Context, b manifest.Block, left block.Contents, damage rewrite.Damage) error {
	mv := r.mv
	blocks, err := move.Mend(ctx, mv.p, b, left, damage)
	if err == nil {
		err = mv.publish(ctx, plan.Rewrite(b), move.Result{Blocks: blocks, History: mv.m.History})
	}
	if err != nil {
		return err
	}
	mv.discard([]manifest.Block{b}, blocks)
	// A reader that finds an object gone takes the new manifest at once.
	return mv.collect(ctx)
}

// Announce has all replicas try again the moves that have met damage.
func (r *Repair) Announce(ctx context.Context) error {
	if r.mv.m.Revision() == 0 {
		return nil
	}
	return r.mv.renew(ctx)
}
