package archive

import (
	"context"
	"slices"
	"strconv"

	"github.com/redband-tsdb/redband/store/internal/block"
	"github.com/redband-tsdb/redband/store/internal/cold"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/labelset"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/partition"
	"github.com/redband-tsdb/redband/store/internal/redisdb"
	"github.com/redband-tsdb/redband/store/internal/segment"
)

// objectPiece is the most of an object that one record holds.
const objectPiece = 4 << 20

// coldRecord returns the record that announces a cold tier. Its name says whether
// the database can do without one, and its value where it goes.
func coldRecord(needed, tenant bool) record {
	r := record{kind: recordCold}
	if needed {
		r.name = "needed"
	}
	if tenant {
		r.value = []byte("tenant")
	}
	return r
}

// copyBlocks is block.Ref.Copy for all blocks of a partition. The tier may be nil.
func copyBlocks(ctx context.Context, tier *cold.Tier, number int, m *manifest.Manifest, wanted func(manifest.Blob) bool, put func(uint64, []byte, bool) error, damaged func(error) error) error {
	if tier == nil && m.Cold != nil {
		return partition.ErrNoColdTier
	}
	for _, b := range m.Blocks() {
		if err := (block.Ref{Block: &b, Source: tier.Source(), Partition: number}).Copy(ctx, wanted, put, damaged); err != nil {
			return err
		}
	}
	return nil
}

func (e *emitter) object(partition int, id uint64, data []byte) error {
	name := strconv.FormatUint(id, 16)
	for piece := range slices.Chunk(data, objectPiece) {
		if err := e.emit(record{recordObject, partition, name, piece}); err != nil {
			return err
		}
	}
	return e.emit(record{kind: recordObject, partition: partition, name: name})
}

// blockRestorer writes the cold part of a backup.
type blockRestorer struct {
	tier      *cold.Tier
	pieces    [][]byte
	manifests map[int]*manifest.Manifest
}

func (r *blockRestorer) add(ctx context.Context, next record) error {
	switch {
	case next.kind == recordHead && next.name == redisdb.FieldManifest:
		m, err := manifest.Decode(next.value)
		if err == nil && m.Cold != nil && r.tier == nil {
			return errNeedsCold
		} else if err == nil && m.Revision() > 0 {
			r.manifests[next.partition] = m
		}
		return err
	case r.tier == nil:
	case next.kind == recordObject && len(next.value) > 0:
		r.pieces = append(r.pieces, next.value)
	case next.kind == recordObject:
		pieces := r.pieces
		r.pieces = nil
		id, err := strconv.ParseUint(next.name, 16, 64)
		if err != nil {
			return err
		}
		return r.tier.Put(ctx, next.partition, id, pieces...)
	case next.kind == recordEnd:
		for number, m := range r.manifests {
			if err := r.tier.Save(ctx, number, m); err != nil {
				return err
			}
		}
	}
	return nil
}

// blocks checks a partition's cold tier. It adds the hashes of its series to seen.
func (v *verification) blocks(ctx context.Context, p *partition.Partition, m *manifest.Manifest, seen map[uint64]bool) error {
	if m.Revision() == 0 {
		return nil
	}
	if p.Cold() == nil {
		return partition.ErrNoColdTier
	}
	saved, err := lastSaved(ctx, p.Cold(), p.Number())
	if err == nil && (saved == nil || saved.Revision() < m.Revision()) {
		err = p.Cold().NoManifest(p.Number())
	}
	if err := v.note(err); err != nil {
		return err
	}
	for _, ref := range p.Blocks(m, manifest.Never, manifest.Forever) {
		if err := v.note(explainGone(ctx, p, v.block(ctx, p, ref, seen))); err != nil {
			return err
		}
	}
	return nil
}

func (v *verification) block(ctx context.Context, p *partition.Partition, ref block.Ref, seen map[uint64]bool) error {
	loaded, err := ref.Load(ctx)
	if err != nil {
		return err
	}
	for _, set := range loaded.Sets {
		seen[labelset.Hash(set)] = true
	}
	m, byID := &manifest.Manifest{History: loaded.History}, map[uint64]block.Segment{}
	for _, s := range loaded.Segments {
		m.Segments, byID[s.ID] = append(m.Segments, s.Segment), s
	}
	v.update(func(r *VerifyReport) { r.Bytes, r.Blocks = r.Bytes+ref.Index.Size, r.Blocks+1 })
	return v.contents(ctx, contents{
		p: p, manifest: m, corrupt: ref.Corrupt, labels: func(id uint32) []byte { return loaded.Sets[id] },
		open: func(_ context.Context, described []manifest.Segment) (segments []*segment.Segment, _ error) {
			for _, s := range described {
				segments = append(segments, segment.At(s, ref.Place(byID[s.ID]), byID[s.ID].Index))
			}
			return segments, nil
		},
	})
}

// lastSaved returns the newest copy of a partition's manifest, or nil.
func lastSaved(ctx context.Context, tier *cold.Tier, number int) (m *manifest.Manifest, err error) {
	for range fault.MaxAttempts {
		revision, err := tier.Revision(ctx, number)
		if err != nil || revision == 0 {
			return nil, err
		}
		if m, err = tier.Manifest(ctx, number, revision); fault.Gone(err) == nil {
			return m, err
		}
	}
	return nil, fault.Unavailable("the cold store %s keeps changing", tier.URL())
}
