package store

import (
	"math"
	"sync"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/redband-tsdb/redband/store/internal/manifest"
)

// cache holds parsed pages and indexes. Blobs never change and their ids are
// never reused, so nothing in it can be out of date.
type cache struct {
	limit int64

	mu    sync.Mutex
	bytes int64
	items *simplelru.LRU[cacheKey, cacheItem]
}

type cacheKey struct {
	blob   uint64
	offset int64
}

type cacheItem struct {
	value any
	size  int64
}

func newCache(limit int64) *cache {
	c := &cache{limit: limit}
	// NewLRU fails only for a size below one.
	c.items, _ = simplelru.NewLRU(math.MaxInt, func(_ cacheKey, item cacheItem) { c.bytes -= item.size })
	return c
}

func (c *cache) get(key cacheKey) any {
	c.mu.Lock()
	defer c.mu.Unlock()
	item, _ := c.items.Get(key)
	return item.value
}

func (c *cache) add(key cacheKey, value interface{ Size() int }) {
	const overhead = 128
	item := cacheItem{value, int64(value.Size()) + overhead}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.items.Remove(key)
	c.items.Add(key, item)
	for c.bytes += item.size; c.bytes > c.limit; {
		c.items.RemoveOldest()
	}
}

// remove frees what belongs to blobs that no manifest names any more.
func (c *cache) remove(blobs map[uint64]manifest.Blob) {
	if len(blobs) == 0 {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, key := range c.items.Keys() {
		if _, gone := blobs[key.blob]; gone {
			c.items.Remove(key)
		}
	}
}

func (c *cache) size() int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.bytes
}
