package main

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/adapter/transfer"
	"github.com/redband-tsdb/redband/internal/testenv"
)

func TestBackupMovesBetweenKindsOfRedis(t *testing.T) {
	t.Parallel()
	scratch := t.TempDir()
	live, cold, again := filepath.Join(scratch, "live"), filepath.Join(scratch, "cold"), filepath.Join(scratch, "again")
	compacted, logged := point("compacted", time.Hour, 1), point("logged", time.Minute, 2)
	source := testenv.Redband(t)
	source.Write(compacted)
	source.Compact()
	source.Write(logged)

	requireSuccess(t, "verify", "--data.dir="+source.Dir)
	requireSuccess(t, "backup", "--data.dir="+source.Dir, live)
	requireRefusal(t, "already", "restore", "--data.dir="+source.Dir, live)
	requireStored(t, source, logged)
	source.Stop()
	requireSuccess(t, "backup", "--data.dir="+source.Dir, cold)

	redis := testenv.Redis(t)
	outside, dir := "--redis.url="+redis.URL, "--data.dir="+filepath.Join(scratch, "data")
	requireSuccess(t, "restore", outside, live)
	requireSuccess(t, "backup", outside, again)
	requireSuccess(t, "restore", outside, "--redis.namespace=cold", cold)
	requireSuccess(t, "restore", dir, again)
	requireSuccess(t, "verify", dir)
	for _, flags := range [][]string{{dir}, {outside, "--redis.namespace=cold"}} {
		server := testenv.Redband(t, flags...)
		requireStored(t, server, compacted)
		requireStored(t, server, logged)
		server.Stop()
	}
}

func TestVerifyAndBackupNeedADatabase(t *testing.T) {
	t.Parallel()
	scratch := t.TempDir()
	requireRefusal(t, "holds no database", "verify", "--data.dir="+filepath.Join(scratch, "typo"))
	requireRefusal(t, "database", "backup", "--redis.url="+testenv.Redis(t).URL, filepath.Join(scratch, "backup"))
	left, err := os.ReadDir(scratch)
	require.NoError(t, err)
	require.Empty(t, left)
}

func TestFailedBackupLeavesTheOlderOne(t *testing.T) {
	path, failure := writeText(t, filepath.Join(t.TempDir(), "backup"), "older"), errors.New("broken")
	requireOnlyOlder := func() {
		text, err := os.ReadFile(path)
		require.NoError(t, err)
		require.Equal(t, "older", string(text))
	}
	require.ErrorIs(t, transfer.WriteWhole(path, func(w io.Writer) error {
		_, err := io.WriteString(w, "half")
		require.NoError(t, err)
		requireOnlyOlder()
		return failure
	}), failure)
	requireOnlyOlder()
	left, err := os.ReadDir(filepath.Dir(path))
	require.NoError(t, err)
	require.Len(t, left, 1)
}

func TestVerifyNamesADamagedKey(t *testing.T) {
	t.Parallel()
	redis := testenv.Redis(t)
	server := testenv.Redband(t, "--redis.url="+redis.URL)
	series := point("fragile", time.Hour, 1)
	server.Write(series)
	server.Compact()
	server.Stop()

	keys, _, err := redis.Client.ScanType(t.Context(), 0, "*", 1000, "string").Result()
	require.NoError(t, err)
	require.NotEmpty(t, keys)
	for _, key := range keys {
		require.NoError(t, redis.Client.SetRange(t.Context(), key, 5, "damage").Err())
	}
	output, status := testenv.RunRedband(t, "verify", "--redis.url="+redis.URL)
	require.Equal(t, exitFailure, status)
	require.True(t, slices.ContainsFunc(keys, func(key string) bool { return strings.Contains(output, key) }), output)
}
