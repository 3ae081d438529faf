// Package block reads and writes the index of a block in the cold tier: its series,
// and where their pages are. A query reads only the parts of it that its matchers
// lead to. The package does not know where the bytes are, or when blocks are made.
//
// An index is groups of series, then postings, then a header that locates both.
// Each part is compressed, and has its checksum in what locates it.
package block

import (
	"cmp"
	"slices"
	"strings"

	"github.com/klauspost/compress/zstd"

	"github.com/redband-tsdb/redband/store/internal/blob"
	"github.com/redband-tsdb/redband/store/internal/labelset"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/wire"
)

const (
	// groupSeries is how many series share a group, which is read whole.
	groupSeries = 512
	// sectionValues is how many values of a label share a section of postings.
	sectionValues = 512
	// maxPart bounds what a damaged part can claim.
	maxPart = 1 << 30
)

// Sort puts series in the order that every block has, which is part of the stored
// format. A target's series lie together: they compress best side by side, and a
// dashboard of one host finds them in a few pages.
func Sort(sets [][]byte) {
	type keyed struct {
		job, instance string
		set           []byte
	}
	all := make([]*keyed, len(sets))
	for i, set := range sets {
		job, instance := labelset.Target(set)
		all[i] = &keyed{job, instance, set}
	}
	slices.SortFunc(all, func(a, b *keyed) int {
		if c := cmp.Or(strings.Compare(a.job, b.job), strings.Compare(a.instance, b.instance)); c != 0 {
			return c
		}
		return labelset.Compare(a.set, b.set)
	})
	for i, k := range all {
		sets[i] = k.set
	}
}

// Contents is all that an index says.
type Contents struct {
	History manifest.History // What its bands were made under.
	Sets    [][]byte         // The label sets, in the order of Sort. A set's place is its id.
	// Segments are in the order of a manifest.
	Segments []Segment
}

// Segment is a segment whose pages lie in an object, from an offset on.
type Segment struct {
	manifest.Segment
	Object manifest.Blob
	Offset int64
	Index  *manifest.Index
}

// Ref names a block of a partition.
type Ref struct {
	*manifest.Block
	Source    blob.Source
	Partition int
	// Scope keeps what is cached of the block apart from a copy of it in another Source.
	Scope uint64
}

// Place returns where the pages of one of the block's segments begin.
func (r Ref) Place(s Segment) blob.Range {
	return blob.Range{Source: r.Source, Partition: r.Partition, Blob: s.Object, Offset: s.Offset}
}

// Corrupt returns the error that names the block's index as damaged.
func (r Ref) Corrupt(err error) error { return r.at(part{}).Corrupt(err) }

// part is a range of an index.
type part struct {
	offset, size int64
	checksum     uint32
}

func (r Ref) at(p part) blob.Range {
	return blob.Range{Source: r.Source, Partition: r.Partition, Blob: r.Index, Offset: p.offset, Size: p.size, Checksum: p.checksum}
}

func (r Ref) key(p part) blob.Key {
	return blob.Range{Blob: manifest.Blob{ID: r.Index.ID ^ r.Scope}, Offset: p.offset}.Key()
}

var (
	// Neither can fail with these options.
	packer, _   = zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedBetterCompression), zstd.WithEncoderCRC(false), zstd.WithEncoderConcurrency(1), zstd.WithWindowSize(1<<20))
	unpacker, _ = zstd.NewReader(nil, zstd.WithDecoderMaxMemory(maxPart))
)

// unpack returns a reader of a compressed part.
func unpack(packed []byte) *wire.Reader {
	data, err := unpacker.DecodeAll(packed, nil)
	r := wire.NewReader(data)
	r.Fail(err)
	return r
}
