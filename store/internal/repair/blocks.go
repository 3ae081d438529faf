package repair

import (
	"context"
	"fmt"
	"slices"

	"github.com/redband-tsdb/redband/store/internal/blob"
	"github.com/redband-tsdb/redband/store/internal/block"
	"github.com/redband-tsdb/redband/store/internal/compact"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/partition"
	"github.com/redband-tsdb/redband/store/internal/segment"
)

// cold examines the partition's cold tier, and mends it unless r is nil.
func (w *work) cold(ctx context.Context, r *compact.Repair) error {
	_, m, err := w.readManifest(ctx)
	switch tier := w.p.Cold(); {
	case err != nil:
		return err
	case tier == nil && len(m.Blocks()) > 0:
		return partition.ErrNoColdTier
	case tier == nil || !tier.Claimed():
		return nil
	}
	if m, err = w.blockList(ctx, m, r); err == nil && r != nil {
		m, err = r.CatchUp(ctx)
	}
	for i := 0; err == nil && i < len(m.Blocks()); i++ {
		err = w.block(ctx, m.Blocks()[i], m.History, r)
	}
	if err != nil || r == nil || len(w.findings) == 0 {
		return err
	}
	return r.Announce(ctx)
}

// block examines one block of a partition with this history, and mends it unless r is nil.
func (w *work) block(ctx context.Context, b manifest.Block, history manifest.History, r *compact.Repair) error {
	live := &source{Source: w.p.Cold().Source(), w: w}
	if r != nil {
		live.put = func(ctx context.Context, id uint64, data []byte) error {
			return w.p.Cold().Put(ctx, w.p.Number(), id, data)
		}
	}
	in := func(from blob.Source) block.Ref { return block.Ref{Block: &b, Source: from, Partition: w.p.Number()} }
	var c block.Contents
	index, err := live.examine(ctx, b.Index, func(from blob.Source) (err error) {
		c, err = in(from).Load(ctx)
		return err
	})
	salvaged := index != nil && index.Remedy != FromBackup
	if err == nil && salvaged {
		c, err = in(live).Salvage(ctx)
	}
	if err != nil {
		return err
	}
	// The partition's floors are the newer. What is below them is no loss, and must
	// not take the summaries with it.
	if len(c.History) > 0 && c.History.Current().SameShape(history.Current()) {
		c.History = history
	}
	m, byID := &manifest.Manifest{History: c.History}, map[uint64]block.Segment{}
	for _, s := range c.Segments {
		m.Segments, byID[s.ID] = append(m.Segments, s.Segment), s
	}
	open := func(from blob.Source, s manifest.Segment) *segment.Segment {
		return segment.At(s, in(from).Place(byID[s.ID]), byID[s.ID].Index)
	}
	v := newSurvey(m, func(id uint32) []byte { return c.Sets[id] }, func(_ context.Context, s manifest.Segment) (*segment.Segment, error) { return open(live, s), nil })
	if index != nil {
		v.findings = append(v.findings, index)
	}
	if salvaged && (len(c.Sets) == 0 || slices.ContainsFunc(c.Sets, func(set []byte) bool { return set == nil })) {
		index.lose(unnamed(b, c))
		for _, s := range m.Segments {
			v.rewrite(s)
		}
	}
	for _, object := range b.Objects {
		held := slices.DeleteFunc(m.Owners(), func(s manifest.Segment) bool { return byID[s.ID].Object != object })
		if len(held) == 0 {
			continue // The index is lost.
		}
		f, err := live.examine(ctx, object, func(from blob.Source) error {
			var pages []blob.Range
			for _, s := range held {
				pages = append(pages, open(from, s).PageRanges()...)
			}
			// It may end with pages that are not used, which a backup copies too.
			_, err := from.Read(ctx, []blob.Range{{Source: from, Partition: w.p.Number(), Blob: object, Offset: object.Size - 1, Size: 1}})
			if err == nil {
				_, err = blob.Fetch(ctx, pages...)
			}
			return err
		})
		if err == nil {
			err = v.note(ctx, f, held...)
		}
		if err != nil {
			return err
		}
	}
	if err := v.count(ctx, nil); err != nil {
		return err
	}
	if r != nil && slices.ContainsFunc(v.findings, func(f *Finding) bool { return f.Remedy != FromBackup }) {
		if err := r.MendBlock(ctx, b, c, v.damage); err != nil {
			return err
		}
	}
	w.findings = append(w.findings, v.findings...)
	return nil
}

// unnamed describes the series that a block has lost with a part of its index.
func unnamed(b manifest.Block, left block.Contents) Loss {
	named, what := 0, "the samples"
	for _, set := range left.Sets {
		if set != nil {
			named++
		}
	}
	if b.Late() {
		what = "late samples"
	}
	from, to := extent(&b)
	return Loss{What: fmt.Sprintf("%s of %d of the block's %d series, whose names were in this index", what, b.Series-int64(named), b.Series), From: from, To: to - 1}
}

// extent returns the range of a block's samples.
func extent(b *manifest.Block) (from, to int64) {
	from, to = manifest.Forever, manifest.Never
	for _, s := range b.Totals {
		from, to = min(from, s.MinT), max(to, s.MaxT+1)
	}
	return from, to
}
