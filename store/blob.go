package store

import (
	"context"
	"errors"
	"math/bits"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/redband-tsdb/redband/store/internal/manifest"
)

// A blob is cut into blocks, each a Redis string. Redis's allocator has four
// sizes to each doubling, so a string of arbitrary length wastes a tenth of its
// memory. Blocks are therefore cut to fill an allocation exactly.
const (
	stringOverhead = 6 // Header and terminator of a Redis string under 64 KiB.
	blockSize      = 64<<10 - stringOverhead
	// minSplit is the remainder under which another key costs more than it saves.
	minSplit = 2048
)

// blockAt returns the number and bounds of the block that holds an offset. Full
// blocks come first, then the largest allocation that the rest fills, then what is left.
func blockAt(size, offset int64) (n int, start, end int64) {
	n = int(offset / blockSize)
	start = int64(n) * blockSize
	rest := size - start
	if rest >= blockSize || rest < minSplit {
		return n, start, start + min(rest, blockSize)
	}
	shift := bits.Len64(uint64(rest+stringOverhead)) - 3
	split := start + (rest+stringOverhead)>>shift<<shift - stringOverhead
	if offset < split {
		return n, start, split
	}
	return n + 1, split, size
}

func blockCount(b manifest.Blob) int {
	n, _, _ := blockAt(b.Size, b.Size-1)
	return n + 1
}

// extent is a range of bytes in a blob.
type extent struct {
	p            *partition
	blob         manifest.Blob
	offset, size int64
}

// eachBlock calls fn with each key of the extent and the range [from, to) in it.
func (e extent) eachBlock(fn func(key string, from, to int64)) {
	for at, limit := e.offset, min(e.offset+e.size, e.blob.Size); at < limit; {
		n, start, end := blockAt(e.blob.Size, at)
		end = min(end, limit)
		fn(e.p.keys.block(e.blob.ID, n), at-start, end-start)
		at = end
	}
}

func (e extent) corrupt(err error) error {
	var keys []string
	e.eachBlock(func(key string, _, _ int64) { keys = append(keys, key) })
	return e.p.db.corrupt(strings.Join(keys, " or "), err)
}

// goneError reports that something which a manifest names is not there. That is
// normal if the manifest has been replaced since, and damage if it has not.
type goneError struct {
	key, what string
}

func (e *goneError) Error() string { return e.what + " is missing or cut short" }

// explainGone turns a goneError of a reader that had pinned the partition into
// damage, unless the pin has lapsed and compaction has replaced the blob.
func (p *partition) explainGone(ctx context.Context, err error) error {
	var gone *goneError
	if !errors.As(err, &gone) {
		return err
	}
	if _, err := p.sync(ctx); err != nil {
		return err
	}
	for _, b := range p.currentManifest().Blobs() {
		if strings.HasPrefix(gone.key, p.keys.base+blobName(b.ID)+":") {
			return p.db.corrupt(gone.key, gone)
		}
	}
	return unavailable("compaction replaced %s while this process was stalled: run it again", gone.key)
}

// fetch reads extents in one round trip.
func (db *DB) fetch(ctx context.Context, extents ...extent) ([][]byte, error) {
	var cmds []*redis.StringCmd
	err := db.pipeline(ctx, func(pipe redis.Pipeliner) {
		for _, e := range extents {
			e.eachBlock(func(key string, from, to int64) { cmds = append(cmds, pipe.GetRange(ctx, key, from, to-1)) })
		}
	})
	if err != nil {
		return nil, err
	}
	data := make([][]byte, len(extents))
	for i, e := range extents {
		data[i] = make([]byte, 0, min(e.size, e.blob.Size))
		e.eachBlock(func(key string, from, to int64) {
			if int64(len(cmds[0].Val())) != to-from {
				err = &goneError{key, "the value"}
			}
			data[i], cmds = append(data[i], cmds[0].Val()...), cmds[1:]
		})
		db.metrics.fetchedBytes.Add(float64(len(data[i])))
	}
	return data, err
}
