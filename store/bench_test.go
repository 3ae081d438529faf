package store

import (
	"strconv"
	"testing"

	"github.com/prometheus/prometheus/model/labels"
	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/labelset"
)

// BenchmarkIngest is for profiling: one round is a scrape of 50 copies of the
// real series, through to the bands. `make bench` compares with the peers.
func BenchmarkIngest(b *testing.B) {
	bands, err := rollup.ParseBands(defaultBands)
	require.NoError(b, err)
	db, err := Open(b.Context(), Options{Redis: RedisOptions{URL: testenv.Redis(b).URL}, Policy: Policy{Bands: bands}})
	require.NoError(b, err)
	defer db.Close()
	go func() { _ = db.Run(b.Context()) }()

	scrapes := testenv.Scrapes(b)
	var sets [][]byte
	for host := range 50 {
		for _, s := range scrapes {
			sets = append(sets, labelset.AppendLabels(nil, labels.NewBuilder(s.Labels).Set("instance", "host-"+strconv.Itoa(host)).Labels()))
		}
	}
	start := db.Now().UnixMilli() - int64(b.N)*15*second
	var batch Batch
	b.ResetTimer()
	for round := range b.N {
		for i, set := range sets {
			host, values := i/len(scrapes), scrapes[i%len(scrapes)].V
			batch.Series(set)
			batch.Sample(start+int64(round)*15*second+int64(host), values[(round+host)%len(values)])
			if i%2000 == 1999 || i == len(sets)-1 {
				_, err := db.Write(b.Context(), &batch)
				require.NoError(b, err)
				batch.Reset()
			}
		}
	}
	require.NoError(b, db.Compact(b.Context()))
	b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*len(sets)), "ns/sample")
}
