package codec

import (
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/prompb"
	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
)

func wire(t testing.TB, ls labels.Labels) []byte {
	set, err := (&prompb.Labels{Labels: prompb.FromLabels(ls, nil)}).Marshal()
	require.NoError(t, err)
	return set
}

func randomSets(t testing.TB, seed uint64) (sets [][]byte) {
	g := newGenerator(seed)
	text := func() string {
		return oneOf(g, "a", "ab", "\x00", "\x01", "a\x01\x00b", "ünï", strings.Repeat("long", 100)) + oneOf(g, "", strconv.Itoa(g.IntN(30)))
	}
	for range g.IntN(oneOf(g, 3, 200)) {
		set := map[string]string{}
		for range 1 + g.IntN(5) {
			set[oneOf(g, "__name__", "job", "le", text())] = text()
		}
		sets = append(sets, wire(t, labels.FromMap(set)))
	}
	return sets
}

func requireSetsComeBack(t *testing.T, sets [][]byte) (size int) {
	data := AppendLabelSets([]byte{7}, sets)
	require.EqualValues(t, 7, data[0])
	var got [][]byte
	require.NoError(t, DecodeLabelSets(data[1:], func(set []byte) { got = append(got, slices.Clone(set)) }))
	require.Equal(t, sets, got)
	return len(data) - 1
}

func TestLabelSetsComeBack(t *testing.T) {
	for seed := range uint64(100) {
		requireSetsComeBack(t, randomSets(t, seed))
	}
}

func realSets(t testing.TB) (sets [][]byte) {
	for _, s := range testenv.Scrapes(t) {
		sets = append(sets, wire(t, s.Labels))
	}
	return sets
}

func TestRealLabelSets(t *testing.T) {
	sets := realSets(t)
	require.Less(t, requireSetsComeBack(t, sets), 6*len(sets))
}

func TestDamagedLabelSetsAreRefused(t *testing.T) {
	for seed := range uint64(20) {
		data := AppendLabelSets(nil, randomSets(t, seed))
		for n := 0; n < len(data); n += 1 + len(data)/20 {
			require.Error(t, DecodeLabelSets(data[:n], func([]byte) {}), "seed %d, the first %d bytes", seed, n)
		}
	}
	require.ErrorContains(t, DecodeLabelSets([]byte{9}, nil), "form 9")
}

func FuzzLabelSets(f *testing.F) {
	for seed := range uint64(10) {
		f.Add(AppendLabelSets(nil, randomSets(f, seed)))
	}
	f.Add(AppendLabelSets(nil, [][]byte{wire(f, labels.FromStrings("a", "b", "c", "d")), wire(f, labels.FromStrings("a", "bc"))}))
	f.Fuzz(func(t *testing.T, data []byte) {
		_ = DecodeLabelSets(data, func(set []byte) { require.NoError(t, new(prompb.Labels).Unmarshal(set)) })
	})
}

func BenchmarkLabelSets(b *testing.B) {
	sets := realSets(b)
	data := AppendLabelSets(nil, sets)
	b.Run("append", func(b *testing.B) {
		for b.Loop() {
			AppendLabelSets(nil, sets)
		}
	})
	b.Run("decode", func(b *testing.B) {
		for b.Loop() {
			require.NoError(b, DecodeLabelSets(data, func([]byte) {}))
		}
	})
}
