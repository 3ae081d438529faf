package chaos

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
)

// site is a Redis whose masters each have a Redis replica.
type site interface {
	database() database
	shards() int
	shard(i int) (master, follower node)
	// elect returns once a shard's Redis replica has been chosen in place of a master that is dead or frozen.
	elect(i int)
	// replace is the quickest way to the same end.
	replace(i int)
	// settle returns once each Redis replica follows its master.
	settle()
}

// onBothSites runs a test on a master that a Sentinel watches, and on a Cluster.
func onBothSites(t *testing.T, test func(t *testing.T, start func(*testing.T) site)) {
	t.Parallel()
	t.Run("sentinel", func(t *testing.T) { test(t, startWatched) })
	t.Run("cluster", func(t *testing.T) { test(t, func(t *testing.T) site { return startCluster(t, 2*masters) }) })
}

// watched is a master, its Redis replica and a Sentinel.
type watched struct {
	t                *testing.T
	master, follower node
	sentinel         sentinel
	redis            database
}

func startWatched(t *testing.T) site {
	a, w := newAccess(t), &watched{t: t}
	w.master, w.follower = startPair(t, a)
	w.sentinel = a.startSentinel(t, w.master)
	w.redis = a.options(w.sentinel.url())
	return w
}

func (w *watched) database() database     { return w.redis }
func (w *watched) shards() int            { return 1 }
func (w *watched) shard(int) (node, node) { return w.master, w.follower }

func (w *watched) replace(i int) { w.elect(i) }

func (w *watched) elect(int) {
	w.sentinel.promote(w.t, w.follower)
	w.master, w.follower = w.follower, w.master
}

func (w *watched) settle() {
	w.follower.follow(w.t, w.master)
	w.sentinel.awaitReplica(w.t)
}

func (c *cluster) database() database       { return c.redis }
func (c *cluster) shards() int              { return masters }
func (c *cluster) shard(i int) (node, node) { return c.nodes[i], c.nodes[masters+i] }

// replace holds no election. That needs a short timeout, under which a busy machine fails other shards over too.
func (c *cluster) replace(i int) {
	c.nodes[masters+i].do(c.t, "cluster", "failover", "takeover")
	c.nodes[i], c.nodes[masters+i] = c.nodes[masters+i], c.nodes[i]
}

// stall keeps a shard's Redis replica from getting what is written during meanwhile, and kills the master.
func stall(t *testing.T, s site, i int, meanwhile func()) {
	t.Helper()
	master, follower := s.shard(i)
	follower.Signal(syscall.SIGSTOP)
	master.do(t, "client", "kill", "type", "replica") // Or the kernel would keep the writes for it.
	meanwhile()
	master.Kill()
	follower.Signal(syscall.SIGCONT)
}

// snapshot returns an RDB file of what a Redis has.
func snapshot(t *testing.T, redis *testenv.RedisServer) []byte {
	t.Helper()
	testenv.Eventually(t, func() error { return redis.Client.Save(t.Context()).Err() }) // It may be saving for a Redis replica.
	rdb, err := os.ReadFile(filepath.Join(redis.Dir, "dump.rdb"))
	require.NoError(t, err)
	return rdb
}

// comeBackWith kills a Redis that has an append-only file, and starts it from a snapshot, or empty.
func comeBackWith(t *testing.T, redis *testenv.RedisServer, rdb []byte) {
	t.Helper()
	redis.Kill()
	dir := filepath.Join(redis.Dir, "appendonlydir")
	require.NoError(t, os.RemoveAll(dir))
	if rdb != nil {
		const base = "appendonly.aof.1.base.rdb"
		require.NoError(t, errors.Join(os.Mkdir(dir, 0o700), os.WriteFile(filepath.Join(dir, base), rdb, 0o600),
			os.WriteFile(filepath.Join(dir, "appendonly.aof.manifest"), fmt.Appendf(nil, "file %s seq 1 type b\n", base), 0o600)))
	}
	redis.Restart()
}

func requireNothingDenied(t *testing.T, s site) {
	t.Helper()
	for i := range s.shards() {
		master, follower := s.shard(i)
		master.requireNothingDenied(t)
		follower.requireNothingDenied(t)
	}
}

// total adds up a metric that has no labels.
func total(t *testing.T, name string, servers ...*testenv.Server) (sum float64) {
	t.Helper()
	for _, server := range servers {
		page, err := server.Get("/metrics", nil)
		require.NoError(t, err)
		_, rest, _ := strings.Cut(string(page), "\n"+name+" ")
		var value float64
		_, err = fmt.Sscan(rest, &value)
		require.NoError(t, err, name)
		sum += value
	}
	return sum
}

// as returns the servers for requests in the name of a tenant.
func as(tenant string, servers []*testenv.Server) (same []*testenv.Server) {
	for _, server := range servers {
		same = append(same, server.As(tenant))
	}
	return same
}
