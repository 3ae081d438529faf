package redisdb

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/go-kit/log"
	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
	"github.com/redband-tsdb/redband/store/internal/metrics"
)

func TestNoNewConnectionWithoutASentinel(t *testing.T) {
	t.Parallel()
	ctx, master, addr, dir := t.Context(), testenv.Redis(t), testenv.Addr(t), t.TempDir()
	_, port, _ := strings.Cut(addr, ":")
	config := filepath.Join(dir, "sentinel.conf")
	require.NoError(t, os.WriteFile(config, fmt.Appendf(nil, "bind 127.0.0.1\nport %s\ndir %q\nsentinel monitor main %s 1\n",
		port, dir, strings.Replace(master.Addr, ":", " ", 1)), 0o600))
	sentinel := testenv.Start(t, func() error { return testenv.PingRedis(addr) }, testenv.Program(t, "redis-server"), config, "--sentinel")

	_, err := Connect(ctx, Options{URL: "redis+sentinel://" + addr + "/typo", Timeout: time.Minute}, false, metrics.New(), log.NewNopLogger())
	require.ErrorContains(t, err, `knows no master named "typo"`)

	meta := connect(t, "redis+sentinel://"+addr+"/main/2").Namespace("test").Meta()
	require.NoError(t, meta.Set(ctx, "a", 1))
	require.Contains(t, master.Client.Info(ctx, "keyspace").Val(), "db2:keys=1")

	// A server that has restarted may no longer be the master.
	sentinel.Kill()
	testenv.Eventually(t, func() error {
		master.Restart()
		if err := meta.Set(ctx, "a", 2); err == nil || !strings.Contains(err.Error(), "asking the Sentinel at "+addr) {
			return errors.Join(errors.New("the Sentinel is not missed"), err)
		}
		return nil
	})
	sentinel.Restart()
	testenv.Eventually(t, func() error { return meta.Set(ctx, "a", 3) })
}
