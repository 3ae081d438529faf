package chaos

import (
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
)

func startPair(t *testing.T, a access) (master, follower node) {
	t.Helper()
	master, follower = a.start(t), a.start(t)
	follower.follow(t, master)
	return master, follower
}

func (n node) follow(t *testing.T, master node) {
	t.Helper()
	n.do(t, "replicaof", "127.0.0.1", master.tlsPort)
	testenv.Eventually(t, func() error { return n.reports(t, "master_link_status:up") })
}

// sentinel watches a master named metrics, and can fail it over without a second opinion.
type sentinel struct {
	*redis.SentinelClient
	process *testenv.Process
	tlsPort string
}

func (a access) startSentinel(t *testing.T, master node) sentinel {
	t.Helper()
	port, tlsPort := strconv.Itoa(testenv.Port(t)), strconv.Itoa(testenv.Port(t))
	config := tempFile(t, fmt.Appendf(nil, `
bind 127.0.0.1
port %s
dir %q
requirepass of-the-sentinel
sentinel monitor metrics 127.0.0.1 %s 1
sentinel down-after-milliseconds metrics %s
sentinel failover-timeout metrics 5000
`, port, t.TempDir(), master.tlsPort, calmTimeout))
	addr := "127.0.0.1:" + port
	process := testenv.Start(t, func() error { return testenv.PingRedis(addr) }, testenv.Program(t, "redis-server"),
		append([]string{config, "--sentinel"}, a.tlsArgs(tlsPort)...)...)
	client := redis.NewSentinelClient(&redis.Options{Addr: addr, Password: "of-the-sentinel", ReadTimeout: testenv.Patience})
	t.Cleanup(func() { _ = client.Close() })
	// It would take ten seconds to learn of each change.
	require.NoError(t, client.Process(t.Context(), redis.NewCmd(t.Context(), "sentinel", "debug", "info-period", 300, "tilt-period", 1000)))
	return sentinel{client, process, tlsPort}
}

func (s sentinel) url() string {
	return "rediss+sentinel://redband@127.0.0.1:" + s.tlsPort + "/metrics?sentinel_password=of-the-sentinel"
}

func (s sentinel) awaitReplica(t *testing.T) {
	t.Helper()
	testenv.Eventually(t, func() error {
		known := s.Replicas(t.Context(), "metrics").Val()
		if len(known) != 1 || known[0]["flags"] != "slave" || known[0]["master-link-status"] != "ok" {
			return fmt.Errorf("no replica to promote: %v", known)
		}
		return nil
	})
}

// promote lets the Sentinel notice that the master is down, and returns once it has failed over.
func (s sentinel) promote(t *testing.T, follower node) {
	t.Helper()
	require.NoError(t, s.Set(t.Context(), "metrics", "down-after-milliseconds", "1500").Err())
	testenv.Eventually(t, func() error {
		if state := s.Master(t.Context(), "metrics").Val(); state["port"] != follower.tlsPort {
			return fmt.Errorf("no failover yet: %v", state)
		}
		return nil
	})
	require.NoError(t, s.Set(t.Context(), "metrics", "down-after-milliseconds", calmTimeout).Err())
}

// awaitCopy returns once the node's replica has all that was written so far.
func (n node) awaitCopy(t *testing.T) {
	t.Helper()
	state := func() map[string]string { return n.Client.InfoMap(t.Context(), "replication").Val()["Replication"] }
	written, err := strconv.Atoi(state()["master_repl_offset"])
	require.NoError(t, err)
	testenv.Eventually(t, func() error {
		_, offset, _ := strings.Cut(state()["slave0"], "offset=")
		copied := -1
		if _, _ = fmt.Sscanf(offset, "%d", &copied); copied < written {
			return fmt.Errorf("the replica has %d of %d bytes", copied, written)
		}
		return nil
	})
}

func TestSentinelFailover(t *testing.T) {
	random := begin(t)
	a := newAccess(t)
	master, follower := startPair(t, a)

	sentinel := a.startSentinel(t, master)

	// Nothing listens at the first address, as when one Sentinel is down.
	watched := a.options(fmt.Sprintf("rediss+sentinel://redband@%s,127.0.0.1:%s/metrics?sentinel_password=of-the-sentinel", testenv.Addr(t), sentinel.tlsPort))
	server := replica(t, watched, "--redis.wait-replicas=1")
	l := startLoad(t, random, server)
	for range *rounds {
		l.progress(10 + random.IntN(20))
		sentinel.awaitReplica(t)
		master.Kill()
		sentinel.promote(t, follower)
		master, follower = follower, master
		follower.Restart()
		follower.follow(t, master)
	}
	l.progress(10)
	audit(t, watched, l.stop(), server)
	master.requireNothingDenied(t)
	require.NotContains(t, server.Logs(), "of-the-sentinel")
}

func TestMasterAndSentinelFreezeTogether(t *testing.T) {
	begin(t)
	a := newAccess(t)
	master, follower := startPair(t, a)
	inUse, others := a.startSentinel(t, master), []sentinel{a.startSentinel(t, master), a.startSentinel(t, master)}
	for _, s := range append(others, inUse) {
		s.awaitReplica(t)
		testenv.Eventually(t, func() error {
			if known := s.Sentinels(t.Context(), "metrics").Val(); len(known) != len(others) {
				return fmt.Errorf("it knows the Sentinels %v", known)
			}
			return nil
		})
	}
	// The URL names one Sentinel, which tells of the others. A redband that waited for any timeout would outlast the test.
	watched := a.options(inUse.url())
	server := replica(t, watched, "--redis.timeout="+(2*testenv.Patience).String())
	own := fill(server, 3)[0]
	master.awaitCopy(t)

	master.Signal(syscall.SIGSTOP)
	inUse.process.Signal(syscall.SIGSTOP)
	written := make(chan error)
	go func() { written <- server.Send(testenv.WriteRequest(own.batch(own.sent)...)) }()
	others[0].promote(t, follower)
	require.NoError(t, <-written, "the write that was waiting for the old master")
	own.sent++
	own.acknowledged++
	audit(t, a.options(others[0].url()), []ledger{own}, server)
	server.Stop()
}

func TestAcknowledgementWaitsForRedisReplicas(t *testing.T) {
	begin(t)
	a := newAccess(t)
	master, follower := startPair(t, a)
	server := replica(t, a.options("rediss://redband@"+master.tlsAddr()), "--redis.wait-replicas=1")
	own := fill(server, 5)[0]

	// The master has the batch after the first try. That must not make the second a success.
	follower.Signal(syscall.SIGSTOP)
	request := testenv.WriteRequest(own.batch(own.sent)...)
	for range 2 {
		err := server.Send(request)
		require.True(t, isStatus(err, http.StatusServiceUnavailable), "a write that no replica has got: %v", err)
		require.ErrorContains(t, err, "0 of the 1 required Redis replicas")
	}
	follower.Signal(syscall.SIGCONT)
	whenAvailable(t, func() error { return server.Send(request) })
	own.sent++
	own.acknowledged++

	master.Kill()
	follower.do(t, "replicaof", "no", "one")
	promoted := a.options("rediss://redband@" + follower.tlsAddr())
	audit(t, promoted, []ledger{own}, replica(t, promoted))
}
