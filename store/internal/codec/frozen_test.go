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

// The files hold series and label sets from this package's generator, as version
// 1 wrote them, and the digests are of what was given to it. Neither may change:
// they stand for data that users have stored.
func TestVersion1StillDecodes(t *testing.T) {
	data, err := os.ReadFile("testdata/v1.page")
	require.NoError(t, err)
	p, digest := parse(t, data, rollup.Raw), sha256.New()
	var c Chunk
	for i := range p.Len() {
		require.NoError(t, p.Decode(&c, i, rollup.AllFields))
		require.NoError(t, binary.Write(digest, binary.LittleEndian, numbers(c, rollup.AllFields)))
	}
	require.Equal(t, "919be0dc996f6ccda1b49a243734dc06fed1674f56ee98602dea413d46b8a4c0", hex.EncodeToString(digest.Sum(nil)))

	data, err = os.ReadFile("testdata/v1.labels")
	require.NoError(t, err)
	digest.Reset()
	require.NoError(t, DecodeLabelSets(data, func(set []byte) { digest.Write(set) }))
	require.Equal(t, "ba6de6fd6e6a8d0e0da4a9ca72bfc8bcdffa94fe943276793b974e5ac9601beb", hex.EncodeToString(digest.Sum(nil)))
}
