// Package writelog holds the format of a partition's write log, and a replica's
// indexed copy of it. It knows no Redis and does no locking.
package writelog

import (
	"encoding/binary"
	"errors"
	"math"
	"math/bits"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/chunk"
	"github.com/redband-tsdb/redband/store/internal/codec"
	"github.com/redband-tsdb/redband/store/internal/wire"
)

// Sample is a float sample of one series.
type Sample struct {
	T  int64
	V  float64
	ID uint32
	// link is, in a Tail, the position+1 of the series' previous sample.
	link uint32
}

// Entry is one append to the log: samples in any order, and a codec page with
// the histograms and exemplars of the series PageIDs.
type Entry struct {
	Samples []Sample
	PageIDs []uint32
	Page    []byte
}

// Append appends the sealed entry to dst.
func (e Entry) Append(dst []byte) []byte {
	start := len(dst)
	dst = wire.AppendUints(dst, len(e.Samples))
	var id, t int64
	for i := range e.Samples {
		s := &e.Samples[i]
		dst = binary.AppendVarint(dst, int64(s.ID)-id)
		dst = binary.AppendVarint(dst, s.T-t)
		// Round numbers end in zero bytes, which reversing turns into a short varint.
		dst = binary.AppendUvarint(dst, bits.ReverseBytes64(math.Float64bits(s.V)))
		id, t = int64(s.ID), s.T
	}
	dst = wire.AppendUints(wire.AppendUints(dst, len(e.PageIDs)), e.PageIDs...)
	dst = wire.AppendBytes(dst, e.Page)
	return binary.LittleEndian.AppendUint32(dst, wire.Checksum(dst[start:]))
}

// Decode reads a sealed entry. Its Page shares the memory of record.
func Decode(record []byte) (Entry, error) {
	r := wire.Unseal(record)
	e := Entry{Samples: make([]Sample, r.Count())}
	var s Sample
	for i := range e.Samples {
		s.ID += uint32(r.Int())
		s.T += r.Int()
		s.V = math.Float64frombits(bits.ReverseBytes64(r.Uint()))
		e.Samples[i] = s
	}
	e.PageIDs = make([]uint32, r.Count())
	for i := range e.PageIDs {
		e.PageIDs[i] = r.Uint32()
	}
	e.Page = r.Bytes()
	return e, r.Close()
}

// EachID calls fn with the series of each sample, histogram and exemplar of a sealed
// entry, which it does not check.
func EachID(record []byte, fn func(id uint32)) error {
	r, id := wire.NewReader(record), uint32(0)
	for range r.Count() {
		id += uint32(r.Int())
		r.SkipTwo()
		fn(id)
	}
	for range r.Count() {
		fn(r.Uint32())
	}
	return r.Err()
}

func (e Entry) parsePage() (*codec.Page, error) {
	page, err := codec.ParsePage(e.Page, rollup.Raw)
	if err == nil && page.Len() != len(e.PageIDs) {
		err = errors.New("log entry has unequal numbers of ids and series")
	}
	return page, err
}

// Gather returns what the log holds of one series, in time order. It reorders
// samples in place.
func Gather(samples []rollup.Sample, extras []Extra) (codec.Chunk, error) {
	c := codec.Chunk{Run: rollup.Run{Samples: samples}}
	for _, e := range extras {
		var part codec.Chunk
		if err := e.Page.Decode(&part, e.Index, rollup.AllFields); err != nil {
			return c, err
		}
		chunk.Append(&c, part)
	}
	chunk.Normalize(&c)
	return c, nil
}
