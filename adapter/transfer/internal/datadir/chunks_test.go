package datadir

import (
	"encoding/binary"
	"hash/crc32"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/prometheus/prometheus/tsdb/chunkenc"
	"github.com/prometheus/prometheus/tsdb/chunks"
	"github.com/stretchr/testify/require"
)

func checksummed(encoding chunkenc.Encoding, data []byte) []byte {
	body := append([]byte{byte(encoding)}, data...)
	return binary.BigEndian.AppendUint32(body, crc32.Checksum(body, castagnoli))
}

// FuzzChunkFiles reads a file of any bytes at any place, and then the same bytes as a whole chunk.
func FuzzChunkFiles(f *testing.F) {
	f.Add([]byte{}, uint32(0))
	f.Add(append([]byte{0, 2}, checksummed(chunkenc.EncXOR, []byte{1, 2})...), uint32(1))
	f.Add(binary.AppendUvarint(nil, 1<<63), uint32(0))
	f.Add(binary.AppendUvarint(nil, 1<<32-1), uint32(0))
	f.Add(make([]byte, 3*usualChunkBytes), uint32(1<<31))
	f.Fuzz(func(t *testing.T, content []byte, offset uint32) {
		dir := t.TempDir()
		whole := slices.Concat(binary.AppendUvarint(nil, uint64(len(content))), checksummed(chunkenc.EncXOR, content))
		require.NoError(t, os.WriteFile(filepath.Join(dir, "000001"), content, 0o600))
		require.NoError(t, os.WriteFile(filepath.Join(dir, "000002"), whole, 0o600))
		files, err := openChunkFiles(dir)
		require.NoError(t, err)
		defer files.close()

		if encoding, data, err := files.read(chunks.NewBlockChunkRef(0, uint64(offset))); err != nil {
			require.ErrorContains(t, err, "000001 is damaged")
		} else {
			require.Contains(t, string(content[offset:]), string(checksummed(encoding, data)))
		}
		encoding, data, err := files.read(chunks.NewBlockChunkRef(1, 0))
		require.NoError(t, err)
		require.Equal(t, chunkenc.EncXOR, encoding)
		require.Equal(t, string(content), string(data))
	})
}
