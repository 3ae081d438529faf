package chaos

import (
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
)

const (
	masters = 3
	slots   = 16384
	// With so long a timeout, a busy machine causes no failover that the test did not ask for.
	calmTimeout = "120000"
)

// cluster is a Redis Cluster over TLS. Its first nodes are the masters, and node masters+i replicates node i.
type cluster struct {
	t     *testing.T
	nodes []node
	redis database
}

func (n node) do(t *testing.T, command ...any) any {
	t.Helper()
	reply, err := n.Client.Do(t.Context(), command...).Result()
	require.NoError(t, err, "%v", command)
	return reply
}

// reports returns nil if the node's INFO has a line.
func (n node) reports(t *testing.T, line string) error {
	if !strings.Contains(n.Client.Info(t.Context()).Val(), line+"\r\n") {
		return fmt.Errorf("the Redis at %s does not report %s", n.Addr, line)
	}
	return nil
}

func startCluster(t *testing.T, size int) *cluster { return newAccess(t).startCluster(t, size) }

func (a access) startCluster(t *testing.T, size int) *cluster {
	t.Helper()
	c := &cluster{t: t}
	var hosts []string
	for i := range size {
		bus := strconv.Itoa(testenv.Port(t))
		n := a.start(t, "--cluster-enabled", "yes", "--tls-cluster", "yes", "--cluster-port", bus,
			"--cluster-node-timeout", calmTimeout, "--cluster-allow-replica-migration", "no", "--cluster-replica-validity-factor", "0")
		n.do(t, "cluster", "set-config-epoch", i+1)
		if i < masters {
			n.do(t, "cluster", "addslotsrange", i*slots/masters, (i+1)*slots/masters-1)
		}
		for _, earlier := range c.nodes {
			earlier.do(t, "cluster", "meet", "127.0.0.1", n.tlsPort, bus)
		}
		c.nodes, hosts = append(c.nodes, n), append(hosts, n.tlsAddr())
	}
	for i, n := range c.nodes[masters:] {
		testenv.Eventually(t, func() error { return n.Client.ClusterReplicate(t.Context(), c.id(i)).Err() })
	}
	c.settle()
	c.redis = a.options("rediss://redband@" + strings.Join(hosts[:2], ","))
	return c
}

func (c *cluster) id(i int) string { return c.nodes[i].do(c.t, "cluster", "myid").(string) }

// settle returns once every replica is in step, and all nodes agree on who has which slots and replicas.
func (c *cluster) settle() {
	c.t.Helper()
	testenv.Eventually(c.t, func() error {
		var first []string
		for i, n := range c.nodes {
			if !strings.Contains(n.Client.ClusterInfo(c.t.Context()).Val(), "cluster_state:ok") {
				return fmt.Errorf("node %d finds the cluster down", i)
			}
			var view []string
			for line := range strings.Lines(n.Client.ClusterNodes(c.t.Context()).Val()) {
				fields := strings.Fields(line) // ID, address, flags, master, four of bookkeeping, slots.
				view = append(view, fmt.Sprint(fields[0], strings.TrimPrefix(fields[2], "myself,"), fields[3], fields[8:]))
			}
			if slices.Sort(view); i == 0 {
				first = view
			}
			if !slices.Equal(view, first) {
				return fmt.Errorf("node 0 sees %v, and node %d sees %v", first, i, view)
			}
			if i >= masters {
				if err := n.reports(c.t, "master_link_status:up"); err != nil {
					return err
				}
			}
		}
		return nil
	})
}

// movePartition takes a slot in use to another master, a key at a time, as redis-cli does but more slowly.
func (c *cluster) movePartition(random *rand.Rand) {
	t := c.t
	var from int
	var heads []string
	for len(heads) == 0 {
		from = random.IntN(masters)
		heads = c.nodes[from].Client.Keys(t.Context(), "redband:*:head").Val()
	}
	to := (from + 1 + random.IntN(masters-1)) % masters
	source, target := c.nodes[from], c.nodes[to]
	slot := int(source.do(t, "cluster", "keyslot", heads[random.IntN(len(heads))]).(int64))

	target.do(t, "cluster", "setslot", slot, "importing", c.id(from))
	source.do(t, "cluster", "setslot", slot, "migrating", c.id(to))
	for {
		keys, err := source.Client.ClusterGetKeysInSlot(t.Context(), slot, 1000).Result()
		require.NoError(t, err)
		if len(keys) == 0 {
			break
		}
		source.do(t, "migrate", "127.0.0.1", target.tlsPort, keys[random.IntN(len(keys))], 0, testenv.Patience.Milliseconds())
		dawdle(random, 40*time.Millisecond)
	}
	for _, n := range []node{target, source, c.nodes[masters-from-to]} {
		n.do(t, "cluster", "setslot", slot, "node", c.id(to))
	}
}

// failOver kills or freezes a master, and waits until the cluster has promoted its replica. After meanwhile,
// it brings the old master back, as a replica.
func (c *cluster) failOver(i int, freeze bool, meanwhile func()) {
	revive := c.nodes[i].Restart
	if freeze {
		c.nodes[i].Signal(syscall.SIGSTOP)
		revive = func() { c.nodes[i].Signal(syscall.SIGCONT) }
	} else {
		c.nodes[i].Kill()
	}
	c.elect(i)
	meanwhile()
	revive()
	c.settle()
}

func (c *cluster) elect(i int) {
	setNodeTimeout := func(ms string) {
		for _, n := range slices.Delete(slices.Clone(c.nodes), i, i+1) {
			n.do(c.t, "config", "set", "cluster-node-timeout", ms)
		}
	}
	setNodeTimeout("2000")
	testenv.Eventually(c.t, func() error { return c.nodes[masters+i].reports(c.t, "role:master") })
	setNodeTimeout(calmTimeout)
	c.nodes[i], c.nodes[masters+i] = c.nodes[masters+i], c.nodes[i]
}

func TestClusterReshardAndFailover(t *testing.T) {
	random := begin(t)
	c := startCluster(t, 2*masters)
	const partitions = "--redis.partitions=6"
	waiting, eager := replica(t, c.redis, partitions, "--redis.wait-replicas=1"), replica(t, c.redis, partitions)
	for i, n := range c.nodes[:masters] {
		require.Len(t, n.Client.Keys(t.Context(), "redband:*:head").Val(), 2, "partitions on master %d", i)
	}

	l := startLoad(t, random, waiting, eager)
	for range 4 * everyNth(2) {
		l.progress(10)
		c.movePartition(random)
	}
	l.progress(10)
	ledgers := l.stop()
	c.settle()

	// Only a write that waited for the replica is promised to survive its master.
	l = startLoad(t, random, waiting)
	for round := range everyNth(2) {
		l.progress(10 + random.IntN(10))
		c.failOver(random.IntN(masters), round%2 == 1, func() {
			// No redirection from the dead node can tell redband where its slots went.
			promoted, own := time.Now(), newLedger()
			whenAvailable(t, func() error { return eager.Send(testenv.WriteRequest(own.batch(0)...)) })
			t.Logf("writes resumed %s after the promotion", time.Since(promoted).Round(time.Millisecond))
			own.acknowledged, own.sent = 1, 1
			whenAvailable(t, func() error { return readBack(waiting, own, 0) })
			ledgers = append(ledgers, own)
		})
	}
	l.progress(10)
	audit(t, c.redis, append(ledgers, l.stop()...), waiting, eager)
	for _, n := range c.nodes {
		n.requireNothingDenied(t)
	}
}

func TestBackupUnderWritesRestoresIntoACluster(t *testing.T) {
	random := begin(t)
	c := startCluster(t, masters)
	source := testenv.Redband(t)
	l := startLoad(t, random, source)
	file := filepath.Join(t.TempDir(), "backup")
	for range everyNth(8) {
		l.progress(20 + random.IntN(30))
		ledgers := l.snapshot()
		output, status := testenv.RunRedband(t, "backup", "--data.dir="+source.Dir, file)
		require.Zero(t, status, output)
		for i, after := range l.snapshot() {
			ledgers[i].sent = after.sent
		}

		for _, n := range c.nodes {
			n.do(t, "flushall")
		}
		target := c.redis.withFolder(t)
		output, status = target.run(t, "restore", file)
		require.Zero(t, status, output)
		restored := replica(t, target)
		audit(t, target, append(ledgers, fill(restored, 3)...), restored)
		restored.Stop()
	}
	auditEmbedded(t, source, l.stop())
	for _, n := range c.nodes {
		n.requireNothingDenied(t)
	}
}
