package ingest

import (
	"bytes"
	"testing"

	"github.com/go-kit/log"
	"github.com/prometheus/prometheus/model/labels"
	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
	"github.com/redband-tsdb/redband/store/internal/metrics"
	"github.com/redband-tsdb/redband/store/internal/partition"
	"github.com/redband-tsdb/redband/store/internal/testdb"
	"github.com/redband-tsdb/redband/store/internal/wire"
)

func TestFullLogAsksForAFlush(t *testing.T) {
	t.Parallel()
	set := testdb.Open(t, testenv.Redis(t), "raw:7d", false)
	var hurried []*partition.Partition
	limits := Limits{MaxLabels: 4, MaxLabelNameLength: 10, MaxLabelValueLength: 10, MaxSeries: 1, MaxLogBytes: 1}
	in := New(set, limits, HA{}, 0, func(p ...*partition.Partition) { hurried = p }, metrics.New(), log.NewNopLogger())
	var b Batch
	b.SeriesLabels(labels.FromStrings("__name__", "x"))
	b.Sample(testdb.Now, 1)
	written, err := in.Write(t.Context(), &b)
	require.NoError(t, err)
	require.Equal(t, Written{Samples: 1}, written)
	_, err = in.Write(t.Context(), &b)
	require.ErrorContains(t, err, "max-log-bytes limit of 1")
	require.Equal(t, set.All(), hurried)
}

func TestAnExclusiveReplicaSeesItsOwnMetadataAtOnce(t *testing.T) {
	t.Parallel()
	in := New(testdb.Open(t, testenv.Redis(t), "raw:7d", true), Limits{}, HA{}, 0, nil, metrics.New(), log.NewNopLogger())
	for _, name := range []string{"a", "b", "c"} {
		require.NoError(t, in.writeMetadata(t.Context(), []Metadata{{Metric: name, Type: "counter"}}))
		for range 2 {
			known, err := in.Metadata(t.Context())
			require.NoError(t, err)
			require.Contains(t, known, name)
		}
	}
}

// Whatever a decoder accepts must survive being encoded and decoded again.
func FuzzRecords(f *testing.F) {
	seed := Metadata{Metric: "m"}.encode()
	f.Add([]byte(seed[:len(seed)-4]))
	f.Fuzz(func(t *testing.T, body []byte) {
		sealed := string(wire.Seal(bytes.Clone(body)))
		if m, err := decodeMetadata(sealed); err == nil {
			again, err := decodeMetadata(m.encode())
			require.NoError(t, err)
			require.Equal(t, m, again)
		}
	})
}
