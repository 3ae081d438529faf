package read_test

import (
	"fmt"
	"math"
	"testing"

	"github.com/go-kit/log"
	"github.com/prometheus/prometheus/model/labels"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/semaphore"

	"github.com/redband-tsdb/redband/internal/testenv"
	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/blob"
	"github.com/redband-tsdb/redband/store/internal/compact"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/metrics"
	"github.com/redband-tsdb/redband/store/internal/partition"
	"github.com/redband-tsdb/redband/store/internal/read"
	"github.com/redband-tsdb/redband/store/internal/testdb"
)

const (
	now    = testdb.Now
	minute = int64(60_000)
	hour   = 60 * minute
	day    = 24 * hour

	bands = "raw:2d,1h:30d"
)

type database struct {
	*read.Selector
	t      *testing.T
	server *testenv.RedisServer
	set    *partition.Set
}

func newDatabase(t *testing.T) database {
	t.Parallel()
	return replicaOf(t, testenv.Redis(t))
}

func replicaOf(t *testing.T, server *testenv.RedisServer) database {
	set := testdb.Open(t, server, bands, false)
	return database{read.New(set, blob.NewCache(1<<20), "replica"), t, server, set}
}

// write gives a series a sample of 1 each minute of [from, to).
func (db database) write(name string, from, to int64) (samples []rollup.Sample) {
	for at := from; at < to; at += minute {
		samples = append(samples, rollup.Sample{T: at, V: 1})
	}
	testdb.Write(db.t, db.set, name, samples...)
	return samples
}

func (db database) compact() {
	compactor := compact.New(db.set, compact.Config{Workers: semaphore.NewWeighted(1), Metrics: metrics.New(), Logger: log.NewNopLogger()})
	require.NoError(db.t, compactor.Compact(db.t.Context()))
}

func (db database) all() *read.Selection {
	s, err := db.Select(db.t.Context(), 0, now, nil)
	require.NoError(db.t, err)
	return s
}

// first returns what each band gives of the first series.
func (db database) first(s *read.Selection, interval int64) (map[int64]rollup.Run, error) {
	runs := map[int64]rollup.Run{}
	return runs, s.NewReader([]read.Stretch{{To: now, Interval: interval}}, rollup.AllFields).Read(db.t.Context(), 0, func(band int64, run rollup.Run) error {
		all := runs[band]
		all.Append(run)
		runs[band] = all
		return nil
	})
}

func sum(run rollup.Run) (total float64) {
	for _, s := range run.Samples {
		total += s.V
	}
	for _, s := range run.Spans {
		total += s.Sum
	}
	return total
}

func TestSeriesAreThoseWithASampleInTheRange(t *testing.T) {
	db := newDatabase(t)
	db.write("whole", now-3*hour, now)
	db.write("gap", now-3*hour, now-170*minute)
	db.write("gap", now-130*minute, now-2*hour)
	db.write("early", now-3*hour, now-150*minute)
	for range 2 {
		for span, want := range map[[2]int64][]string{
			{0, now}:                             {"early", "gap", "whole"},
			{now - 151*minute, now - 131*minute}: {"early", "whole"},
			{now - 150*minute, now - 130*minute}: {"gap", "whole"},
			{now - minute + 1, now}:              nil,
		} {
			values, err := db.LabelValues(t.Context(), "__name__", span[0], span[1])
			require.NoError(t, err)
			require.Equal(t, want, values, span)
			series, err := db.Series(t.Context(), span[0], span[1], 2)
			require.NoError(t, err)
			require.Len(t, series, min(2, len(want)), span)
			for i, s := range series {
				require.Equal(t, want[i], s.Get("__name__"), span)
			}
			names, err := db.LabelNames(t.Context(), span[0], span[1])
			require.NoError(t, err)
			require.Len(t, names, min(1, len(want)), span)
		}
		db.compact()
	}
}

func TestMatchersOnTheReplicaLabelAreIgnored(t *testing.T) {
	db := newDatabase(t)
	for _, name := range []string{"ab", "b", "aa"} {
		db.write(name, now-hour, now)
	}
	s, err := db.Select(t.Context(), 0, now, []*labels.Matcher{
		labels.MustNewMatcher(labels.MatchRegexp, "__name__", "a."), labels.MustNewMatcher(labels.MatchEqual, "replica", "one"),
	})
	require.NoError(t, err)
	require.Equal(t, 2, s.Len())
	require.Equal(t, `{__name__="aa"} {__name__="ab"}`, fmt.Sprint(s.Labels(0), s.Labels(1)))
	require.Equal(t, minute, s.ScrapeInterval(0))

	c, err := db.Cardinality(t.Context(), 2)
	require.NoError(t, err)
	require.Equal(t, []int64{3, now - hour, now - minute}, []int64{int64(c.Series), c.MinT, c.MaxT})
	require.Equal(t, []read.Count{{Name: "aa", Value: 1}, {Name: "ab", Value: 1}}, c.SeriesByMetricName)
}

func TestCoarserBandAnswersWhereRawHasExpired(t *testing.T) {
	db := newDatabase(t)
	samples := db.write("x", now-3*day, now)
	db.compact()
	s := db.all()
	require.Equal(t, []read.BandInfo{{Interval: rollup.Raw, From: now - 2*day}, {Interval: hour, From: math.MinInt64}}, s.Bands())
	runs, err := db.first(s, rollup.Raw)
	require.NoError(t, err)
	require.Equal(t, samples[24*60:], runs[rollup.Raw].Samples)
	require.EqualValues(t, 24*60, sum(runs[hour]))
}

func TestLateSamplesAndRetriesCountOnce(t *testing.T) {
	db := newDatabase(t)
	db.write("x", now-day, now)
	db.compact()
	before := db.all()
	db.write("x", now-5*hour, now-4*hour)
	db.write("x", now-3*hour+1, now-170*minute)
	for s, want := range map[*read.Selection]float64{before: 24 * 60, db.all(): 24*60 + 10} {
		runs, err := db.first(s, hour)
		require.NoError(t, err)
		require.Equal(t, want, sum(runs[hour])+sum(runs[rollup.Raw]))
		require.Greater(t, sum(runs[hour]), float64(20*60), "the band answers for the rest")
	}
}

func TestLostSegmentIsDamage(t *testing.T) {
	db := newDatabase(t)
	db.write("x", now-day, now)
	db.compact()
	other := replicaOf(t, db.server)
	require.NoError(t, other.set.All()[0].Sync(t.Context()))
	slabs, _ := db.server.Client.ScanType(t.Context(), 0, "*", 1000, "string").Val()
	require.NoError(t, db.server.Client.Del(t.Context(), slabs...).Err())
	s, err := other.Select(t.Context(), 0, now, nil)
	if err == nil {
		_, err = other.first(s, rollup.Raw)
	}
	require.True(t, fault.Damaged(err), "%v", err)
}

func TestCheckExpiryRefusesOnlyWhatRemovesData(t *testing.T) {
	db := newDatabase(t)
	db.write("x", now-10*day, now-9*day)
	db.write("x", now-20*hour, now)
	db.compact()
	for next, want := range map[string]string{
		"raw:3d,1h:30d": "", "raw:20h,1h:10d": "", "raw:19h,1h:30d": "band raw:2d is shortened", "raw:2d,1h:9d": "band 1h:30d is shortened", "raw:2d": "is dropped",
	} {
		if err := db.CheckExpiry(t.Context(), db.set.Policy(), testdb.Policy(t, next)); want == "" {
			require.NoError(t, err, next)
		} else {
			require.ErrorIs(t, err, read.ErrWouldExpire, next)
			require.ErrorContains(t, err, want, next)
		}
	}
}
