package read

import (
	"fmt"
	"testing"

	"github.com/go-kit/log"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/semaphore"

	"github.com/redband-tsdb/redband/internal/testenv"
	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/blob"
	"github.com/redband-tsdb/redband/store/internal/codec"
	"github.com/redband-tsdb/redband/store/internal/compact"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/metrics"
	"github.com/redband-tsdb/redband/store/internal/testdb"
	"github.com/redband-tsdb/redband/store/internal/writelog"
)

func TestPlannerPicksTheCoarsestBandThatIsWhole(t *testing.T) {
	ladder := manifest.Ladder{{Interval: rollup.Raw, From: 1000}, {Interval: 10, From: 500}, {Interval: 100, From: manifest.Never}}
	for name, c := range map[string]struct {
		stretch Stretch
		late    []rollup.Sample
		want    string
	}{
		"as asked":        {Stretch{1000, 1200, 100}, nil, "[{100 1000 1200}]"},
		"whole buckets":   {Stretch{1005, 1015, 50}, nil, "[{10 1000 1020}]"},
		"finest left":     {Stretch{0, 1200, rollup.Raw}, nil, "[{100 0 500} {10 500 1000} {0 1000 1200}]"},
		"around the late": {Stretch{1000, 1300, 100}, []rollup.Sample{{T: 1155}}, "[{100 1000 1100} {10 1100 1150} {0 1150 1160} {10 1160 1200} {100 1200 1300}]"},
	} {
		m := &member{ladder: ladder, logged: &writelog.Series{Chunk: codec.Chunk{Run: rollup.Run{Samples: c.late}}}}
		require.Equal(t, c.want, fmt.Sprint(new(planner).plan(m, []Stretch{c.stretch}, beginning)), name)
	}
}

func TestReadGoesOnWhereCompactionInterruptedIt(t *testing.T) {
	t.Parallel()
	ctx, set := t.Context(), testdb.Open(t, testenv.Redis(t), "raw:7d", false)
	compactor := compact.New(set, compact.Config{Workers: semaphore.NewWeighted(1), Metrics: metrics.New(), Logger: log.NewNopLogger()})
	var want, got rollup.Run
	for i := range int64(2000) {
		want.Samples = append(want.Samples, rollup.Sample{T: testdb.Now - (2000-i)*60_000, V: float64(i)})
	}
	replaceEverySegment := func() {
		testdb.Write(t, set, "x", want.Samples...)
		require.NoError(t, compactor.Compact(ctx))
	}
	replaceEverySegment()
	s, err := New(set, blob.NewCache(1), "").Select(ctx, 0, testdb.Now, nil)
	require.NoError(t, err)
	reader := s.NewReader([]Stretch{{0, testdb.Now, rollup.Raw}}, rollup.AllFields)
	require.NoError(t, reader.Read(ctx, 0, func(_ int64, run rollup.Run) error {
		got.Append(run)
		replaceEverySegment()
		reader.held = nil
		return nil
	}))
	require.Equal(t, want, got)
	require.NotEmpty(t, reader.renewed)
}
