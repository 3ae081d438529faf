package embedded

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/redband-tsdb/redband/internal/testenv"
)

const secret = "a value that must go"

// beginSlowRewrite stores the secret, and begins a rewrite that takes a second for each key.
func beginSlowRewrite(t *testing.T, client *redis.Client) {
	t.Helper()
	ctx := t.Context()
	require.NoError(t, client.Set(ctx, "secret", secret, 0).Err())
	require.NoError(t, client.ConfigSet(ctx, "rdb-key-save-delay", "1000000").Err())
	require.NoError(t, client.BgRewriteAOF(ctx).Err())
	require.NoError(t, client.ConfigSet(ctx, "rdb-key-save-delay", "0").Err())
}

func TestPurgeDoesNotCountAnEarlierRewrite(t *testing.T) {
	t.Parallel()
	ctx, dir := t.Context(), t.TempDir()
	s, client := start(t, Options{Dir: dir})
	require.NoError(t, client.Set(ctx, "k", "a value that stays", 0).Err())
	beginSlowRewrite(t, client)
	require.NoError(t, client.Del(ctx, "secret").Err())
	require.NotEmpty(t, testenv.FilesHolding(t, dir, secret))

	var purges errgroup.Group
	for range 3 {
		purges.Go(func() error { return s.Purge(ctx) })
	}
	require.NoError(t, purges.Wait())
	require.Empty(t, testenv.FilesHolding(t, dir, secret))
	require.NotEmpty(t, testenv.FilesHolding(t, dir, "a value that stays"))
}

func TestPurgeOutlastsACrash(t *testing.T) {
	t.Parallel()
	ctx, dir := t.Context(), t.TempDir()
	s, client := start(t, Options{Dir: dir})
	beginSlowRewrite(t, client)
	require.NoError(t, client.Del(ctx, "secret").Err())
	require.NoError(t, syscall.Kill(redisPID(t, client), syscall.SIGKILL))
	require.NoError(t, s.Purge(ctx))
	require.Empty(t, testenv.FilesHolding(t, dir, secret))
}

func TestPurgeTellsOfWhatItCannotRemove(t *testing.T) {
	t.Parallel()
	ctx, dir := t.Context(), t.TempDir()
	s, client := start(t, Options{Dir: dir})

	// A folder is in the way of the rewrite's result.
	obstacle := filepath.Join(dir, aofDirName, "appendonly.aof.2.base.rdb")
	require.NoError(t, os.Mkdir(obstacle, 0o700))
	require.ErrorContains(t, s.Purge(ctx), "rewrites have failed")
	require.NoError(t, os.Remove(obstacle))

	require.NoError(t, client.Save(ctx).Err())
	require.ErrorContains(t, s.Purge(ctx), "dump.rdb")
	require.NoError(t, errors.Join(os.Remove(filepath.Join(dir, "dump.rdb")), s.Purge(ctx)))

	ended, end := context.WithCancel(ctx)
	end()
	require.ErrorIs(t, s.Purge(ended), context.Canceled)
}
