package store

import (
	"context"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"

	"github.com/prometheus/prometheus/model/labels"
	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/rollup"
)

func TestMatchersAgreeWithPrometheus(t *testing.T) {
	t.Parallel()
	f := newFixture(t, defaultBands)
	rng := rand.New(rand.NewPCG(5, 5))
	values := []string{"", "b", "abc", "a", "a\nb", "z"}
	pick := func(from []string) string { return from[rng.IntN(len(from))] }
	var (
		b   Batch
		all []labels.Labels
	)
	for range 200 {
		ls := labels.NewBuilder(metric(pick(values[1:]))).Set("a", pick(values)).Set("B", pick(values)).Set("c", pick(values[:2])).Labels()
		addRun(&b, ls, rollup.Run{Samples: []rollup.Sample{at(epoch, 1)}})
		all = append(all, ls)
	}
	f.writeBatch(&b)
	slices.SortFunc(all, labels.Compare)
	all = slices.CompactFunc(all, labels.Equal)

	patterns := append([]string{".*", ".+", "a.*", "a|b", "|b", "(?i)B", "[ab]", "nothing"}, values...)
	for range 400 {
		var matchers []*labels.Matcher
		for range rng.IntN(4) {
			matchers = append(matchers, labels.MustNewMatcher(labels.MatchType(rng.IntN(4)), pick([]string{"__name__", "a", "B", "c", "none"}), pick(patterns)))
		}
		var want, got []string
		for _, ls := range all {
			if !slices.ContainsFunc(matchers, func(m *labels.Matcher) bool { return !m.Matches(ls.Get(m.Name)) }) {
				want = append(want, ls.String())
			}
		}
		s, err := f.Select(f.ctx, epoch, epoch, matchers...)
		require.NoError(t, err)
		for i := range s.Len() {
			got = append(got, s.Labels(i).String())
		}
		require.Equal(t, want, got, "%v", matchers)
	}
}

func TestLabelsFollowTheTimeRange(t *testing.T) {
	withAndWithoutColdTier(t, func(t *testing.T, tier func(*Options)) {
		f := newFixture(t, defaultBands, tier)
		f.write(metric("recent", "pod", "a"), every(epoch-10*minute, epoch, minute)...)
		f.write(metric("recent", "pod", "b", "gone", "1"), every(epoch-50*minute, epoch-40*minute, minute)...)
		f.write(metric("old", "pod", "c"), every(epoch-40*day, epoch-40*day+hour, minute)...)
		for range 2 {
			for _, c := range []struct {
				start, end         int64
				names, metrics, in []string
			}{
				{math.MinInt64, math.MaxInt64, []string{"__name__", "gone", "pod"}, []string{"old", "recent"}, []string{"c", "b", "a"}},
				{epoch - 20*minute, epoch, []string{"__name__", "pod"}, []string{"recent"}, []string{"a"}},
				{epoch - hour, epoch - 50*minute, []string{"__name__", "gone", "pod"}, []string{"recent"}, []string{"b"}},
				{epoch - 40*day + 5*minute, epoch - 40*day + 6*minute, []string{"__name__", "pod"}, []string{"old"}, []string{"c"}},
				{epoch - 20*day, epoch - day, nil, nil, nil},
			} {
				names, err := f.LabelNames(f.ctx, c.start, c.end)
				require.NoError(t, err)
				require.Equal(t, c.names, names)
				metrics, err := f.LabelValues(f.ctx, "__name__", c.start, c.end)
				require.NoError(t, err)
				require.Equal(t, c.metrics, metrics)
				series, err := f.Series(f.ctx, c.start, c.end, 0, named("recent"), named("old"), named("old"))
				require.NoError(t, err)
				var pods []string
				for _, ls := range series {
					pods = append(pods, ls.Get("pod"))
				}
				require.Equal(t, c.in, pods)
			}
			f.finalize()
		}
		pods, err := f.LabelValues(f.ctx, "pod", 0, epoch, named("recent"))
		require.NoError(t, err)
		require.Equal(t, []string{"a", "b"}, pods)
		series, err := f.Series(f.ctx, 0, epoch, 1)
		require.NoError(t, err)
		require.Len(t, series, 1)

		c, err := f.Cardinality(f.ctx, 1)
		require.NoError(t, err)
		if f.stats().Cold != nil {
			require.Equal(t, []int64{2, epoch - 40*day}, []int64{int64(c.Series), c.MinT}, "only series in Redis are counted")
			return
		}
		require.Equal(t, Cardinality{
			Series: 3, LabelPairs: 6, MinT: epoch - 40*day, MaxT: epoch - minute,
			SeriesByMetricName: []Count{{Name: "recent", Value: 2}}, ValuesByLabelName: []Count{{Name: "pod", Value: 3}},
			BytesByLabelName: []Count{{Name: "__name__", Value: 39}}, SeriesByLabelPair: []Count{{Name: "__name__=recent", Value: 2}},
		}, c)
	})
}

func TestReadSurvivesCompaction(t *testing.T) {
	withAndWithoutColdTier(t, func(t *testing.T, tier func(*Options)) {
		f := newFixture(t, defaultBands, tier, func(o *Options) { o.CacheBytes = 1 })
		data := awkward(rand.New(rand.NewPCG(6, 6)), 8, epoch-2*day, epoch)
		f.writeBatch(data.all())
		f.advance(10 * minute)
		s, err := f.Select(f.ctx, 0, epoch)
		require.NoError(t, err)
		reader, other := s.NewReader(always(rollup.Raw), rollup.AllFields), f.replica()
		for i := range s.Len() {
			// Replace every segment, between two series.
			other.writeBatch(data.all())
			other.finalize()
			if i%2 == 0 {
				reader = s.NewReader(always(rollup.Raw), rollup.AllFields)
			}
			var got rollup.Run
			require.NoError(t, reader.Read(f.ctx, i, func(_ int64, run rollup.Run) error {
				got.Append(run)
				return nil
			}))
			want := data[slices.IndexFunc(data, func(d truth) bool { return labels.Equal(d.labels, s.Labels(i)) })]
			requireSame(t, want.run, got, false, want.labels)
		}

		cancelled, cancel := context.WithCancel(f.ctx)
		cancel()
		_, err = readSelection(cancelled, s, always(rollup.Raw))
		require.ErrorIs(t, err, context.Canceled)
	})
}

func TestQueryFetchesOnlyWhatItSelects(t *testing.T) {
	t.Parallel()
	f := newFixture(t, "raw:30d,1h:400d")
	rng := rand.New(rand.NewPCG(7, 7))
	samples := every(epoch-20*day, epoch, 30*second)
	for i := range samples {
		samples[i].V = rng.Float64()
	}
	f.write(metric("x"), samples...)
	f.finalize()
	for plan, share := range map[Stretch]int{stretch(epoch-hour, epoch, rollup.Raw): 10, stretch(epoch-20*day, epoch, hour): 8} {
		fresh := f.replica()
		_, err := fresh.tryRead([]Stretch{plan})
		require.NoError(t, err)
		require.Less(t, counterValue(fresh.metrics.FetchedBytes), 7*len(samples)/share)
	}
}

func TestAScanFetchesPagesOnceAndKeepsTargetsTogether(t *testing.T) {
	t.Parallel()
	const targets, each = 40, 25
	f := newFixture(t, "raw:30d")
	rng, data := rand.New(rand.NewPCG(8, 8)), hosts(targets, each, epoch-8*hour, epoch, 15*second)
	for i, s := range data {
		data[i].labels = labels.NewBuilder(s.labels).Set("part", strconv.Itoa(i/targets)).Labels()
		for j := range s.run.Samples {
			s.run.Samples[j].V = rng.Float64()
		}
	}
	for part := range slices.Chunk(data, targets) {
		f.writeBatch(part.all())
	}
	f.finalize()
	scan := func(cacheBytes int64) (fetched, switches int) {
		fresh := f.replica(func(o *Options) { o.CacheBytes = cacheBytes })
		s, err := fresh.Select(f.ctx, epoch-day, epoch)
		require.NoError(t, err)
		s = s.AsStored(always(rollup.Raw))
		got, err := readSelection(f.ctx, s, always(rollup.Raw))
		require.NoError(t, err)
		require.Equal(t, len(data), s.Len())
		for i, want := range data {
			require.True(t, slices.Equal(want.run.Samples, got[want.labels.String()].Samples), want.labels.String())
			if i > 0 && s.Labels(i).Get("instance") != s.Labels(i-1).Get("instance") {
				switches++
			}
		}
		return counterValue(fresh.metrics.FetchedBytes), switches
	}
	once, switches := scan(DefaultCacheBytes)
	require.Equal(t, targets-1, switches)
	require.Greater(t, once, 12<<20, "more than a scan holds without the cache")
	fetched, switches := scan(1 << 10)
	require.Less(t, fetched, once*21/20)
	require.Less(t, switches, len(data)/3)
}
