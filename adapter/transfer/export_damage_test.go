package transfer_test

import (
	"bytes"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/adapter/transfer"
)

// The answer is long enough to have begun when the damage is known, so only a trailer can tell of it.
func TestExportNamesDamageInTheMiddleOfAStream(t *testing.T) {
	t.Parallel()
	cold, rng := t.TempDir(), rand.New(rand.NewPCG(4, 4))
	redband := startRedband(t, "--cold.url=file://"+cold)
	for n := range 60 {
		s := ramp(hoursAgo(100), 1000, 3000, "m"+strconv.Itoa(n))
		for i := range s.V {
			s.V[i] = rng.Float64()
		}
		redband.Write(s)
	}
	redband.Compact()
	files, err := filepath.Glob(filepath.Join(cold, "p*", strings.Repeat("?", 16)))
	require.NoError(t, err)
	var (
		largest string
		content []byte
	)
	for _, file := range files {
		data, err := os.ReadFile(file)
		if require.NoError(t, err); len(data) > len(content) {
			largest, content = file, data
		}
	}
	content[len(content)/2] ^= 1
	require.NoError(t, os.WriteFile(largest, content, 0o600))

	var out, log bytes.Buffer
	require.ErrorIs(t, transfer.Export(t.Context(), transfer.ExportOptions{Server: server(redband)}, &out, &log), transfer.ErrIncomplete)
	require.Contains(t, log.String(), largest)
	written := strings.Count(out.String(), "\nm")
	require.True(t, written >= 40*3000 && written < 60*3000 && written%3000 == 0, written)
}
