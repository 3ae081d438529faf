package catalog

import (
	"errors"

	"github.com/golang/snappy"

	"github.com/redband-tsdb/redband/store/internal/codec"
	"github.com/redband-tsdb/redband/store/internal/wire"
)

// MaxBatch is the most series in a definition or a chunk.
const MaxBatch = 4096

// EncodeDefinition returns the sealed record in which a writer announces new
// series. It is quick to make, and a compactor later moves it into a chunk.
func EncodeDefinition(series []Series) []byte {
	var sets []byte
	for _, s := range series {
		sets = wire.AppendBytes(sets, s.Set)
	}
	return wire.Seal(wire.AppendBytes(appendIDs(nil, series), snappy.Encode(nil, sets)))
}

// DecodeDefinition is the inverse of EncodeDefinition.
func DecodeDefinition(record []byte) ([]Series, error) {
	r := wire.Unseal(record)
	series, packed := readIDs(r), r.Bytes()
	if err := r.Close(); err != nil {
		return nil, err
	}
	// Snappy cannot expand by more than this, so a larger length is not worth allocating.
	if size, err := snappy.DecodedLen(packed); err != nil || size > 32*len(packed) {
		return nil, snappy.ErrCorrupt
	}
	sets, err := snappy.Decode(nil, packed)
	if err != nil {
		return nil, err
	}
	r = wire.NewReader(sets)
	for i := range series {
		series[i].Set = r.Bytes()
	}
	return series, r.Close()
}

// EncodeChunk returns the small, lasting form of series. The manifest has its checksum.
func EncodeChunk(series []Series) []byte {
	sets := make([][]byte, len(series))
	for i, s := range series {
		sets[i] = s.Set
	}
	return wire.AppendBytes(appendIDs(nil, series), codec.AppendLabelSets(nil, sets))
}

// DecodeChunk calls fn for each series. Its Set is valid during the call only.
func DecodeChunk(chunk []byte, fn func(Series)) error {
	r := wire.NewReader(chunk)
	series, packed := readIDs(r), r.Bytes()
	if err := r.Close(); err != nil {
		return err
	}
	n := 0
	err := codec.DecodeLabelSets(packed, func(set []byte) {
		if n < len(series) {
			fn(Series{series[n].ID, set})
		}
		n++
	})
	if err == nil && n != len(series) {
		err = errors.New("chunk has unequal numbers of ids and label sets")
	}
	return err
}

// appendIDs writes ascending ids as runs: the gap before each, and its length.
func appendIDs(dst []byte, series []Series) []byte {
	dst = wire.AppendUints(dst, len(series))
	next := uint32(0)
	for len(series) > 0 {
		n := 1
		for n < len(series) && series[n].ID == series[n-1].ID+1 {
			n++
		}
		dst = wire.AppendUints(dst, series[0].ID-next, uint32(n))
		next, series = series[n-1].ID+1, series[n:]
	}
	return dst
}

func readIDs(r *wire.Reader) []Series {
	count, id := r.Uint32(), uint32(0)
	var series []Series
	for count > 0 {
		gap, n := r.Uint32(), r.Uint32()
		if n == 0 || n > count || count > MaxBatch {
			r.Fail(errors.New("bad run of series ids"))
			return nil
		}
		count -= n
		for id += gap; n > 0; n-- {
			series = append(series, Series{ID: id})
			id++
		}
	}
	return series
}
