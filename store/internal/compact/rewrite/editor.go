// Package rewrite does the steps of compaction. Each writes new segments and
// changes a manifest. It does not know where segments are kept, or who publishes.
package rewrite

import (
	"context"
	"errors"

	"github.com/redband-tsdb/redband/store/internal/codec"
	"github.com/redband-tsdb/redband/store/internal/compact/plan"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/pair"
	"github.com/redband-tsdb/redband/store/internal/segment"
	"github.com/redband-tsdb/redband/store/internal/writelog"
)

// Medium is where an Editor's segments and series are.
type Medium interface {
	// Open is a segment.Opener. It must also open what was written to NewBlob.
	Open(ctx context.Context, described []manifest.Segment) ([]*segment.Segment, error)
	NewBlob() segment.Sink
	// Labels returns the label set of a series.
	Labels(id uint32) []byte
}

// Editor changes a manifest. After an error, the manifest must be thrown away.
type Editor struct {
	m        *manifest.Manifest
	schedule plan.Schedule
	medium   Medium
	open     segment.Opener
	view     pair.View
}

// New returns an Editor of m.
func New(m *manifest.Manifest, schedule plan.Schedule, medium Medium) *Editor {
	return &Editor{m, schedule, medium, medium.Open, pair.Everything}
}

// Within tells the Editor that its manifest has only the data in [from, to), as a block's has.
func (e *Editor) Within(from, to int64) *Editor {
	e.view = pair.View{From: from, To: to}
	return e
}

func (e *Editor) ladders(history manifest.History) func(id uint32) manifest.Ladder {
	return history.ByID(e.medium.Labels)
}

// Flush writes the series that each yields, by ascending id, as pending and exemplar segments.
func (e *Editor) Flush(ctx context.Context, each func(add func(id uint32, data writelog.Series) error) error) error {
	samples := e.newOutput(manifest.PendingShelf, e.schedule.Now, e.schedule.WindowEnd(manifest.PendingShelf))
	exemplars := e.newOutput(manifest.ExemplarShelf, e.schedule.Now, e.schedule.WindowEnd(manifest.ExemplarShelf))
	err := each(func(id uint32, data writelog.Series) error {
		return errors.Join(samples.add(ctx, id, codec.Chunk{Run: data.Run}), samples.addCopies(ctx, id, data.Copies),
			exemplars.add(ctx, id, codec.Chunk{Exemplars: data.Exemplars}))
	})
	if err != nil {
		return err
	}
	if err := errors.Join(samples.replace(ctx, nil), exemplars.replace(ctx, nil)); err != nil || e.m.Cold == nil {
		return err
	}
	return e.Leave(ctx, e.m.Cold.Until)
}
