package embedded

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
)

func TestDiesWithAKilledParent(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	self, err := os.Executable()
	require.NoError(t, err)
	parent := testenv.Start(t, nil, self, parentArg, dir, testenv.Program(t, "redis-server"))
	require.NoError(t, attach(t, dir).Set(t.Context(), "k", "1", 0).Err())

	parent.Kill()
	files, err := lockFile(t.Context(), filepath.Join(dir, filesLockName), testenv.Patience, func() {})
	require.NoError(t, err, "Redis outlived its parent")
	require.NoError(t, files.Close())

	// Now with no wait in between, so that the successor meets a Redis that is still exiting.
	parent.Restart()
	require.NoError(t, attach(t, dir).Incr(t.Context(), "k").Err())
	parent.Kill()
	_, client := start(t, Options{Dir: dir})
	requireValue(t, client, "k", "2")
}
