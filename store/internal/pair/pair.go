// Package pair makes one series of what the servers of an HA pair have sent of it.
// It is pure, and knows nothing of where samples are kept. Times are milliseconds.
package pair

import (
	"cmp"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/redband-tsdb/redband/rollup"
)

// Server marks the samples of one server of a pair. Zero stands for samples of no
// pair. Where two servers have a series, the lesser is kept. Marks are stored.
type Server uint32

const imported Server = 1 << 31

// Named returns the mark of the server with this value of the replica label, which is not
// empty. Its last byte leads, so that "a" comes before "b", and "prom-0" before "prom-1".
func Named(replica string) Server {
	return max(1, Server(replica[len(replica)-1]&0x7f)<<24|Server(xxhash.Sum64String(replica))>>8)
}

// Imported returns the mark of an import, which gives way to every server that sends by itself.
func Imported(source string) Server { return Named(source) | imported }

// Copy is the raw samples that one server has sent of a series.
type Copy struct {
	Server Server
	rollup.Run
}

// Copies are those of one series, by ascending Server.
type Copies []Copy

// Of returns the samples of a server, which it adds if need be. The result is
// valid until the next call. It reuses the memory of copies that were cut off.
func (c *Copies) Of(server Server) *rollup.Run {
	i, found := slices.BinarySearchFunc(*c, server, func(c Copy, s Server) int { return cmp.Compare(c.Server, s) })
	if !found {
		n := len(*c)
		*c = slices.Grow(*c, 1)[:n+1]
		spare := (*c)[n].Run
		spare.Reset()
		copy((*c)[i+1:], (*c)[i:n])
		(*c)[i] = Copy{server, spare}
	}
	return &(*c)[i].Run
}

// Normalize puts each copy in time order and removes its repeats.
func (c Copies) Normalize() {
	for i := range c {
		c[i].Normalize()
	}
}

// Len returns the number of samples in all copies.
func (c Copies) Len() (n int) {
	for i := range c {
		n += c[i].Len()
	}
	return n
}

// MaxReach bounds Reach.
const MaxReach int64 = 2 * 60 * 60 * 1000

// Reach returns how far to each side of a sample Merge must see to decide on it,
// given that a server has sent so many samples in [first, last].
func Reach(first, last, samples int64) int64 {
	if samples < 2 {
		return MaxReach
	}
	return min(MaxReach, 16*((last-first)/(samples-1)+1))
}

// Extent returns the first and last timestamps of all copies, and their greatest Reach.
func (c Copies) Extent() (first, last, reach int64) {
	first, last = rollup.Run{}.Bounds()
	for i := range c {
		if from, to := c[i].Bounds(); from <= to {
			first, last, reach = min(first, from), max(last, to), max(reach, Reach(from, to, int64(c[i].Len())))
		}
	}
	return first, last, reach
}
