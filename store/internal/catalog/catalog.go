// Package catalog is a replica's in-memory index of one partition's series: by
// label set, by id and by label. It knows no Redis and does no locking.
package catalog

import (
	"bytes"
	"sort"
	"sync/atomic"

	"github.com/redband-tsdb/redband/store/internal/labelset"
)

// Series is a series of one partition.
type Series struct {
	ID uint32
	// Set is the canonical label set. One that a Catalog returned never changes.
	Set []byte
}

// Catalog only grows. To remove series, build a new one.
//
// Label sets lie in large blocks and the tables hold offsets, so the garbage
// collector has almost nothing to follow.
type Catalog struct {
	blocks   [][]byte
	entries  []entry  // Ascending by id. An index into it is a position.
	table    []uint64 // Open addressing: the hash's upper half, then position+1.
	postings map[string]map[string][]uint32
	sum      uint64
}

type entry struct {
	id, block, offset, size uint32
	// successor is the position that a Cursor found after this one, last time.
	// Readers update it, atomically.
	successor uint32
}

// New returns an empty catalog.
func New() *Catalog {
	return &Catalog{table: make([]uint64, 64), postings: map[string]map[string][]uint32{}}
}

// NewWithoutPostings returns an empty catalog that finds series only by their bytes, which
// then need not be canonical, and by id.
func NewWithoutPostings() *Catalog { return &Catalog{table: make([]uint64, 64)} }

// Len returns the number of series.
func (c *Catalog) Len() int { return len(c.entries) }

// Sum is the sum of Fingerprint over all series. Replicas compare it to tell
// that they agree on what each id means.
func (c *Catalog) Sum() uint64 { return c.sum }

// Fingerprint is one series' share of Sum.
func Fingerprint(s Series) uint64 { return labelset.Hash(s.Set) * (2*uint64(s.ID) + 1) }

// Add copies in a series whose id is above all others.
func (c *Catalog) Add(s Series) {
	last := len(c.blocks) - 1
	if last < 0 || len(s.Set) > cap(c.blocks[last])-len(c.blocks[last]) {
		c.blocks = append(c.blocks, make([]byte, 0, max(len(s.Set), 4096<<min(len(c.blocks), 8))))
		last++
	}
	position := uint32(len(c.entries))
	c.entries = append(c.entries, entry{s.ID, uint32(last), uint32(len(c.blocks[last])), uint32(len(s.Set)), position + 1})
	c.blocks[last] = append(c.blocks[last], s.Set...)
	c.sum += Fingerprint(s)

	if 2*len(c.entries) > len(c.table) {
		old := c.table
		c.table = make([]uint64, 2*len(old))
		for _, slot := range old {
			if slot != 0 {
				c.insert(slot)
			}
		}
	}
	c.insert(labelset.Hash(s.Set)>>32<<32 | uint64(position+1))

	if c.postings == nil {
		return
	}
	for name, value := range labelset.All(c.at(position).Set) {
		values := c.postings[name]
		if values == nil {
			values = map[string][]uint32{}
			c.postings[name] = values
		}
		values[value] = append(values[value], position)
	}
}

func (c *Catalog) insert(slot uint64) {
	mask := uint64(len(c.table) - 1)
	i := slot >> 32 & mask
	for c.table[i] != 0 {
		i = (i + 1) & mask
	}
	c.table[i] = slot
}

func (c *Catalog) at(position uint32) Series {
	e := &c.entries[position]
	return Series{e.id, c.blocks[e.block][e.offset : e.offset+e.size : e.offset+e.size]}
}

func (c *Catalog) find(set []byte) (position uint32, ok bool) {
	hash, mask := labelset.Hash(set)>>32, uint64(len(c.table)-1)
	for i := hash & mask; c.table[i] != 0; i = (i + 1) & mask {
		if slot := c.table[i]; slot>>32 == hash && bytes.Equal(c.at(uint32(slot)-1).Set, set) {
			return uint32(slot) - 1, true
		}
	}
	return 0, false
}

// Cursor looks series up one after another. A sender repeats its series in the
// same order at every scrape, so a Cursor first tries the one that came next
// last time, which spares a hash and a cache miss.
type Cursor struct {
	c    *Catalog
	last *entry
}

// Cursor returns a Cursor that is valid until the catalog grows. Any number may
// be in use at once.
func (c *Catalog) Cursor() Cursor { return Cursor{c: c} }

// Lookup returns the id of the series with exactly these bytes.
func (k *Cursor) Lookup(set []byte) (uint32, bool) {
	c := k.c
	if k.last != nil {
		if guess := atomic.LoadUint32(&k.last.successor); int(guess) < len(c.entries) && bytes.Equal(c.at(guess).Set, set) {
			k.last = &c.entries[guess]
			return k.last.id, true
		}
	}
	position, ok := c.find(set)
	if !ok {
		return 0, false
	}
	if k.last != nil {
		atomic.StoreUint32(&k.last.successor, position)
	}
	k.last = &c.entries[position]
	return k.last.id, true
}

// Range returns the series with ids in [from, to), ascending.
func (c *Catalog) Range(from, to uint32) []Series {
	first, end := c.search(from), c.search(to)
	series := make([]Series, 0, max(0, end-first))
	for i := first; i < end; i++ {
		series = append(series, c.at(uint32(i)))
	}
	return series
}

// Set returns the label set of a series, or nil.
func (c *Catalog) Set(id uint32) []byte {
	if i := c.search(id); i < len(c.entries) && c.entries[i].id == id {
		return c.at(uint32(i)).Set
	}
	return nil
}

func (c *Catalog) search(id uint32) int {
	return sort.Search(len(c.entries), func(i int) bool { return c.entries[i].id >= id })
}

// Names returns the label names in use, in no order.
func (c *Catalog) Names() []string {
	names := make([]string, 0, len(c.postings))
	for name := range c.postings {
		names = append(names, name)
	}
	return names
}

// Values calls fn for each value of a label, with the number of series that have
// it and the newest of them, until fn returns false.
func (c *Catalog) Values(name string, fn func(value string, count int, newest Series) bool) {
	for value, positions := range c.postings[name] {
		if !fn(value, len(positions), c.at(positions[len(positions)-1])) {
			return
		}
	}
}

// Size returns roughly the bytes of memory that the catalog holds.
func (c *Catalog) Size() int {
	size := 20*cap(c.entries) + 8*len(c.table)
	for _, block := range c.blocks {
		size += cap(block)
	}
	for _, values := range c.postings {
		size += 400 + 64*len(values)
		for _, positions := range values {
			size += 4 * cap(positions)
		}
	}
	return size
}
