package chaos

import (
	"context"
	"fmt"
	"math"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/prompb"
	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
	"github.com/redband-tsdb/redband/store"
)

const farAhead = 500 * day

// jumpingRedis starts a Redis, and returns a function that sets its clock off by so much and
// waits for replicas to show that.
func jumpingRedis(t *testing.T) (*testenv.RedisServer, database, func(time.Duration, ...*testenv.Server)) {
	library, err := exec.Command(testenv.Program(t, "faketime"), "-m", "-f", "+0", "printenv", "LD_PRELOAD").Output()
	require.NoError(t, err)
	file := filepath.Join(t.TempDir(), "offset")
	set := func(offset time.Duration, replicas ...*testenv.Server) {
		t.Helper()
		require.NoError(t, os.WriteFile(file+".new", fmt.Appendf(nil, "%+d\n", offset/time.Second), 0o600))
		require.NoError(t, os.Rename(file+".new", file))
		for _, replica := range replicas {
			testenv.Eventually(t, func() error {
				page, err := replica.Get("/metrics", nil)
				require.NoError(t, err)
				shown := regexp.MustCompile(`(?m)^redband_clock_skew_seconds (.+)$`).FindSubmatch(page)
				require.NotNil(t, shown)
				if skew, _ := strconv.ParseFloat(string(shown[1]), 64); math.Abs(skew-offset.Seconds()) > 30 {
					return fmt.Errorf("the skew is %vs, not %v", skew, offset)
				}
				return nil
			})
		}
	}
	set(0)
	redis, shared := singleRedis(t)
	// The library and jemalloc call each other while they start, so libc's allocator goes first.
	redis.Env = []string{
		"LD_PRELOAD=" + strings.TrimSpace(string(library)) + " libc.so.6",
		"FAKETIME_TIMESTAMP_FILE=" + file, "FAKETIME_NO_CACHE=1", "FAKETIME_DONT_FAKE_MONOTONIC=1",
	}
	redis.Restart()
	return redis, shared, set
}

func sampleAt(name string, at time.Time) testenv.Series {
	return testenv.Series{Labels: labels.FromStrings("__name__", name), T: []int64{at.UnixMilli()}, V: []float64{1}}
}

func requireAnswer(t *testing.T, server *testenv.Server, path string, params url.Values, want string) {
	t.Helper()
	answer, err := server.Get(path, params)
	require.NoError(t, err)
	require.Contains(t, string(answer), want)
}

func TestRedisClockJumpsAhead(t *testing.T) {
	random := begin(t)
	_, shared, setClock := jumpingRedis(t)
	shared = shared.withFolder(t)
	server := replica(t, shared)
	ledgers := fill(server, 25)
	request := testenv.WriteRequest(sampleAt("traced", time.Now()))
	request.Timeseries[0].Exemplars = []prompb.Exemplar{{Labels: []prompb.Label{{Name: "trace", Value: "kept"}}, Timestamp: time.Now().UnixMilli()}}
	request.Metadata = []prompb.MetricMetadata{{MetricFamilyName: "traced", Help: "kept"}}
	require.NoError(t, server.Send(request))
	server.Compact()
	l := startLoad(t, random, server)

	setClock(farAhead, server)
	l.progress(10)
	l.await(&l.compactions, 2)
	server.Write(sampleAt("live", time.Now().Add(-time.Minute)))
	requireAnswer(t, server, "/api/v1/query", url.Values{"query": {"live"}}, `"live"`)
	// This one has never seen the clocks agree.
	newcomer := replica(t, shared)
	ledgers = append(ledgers, fill(newcomer, 5)...)
	compact(t, newcomer)

	setClock(0, server, newcomer)
	l.progress(5)
	audit(t, shared, append(ledgers, l.stop()...), server, newcomer)
	requireAnswer(t, server, "/api/v1/metadata", nil, "kept")
	requireAnswer(t, server, "/api/v1/query_exemplars", url.Values{"query": {"traced"}}, "kept")
	require.Regexp(t, `(?s)clocks .* disagree.*agree again`, server.Logs())
	require.NoError(t, onStore(t, shared, func(db *store.DB, ctx context.Context) error {
		stats, err := db.Stats(ctx)
		require.Positive(t, stats.Bands[0].Bytes, "recent data has stayed in Redis")
		return err
	}))
}

func TestRedisClockIsBehind(t *testing.T) {
	begin(t)
	_, shared, setClock := jumpingRedis(t)
	running := replica(t, shared)
	setClock(-time.Hour, running)
	now := time.Now()
	for i, server := range []*testenv.Server{running, replica(t, shared)} {
		name := fmt.Sprint("live", i)
		server.Write(sampleAt(name, now))
		require.Len(t, server.Query(name, now.UnixMilli()).Series, 1)
		for _, wrong := range []time.Duration{day, -farAhead} {
			err := server.Send(testenv.WriteRequest(sampleAt(name, now.Add(wrong))))
			require.True(t, isStatus(err, http.StatusBadRequest), "%v", err)
		}
	}
}

// Redis and the samples are 500 days back, which is to say that the replica is as far ahead.
func TestReplicaClockIsAhead(t *testing.T) {
	begin(t)
	_, shared, setClock := jumpingRedis(t)
	setClock(-farAhead)
	server, now := replica(t, shared.withFolder(t)), time.Now().Add(-farAhead)
	server.Write(sampleAt("live", now.Add(-time.Minute)), sampleAt("old", now.Add(-100*day)))
	server.Compact()
	requireAnswer(t, server, "/api/v1/query", url.Values{"query": {"live"}}, `"live"`)
	require.Len(t, server.Query("old", now.Add(-100*day).UnixMilli()).Series, 1)
}

func TestPairFailsOverAfterASampleFromAWrongClock(t *testing.T) {
	begin(t)
	_, shared, setClock := jumpingRedis(t)
	server, now := replica(t, shared, "--ha.replica-label=replica"), time.Now()
	send := func(from string, times ...time.Time) {
		s := testenv.Series{Labels: labels.FromStrings("__name__", "paired", "cluster", "c", "replica", from)}
		for _, at := range times {
			s.T, s.V = append(s.T, at.UnixMilli()), append(s.V, 1)
		}
		server.Write(s)
	}
	setClock(farAhead, server)
	send("a", now.Add(-time.Hour), now.Add(farAhead))
	send("b", now.Add(-time.Hour+time.Second), now)
	require.Equal(t, []int64{now.Add(-time.Hour).UnixMilli(), now.UnixMilli()}, server.Query("paired[2h]", now.UnixMilli()).Series[0].T)
}

func TestLeasesAcrossAJump(t *testing.T) {
	begin(t)
	redis, shared, setClock := jumpingRedis(t)
	ctx, server := t.Context(), replica(t, shared)
	ledgers := fill(server, 5)
	db, err := store.Open(ctx, shared.options())
	require.NoError(t, err)
	defer db.Close()
	acquire := func(name, owner string) bool {
		held, err := db.Acquire(ctx, name, owner, time.Hour)
		require.NoError(t, err)
		return held
	}
	leave := func(name string) {
		require.True(t, acquire(name, "a"))
		require.NoError(t, db.Release(ctx, name, "a", []byte(name), time.Hour))
	}
	leave("before")
	setClock(-day, server)
	server.Compact()
	require.NoError(t, db.Compact(ctx))
	leave("behind")

	setClock(farAhead, server)
	server.Compact() // It removes the values that have lapsed.
	require.True(t, acquire("group", "killed"))
	require.False(t, acquire("group", "next"))
	// This is what a replica leaves if it is killed during a compaction, a move and a backup.
	server.Kill()
	until, heads := redis.Client.Time(ctx).Val().Unix()+6, 0
	for _, key := range redis.Client.Keys(ctx, "*").Val() {
		if redis.Client.HExists(ctx, key, "log-last").Val() {
			heads++
			for _, lease := range []string{"lease", "move", "pin"} {
				require.NoError(t, redis.Client.HSet(ctx, key, lease, "killed", lease+"-until", until).Err())
			}
		}
	}
	require.Positive(t, heads)

	setClock(0)
	server.Restart()
	testenv.Eventually(t, func() error {
		if !acquire("group", "next") {
			return fmt.Errorf("a lease from %v ahead still holds", farAhead)
		}
		return nil
	})
	audit(t, shared, append(ledgers, fill(server, 5)...), server)
	require.NoError(t, db.Compact(ctx))
	values, err := db.LeaseValues(ctx, "before", "behind")
	require.NoError(t, err)
	require.Equal(t, [][]byte{[]byte("before"), []byte("behind")}, values)
	for _, key := range redis.Client.Keys(ctx, "*").Val() {
		require.False(t, redis.Client.HExists(ctx, key, "trash").Val(), "the pin keeps trash in %s", key)
	}
}
