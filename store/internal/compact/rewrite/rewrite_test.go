package rewrite

import (
	"context"
	"errors"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/compact/plan"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/partition"
	"github.com/redband-tsdb/redband/store/internal/redisdb"
	"github.com/redband-tsdb/redband/store/internal/segment"
	"github.com/redband-tsdb/redband/store/internal/testdb"
	"github.com/redband-tsdb/redband/store/internal/writelog"
)

// inRedis is a Medium whose blobs are never published.
type inRedis struct {
	*partition.Partition
	publisher *redisdb.Publisher
}

func (m inRedis) NewBlob() segment.Sink { return m.publisher.NewBlob() }

func (m inRedis) Open(ctx context.Context, described []manifest.Segment) ([]*segment.Segment, error) {
	if err := m.publisher.Flush(ctx); err != nil {
		return nil, err
	}
	return m.Partition.Open(ctx, described)
}

func TestDownsampleAndDeleteReachEveryBand(t *testing.T) {
	const hour = 3_600_000
	ctx, set := t.Context(), testdb.Open(t, testenv.Redis(t), "raw:7d,1m:30d,1h:400d", false)
	lease, err := set.All()[0].TakeLease(ctx, redisdb.Compaction, true)
	require.NoError(t, err)
	defer lease.Release()
	m := &manifest.Manifest{}
	e := New(m, plan.New(plan.Config{Policy: set.Policy(), Now: testdb.Now}), inRedis{set.All()[0], lease.Publisher("")})
	require.NoError(t, e.ChangeBands(ctx))
	var data writelog.Series
	for i := range int64(480) {
		data.Samples = append(data.Samples, rollup.Sample{T: testdb.Now - 4*hour + i*15_000, V: float64(i)})
	}
	requireSamples := func(want int64) {
		t.Helper()
		require.Len(t, m.Segments, 3)
		for _, s := range m.Segments {
			require.Equal(t, want, s.Samples)
			require.Equal(t, s.Interval == 60_000, m.Borrowed(s))
		}
	}
	for range 2 { // The second time, all are repeats.
		require.NoError(t, e.Flush(ctx, func(add func(uint32, writelog.Series) error) error { return errors.Join(add(1, data), add(7, data)) }))
		dropped, err := e.Downsample(ctx, m.All(manifest.PendingShelf))
		require.NoError(t, err)
		require.Zero(t, dropped)
		requireSamples(960)
	}
	require.NoError(t, e.Delete(ctx, map[uint32]bool{7: true}, testdb.Now-3*hour, testdb.Now))
	requireSamples(720)
}
