// Package wire holds what the store's binary records share: a version, a checksum
// and a reader of varints that cannot run off the end. It knows no record.
package wire

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"math/bits"
)

// Format is the version of the stored format that this code writes.
const Format = 3

// CheckFormat refuses what a later release has stored.
func CheckFormat(what string, version int) error {
	if version > Format {
		return fmt.Errorf("%s has format version %d, and this redband reads only up to version %d: use a newer redband", what, version, Format)
	}
	return nil
}

const checksumSize = 4

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Checksum returns the CRC-32C of b.
func Checksum(b []byte) uint32 { return crc32.Checksum(b, castagnoli) }

// Check returns an error unless b has the given checksum.
func Check(b []byte, want uint32) error {
	if got := Checksum(b); got != want {
		return fmt.Errorf("checksum is %08x, want %08x", got, want)
	}
	return nil
}

// Seal appends the checksum of b to b.
func Seal(b []byte) []byte { return binary.LittleEndian.AppendUint32(b, Checksum(b)) }

// Trailer returns the checksum that Seal appended.
func Trailer(sealed []byte) uint32 {
	return binary.LittleEndian.Uint32(sealed[len(sealed)-checksumSize:])
}

// AppendBytes appends b with its length in front.
func AppendBytes[T string | []byte](dst []byte, b T) []byte {
	return append(binary.AppendUvarint(dst, uint64(len(b))), b...)
}

// AppendInts appends each value as a signed varint.
func AppendInts(dst []byte, values ...int64) []byte {
	for _, v := range values {
		dst = binary.AppendVarint(dst, v)
	}
	return dst
}

// AppendUints appends each value as an unsigned varint.
func AppendUints[T int | int64 | uint32 | uint64](dst []byte, values ...T) []byte {
	for _, v := range values {
		dst = binary.AppendUvarint(dst, uint64(v))
	}
	return dst
}

var errMalformed = errors.New("record is cut short or malformed")

// Reader reads a record. After an error it returns zeros, and Close the error.
type Reader struct {
	b   []byte
	err error
}

// NewReader reads a record that has no trailer.
func NewReader(b []byte) *Reader { return &Reader{b: b} }

// Unseal checks the trailer of a sealed record and reads what precedes it.
func Unseal(sealed []byte) *Reader {
	if len(sealed) < checksumSize {
		return &Reader{err: errMalformed}
	}
	body := sealed[:len(sealed)-checksumSize]
	if err := Check(body, Trailer(sealed)); err != nil {
		return &Reader{err: err}
	}
	return &Reader{b: body}
}

// Fail records err unless it is nil or there is an earlier one.
func (r *Reader) Fail(err error) {
	if r.err == nil && err != nil {
		r.b, r.err = nil, err
	}
}

// Uint reads an unsigned varint.
func (r *Reader) Uint() uint64 {
	v, n := binary.Uvarint(r.b)
	if n <= 0 {
		r.Fail(errMalformed)
		return 0
	}
	r.b = r.b[n:]
	return v
}

// varintEnds has a bit for each of the first 8 bytes that ends a varint.
func varintEnds(b []byte) uint64 {
	return (^binary.LittleEndian.Uint64(b) & 0x8080808080808080 >> 7) * 0x0102040810204080 >> 56
}

// SkipTwo passes over two varints.
func (r *Reader) SkipTwo() {
	// Their lengths vary, so a loop over the bytes would mostly be mispredicted.
	if b := r.b; len(b) >= 16 {
		ends := varintEnds(b) | varintEnds(b[8:])<<8
		if ends &= ends - 1; ends != 0 {
			r.b = b[bits.TrailingZeros64(ends)+1:]
			return
		}
	}
	n := 2
	for i, b := range r.b {
		if n -= int(^b >> 7); n == 0 {
			r.b = r.b[i+1:]
			return
		}
	}
	r.Fail(errMalformed)
}

// Uint32 reads an unsigned varint that must fit 32 bits.
func (r *Reader) Uint32() uint32 {
	v := r.Uint()
	if v>>32 != 0 {
		r.Fail(errMalformed)
		return 0
	}
	return uint32(v)
}

// Size reads an unsigned varint that must fit 63 bits.
func (r *Reader) Size() int64 {
	v := int64(r.Uint())
	if v < 0 {
		r.Fail(errMalformed)
		return 0
	}
	return v
}

// Int reads a signed varint.
func (r *Reader) Int() int64 {
	v := r.Uint()
	return int64(v>>1) ^ -int64(v&1)
}

// Count reads the length of a list whose items take at least a byte each, so
// that a bad length cannot cause a large allocation.
func (r *Reader) Count() int {
	n := r.Uint()
	if n > uint64(len(r.b)) {
		r.Fail(errMalformed)
		return 0
	}
	return int(n)
}

// Bytes reads what AppendBytes wrote. The result shares the record's memory.
func (r *Reader) Bytes() []byte {
	n := r.Count()
	b := r.b[:n:n]
	r.b = r.b[n:]
	return b
}

// Text reads what AppendBytes wrote, as a string.
func (r *Reader) Text() string { return string(r.Bytes()) }

// More reports whether bytes are left. What a later format added comes last.
func (r *Reader) More() bool { return len(r.b) > 0 }

// Close returns the first error, or an error if bytes are left over.
func (r *Reader) Close() error {
	if len(r.b) > 0 {
		r.Fail(fmt.Errorf("record has %d bytes too many", len(r.b)))
	}
	return r.err
}

// Err returns the first error so far.
func (r *Reader) Err() error { return r.err }
