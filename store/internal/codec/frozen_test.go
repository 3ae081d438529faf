package codec

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"os"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/rollup"
)

// The files in testdata hold series and label sets from this package's generator,
// as each version wrote them, and the digests are of what was given to it.
// Neither may change: they stand for data that users have stored.

func digestOfPage(t *testing.T, path string) string {
	data, err := os.ReadFile(path)
	require.NoError(t, err)
	p, digest := parse(t, data, rollup.Raw), sha256.New()
	var c Chunk
	for i := range p.Len() {
		require.NoError(t, p.Decode(&c, i, rollup.AllFields))
		require.NoError(t, binary.Write(digest, binary.LittleEndian, numbers(c, rollup.AllFields)))
	}
	return hex.EncodeToString(digest.Sum(nil))
}

func TestVersion3StillDecodes(t *testing.T) {
	require.Equal(t, "a899e2bd718d176f8b84171cd59a2f0c4c924024f3abec49bf7923e8f778779c", digestOfPage(t, "testdata/v3.page"))
}

func TestVersion2StillDecodes(t *testing.T) {
	require.Equal(t, "075d2f112252bf78f7f00f37972b0e8f6255a7349d3de774a11a6d3efa5ec0cb", digestOfPage(t, "testdata/v2.page"))
}

func TestVersion1StillDecodes(t *testing.T) {
	require.Equal(t, "919be0dc996f6ccda1b49a243734dc06fed1674f56ee98602dea413d46b8a4c0", digestOfPage(t, "testdata/v1.page"))

	data, err := os.ReadFile("testdata/v1.labels")
	require.NoError(t, err)
	digest := sha256.New()
	require.NoError(t, DecodeLabelSets(data, func(set []byte) { digest.Write(set) }))
	require.Equal(t, "ba6de6fd6e6a8d0e0da4a9ca72bfc8bcdffa94fe943276793b974e5ac9601beb", hex.EncodeToString(digest.Sum(nil)))
}
