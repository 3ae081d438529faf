package move

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/redband-tsdb/redband/store/internal/blob"
	"github.com/redband-tsdb/redband/store/internal/block"
	"github.com/redband-tsdb/redband/store/internal/compact/plan"
	"github.com/redband-tsdb/redband/store/internal/compact/rewrite"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/partition"
	"github.com/redband-tsdb/redband/store/internal/segment"
)

// workspace is the block being made. It is a rewrite.Medium.
type workspace struct {
	p        *partition.Partition
	schedule plan.Schedule
	m        *manifest.Manifest
	sets     [][]byte // By id.
	blobs    map[uint64]*stored
	uploaded []string
}

// stored is the pages of a segment: in Redis, in an object, or still in memory.
type stored struct {
	place   blob.Range
	index   *manifest.Index
	inRedis bool
	draft   *draft
}

// Labels, NewBlob and Open make a workspace a rewrite.Medium.
func (w *workspace) Labels(id uint32) []byte { return w.sets[id] }

func (w *workspace) NewBlob() segment.Sink {
	d := &draft{id: rand.Uint64()}
	w.blobs[d.id] = &stored{place: blob.Range{Source: d}, draft: d}
	return d
}

func (w *workspace) Open(_ context.Context, described []manifest.Segment) (segments []*segment.Segment, err error) {
	for _, s := range described {
		b := w.blobs[s.ID]
		if b.index == nil {
			if b.index, err = manifest.DecodeIndex(b.draft.data[s.Size-s.IndexSize:]); err != nil {
				return nil, err
			}
		}
		segments = append(segments, segment.At(s, b.place, b.index))
	}
	return segments, nil
}

// draft is a new blob in memory: first a segment.Sink, then a blob.Source.
type draft struct {
	id   uint64
	data []byte
}

func (d *draft) ID() uint64         { return d.id }
func (d *draft) Cache() *blob.Cache { return nil }
func (d *draft) Cold() bool         { return false }

func (d *draft) Write(_ context.Context, data []byte, _ bool) error {
	d.data = append(d.data, data...)
	return nil
}

func (d *draft) Read(_ context.Context, ranges []blob.Range) (data [][]byte, _ error) {
	for _, r := range ranges {
		data = append(data, d.data[r.Offset:][:r.Size])
	}
	return data, nil
}

func (d *draft) Corrupt(_ blob.Range, err error) error {
	return fmt.Errorf("a segment that was just written cannot be read: %w", err)
}

// load brings the job's inputs into the workspace, with the present bands and floors.
func (w *workspace) load(ctx context.Context, job plan.Move) error {
	g := w.m.History.Current()
	blocks := slices.DeleteFunc(slices.Clone(job.Blocks), func(b manifest.Block) bool { return expired(&b, g) })
	contents := make([]block.Contents, len(blocks))
	for i := range blocks {
		var err error
		if contents[i], err = w.p.Block(&blocks[i]).Load(ctx); err != nil {
			return err
		}
		w.sets = append(w.sets, contents[i].Sets...)
	}
	hot, err := w.p.Open(ctx, job.Segments)
	if err != nil {
		return err
	}
	hotSets := map[uint32][]byte{}
	for id := range segment.Series(segment.NewScanner(hot)) {
		if hotSets[id] = w.p.Labels(id); hotSets[id] == nil {
			return fault.Unavailable("partition %s changed while its data was being moved", w.p.Keys())
		}
		w.sets = append(w.sets, hotSets[id])
	}
	idOf, outdated := w.number(), plan.Outdated(g)

	for i, c := range contents {
		own, ids := &manifest.Manifest{History: c.History}, make([]uint32, len(c.Sets))
		for id, set := range c.Sets {
			ids[id] = idOf[string(set)]
		}
		for _, s := range c.Segments {
			own.Segments = append(own.Segments, s.Segment)
			w.blobs[s.ID] = &stored{place: w.p.Block(&blocks[i]).Place(s), index: s.Index.Renumber(func(id uint32) uint32 { return ids[id] })}
		}
		if !blocks[i].Late() && outdated(&blocks[i]) {
			if err := rewrite.New(own, w.schedule, w).Conform(ctx, w.m.History); err != nil {
				return err
			}
		}
		w.m.Replace(nil, own.Segments)
	}
	ids := make(map[uint32]uint32, len(hotSets))
	for id, set := range hotSets {
		ids[id] = idOf[string(set)]
	}
	for _, s := range hot {
		w.blobs[s.ID] = &stored{place: w.p.Blob(s.Blob, 0), index: s.Index.Renumber(func(id uint32) uint32 { return ids[id] }), inRedis: true}
	}
	w.m.Replace(nil, job.Segments)
	return nil
}

// number sorts the label sets, and returns their ids.
func (w *workspace) number() map[string]uint32 {
	ids := make(map[string]uint32, len(w.sets))
	w.sets = slices.DeleteFunc(w.sets, func(set []byte) bool {
		_, seen := ids[string(set)]
		if !seen {
			ids[string(set)] = 0
		}
		return seen
	})
	block.Sort(w.sets)
	for id, set := range w.sets {
		ids[string(set)] = uint32(id)
	}
	return ids
}

// expired reports whether all of a block is before its floors, so that it need not
// even be readable.
func expired(b *manifest.Block, g manifest.Generation) bool {
	return !b.Late() && b.Shape == g.Shape() && !slices.ContainsFunc(b.Totals, func(total manifest.Segment) bool {
		lowest, _ := g.Floors(total.Interval)
		return total.End() > lowest
	})
}

// contents describes the workspace, once all its pages are in objects.
func (w *workspace) contents() block.Contents {
	c := block.Contents{History: w.m.History, Sets: w.sets}
	for _, s := range w.m.Segments {
		b := w.blobs[s.ID]
		s.Size, s.IndexSize, s.IndexChecksum = b.index.PagesSize(), 0, 0
		c.Segments = append(c.Segments, block.Segment{Segment: s, Object: b.place.Blob, Offset: b.place.Offset, Index: b.index})
	}
	return c
}
