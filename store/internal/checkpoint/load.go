package checkpoint

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/redisdb"
)

// Image returns what a partition's head held.
func (r *Reader) Image(ctx context.Context, saved *Partition) (redisdb.Image, error) {
	data, err := r.Read(ctx, saved.Head)
	if err != nil {
		return redisdb.Image{}, err
	}
	im, err := redisdb.DecodeImage(data)
	if err != nil {
		err = r.root.Corrupt(indexFolder+revisionName(r.index.Revision), err)
	}
	return im, err
}

// InOrder returns the ids of the blobs as they lie in the packs.
func (p *Partition) InOrder() []uint64 {
	if p == nil {
		return nil
	}
	return slices.SortedFunc(maps.Keys(p.Blobs), func(a, b uint64) int {
		x, y := p.Blobs[a][0], p.Blobs[b][0]
		return cmp.Or(cmp.Compare(x.Pack, y.Pack), cmp.Compare(x.Offset, y.Offset))
	})
}

// Load replaces a partition, whose head must exist, by a checkpoint's. It goes on past
// damage. A segment that it lacks is then damage in Redis, and stays named so that reads
// of it fail. Without the head or the series, only the marks are loaded.
func (r *Reader) Load(ctx context.Context, p *redisdb.Partition, saved *Partition) (damage, _ error) {
	lease, err := p.TakeLease(ctx, redisdb.Compaction, true)
	if err != nil {
		return nil, err
	}
	defer lease.Release()
	head, sealed, err := p.Manifest(ctx)
	if err != nil {
		return nil, err
	}
	old, err := manifest.Decode([]byte(sealed))
	if err != nil {
		old = &manifest.Manifest{}
	}
	im, err := r.Image(ctx, saved)
	if err != nil && !fault.Damaged(err) {
		return nil, err
	}
	var keep map[uint64]int64
	w, usable := lease.Publisher(head.Version), err == nil
	if damage = err; usable {
		keep, _ = im.Manifest.Diff(old)
		maps.DeleteFunc(keep, func(id uint64, _ int64) bool { return saved.Blobs[id] == nil })
	}
	for _, id := range saved.InOrder() {
		if keep[id] == 0 {
			continue
		}
		b := w.Rewrite(id)
		if err := r.Each(ctx, saved.Blobs[id], func(data []byte, last bool) error { return b.Write(ctx, data, last) }); fault.Damaged(err) {
			delete(keep, id)
			damage = errors.Join(damage, err)
		} else if err != nil {
			return nil, err
		}
	}
	if usable && slices.ContainsFunc(im.Manifest.Chunks, func(c manifest.Chunk) bool { return keep[c.ID] == 0 && !old.Names(c.ID) }) {
		usable, damage = false, cmp.Or(damage, p.Corrupt(errors.New("its series were damaged when the checkpoint was taken")))
	}
	if !usable {
		if im, err = p.Image(ctx); err != nil {
			return nil, errors.Join(damage, err)
		}
		im.Marks, keep = saved.Marks, nil
	}
	_, discard := im.Manifest.Diff(old)
	if err := w.Reset(ctx, im, keep, discard); err != nil {
		return nil, err
	}
	return damage, lease.Sweep(ctx)
}
