package move

import (
	"context"
	"math/rand/v2"

	"github.com/redband-tsdb/redband/store/internal/block"
	"github.com/redband-tsdb/redband/store/internal/compact/plan"
	"github.com/redband-tsdb/redband/store/internal/compact/rewrite"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/partition"
)

// Mend stores a block in place of a damaged one, from what is left of its contents.
// It returns none if no data is left. The new block names no object that had damage.
func Mend(ctx context.Context, p *partition.Partition, old manifest.Block, c block.Contents, damage rewrite.Damage) (_ []manifest.Block, err error) {
	w := &workspace{p: p, m: &manifest.Manifest{History: c.History}, sets: c.Sets, blobs: map[uint64]*stored{}}
	defer func() {
		if err != nil {
			_ = p.Cold().Delete(ctx, w.uploaded) // What stays is collected later.
		}
	}()
	for _, s := range c.Segments {
		w.m.Segments, w.blobs[s.ID] = append(w.m.Segments, s.Segment), &stored{place: p.Block(&old).Place(s), index: s.Index}
	}
	err = rewrite.New(w.m, plan.Schedule{}, w).Mend(ctx, damage, func() error { return w.afterStep(ctx, nil) })
	if err != nil || len(w.m.Segments) == 0 {
		return nil, err
	}
	// An object that had damage now has pages that are not used, so the others move.
	if err := w.upload(ctx, w.worthMoving(false, false)); err != nil {
		return nil, err
	}
	index, b := w.contents().Encode()
	b.Index.ID, b.From, b.To, b.Shape, b.Trimmed = rand.Uint64(), old.From, old.To, old.Shape, old.Trimmed
	return []manifest.Block{b}, w.store(ctx, b.Index.ID, index)
}
