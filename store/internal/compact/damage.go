package compact

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/blob"
	"github.com/redband-tsdb/redband/store/internal/catalog"
	"github.com/redband-tsdb/redband/store/internal/compact/plan"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/partition"
)

// damage gathers the errors of the steps that met damage, so that the others go on.
type damage struct {
	mu   sync.Mutex
	errs []error // One for each key or object.
}

// note keeps what is damage in err, and returns the rest.
func (d *damage) note(err error) error {
	if joined, ok := err.(joinedDamage); ok { //nolint:errorlint // Only a bare one is nothing but damage.
		for _, err := range joined {
			_ = d.note(err)
		}
		return nil
	}
	corrupt, ok := errors.AsType[*fault.CorruptError](err)
	if !ok {
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if !slices.ContainsFunc(d.errs, func(known error) bool { return known.(*fault.CorruptError).Key == corrupt.Key }) { //nolint:errorlint // None is wrapped.
		d.errs = append(d.errs, corrupt)
	}
	return nil
}

// or returns err if that is a failure of another kind, and else all damage so far.
func (d *damage) or(err error) error {
	if err = d.note(err); err != nil || len(d.errs) == 0 {
		return err
	}
	return joinedDamage(d.errs)
}

type joinedDamage []error

func (j joinedDamage) Unwrap() []error { return j }

func (j joinedDamage) Error() string {
	const shown = 10
	text := ""
	for _, err := range j[:min(len(j), shown)] {
		text += err.Error() + "; "
	}
	if len(j) > shown {
		text += fmt.Sprintf("and %d more; ", len(j)-shown)
	}
	return text + "the work that does not need it is done, and `redband repair` makes way for the rest"
}

// try runs a step. If that meets damage, it is undone, and the turn goes on.
func (t *turn) try(ctx context.Context, step func() error) (done bool, _ error) {
	before, published := t.next.Clone(), t.published
	err := step()
	if err == nil {
		return true, nil
	}
	if gone := fault.Gone(err); gone != nil && !fault.Damaged(err) {
		// Only the lease's holder removes blobs.
		if err = t.publisher.Check(ctx); err == nil {
			err = t.p.Missing(gone)
		}
	}
	if t.published != published {
		return false, err // It failed after it had published.
	}
	*t.next = *before
	return false, t.damage.note(err)
}

// delete removes data in [from, to), or else in those parts of it that have no damage.
func (t *turn) delete(ctx context.Context, doomed map[uint32]bool, from, to int64) error {
	done, err := t.try(ctx, func() error { return t.commit(ctx, t.editor.Delete(ctx, doomed, from, to)) })
	first, end := manifest.Hull(t.next.Segments)
	if from, to = max(from, first), min(to, end); done || err != nil || to-from <= manifest.Window {
		return err
	}
	middle := max(rollup.AlignUp(from+1, manifest.Window), rollup.AlignDown((from+to)/2, manifest.Window))
	if err := t.delete(ctx, doomed, from, middle); err != nil {
		return err
	}
	return t.delete(ctx, doomed, middle, to)
}

// mendChunks writes damaged chunks again from this replica's catalogue, which may be
// the last place that has the names of their series.
func (t *turn) mendChunks(ctx context.Context) error {
	var chunks []manifest.Chunk
	for _, c := range t.next.Chunks {
		_, err := blob.Fetch(ctx, t.p.Blob(c.Blob, c.Checksum))
		if err == nil {
			chunks = append(chunks, c)
		} else if fault.Damaged(err) || fault.Gone(err) != nil {
			var series []catalog.Series
			t.p.Peek(func(v partition.View) { series = v.Catalog.Range(c.From, c.To) })
			chunks, err = t.appendChunks(ctx, chunks, series)
		}
		if err != nil {
			return err
		}
	}
	t.next.Chunks = chunks
	return t.commit(ctx, nil)
}

// due returns the moves that are due, and have not met damage since a time.
func (l *coldLane) due(s plan.Schedule, m *manifest.Manifest, since time.Time) []plan.Move {
	maps.DeleteFunc(l.damaged, func(_ [3]int64, met time.Time) bool { return met.Before(since) })
	damaged := func(job plan.Move) bool { return !l.damaged[moveKey(job)].IsZero() }
	moves := s.Moves(m)
	if len(moves) > 0 && len(moves[0].Segments) > 0 && !slices.ContainsFunc(moves, func(job plan.Move) bool { return !damaged(job) }) {
		// Segments that cannot leave must not hold up the work on blocks.
		m = m.Clone()
		m.Cold.Leaving = nil
		moves = s.Moves(m)
	}
	return slices.DeleteFunc(moves, damaged)
}

// moveKey tells a move from others: by its range, and what it takes from Redis.
func moveKey(job plan.Move) [3]int64 {
	return [3]int64{job.From, job.To, manifest.Bytes(job.Segments)}
}
