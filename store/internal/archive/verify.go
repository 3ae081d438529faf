package archive

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/chunk"
	"github.com/redband-tsdb/redband/store/internal/codec"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/labelset"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/partition"
	"github.com/redband-tsdb/redband/store/internal/redisdb"
	"github.com/redband-tsdb/redband/store/internal/segment"
)

// VerifyReport says what Verify read, and what it found wrong.
type VerifyReport struct {
	Partitions, Series, Segments int
	// Blocks counts those of the cold tier.
	Blocks            int
	LogEntries, Bytes int64
	// Samples counts the raw samples that were decoded.
	Samples int64
	// Problems is empty if the database is whole.
	Problems []*fault.CorruptError
}

type verification struct {
	mu     sync.Mutex
	report VerifyReport
}

func (v *verification) update(fn func(*VerifyReport)) {
	v.mu.Lock()
	defer v.mu.Unlock()
	fn(&v.report)
}

// note records err if it is damage, and returns it if it is anything else.
func (v *verification) note(err error) error {
	var corrupt *fault.CorruptError
	if !errors.As(err, &corrupt) {
		return err
	}
	v.update(func(r *VerifyReport) {
		// A missing object is met once for each segment in it.
		if !slices.ContainsFunc(r.Problems, func(known *fault.CorruptError) bool { return known.Key == corrupt.Key && fault.InColdTier(known.Key) }) {
			r.Problems = append(r.Problems, corrupt)
		}
	})
	return nil
}

// Verify reads a whole database, past every cache. Others are the results of
// checking what no partition holds.
func Verify(ctx context.Context, set *partition.Set, others ...error) (VerifyReport, error) {
	v := &verification{report: VerifyReport{Partitions: len(set.All())}}
	_, err := partition.ReadSettings(ctx, set.Namespace(), len(set.All()))
	if tier := set.Cold(); tier != nil {
		others = append(others, tier.Probe(ctx))
	}
	for _, err := range append(others, err) {
		if err := v.note(err); err != nil {
			return v.report, err
		}
	}
	err = set.Each(ctx, func(ctx context.Context, p *partition.Partition) error { return v.note(v.partition(ctx, p.Unread())) })
	return v.report, err
}

func (v *verification) partition(ctx context.Context, p *partition.Partition) error {
	pin, err := p.TakeLease(ctx, redisdb.Pin, true)
	if err != nil {
		return err
	}
	defer pin.Release()
	var (
		epoch redisdb.Epoch
		m     *manifest.Manifest
		seen  = map[uint64]bool{}
	)
	c := contents{p: p, labels: p.Labels, corrupt: p.Keys().Corrupt, open: func(ctx context.Context, described []manifest.Segment) ([]*segment.Segment, error) {
		segments := p.Segments(described)
		return segments, segment.LoadIndexes(ctx, nil, segments)
	}}
	err = p.View(ctx, func(view partition.View) {
		m, c.manifest, epoch = view.Manifest, view.Manifest.InRedis(), view.Epoch()
		for _, s := range view.Catalog.Range(0, view.NextID) {
			seen[labelset.Hash(s.Set)] = true
		}
		v.update(func(r *VerifyReport) {
			r.LogEntries += view.Head.LogLast - view.Manifest.LogDone
			r.Bytes += view.Head.LogBytes
		})
	})
	if err == nil {
		err = p.Keys().CheckEpoch(ctx, epoch)
	}
	if err != nil {
		return err
	}
	defer v.update(func(r *VerifyReport) { r.Series += len(seen) })
	if err := v.note(v.contents(ctx, c)); err != nil {
		return err
	}
	return v.blocks(ctx, p, m, seen)
}

// contents is segments, and what it takes to read them.
type contents struct {
	p        *partition.Partition
	manifest *manifest.Manifest
	open     segment.Opener
	labels   func(id uint32) []byte
	corrupt  func(error) error
}

func (v *verification) contents(ctx context.Context, c contents) error {
	v.update(func(r *VerifyReport) {
		r.Segments += len(c.manifest.Segments)
		for _, size := range c.manifest.Blobs() {
			r.Bytes += size
		}
	})
	whole := true
	for _, s := range c.manifest.Owners() {
		err := explainGone(ctx, c.p, c.checkSegment(ctx, s))
		if whole = whole && err == nil; err == nil && s.Interval == rollup.Raw && s.Kind != manifest.Exemplars {
			v.update(func(r *VerifyReport) { r.Samples += s.Samples })
		}
		if err := v.note(err); err != nil {
			return err
		}
	}
	if !whole || len(c.manifest.History) == 0 {
		return nil
	}
	return explainGone(ctx, c.p, c.compareBands(ctx))
}

func (c contents) checkSegment(ctx context.Context, described manifest.Segment) error {
	segments, err := c.open(ctx, []manifest.Segment{described})
	if err != nil {
		return err
	}
	s, in := segments[0], segment.NewScanner(segments)
	var data codec.Chunk
	for id := range s.Index.IDs() {
		data.Reset()
		if err := in.Read(ctx, &data, id, manifest.Never, manifest.Forever); err != nil {
			return err
		}
		at, _ := s.Index.Find(id)
		first, last := chunk.Bounds(data)
		switch {
		case c.labels(id) == nil:
			return s.IndexRange().Corrupt(fmt.Errorf("series %d is not in the catalogue", id))
		case first < s.MinT || last > s.MaxT || s.Interval == rollup.Raw && chunk.Samples(data) != at.Samples:
			return segment.Page{Segment: s, Number: at.Page}.Range().Corrupt(fmt.Errorf("series %d does not match the segment's index", id))
		}
	}
	return nil
}

// explainGone turns something that has gone although the partition was pinned into
// damage, unless the pin has lapsed and compaction has replaced the blob.
func explainGone(ctx context.Context, p *partition.Partition, err error) error {
	gone := fault.Gone(err)
	if gone == nil {
		return err
	}
	if err := p.Sync(ctx); err != nil {
		return err
	}
	if p.Manifest().Names(gone.Blob) {
		return p.Missing(gone)
	}
	return fault.Unavailable("compaction replaced %s while this process was stalled: run it again", gone.Key)
}
