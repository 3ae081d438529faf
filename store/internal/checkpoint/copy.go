package checkpoint

import (
	"context"
	"errors"
	"slices"

	"github.com/redband-tsdb/redband/store/internal/blob"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/redisdb"
	"github.com/redband-tsdb/redband/store/internal/segment"
)

// aheadBytes is how much a Copy reads before it writes any. Once that is all that is
// left, no destination is too slow for it.
const aheadBytes = 32 << 20

// Copy reads one partition out of Redis. It holds nothing back there: when compaction
// takes a blob away, it goes on with the manifest that has replaced it.
type Copy struct {
	Keys   *redisdb.Partition
	Number int
	Blobs  blob.Source
	// Has reports whether the destination has a blob already.
	Has func(id uint64) bool
	// Write gets the pieces of a blob in order, or only the first of them. It may
	// get blobs that the Image does not name.
	Write func(b manifest.Blob, offset int64, data []byte) error
	// Blocks, if set, copies the cold tier's objects. It passes damage to the function
	// that it is given, and goes on unless that fails.
	Blocks func(m *manifest.Manifest, damaged func(error) error) error

	ahead  []piece
	bytes  int
	done   map[uint64]bool
	damage error
}

type piece struct {
	manifest.Blob
	offset int64
	data   []byte
}

var errReplaced = errors.New("compaction has replaced it")

// Run returns a state of the partition, all of whose blobs the destination has but
// for those that damage names.
func (c *Copy) Run(ctx context.Context) (_ redisdb.Image, damage, _ error) {
	c.done = map[uint64]bool{}
	for range fault.MaxAttempts {
		im, err := c.Keys.Image(ctx)
		if err != nil {
			return im, nil, err
		}
		c.damage = nil
		if err = c.blobs(ctx, im.Manifest.InRedis()); err == nil {
			err = c.flush()
		}
		if err == nil && c.Blocks != nil {
			err = c.Blocks(im.Manifest, func(err error) error { return c.note(ctx, err) })
		}
		if !errors.Is(err, errReplaced) {
			return im, c.damage, err
		}
	}
	return redisdb.Image{}, nil, fault.Unavailable("partition %s changed %d times while it was being copied", c.Keys, fault.MaxAttempts)
}

// note records err if it is damage, and returns it if it is anything else.
func (c *Copy) note(ctx context.Context, err error) error {
	if gone := fault.Gone(err); gone != nil && !fault.Damaged(err) {
		_, sealed, failed := c.Keys.Manifest(ctx)
		if failed != nil {
			return failed
		}
		if m, _ := manifest.Decode([]byte(sealed)); !m.Names(gone.Blob) {
			return errReplaced
		}
		err = &fault.CorruptError{Key: gone.Key, Err: gone}
	}
	if fault.Damaged(err) {
		c.damage, err = errors.Join(c.damage, err), nil
	}
	return err
}

// blobs checks what it copies: damage in the copy would be found out too late.
func (c *Copy) blobs(ctx context.Context, m *manifest.Manifest) error {
	whole := func(b manifest.Blob, checksum uint32) blob.Range {
		return blob.Range{Source: c.Blobs, Partition: c.Number, Blob: b, Size: b.Size, Checksum: checksum}
	}
	wanted := func(b manifest.Blob) bool { return !c.done[b.ID] && !c.Has(b.ID) }
	for _, described := range m.Owners() {
		if !wanted(described.Blob) {
			continue
		}
		s := segment.At(described, whole(described.Blob, 0), nil)
		err := segment.LoadIndexes(ctx, nil, []*segment.Segment{s})
		if err == nil {
			err = c.blob(ctx, append(s.PageRanges(), s.IndexRange()))
		}
		if err = c.note(ctx, err); err != nil {
			return err
		}
	}
	for _, chunk := range m.Chunks {
		if wanted(chunk.Blob) {
			if err := c.note(ctx, c.blob(ctx, []blob.Range{whole(chunk.Blob, chunk.Checksum)})); err != nil {
				return err
			}
		}
	}
	return nil
}

func (c *Copy) blob(ctx context.Context, parts []blob.Range) error {
	for batch := range slices.Chunk(parts, 16) {
		data, err := blob.Fetch(ctx, batch...)
		if err != nil {
			return err
		}
		p := piece{batch[0].Blob, batch[0].Offset, slices.Concat(data...)}
		if c.ahead, c.bytes = append(c.ahead, p), c.bytes+len(p.data); c.bytes >= aheadBytes {
			if err := c.flush(); err != nil {
				return err
			}
		}
	}
	c.done[parts[0].Blob.ID] = true
	return nil
}

func (c *Copy) flush() error {
	ahead := c.ahead
	c.ahead, c.bytes = nil, 0
	for _, p := range ahead {
		if err := c.Write(p.Blob, p.offset, p.data); err != nil {
			return err
		}
	}
	return nil
}
