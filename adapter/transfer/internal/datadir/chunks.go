package datadir

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strconv"

	"github.com/prometheus/prometheus/tsdb/chunkenc"
	"github.com/prometheus/prometheus/tsdb/chunks"
)

// usualChunkBytes is enough to get most chunks in one read.
const usualChunkBytes = 1024

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// chunkFiles reads the chunks of a block. Prometheus's own reader maps the
// files, which would make the resident memory grow to the size of the block.
type chunkFiles struct {
	files []*os.File
	sizes []int64
	buf   []byte
}

func openChunkFiles(dir string) (*chunkFiles, error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	c := &chunkFiles{buf: make([]byte, usualChunkBytes)}
	for _, e := range entries {
		number, err := strconv.Atoi(e.Name())
		if err != nil {
			continue
		}
		if err := c.open(filepath.Join(dir, e.Name()), number); err != nil {
			c.close()
			return nil, err
		}
	}
	return c, nil
}

func (c *chunkFiles) open(path string, number int) error {
	// Chunks name their file by its place, so after a gap they would be read from the wrong one.
	if number != len(c.files)+1 {
		return fmt.Errorf("the chunk file before %s is missing", path)
	}
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	size, err := f.Seek(0, io.SeekEnd)
	c.files, c.sizes = append(c.files, f), append(c.sizes, size)
	return err
}

func (c *chunkFiles) close() {
	for _, f := range c.files {
		_ = f.Close() // Nothing was written.
	}
}

// read returns a chunk, valid until the next call. On disk it is
//
//	length of data (uvarint) | encoding (1) | data | CRC-32C of encoding and data (4)
func (c *chunkFiles) read(ref chunks.BlockChunkRef) (chunkenc.Encoding, []byte, error) {
	i, offset := ref.Unpack()
	if i >= len(c.files) {
		return 0, nil, fmt.Errorf("chunk file %06d is missing", i+1)
	}
	f := c.files[i]
	n, err := f.ReadAt(c.buf[:usualChunkBytes], int64(offset))
	if err != nil && !errors.Is(err, io.EOF) {
		return 0, nil, err
	}
	length, start := binary.Uvarint(c.buf[:n])
	end := start + 1 + int(uint32(length))
	if start <= 0 || int64(offset+end+crc32.Size) > c.sizes[i] {
		return 0, nil, fmt.Errorf("%s is damaged or cut short at byte %d", f.Name(), offset)
	}
	if whole := end + crc32.Size; whole > n {
		c.buf = slices.Grow(c.buf[:n], whole-n)[:whole]
		if _, err := f.ReadAt(c.buf[n:], int64(offset+n)); err != nil {
			return 0, nil, err
		}
	}
	if crc32.Checksum(c.buf[start:end], castagnoli) != binary.BigEndian.Uint32(c.buf[end:end+crc32.Size]) {
		return 0, nil, fmt.Errorf("%s is damaged: the chunk at byte %d fails its checksum", f.Name(), offset)
	}
	return chunkenc.Encoding(c.buf[start]), c.buf[start+1 : end], nil
}
