package compact

import (
	"context"
	"slices"
	"time"

	"github.com/redband-tsdb/redband/store/internal/blob"
	"github.com/redband-tsdb/redband/store/internal/manifest"
)

const (
	// garbageDelay is how long an object stays after it was last needed. That is longer
	// than a query may run. One that does lose an object finds its data anew.
	garbageDelay = 15 * time.Minute
	// sweepPeriod is how often a partition that nothing has changed is looked at.
	sweepPeriod = 12 * time.Hour
)

// garbage is since when an object is known to be unused, and a revision that it is not newer than.
type garbage struct {
	since    time.Time
	revision int64
}

func (l *coldLane) sweepBy(t time.Time) {
	if t.Before(l.sweep) {
		l.sweep = t
	}
}

// discard notes the objects of blocks that have just been replaced.
func (mv *mover) discard(blocks, kept []manifest.Block) {
	for _, b := range blocks {
		for _, o := range b.Blobs() {
			if !slices.ContainsFunc(kept, func(k manifest.Block) bool { return slices.Contains(k.Objects, o) }) {
				mv.garbage[blob.ObjectName(mv.p.Number(), o.ID)] = garbage{mv.c.set.Now(), mv.m.Revision() - 1}
			}
		}
	}
}

// collect deletes the objects that no block names: those that were replaced, and
// those of moves that did not end. Unless forced, it first leaves each for garbageDelay.
func (mv *mover) collect(ctx context.Context) error {
	unused, err := mv.tier.Unused(ctx, mv.p.Number(), mv.m)
	if err != nil {
		return err
	}
	var old, recent []string
	now, seen := mv.c.set.Now(), map[string]garbage{}
	next := now.Add(sweepPeriod)
	for _, name := range unused {
		g, known := mv.garbage[name]
		if !known {
			g = garbage{now, mv.m.Revision()}
		}
		switch seen[name] = g; {
		case !mv.force && now.Sub(g.since).Abs() < garbageDelay:
			next = now.Add(garbageDelay)
		case g.revision < mv.m.Revision():
			old = append(old, name)
		default:
			recent = append(recent, name)
		}
	}
	mv.garbage = seen
	// A backup that starts after this check reads a manifest that names none of them.
	if pinned, err := mv.p.Keys().Pinned(ctx); err != nil || pinned {
		mv.sweep = now.Add(garbageDelay)
		return err
	}
	// These go first, since that frees a full disk.
	if err := mv.tier.Delete(ctx, old); err != nil {
		return err
	}
	if len(recent) > 0 {
		// After a new revision, a stalled mover cannot publish what it has uploaded.
		if err := mv.renew(ctx); err != nil {
			return err
		}
		if err := mv.tier.Delete(ctx, recent); err != nil {
			return err
		}
	}
	mv.sweep = next
	return nil
}
