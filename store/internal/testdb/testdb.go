// Package testdb gives the tests of the store's packages a database on a real Redis.
package testdb

import (
	"math"
	"testing"
	"time"

	"github.com/go-kit/log"
	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/blob"
	"github.com/redband-tsdb/redband/store/internal/labelset"
	"github.com/redband-tsdb/redband/store/internal/metrics"
	"github.com/redband-tsdb/redband/store/internal/partition"
	"github.com/redband-tsdb/redband/store/internal/policy"
	"github.com/redband-tsdb/redband/store/internal/redisdb"
	"github.com/redband-tsdb/redband/store/internal/writelog"
)

// Now is the time at which a test's clock stands: 2026-01-01T00:00:00Z.
const Now int64 = 1767225600000

// Policy returns one that gives all series the same bands.
func Policy(t *testing.T, bands string) policy.Policy {
	parsed, err := rollup.ParseBands(bands)
	require.NoError(t, err)
	return policy.Policy{Bands: parsed}
}

// Open returns one replica's picture of a database with one partition.
func Open(t *testing.T, server *testenv.RedisServer, bands string, exclusive bool) *partition.Set {
	m, logger := metrics.New(), log.NewNopLogger()
	client, err := redisdb.Connect(t.Context(), redisdb.Options{URL: server.URL, Timeout: time.Minute}, exclusive, m, logger)
	require.NoError(t, err)
	t.Cleanup(func() { _ = client.Close() })
	ns := client.Namespace("test")
	settings, err := partition.Create(t.Context(), ns, policy.Settings{Partitions: 1, Policy: Policy(t, bands)})
	require.NoError(t, err)
	return partition.NewSet(ns, settings, partition.Config{
		Exclusive: exclusive, Now: func() time.Time { return time.UnixMilli(Now) }, Cache: blob.NewCache(1 << 20), Metrics: m, Logger: logger,
	})
}

// Write appends samples of the series with a name to the log.
func Write(t *testing.T, set *partition.Set, name string, samples ...rollup.Sample) {
	var share partition.Share
	p, shares := set.All()[0], []*partition.Share{&share}
	require.NoError(t, p.Sync(t.Context()))
	share.Reset(p)
	share.Refs = append(share.Refs, partition.Ref{Set: labelset.Append(nil, "__name__", name)})
	require.NoError(t, set.Define(t.Context(), shares, math.MaxInt))
	var entry writelog.Entry
	for _, s := range samples {
		entry.Samples = append(entry.Samples, writelog.Sample{T: s.T, V: s.V, ID: share.Refs[0].ID})
	}
	share.Queue(entry, math.MaxInt32)
	require.NoError(t, set.Append(t.Context(), shares))
	require.Zero(t, share.Finish())
}

// Dump returns a function that puts Redis back as it is now, as a failover to a
// replica that lagged would.
func Dump(t *testing.T, server *testenv.RedisServer) (rewind func()) {
	ctx, client, values := t.Context(), server.Client, map[string]string{}
	for _, key := range client.Keys(ctx, "*").Val() {
		values[key] = client.Dump(ctx, key).Val()
	}
	return func() {
		pipe := client.TxPipeline()
		pipe.FlushAll(ctx)
		pipe.ScriptFlush(ctx)
		for key, value := range values {
			pipe.Restore(ctx, key, 0, value)
		}
		_, err := pipe.Exec(ctx)
		require.NoError(t, err)
	}
}
