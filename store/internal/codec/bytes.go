package codec

import (
	"encoding/binary"
	"errors"
	"math"
)

var errDamaged = errors.New("bytes are cut short or damaged")

// byteReader reads byte-aligned fields. After a failure every field is zero.
type byteReader struct {
	data   []byte
	failed bool
}

func (r *byteReader) fail() { r.data, r.failed = nil, true }

func (r *byteReader) err() error {
	if r.failed {
		return errDamaged
	}
	return nil
}

func (r *byteReader) uvarint() uint64 {
	v, n := binary.Uvarint(r.data)
	if n <= 0 {
		r.fail()
		return 0
	}
	r.data = r.data[n:]
	return v
}

func (r *byteReader) varint() int64 { return unzigzag(r.uvarint()) }

// count reads the number of items that follow, each of at least one byte.
func (r *byteReader) count() int {
	n := r.uvarint()
	if n > uint64(len(r.data)) {
		r.fail()
		return 0
	}
	return int(n)
}

func (r *byteReader) bytes() []byte {
	n := r.count()
	b := r.data[:n:n]
	r.data = r.data[n:]
	return b
}

func (r *byteReader) float() float64 {
	if len(r.data) < 8 {
		r.fail()
		return 0
	}
	v := binary.LittleEndian.Uint64(r.data)
	r.data = r.data[8:]
	return math.Float64frombits(v)
}

func appendBytes[T string | []byte](dst []byte, b T) []byte {
	return append(appendCount(dst, len(b)), b...)
}

func appendCount(dst []byte, n int) []byte { return binary.AppendUvarint(dst, uint64(n)) }

func appendFloat(dst []byte, v float64) []byte {
	return binary.LittleEndian.AppendUint64(dst, math.Float64bits(v))
}

func zigzag(v int64) uint64   { return uint64(v<<1) ^ uint64(v>>63) }
func unzigzag(u uint64) int64 { return int64(u>>1) ^ -int64(u&1) }
