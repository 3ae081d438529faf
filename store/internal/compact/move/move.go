// Package move makes a block in the cold tier out of segments in Redis and other
// blocks. It gives their series common ids, and then has package rewrite treat them
// as a partition of their own. It publishes nothing.
package move

import (
	"context"
	"math/rand/v2"
	"slices"

	"github.com/prometheus/prometheus/model/labels"

	"github.com/redband-tsdb/redband/store/internal/compact/plan"
	"github.com/redband-tsdb/redband/store/internal/compact/rewrite"
	"github.com/redband-tsdb/redband/store/internal/labelset"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/partition"
)

// Deletion removes the data in [From, To) of the series that satisfy all matchers of any set.
type Deletion struct {
	From, To int64
	Sets     [][]*labels.Matcher
}

// Result is what a move has stored.
type Result struct {
	// Blocks has the new block, or nothing if no data was left.
	Blocks []manifest.Block
	// History is the partition's, with the floors that the block needs.
	History manifest.History
	Dropped rewrite.Dropped
}

// Do does a job that was planned for a partition with this history. The deletion may be nil.
func Do(ctx context.Context, p *partition.Partition, history manifest.History, s plan.Schedule, job plan.Move, d *Deletion) (Result, error) {
	w := &workspace{p: p, schedule: s.Within(job.Closed), m: &manifest.Manifest{History: history.Clone()}, blobs: map[uint64]*stored{}}
	result, err := w.do(ctx, job, d)
	if err != nil {
		// A move that keeps failing must not fill the store. What stays is collected later.
		_ = p.Cold().Delete(ctx, w.uploaded)
	}
	return result, err
}

func (w *workspace) do(ctx context.Context, job plan.Move, d *Deletion) (Result, error) {
	if err := w.load(ctx, job); err != nil {
		return Result{}, err
	}
	dropped, folds, err := w.edit(ctx, job, d)
	if err != nil || len(w.m.Segments) == 0 {
		return Result{History: w.m.History, Dropped: dropped}, err
	}
	// What was deleted or has expired must go. What a fold has replaced can wait.
	if err := w.upload(ctx, w.worthMoving(folds > 0, len(job.Blocks) > 1)); err != nil {
		return Result{}, err
	}
	index, b := w.contents().Encode()
	g := w.m.History.Current()
	b.Index.ID, b.From, b.To, b.Shape, b.Trimmed = rand.Uint64(), job.From, job.To, g.Shape(), g.Trimmed(job.From, job.To)
	return Result{[]manifest.Block{b}, w.m.History, dropped}, w.store(ctx, b.Index.ID, index)
}

func (w *workspace) edit(ctx context.Context, job plan.Move, d *Deletion) (dropped rewrite.Dropped, folds int, _ error) {
	e := rewrite.New(w.m, w.schedule, w).Within(job.From, job.To)
	if !job.Late {
		for _, pending := range w.schedule.Folds(w.m) {
			n, err := e.Downsample(ctx, pending)
			if err := w.afterStep(ctx, err); err != nil {
				return dropped, 0, err
			}
			dropped.Late, dropped.Duplicates, folds = dropped.Late+n.Late, dropped.Duplicates+n.Duplicates, folds+1
		}
	}
	if d != nil {
		doomed := map[uint32]bool{}
		for id, set := range w.sets {
			if slices.ContainsFunc(d.Sets, func(matchers []*labels.Matcher) bool { return labelset.Matches(set, matchers) }) {
				doomed[uint32(id)] = true
			}
		}
		if err := w.afterStep(ctx, e.Delete(ctx, doomed, d.From, d.To)); err != nil {
			return dropped, 0, err
		}
	}
	groups := w.schedule.Merges(w.m)
	// Pages from Redis are in the order of other ids, so none can stay as it is.
	for _, s := range w.m.Segments {
		if w.blobs[s.ID].inRedis {
			groups = append(groups, []manifest.Segment{s})
		}
	}
	for _, group := range groups {
		if err := w.afterStep(ctx, e.Merge(ctx, group)); err != nil {
			return dropped, 0, err
		}
	}
	return dropped, folds, nil
}
