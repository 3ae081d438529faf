package partition_test

import (
	"fmt"
	"math"
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/redband-tsdb/redband/internal/testenv"
	"github.com/redband-tsdb/redband/store/internal/catalog"
	"github.com/redband-tsdb/redband/store/internal/labelset"
	"github.com/redband-tsdb/redband/store/internal/partition"
	"github.com/redband-tsdb/redband/store/internal/testdb"
)

// define returns the ids of the series with these names. Those that got none are left out.
func define(t *testing.T, set *partition.Set, limit int, names ...string) (map[string]uint32, error) {
	var share partition.Share
	share.Reset(set.All()[0])
	for _, name := range names {
		share.Refs = append(share.Refs, partition.Ref{Set: labelset.Append(nil, "__name__", name)})
	}
	err := set.Define(t.Context(), []*partition.Share{&share}, limit)
	ids := map[string]uint32{}
	for i, r := range share.Refs {
		if r.Known {
			ids[names[i]] = r.ID
		}
	}
	return ids, err
}

func TestReplicasThatRaceGiveASeriesOneID(t *testing.T) {
	t.Parallel()
	const series = 40
	server := testenv.Redis(t)
	var group errgroup.Group
	seen := []map[string]uint32{{}, {}, {}}
	for i, ids := range seen {
		set, order := testdb.Open(t, server, "raw:7d", false), rand.New(rand.NewPCG(1, uint64(i))).Perm(series)
		group.Go(func() error {
			for _, n := range order {
				name := fmt.Sprint("s", n)
				got, err := define(t, set, math.MaxInt, name, name)
				if ids[name] = got[name]; err != nil {
					return err
				}
			}
			return nil
		})
	}
	require.NoError(t, group.Wait())
	require.Equal(t, seen[0], seen[1])
	require.Equal(t, seen[0], seen[2])

	fresh := testdb.Open(t, server, "raw:7d", false)
	require.NoError(t, fresh.All()[0].Sync(t.Context()))
	require.Equal(t, series, fresh.Series())
	for name, id := range seen[0] {
		require.Equal(t, name, labelset.Get(fresh.All()[0].Labels(id), "__name__"))
	}
}

func TestLimitKeepsOutOnlyNewSeries(t *testing.T) {
	t.Parallel()
	server := testenv.Redis(t)
	first, second := testdb.Open(t, server, "raw:7d", false), testdb.Open(t, server, "raw:7d", false)
	want, err := define(t, first, 2, "a", "b", "c")
	require.NoError(t, err)
	require.Equal(t, map[string]uint32{"a": 0, "b": 1}, want)
	// This replica has yet to hear that the limit is reached.
	got, err := define(t, second, 2, "d", "b", "a")
	require.NoError(t, err)
	require.Equal(t, want, got)
}

func TestMoreSeriesThanOneDefinitionHolds(t *testing.T) {
	t.Parallel()
	server, names := testenv.Redis(t), make([]string, catalog.MaxBatch+1)
	for i := range names {
		names[i] = fmt.Sprint("s", i)
	}
	want, err := define(t, testdb.Open(t, server, "raw:7d", false), math.MaxInt, names...)
	require.NoError(t, err)
	require.Len(t, want, len(names))
	got, err := define(t, testdb.Open(t, server, "raw:7d", false), 0, names...)
	require.NoError(t, err)
	require.Equal(t, want, got)
}
