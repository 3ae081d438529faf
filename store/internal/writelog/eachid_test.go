package writelog

import (
	"math"
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/require"
)

// scrapeOf returns an entry of one sample for each of n series, with values of every length.
func scrapeOf(random *rand.Rand, n int) (e Entry) {
	id := random.Uint32N(10_000)
	for range n {
		id += 1 + random.Uint32N(3)
		e.Samples = append(e.Samples, Sample{T: 1_700_000_000_000, V: math.Float64frombits(random.Uint64() << (8 * random.IntN(9))), ID: id})
	}
	return e
}

func TestEachIDNamesTheSeriesOfAnEntry(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for n := range 300 {
		e := scrapeOf(random, n)
		var want, got []uint32
		for i := range e.Samples {
			if s := &e.Samples[i]; n%2 == 0 {
				s.ID, s.T = random.Uint32()>>random.IntN(32), int64(random.Uint64())>>random.IntN(64)
			}
			want = append(want, e.Samples[i].ID)
		}
		e.PageIDs, want = []uint32{7, math.MaxUint32}, append(want, 7, math.MaxUint32)
		sealed := e.Append(nil)
		require.NoError(t, EachID(sealed, func(id uint32) { got = append(got, id) }))
		require.Equal(t, want, got)
		require.Error(t, EachID(sealed[:random.IntN(len(sealed)-5)], func(uint32) {}))
	}
}

func BenchmarkEachID(b *testing.B) {
	const entries, samples = 1000, 250
	random := rand.New(rand.NewPCG(1, 1))
	var sealed [][]byte
	for range entries {
		sealed = append(sealed, scrapeOf(random, samples).Append(nil))
	}
	for b.Loop() {
		for _, record := range sealed {
			_ = EachID(record, func(uint32) {})
		}
	}
	b.ReportMetric(float64(b.Elapsed())/float64(b.N*entries*samples), "ns/sample")
}
