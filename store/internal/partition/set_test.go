package partition_test

import (
	"errors"
	"testing"

	"github.com/go-kit/log"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/semaphore"

	"github.com/redband-tsdb/redband/internal/testenv"
	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/compact"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/metrics"
	"github.com/redband-tsdb/redband/store/internal/partition"
	"github.com/redband-tsdb/redband/store/internal/policy"
	"github.com/redband-tsdb/redband/store/internal/redisdb"
	"github.com/redband-tsdb/redband/store/internal/testdb"
)

func TestViewFollowsAnotherReplicasCompaction(t *testing.T) {
	t.Parallel()
	server := testenv.Redis(t)
	writer, reader := testdb.Open(t, server, "raw:7d", false), testdb.Open(t, server, "raw:7d", false)
	samples := []rollup.Sample{{T: testdb.Now - 2}, {T: testdb.Now - 1}}
	testdb.Write(t, writer, "x", samples[0])
	require.Equal(t, samples[:1], logged(t, reader, false))

	compactor := compact.New(writer, compact.Config{Workers: semaphore.NewWeighted(1), Metrics: metrics.New(), Logger: log.NewNopLogger()})
	require.NoError(t, compactor.Compact(t.Context()))
	testdb.Write(t, writer, "x", samples[1])
	require.Equal(t, samples[1:], logged(t, reader, false))
	segments := reader.All()[0].Manifest().Segments
	require.Len(t, segments, 1)
	require.Equal(t, samples[0].T, segments[0].MaxT)
}

func TestDamagedLogIsNoShorterLog(t *testing.T) {
	t.Parallel()
	ctx, server := t.Context(), testenv.Redis(t)
	writer := testdb.Open(t, server, "raw:7d", false)
	testdb.Write(t, writer, "x", rollup.Sample{T: 1})
	testdb.Write(t, writer, "x", rollup.Sample{T: 2})
	var head string
	for _, key := range server.Client.Keys(ctx, "*").Val() {
		if server.Client.HExists(ctx, key, "l1").Val() {
			head = key
		}
	}
	for _, damage := range [][]any{{"HSET", head, "l1", "noise"}, {"HDEL", head, "l1"}} {
		require.NoError(t, server.Client.Do(ctx, damage...).Err())
		err := testdb.Open(t, server, "raw:7d", false).View(ctx, false, func(*partition.Partition, partition.View) { t.Error("there is a view") })
		require.True(t, fault.Damaged(err), "%v", err)
		require.ErrorContains(t, err, head)
	}
}

func TestPolicyReachesOtherReplicasIfItIsAllowed(t *testing.T) {
	t.Parallel()
	ctx, server := t.Context(), testenv.Redis(t)
	first, second := testdb.Open(t, server, "raw:7d", false), testdb.Open(t, server, "raw:1d", false)
	require.Equal(t, first.Policy().Bands, second.Policy().Bands, "the first to create the database decides")

	refused := errors.New("refused")
	for _, verdict := range []error{refused, nil} {
		want := map[error]string{refused: "raw:7d", nil: "raw:9d"}[verdict]
		require.Equal(t, verdict, first.SetPolicy(ctx, testdb.Policy(t, "raw:9d"), func(policy.Policy) error { return verdict }))
		_, err := second.FollowSettings(ctx)
		require.NoError(t, err)
		require.Equal(t, testdb.Policy(t, want).Bands, second.Policy().Bands)
	}
}

func TestEachLeaseHasOneHolder(t *testing.T) {
	t.Parallel()
	ctx, server := t.Context(), testenv.Redis(t)
	a, b := testdb.Open(t, server, "raw:7d", false).All()[0], testdb.Open(t, server, "raw:7d", false).All()[0]
	take := func(p *partition.Partition, name string) *redisdb.Lease {
		lease, err := p.TakeLease(ctx, name, false)
		require.NoError(t, err)
		return lease
	}
	pinned := func() bool {
		pinned, err := b.Keys().Pinned(ctx)
		require.NoError(t, err)
		return pinned
	}
	compaction := take(a, redisdb.Compaction)
	require.Nil(t, take(b, redisdb.Compaction))
	require.False(t, pinned())
	pin := take(b, redisdb.Pin)
	require.True(t, pinned())
	pin.Release()
	require.False(t, pinned())

	// The only replica of a Redis need not wait for its former self.
	take(testdb.Open(t, server, "raw:7d", true).All()[0], redisdb.Compaction).Release()
	require.ErrorIs(t, compaction.Check(ctx), fault.ErrUnavailable)
	compaction.Release()
}

func TestReadOfBlocksNeedsAColdTier(t *testing.T) {
	t.Parallel()
	p := testdb.Open(t, testenv.Redis(t), "raw:7d", false).All()[0]
	block := func(from int64) manifest.Block {
		return manifest.Block{From: from, To: from + 100, Totals: []manifest.Segment{{Shelf: manifest.Band(rollup.Raw), MinT: from, MaxT: from + 99}}}
	}
	m := &manifest.Manifest{Cold: &manifest.Cold{Until: 300, Blocks: []manifest.Block{block(0), block(100), block(200)}}}
	refs := p.Blocks(m, 100, 200)
	require.Len(t, refs, 1)
	require.EqualValues(t, 100, refs[0].From)
	require.ErrorIs(t, p.CheckCold(m, nil, 299), partition.ErrNoColdTier)
	require.NoError(t, p.CheckCold(m, nil, 300))
}
