package chaos

import (
	"net"
	"net/http"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
)

// readOnly serves a cold store or a backup from an embedded Redis.
func readOnly(t *testing.T, d database, flags ...string) *testenv.Server {
	t.Helper()
	return testenv.Redband(t, slices.Concat(d.flags()[1:], flags, []string{"--cold.read-only"})...)
}

func TestNeitherACopyNorADrillGetsTheColdStore(t *testing.T) {
	random := begin(t)
	redis, db := singleRedis(t, "--repl-diskless-sync-delay", "0")
	db = startS3(t).give(db)
	server := replica(t, db, fewPartitions)
	ledgers := fill(server, 5)
	server.Compact()
	l := startReadLoad(t, random, server)

	copied, staging := singleRedis(t)
	host, port, _ := net.SplitHostPort(redis.Addr)
	require.NoError(t, copied.Client.ReplicaOf(t.Context(), host, port).Err())
	testenv.Eventually(t, func() error { return node{RedisServer: copied}.reports(t, "master_link_status:up") })
	require.NoError(t, copied.Client.ReplicaOf(t.Context(), "no", "one").Err())
	staging.cold = db.cold
	require.Contains(t, staging.refusal(t), "another Redis owns the cold store")

	_, drill := singleRedis(t)
	drill.cold = db.cold
	output, status := drill.run(t, "rebuild")
	require.NotZero(t, status)
	require.Contains(t, output, "--cold.read-only")

	viewer := readOnly(t, db)
	requireAllRaw(t, ledgers, viewer)
	for _, err := range []error{sendNew(viewer), ledgers[0].delete(viewer)} {
		require.True(t, isStatus(err, http.StatusServiceUnavailable), "a change of what is read-only: %v", err)
		require.ErrorContains(t, err, "--cold.read-only")
	}
	require.Zero(t, l.unavailable.Load(), "writes that failed")

	server.Restart()
	l.progress(5)
	ledgers = append(ledgers, l.stop()...)
	audit(t, db, ledgers, server)
	viewer.Restart()
	requireAllRaw(t, ledgers, viewer)
}

func TestBackupToAPlace(t *testing.T) {
	onBothBackEnds(t, func(t *testing.T, _ *testenv.RedisServer, db database, _ func() func()) {
		random := begin(t)
		tenants := []string{fewPartitions, "--tenants.enable", "--tenants.default=default"}
		server := replica(t, db, tenants...)
		settled, shops := fill(server, 5), fill(server.As("shop"), 5)
		server.Compact()
		backup := db
		backup.cold.URL += "-backup"
		l := startLoad(t, random, server)
		var ledgers []ledger
		for range 2 {
			l.progress(5)
			ledgers = l.snapshot()
			db.succeed(t, "backup", backup.cold.URL)
		}
		for i, after := range l.stop() {
			ledgers[i].sent = after.sent
		}
		ledgers = append(ledgers, settled...)

		viewer := readOnly(t, backup, tenants[1:]...)
		requireAllRaw(t, ledgers, viewer)
		from := started.Add(-ages[old].age)
		output, status := testenv.RunRedband(t, "export", "--url="+viewer.URL, "--tenant=shop", "--start="+from.Format(time.RFC3339), "--end="+from.Add(day).Format(time.RFC3339))
		require.Zero(t, status, output)
		require.Equal(t, seriesPerAge*samplesAfter(shops[0].sent, 0), strings.Count("\n"+output, "\nchaos_old_"), output)
		require.NotContains(t, output, "chaos_recent")

		_, target := singleRedis(t)
		target.cold = db.cold
		target.cold.URL += "-restored"
		target.succeed(t, "restore", backup.cold.URL)
		restored := replica(t, target, tenants...)
		requireAllRaw(t, ledgers, restored)
		requireAllRaw(t, shops, restored.As("shop"))
		target.succeed(t, "verify")
	})
}

func TestRedisDoesNotGrowWhileABackupIsStopped(t *testing.T) {
	begin(t)
	redis, db := singleRedis(t)
	s3 := startS3(t)
	db = db.withFolder(t)
	server := replica(t, db, fewPartitions)
	ledgers := fill(server, 20)
	server.Compact()

	// The backup stops at the first block that it uploads.
	place := s3.give(db)
	db.cold.S3 = place.cold.S3
	reached, release := make(chan struct{}, 1), make(chan struct{})
	s3.spoil(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if r.Method == http.MethodPut && strings.Contains(r.URL.Path, "/p000") {
			select {
			case reached <- struct{}{}:
			default:
			}
			select {
			case <-release:
			case <-t.Context().Done():
			}
		}
		server.ServeHTTP(w, r)
	})
	backup := testenv.Start(t, nil, testenv.RedbandBinary(t), append([]string{"backup", place.cold.URL}, db.flags()...)...)
	select {
	case <-reached:
	case <-time.After(testenv.Patience):
		t.Fatal("the backup uploads no block")
	}
	backup.Signal(syscall.SIGSTOP)
	close(release)

	// Each round replaces all that the database has by the same again.
	var sizes []int64
	for range 5 {
		for n := range ledgers[0].sent {
			server.Write(ledgers[0].batch(n)...)
		}
		server.Compact()
		sizes = append(sizes, storedBytes(t, redis))
	}
	require.Less(t, slices.Max(sizes), sizes[0]*5/4, sizes)
	backup.Signal(syscall.SIGCONT)
	require.Zero(t, backup.Wait())
	requireAllRaw(t, ledgers, readOnly(t, place))
}
