package chaos

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
)

const evicting = "allkeys-lru"

// requireRefusedUntilFixed checks a server one of whose masters evicts. It must acknowledge no write, and still serve old.
func requireRefusedUntilFixed(t *testing.T, server *testenv.Server, master node, old ledger) {
	t.Helper()
	testenv.Eventually(t, func() error {
		err := sendNew(server)
		require.True(t, isStatus(err, http.StatusServiceUnavailable), "a write to a master that evicts: %v", err)
		if !strings.Contains(err.Error(), master.tlsAddr()+" has maxmemory-policy "+evicting) {
			return err
		}
		return nil
	})
	awaitLog(t, server, `level=error msg="Writes are refused`)
	whenAvailable(t, func() error { return readBack(server, old, 0) })
	master.do(t, "config", "set", "maxmemory-policy", "noeviction")
	awaitWrite(t, server)
	awaitLog(t, server, "writes are taken again")
	master.requireNothingDenied(t)
}

func awaitLog(t *testing.T, server *testenv.Server, text string) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if !strings.Contains(server.Logs(), text) {
			return fmt.Errorf("the log lacks %q", text)
		}
		return nil
	})
}

func TestMasterThatEvictsAfterARestart(t *testing.T) {
	begin(t)
	a := newAccess(t)
	master := a.start(t)
	server := replica(t, a.options("rediss://redband@"+master.tlsAddr()))
	old := fill(server, 3)[0]
	master.Args = append(master.Args, "--maxmemory-policy", evicting)
	master.Restart()
	requireRefusedUntilFixed(t, server, master, old)

	// This breaks no connection.
	master.do(t, "config", "set", "maxmemory-policy", evicting)
	testenv.Eventually(t, func() error {
		if sendNew(server) == nil {
			return errors.New("writes are still taken")
		}
		return nil
	})
	requireRefusedUntilFixed(t, server, master, old)
}

func TestMasterThatEvictsAfterASentinelFailover(t *testing.T) {
	begin(t)
	a := newAccess(t)
	master, follower := startPair(t, a)
	follower.do(t, "config", "set", "maxmemory-policy", evicting)
	sentinel := a.startSentinel(t, master)
	server := replica(t, a.options(sentinel.url()))
	old := fill(server, 3)[0]
	master.awaitCopy(t)
	sentinel.awaitReplica(t)
	master.Kill()
	sentinel.promote(t, follower)
	requireRefusedUntilFixed(t, server, follower, old)
}

func TestMasterThatEvictsAfterAClusterFailover(t *testing.T) {
	begin(t)
	c := startCluster(t, 2*masters)
	for _, n := range c.nodes[masters:] {
		n.do(t, "config", "set", "maxmemory-policy", evicting)
	}
	// With one partition, every write goes to the same master.
	server := replica(t, c.redis, "--redis.partitions=1")
	old := fill(server, 3)[0]
	require.NotContains(t, server.Logs(), evicting)
	i := slices.IndexFunc(c.nodes, func(n node) bool { return len(n.Client.Keys(t.Context(), "redband:*:head").Val()) > 0 })
	c.nodes[i].awaitCopy(t)
	c.failOver(i, false, func() { requireRefusedUntilFixed(t, server, c.nodes[i], old) })
}
