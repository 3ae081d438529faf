package chaos

import (
	"context"
	"errors"
	"net/http"
	"syscall"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
	"github.com/redband-tsdb/redband/store"
)

// compacting returns nil if some replica holds a partition's compaction lease.
func compacting(t *testing.T, client *redis.Client) error { return leased(t, client, "lease") }

// moving returns nil if some replica holds a partition's lease on the cold tier.
func moving(t *testing.T, client *redis.Client) error { return leased(t, client, "move") }

func leased(t *testing.T, client *redis.Client, name string) error {
	for _, head := range client.Keys(t.Context(), "redband:*:head").Val() {
		if client.HExists(t.Context(), head, name).Val() {
			return nil
		}
	}
	return errors.New("no partition has the field " + name)
}

func TestReplicasComeAndGo(t *testing.T) {
	random := begin(t)
	redis, shared := singleRedis(t, "--appendonly", "yes", "--appendfsync", "always")
	shared = shared.withFolder(t)
	// So small a log is compacted in the background all the time, by whichever replica gets there first.
	const smallLog = "--write.max-log-bytes=64KiB"
	replicas := []*testenv.Server{replica(t, shared, smallLog), replica(t, shared, smallLog), replica(t, shared, smallLog)}
	l := startLoad(t, random, replicas...)
	for range *rounds {
		for _, victim := range []*testenv.Process{replicas[random.IntN(3)].Process, redis.Process, replicas[random.IntN(3)].Process} {
			l.progress(10 + random.IntN(20))
			victim.Kill()
			victim.Restart()
		}
	}
	l.progress(10)
	audit(t, shared, l.stop(), replicas...)
}

func TestPausedCompactorLosesItsLease(t *testing.T) {
	random := begin(t)
	redis, shared := singleRedis(t)
	// A slow line stretches each compaction, so that the pause can fall anywhere in it.
	proxy := startProxy(t, redis.Addr)
	sleeper := replica(t, databaseAt("redis://"+proxy.Listen), "--redis.timeout=1m", "--redis.partitions=2")
	other := replica(t, shared)
	poison(t, proxy, "upstream", "latency", `"latency": 5`)

	var ledgers []ledger
	for range *rounds {
		other.Stop() // So that a lease can only be the sleeper's.
		ended, most := make(chan error, 1), 40*time.Millisecond
		testenv.Eventually(t, func() error {
			ledgers = append(ledgers, fill(sleeper, 5)...)
			go func() {
				_, err := sleeper.Post("/api/v1/admin/compact", nil)
				ended <- err
			}()
			most = min(2*most, 2*time.Second) // On a busy machine the compaction begins late.
			dawdle(random, most)
			sleeper.Signal(syscall.SIGSTOP)
			err := compacting(t, redis.Client)
			if err != nil {
				sleeper.Signal(syscall.SIGCONT)
				require.NoError(t, <-ended)
			}
			return err
		})

		other.Restart()
		ledgers = append(ledgers, fill(other, 5)...)
		other.Compact() // This waits for the lease to lapse.
		l := startLoad(t, random, other)
		l.progress(5)
		sleeper.Signal(syscall.SIGCONT)
		if err := <-ended; !isStatus(err, http.StatusServiceUnavailable) {
			require.NoError(t, err)
		}
		l.progress(5)
		ledgers = append(ledgers, l.stop()...)
	}
	audit(t, shared, ledgers, sleeper, other)
}

// Replicas that disagree on the time lose nothing. No Go program can be given a wall clock of its own without
// root, so the two that are wrong here are the store itself, with its clock replaced.
func TestSkewedClocks(t *testing.T) {
	random := begin(t)
	_, shared := singleRedis(t)
	honest := replica(t, shared)
	l := startLoad(t, random, honest)
	var skewed []*store.DB
	for _, skew := range []time.Duration{-26 * time.Hour, 26 * time.Hour} {
		db, err := store.Open(t.Context(), store.Options{
			Redis: shared.RedisOptions, Limits: store.Limits{MaxFuture: day}, Now: func() time.Time { return time.Now().Add(skew) },
		})
		require.NoError(t, err)
		skewed = append(skewed, db)
		ended := make(chan error)
		go func() { ended <- db.Run(t.Context()) }()
		t.Cleanup(func() { require.NoError(t, errors.Join(<-ended, db.Close())) })
	}

	own := newLedger()
	for ; own.sent < 25**rounds; own.sent++ {
		require.NoError(t, writeTo(t.Context(), skewed[random.IntN(2)], own.batch(own.sent)))
		if random.IntN(4) == 0 {
			whenAvailable(t, func() error { return skewed[random.IntN(2)].Compact(t.Context()) })
		}
		l.progress(1)
	}
	own.acknowledged = own.sent
	audit(t, shared, append(l.stop(), own), honest)
}

func writeTo(ctx context.Context, db *store.DB, series []testenv.Series) error {
	var batch store.Batch
	for _, s := range series {
		batch.SeriesLabels(s.Labels)
		for i, t := range s.T {
			batch.Sample(t, s.V[i])
		}
	}
	_, err := db.Write(ctx, &batch)
	return err
}

// After a failover that lost writes, Redis gives the same numbers to other series and log entries. A replica
// that cached the lost ones must not mix them up.
func TestRedisGoesBackInTime(t *testing.T) {
	random := begin(t)
	redis, shared := singleRedis(t)
	stale, other := replica(t, shared), replica(t, shared)
	var ledgers []ledger
	for round := range 2 * *rounds {
		ledgers = append(ledgers, fill(stale, 1+random.IntN(30))...)
		require.NoError(t, redis.Client.Save(t.Context()).Err())
		batches := 1 + random.IntN(30)
		lost := fill(stale, batches)
		if round%2 == 1 {
			stale.Compact()
		}
		require.NoError(t, readAllBack(stale, lost))

		stale.Signal(syscall.SIGSTOP)
		other.Stop()
		redis.Kill()
		redis.Restart()
		other.Restart()
		ledgers = append(ledgers, fill(other, batches)...)
		if round%2 == 1 {
			other.Compact()
		}
		stale.Signal(syscall.SIGCONT)

		// It has the lost batches in its memory, and puts them back under new numbers.
		ledgers = append(ledgers, lost...)
		whenAvailable(t, func() error { return readAllBack(stale, ledgers) })
	}
	audit(t, shared, append(ledgers, fill(stale, 5)...), stale, other)
}
