package chaos

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"testing"
	"time"

	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/prompb"
	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
)

const (
	ackCold = "--write.ack=cold"
	lostAt  = "redband_data_lost_timestamp_seconds"
)

// The data is in blocks, in a checkpoint, in the journal of a replica that has left, and in the memory of two.
func TestRedisLosesAcknowledgedWrites(t *testing.T) {
	onBothSites(t, func(t *testing.T, start func(*testing.T) site) {
		random := begin(t)
		for round := range everyNth(8) {
			t.Run(strconv.Itoa(round), func(t *testing.T) {
				s := start(t)
				db := s.database().withFolder(t)
				flags, tenants := []string{"--redis.partitions=3"}, []string{""}
				if (round+s.shards()/masters)%2 == 1 {
					flags, tenants = append(flags, "--tenants.enable"), []string{"shop", "bank"}
				}
				replicas := []*testenv.Server{replica(t, db, flags...), replica(t, db, flags...)}
				leaver, ledgers := replica(t, db, flags...), map[string][]ledger{}
				for _, tenant := range tenants {
					ledgers[tenant] = fill(leaver.As(tenant), 3)
				}
				i := random.IntN(s.shards())
				master, _ := s.shard(i)
				older := snapshot(t, master.RedisServer)
				for _, tenant := range tenants {
					deleted := ledger{writer: ledgers[tenant][0].writer}
					require.NoError(t, deleted.delete(leaver.As(tenant)))
					ledgers[tenant] = append(fill(leaver.As(tenant), 3), deleted)
					compact(t, leaver.As(tenant))
					ledgers[tenant] = append(ledgers[tenant], fill(leaver.As(tenant), 3)...)
				}
				leaver.Stop()

				var loads []*load
				for _, tenant := range tenants {
					loads = append(loads, startReadLoad(t, random, as(tenant, replicas)...))
				}
				progress := func() {
					for _, l := range loads {
						l.progress(6)
					}
				}
				for _, lose := range []func(){
					func() {
						stall(t, s, i, func() {
							// Enough series for each partition to get some.
							for _, tenant := range tenants {
								for range 4 {
									ledgers[tenant] = append(ledgers[tenant], fill(replicas[0].As(tenant), 1)...)
								}
							}
						})
						s.elect(i)
						progress()
						master.Restart()
						master, _ = s.shard(i)
					},
					func() { comeBackWith(t, master.RedisServer, nil) },
					func() { comeBackWith(t, master.RedisServer, older) },
				} {
					s.settle()
					progress()
					before := total(t, "redband_redis_data_losses_total", replicas...)
					lose()
					progress()
					for _, tenant := range tenants {
						requireAllRaw(t, ledgers[tenant], replicas[1].As(tenant))
					}
					require.Greater(t, total(t, "redband_redis_data_losses_total", replicas...), before)
				}
				s.settle()
				for n, l := range loads {
					all := append(l.stop(), ledgers[tenants[n]]...)
					if requireAllRaw(t, all, l.replicas[0]); len(tenants) == 1 {
						audit(t, db, all, replicas...)
					}
				}
				require.Zero(t, total(t, lostAt, replicas...))
				requireNothingDenied(t, s)
			})
		}
	})
}

func TestRecoveryNeedsNoKeyOfAnotherNamespace(t *testing.T) {
	begin(t)
	a := newAccess(t)
	a.keys = "~redband:default:*"
	redis := a.start(t)
	db := a.options("rediss://redband@" + redis.tlsAddr()).withFolder(t)
	server := replica(t, db)
	ledgers := fill(server, 3)
	server.Compact()
	ledgers = append(ledgers, fill(server, 3)...)
	redis.do(t, "flushall")
	requireAllRaw(t, ledgers, server)
	server.Stop()
	redis.requireNothingDenied(t)

	backup := t.TempDir()
	db.succeed(t, "backup", backup)
	redis.do(t, "flushall")
	db.succeed(t, "rebuild")
	server.Restart()
	audit(t, db, ledgers, server)
	server.Stop()

	redis.do(t, "flushall")
	db = db.withFolder(t)
	db.succeed(t, "restore", backup)
	requireAllRaw(t, ledgers, replica(t, db))
}

func TestWithoutAColdTierALossIsLoud(t *testing.T) {
	random := begin(t)
	s := startWatched(t)
	db := s.database()
	leaver, replicas := replica(t, db), []*testenv.Server{replica(t, db), replica(t, db)}
	lost := fill(leaver, 3)
	leaver.Stop()

	// What running replicas wrote in the last minutes is in their memory.
	l := startReadLoad(t, random, replicas...)
	s.settle()
	master, _ := s.shard(0)
	master.awaitCopy(t)
	stall(t, s, 0, func() { l.progress(6) })
	s.elect(0)
	l.progress(6)
	for _, server := range replicas {
		whenAvailable(t, func() error { return readAllBack(server, append(mayGrow(l.snapshot()), lost...)) })
	}
	require.Zero(t, total(t, lostAt, replicas...))

	l.mayWarn.Store(true)
	master, _ = s.shard(0)
	comeBackWith(t, master.RedisServer, nil)
	for _, server := range append(replicas, leaver) {
		if server == leaver {
			server.Restart()
		}
		testenv.Eventually(t, func() error {
			err := readAllBack(server, lost)
			if errors.Is(err, errWarned) {
				return nil
			}
			require.True(t, isStatus(err, http.StatusServiceUnavailable), "a read of what is lost: %v", err)
			return err
		})
		require.Positive(t, total(t, lostAt, server))
	}
	l.progress(3)
	ledgers := l.stop()
	db.succeed(t, "repair", "--confirm")
	for _, server := range replicas {
		requireMetric(t, server, lostAt+" 0")
	}
	audit(t, db, append(ledgers, ledger{writer: lost[0].writer}), replicas...)
}

// The alert is pending at first, so one that began anew has another time.
const alertRule = `
groups:
- name: chaos
  interval: 1s
  rules: [{alert: Always, expr: vector(1), for: 1s}]
`

// awaitJournal returns once the cold store has all that a replica has acknowledged so far.
func awaitJournal(t *testing.T, server *testenv.Server) {
	t.Helper()
	since := time.Now()
	testenv.Eventually(t, func() error {
		if passed := time.Since(since).Seconds(); total(t, "redband_journal_lag_seconds", server) >= passed {
			return errors.New("the journal is still in memory")
		}
		return nil
	})
}

func TestRebuildAfterRedisAndAllReplicasAreLost(t *testing.T) {
	t.Parallel()
	for _, ack := range []string{"redis", "cold"} {
		t.Run(ack, func(t *testing.T) {
			random := begin(t)
			redis, db := singleRedis(t)
			db = startS3(t).give(db)
			flags := []string{"--write.ack=" + ack, fewPartitions, "--tenants.enable", "--tenants.default=default", "--rules.file=" + tempFile(t, []byte(alertRule))}
			server := replica(t, db, flags...)
			shop := server.As("shop")
			deleted, ledgers, shops := fill(server, 3)[0], fill(server, 3), fill(shop, 3)
			server.Compact()
			require.NoError(t, deleted.delete(server))

			// No checkpoint has the rest.
			ledgers, shops = append(append(ledgers, ledger{writer: deleted.writer}), fill(server, 3)...), append(shops, fill(shop, 3)...)
			late := fill(server.As("late"), 3)
			rest := testenv.WriteRequest(testenv.Series{Labels: labels.FromStrings("__name__", "traced"), T: []int64{started.UnixMilli()}, V: []float64{1}})
			rest.Timeseries[0].Exemplars = []prompb.Exemplar{{Labels: []prompb.Label{{Name: "trace_id", Value: "abc"}}, Value: 1, Timestamp: started.UnixMilli()}}
			rest.Metadata = []prompb.MetricMetadata{{MetricFamilyName: "traced", Type: prompb.MetricMetadata_GAUGE, Help: "Has an exemplar."}}
			require.NoError(t, shop.Send(rest))
			describe := func() []string {
				return []string{
					awaitAnswer(t, shop, "/api/v1/metadata", nil, "Has an exemplar"),
					awaitAnswer(t, shop, "/api/v1/query_exemplars", url.Values{"query": {"traced"}}, "abc"),
					awaitAnswer(t, server, "/api/v1/alerts", nil, `"firing"`),
				}
			}
			before := describe()
			if ack == "redis" {
				awaitJournal(t, server)
			}
			l := startReadLoad(t, random, server)
			l.progress(10)
			server.Kill()
			redis.Kill()
			if last := l.stop(); ack == "redis" {
				ledgers = append(ledgers, mayBeLost(last)...)
			} else {
				ledgers = append(ledgers, last...)
			}

			_, heir := singleRedis(t)
			db.URL = heir.URL
			db.succeed(t, "rebuild")
			server = replica(t, db, flags...)
			shop = server.As("shop")
			requireAllRaw(t, ledgers, server)
			requireAllRaw(t, shops, shop)
			requireAllRaw(t, late, server.As("late"))
			require.Equal(t, before, describe())
		})
	}
}

// bulk returns the nth run of a series' samples, with values that do not compress.
func bulk(name string, n, samples int) testenv.Series {
	s := testenv.Series{Labels: labels.FromStrings("__name__", name)}
	for i := n * samples; i < (n+1)*samples; i++ {
		s.T, s.V = append(s.T, started.Add(-10*time.Hour).UnixMilli()+int64(i)), append(s.V, 1/float64(i+3))
	}
	return s
}

func requireCount(t *testing.T, server *testenv.Server, name string, want int) {
	t.Helper()
	whenAvailable(t, func() error {
		answer, err := server.Ask("/api/v1/query", url.Values{"query": {fmt.Sprintf("count_over_time(%s[11h])", name)}, "time": {testenv.Seconds(started.UnixMilli())}})
		if err == nil && (len(answer.Series) != 1 || answer.Series[0].V[0] != float64(want)) {
			err = fmt.Errorf("%w: %s has %v samples, not %d", errWrong, name, answer.Series, want)
		}
		return err
	})
}

func TestWritesWhileS3IsDown(t *testing.T) {
	begin(t)
	redis, db := singleRedis(t)
	s3 := startS3(t)
	db = s3.give(db)
	careful, server := replica(t, db, fewPartitions, ackCold), replica(t, db)
	ledgers := fill(careful, 3)
	s3.Kill()
	for range 2 {
		err := sendNew(careful)
		require.True(t, isStatus(err, http.StatusServiceUnavailable), "a write that the cold store lacks: %v", err)
		require.ErrorContains(t, err, ackCold)
	}
	ledgers = append(ledgers, fill(server, 3)...)
	require.Positive(t, total(t, "redband_journal_backlog_bytes", server))

	// It takes ten million samples to fill the journal's memory, so only a long run does.
	const samples, bound = 500_000, 160 << 20
	requests := 0
	for ; requests == 0 || *rounds > 1 && total(t, "redband_journal_dropped_bytes_total", server) < 32<<20; requests++ {
		whenAvailable(t, func() error { return server.Send(testenv.WriteRequest(bulk("bulk", requests, samples))) })
		require.Less(t, total(t, "redband_journal_backlog_bytes", server), float64(bound))
	}
	checkpoints := total(t, "redband_checkpoints_total", server)
	s3.Restart()
	awaitWrite(t, careful)
	testenv.Eventually(t, func() error {
		if *rounds > 1 && total(t, "redband_checkpoints_total", server) == checkpoints {
			return errors.New("no checkpoint has what the journal has dropped")
		}
		return nil
	})
	redis.Restart()
	requireCount(t, careful, "bulk", requests*samples)
	requireAllRaw(t, ledgers, careful, server)
}

func TestAnyRequestUnderTheBodyLimitSucceeds(t *testing.T) {
	begin(t)
	_, db := singleRedis(t)
	server := replica(t, db, "--redis.partitions=1024", "--redis.timeout=1m")
	const limit = 32 << 20
	sizes := map[string]int{"share": 60_000, "body": limit/18 - 100}
	for name, samples := range sizes {
		request := testenv.WriteRequest(bulk(name, 0, samples))
		require.NoError(t, server.Send(request), "%d bytes", request.Size())
		requireCount(t, server, name, samples)
	}
}
