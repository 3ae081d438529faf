package redisdb

import (
	"context"
	"math/bits"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/redband-tsdb/redband/store/internal/fault"
)

// A blob is cut into slabs, each a Redis string. Redis's allocator has four
// sizes to each doubling, so a string of arbitrary length wastes a tenth of its
// memory. Slabs are therefore cut to fill an allocation exactly.
const (
	stringOverhead = 6 // Header and terminator of a Redis string under 64 KiB.
	slabSize       = 64<<10 - stringOverhead
	// minSplit is the remainder under which another key costs more than it saves.
	minSplit = 2048
)

// slabAt returns the number and bounds of the slab that holds an offset. Full
// slabs come first, then the largest allocation that the rest fills, then what is left.
func slabAt(size, offset int64) (n int, start, end int64) {
	n = int(offset / slabSize)
	start = int64(n) * slabSize
	rest := size - start
	if rest >= slabSize || rest < minSplit {
		return n, start, start + min(rest, slabSize)
	}
	shift := bits.Len64(uint64(rest+stringOverhead)) - 3
	split := start + (rest+stringOverhead)>>shift<<shift - stringOverhead
	if offset < split {
		return n, start, split
	}
	return n + 1, split, size
}

func slabCount(size int64) int {
	n, _, _ := slabAt(size, size-1)
	return n + 1
}

func blobName(id uint64) string { return strconv.FormatUint(id, 36) }

func slabName(blob uint64, n int) string { return blobName(blob) + ":" + strconv.Itoa(n) }

// Slab returns the name and the end of the slab that begins at an offset of a blob.
func Slab(blob uint64, size, offset int64) (name string, end int64) {
	n, _, end := slabAt(size, offset)
	return slabName(blob, n), end
}

// Extent is the bytes [From, To) of a blob that has Size bytes.
type Extent struct {
	Partition      *Partition
	Blob           uint64
	Size, From, To int64
}

// eachSlab calls fn with each key of the extent and the range [from, to) in it.
func (e Extent) eachSlab(fn func(key string, from, to int64)) {
	for at, limit := e.From, min(e.To, e.Size); at < limit; {
		n, start, end := slabAt(e.Size, at)
		end = min(end, limit)
		fn(e.Partition.base+slabName(e.Blob, n), at-start, end-start)
		at = end
	}
}

// Keys returns the keys that hold the extent.
func (e Extent) Keys() (keys []string) {
	e.eachSlab(func(key string, _, _ int64) { keys = append(keys, key) })
	return keys
}

// Fetch reads extents in one round trip.
func (c *Client) Fetch(ctx context.Context, extents []Extent) ([][]byte, error) {
	var cmds []*redis.StringCmd
	err := pipeline(ctx, c, func(pipe redis.Pipeliner) {
		for _, e := range extents {
			e.eachSlab(func(key string, from, to int64) { cmds = append(cmds, pipe.GetRange(ctx, key, from, to-1)) })
		}
	})
	if err != nil {
		return nil, err
	}
	data := make([][]byte, len(extents))
	for i, e := range extents {
		data[i] = make([]byte, 0, min(e.To-e.From, e.Size))
		e.eachSlab(func(key string, from, to int64) {
			if int64(len(cmds[0].Val())) != to-from {
				err = &fault.GoneError{Partition: e.Partition.number, Blob: e.Blob, Key: key, What: "the value"}
			}
			data[i], cmds = append(data[i], cmds[0].Val()...), cmds[1:]
		})
		c.metrics.FetchedBytes.Add(float64(len(data[i])))
	}
	return data, err
}

// DropOthers deletes those of some slabs that belong to none of the blobs.
func (p *Partition) DropOthers(ctx context.Context, slabs []string, blobs Sizes) error {
	return pipeline(ctx, p.c, func(pipe redis.Pipeliner) {
		for _, slab := range slabs {
			name, _, _ := strings.Cut(slab, ":")
			if id, _ := strconv.ParseUint(name, 36, 64); blobs[id] == 0 {
				pipe.Unlink(ctx, p.base+slab)
			}
		}
	})
}
