package store

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/prometheus/prometheus/model/labels"
	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/labelset"
	"github.com/redband-tsdb/redband/store/internal/manifest"
)

func TestOldDataLeavesRedisAndComesBackBitForBit(t *testing.T) {
	onBothBackEnds(t, func(t *testing.T, p place) {
		f := newFixture(t, coldBands, p.use)
		data := awkward(rand.New(rand.NewPCG(1, 20)), 12, epoch-60*day, epoch-2*day)
		data = append(data, truth{metric("live"), rollup.Run{Samples: every(epoch-3*day, epoch, 15*second)}})
		f.writeBatch(data.all())
		f.finalize()
		f.requireData(data)
		f.requireWhole()
		f.requireTidy(p)
		stats := f.stats()
		require.Equal(t, 1, stats.Series, "only series with recent data stay in Redis")
		require.Zero(t, stats.Cold.BacklogBytes)
		for _, part := range f.set.All() {
			from, _ := manifest.Hull(part.Manifest().InRedis().Segments)
			require.GreaterOrEqual(t, from, epoch-day)
		}
		require.Equal(t, []int64{hour}, f.readOne(hour, metric("live")).bands())

		s, err := f.Select(f.ctx, epoch-3*day, epoch, named("live")...)
		require.NoError(t, err)
		r := s.NewReader([]Stretch{stretch(epoch-3*day, epoch, rollup.Raw)}, 0)
		require.NoError(t, r.Read(f.ctx, 0, func(_ int64, run rollup.Run) error {
			require.Equal(t, run.Samples[0].T < epoch-day, r.Cold())
			return nil
		}))
	})
}

func TestLiveDataMovesAndExpiresInTheBackground(t *testing.T) {
	t.Parallel()
	p := folderPlace(t)
	f := newFixture(t, "raw:12d,10m:12d,1h:12d", p.use)
	data := hosts(2, 3, epoch, epoch+16*day, 5*minute)
	for now := epoch; now < epoch+16*day; now += 4 * hour {
		f.advance(4 * hour)
		f.writeBatch(data.batch(now, now+4*hour))
		for _, band := range f.stats().Bands {
			require.Less(t, band.Segments, 2*20, "band %s stays in Redis", band.Name)
		}
	}
	for range 4 {
		f.advance(20 * minute)
	}
	stats := f.stats()
	require.Greater(t, stats.Bands[0].Oldest, f.clock.Load()-14*day)
	require.Less(t, len(f.blocks()), 2*14, "blocks are merged")
	require.Zero(t, stats.Cold.LagSeconds)
	got := f.read(rollup.Raw)
	for _, s := range data {
		requireSame(t, s.run.Slice(epoch+5*day, epoch+16*day), got[s.labels.String()].Slice(epoch+5*day, epoch+16*day), false)
	}
	f.requireTidy(p)
	for range 6 {
		f.advance(5 * day)
	}
	require.Empty(t, f.read(rollup.Raw))
	require.Empty(t, f.blocks())
	f.requireTidy(p)
}

func TestAYearIsTensOfBlocks(t *testing.T) {
	t.Parallel()
	// By time, and then series by series.
	for _, bySeries := range []bool{false, true} {
		f := newFixture(t, coldBands, folderPlace(t).use, func(o *Options) { o.Partitions = 1 })
		data := hosts(2, 3, epoch-365*day, epoch, 3*hour)
		for i := range int64(6) {
			if bySeries {
				f.writeBatch(data[i : i+1].all())
			} else {
				f.writeBatch(data.batch(epoch-366*day+i*61*day, epoch-366*day+(i+1)*61*day))
			}
			f.advance(minute)
			f.advance(minute)
			f.requireWhole()
		}
		f.finalize()
		require.Less(t, len(f.blocks()), 30)
		f.requireData(data)
	}
}

func TestLateSampleIsASmallWriteAndReachesEveryBand(t *testing.T) {
	onBothBackEnds(t, func(t *testing.T, p place) {
		f := newFixture(t, coldBands, p.use)
		data := hosts(1, 2, epoch-60*day, epoch, minute)
		f.writeBatch(data.all())
		f.finalize()
		before, start := p.objects(t), epoch-40*day
		late := at(start+30*minute+7*second, 1e6)
		f.write(data[0].labels, late)
		for _, when := range []string{"in the log", "compacted"} {
			got := total(f.replica().readOne(hour, data[0].labels).Slice(start, start+hour))
			require.Equal(t, []float64{1e6, 61}, []float64{got.Max, float64(got.Count)}, when)
			f.finalize()
		}
		added := int64(0)
		for name, size := range p.ofPartitions(t) {
			if _, old := before[name]; !old && !strings.Contains(name, "manifests") {
				added += size
			}
		}
		require.Positive(t, added)
		require.Less(t, added, int64(1000))
		require.Zero(t, f.stats().PendingSamples, "it has left Redis")

		// Late blocks stay few, and enough late samples are folded into the bands.
		data[0].run.Samples = append(data[0].run.Samples, late)
		for n := range int64(12) {
			more := every(start+n*day/2+20*second, start+n*day/2+n*n*10*minute+minute, minute)
			f.write(data[0].labels, more...)
			f.finalize()
			data[0].run.Samples = append(data[0].run.Samples, more...)
			require.Less(t, len(slices.DeleteFunc(f.blocks(), func(b manifest.Block) bool { return !b.Late() })), 6)
		}
		data[0].run.Normalize()
		f.requireData(data)
		require.Less(t, f.lateSamples(), int64(2000))
		f.requireWhole()
		f.requireTidy(p)
	})
}

// churn returns series that each live for an hour.
func churn(from, to int64, perHour int) (data dataset) {
	for t := from; t < to; t += hour {
		for n := range perHour {
			pod := fmt.Sprintf("p%x", labelset.Hash(fmt.Append(nil, t, n)))
			data = append(data, truth{metric("x", "pod", pod, "day", strconv.FormatInt((t-from)/day, 10)), rollup.Run{Samples: every(t, t+hour, 20*minute)}})
		}
	}
	return data
}

func TestAnImportUnderWayIsNotMovedFlushByFlush(t *testing.T) {
	t.Parallel()
	f := newFixture(t, "raw:400d,1h:400d", folderPlace(t).use)
	f.write(metric("x"), at(epoch-30*day, 1))
	f.finalize()
	moves := counterValue(f.metrics.Moves)
	for i := range int64(6) {
		f.write(metric("x"), at(epoch-10*day+i*minute, 1))
		if i == 0 {
			f.compactor.Hurry(f.set.All()...)
		}
		f.clock.Add(2 * second)
		f.tick()
	}
	require.Equal(t, moves, counterValue(f.metrics.Moves))
	f.clock.Add(2 * second)
	f.tick()
	require.Equal(t, moves+1, counterValue(f.metrics.Moves), "once the writes have paused")
}

func TestDeadSeriesCostNoMemoryAndAreStillFound(t *testing.T) {
	t.Parallel()
	const perHour = 250
	f := newFixture(t, coldBands, folderPlace(t).use, func(o *Options) { o.Partitions, o.Limits.MaxSeries = 1, 60*perHour })
	start := epoch - 8*day
	data := churn(start, epoch, perHour)
	for batch := range slices.Chunk(data, 48*perHour) {
		f.writeBatch(batch.all())
		f.finalize()
	}
	require.Equal(t, 24*perHour, f.stats().Series)
	for _, b := range f.blocks() {
		require.LessOrEqual(t, b.Series, int64(16<<10), "blocks that share no series stay narrow")
	}
	f = f.replica()
	one := data[30*perHour+7]
	got := f.read(rollup.Raw, labels.MustNewMatcher(labels.MatchEqual, "pod", one.labels.Get("pod")))
	require.Len(t, got, 1)
	requireSame(t, one.run, got[one.labels.String()].Run, false)
	require.Less(t, int64(counterValue(f.metrics.ColdFetchedBytes)), f.stats().Cold.Bytes/2)

	s, err := f.Select(f.ctx, start+30*hour+minute, start+31*hour-minute, named("x")...)
	require.NoError(t, err)
	require.LessOrEqual(t, s.Len(), 2*perHour)
	require.InEpsilon(t, 3*perHour, s.Points([]Stretch{stretch(start+30*hour, start+31*hour, rollup.Raw)}), 0.1)
	for _, c := range []struct {
		from, to int64
		days     []string
	}{
		{0, epoch, strings.Fields("0 1 2 3 4 5 6 7")},
		{start + day, start + 3*day, strings.Fields("1 2 3")},
		{start + 2*day - 19*minute, start + 3*day - 1, strings.Fields("2")},
	} {
		days, err := f.LabelValues(f.ctx, "day", c.from, c.to)
		require.NoError(t, err)
		require.Equal(t, c.days, days)
		want := slices.DeleteFunc(slices.Clone(data), func(s truth) bool { return s.run.Slice(c.from, c.to+1).Len() == 0 })
		pods, err := f.LabelValues(f.ctx, "pod", c.from, c.to)
		require.NoError(t, err)
		require.Len(t, pods, len(want))
		series, err := f.Series(f.ctx, c.from, c.to, 0, named("x"))
		require.NoError(t, err)
		require.Len(t, series, len(want))
		names, err := f.LabelNames(f.ctx, c.from, c.to)
		require.NoError(t, err)
		require.Equal(t, []string{"__name__", "day", "pod"}, names)
	}
}

func TestImportWaitsAtTheSeriesLimitForOldSeriesToLeave(t *testing.T) {
	t.Parallel()
	f := newFixture(t, coldBands, folderPlace(t).use, func(o *Options) { o.Limits.MaxSeries = 150 })
	data, done := churn(epoch-9*day, epoch-9*day+4*hour, 100), make(chan error, 1)
	go func() {
		var err error
		for batch := range slices.Chunk(data, 100) {
			if err == nil {
				_, err = f.Write(f.ctx, batch.all())
			}
		}
		done <- err
	}()
	for len(done) == 0 {
		f.advance(5 * second)
	}
	require.NoError(t, <-done)
	f.requireData(data)
}

func TestMatchersFindTheSameSeriesInBlocks(t *testing.T) {
	t.Parallel()
	f := newFixture(t, coldBands, folderPlace(t).use, func(o *Options) { o.Partitions = 1 })
	data := slices.Concat(churn(epoch-3*day, epoch-3*day+3*hour, 2000), hosts(30, 40, epoch-3*day, epoch-3*day+hour, 30*minute))
	f.writeBatch(data.all())
	f.finalize()
	rng, names := rand.New(rand.NewPCG(5, 20)), []string{"__name__", "pod", "instance", "job", "absent"}
	for range 150 {
		var matchers []*labels.Matcher
		for range 1 + rng.IntN(3) {
			name := names[rng.IntN(len(names))]
			value := func() string { return data[rng.IntN(2)*6000+rng.IntN(1200)].labels.Get(name) }
			kind, text := labels.MatchType(rng.IntN(4)), value()
			if kind >= labels.MatchRegexp {
				text = []string{text + "|" + value(), text[:len(text)/4] + ".+", ".*", "(?i)" + strings.ToUpper(text)}[rng.IntN(4)]
			}
			matchers = append(matchers, labels.MustNewMatcher(kind, name, text))
		}
		want := slices.DeleteFunc(slices.Clone(data), func(s truth) bool {
			return slices.ContainsFunc(matchers, func(m *labels.Matcher) bool { return !m.Matches(s.labels.Get(m.Name)) })
		})
		s, err := f.Select(f.ctx, 0, epoch, matchers...)
		require.NoError(t, err)
		require.Equal(t, len(want), s.Len(), "%v", matchers)
	}
}

func TestOneHostCostsFewRequestsAndItsOwnBytes(t *testing.T) {
	t.Parallel()
	f := newFixture(t, coldBands, folderPlace(t).use, func(o *Options) { o.Partitions = 1 })
	start := epoch - 200*day
	f.writeBatch(hosts(60, 40, start, start+2*day, 4*minute).all())
	f.finalize()
	f = f.replica()
	gets := f.metrics.ColdRequests.WithLabelValues("get", "ok")
	before := counterValue(gets)
	got, err := f.tryRead([]Stretch{stretch(start, start+day, rollup.Raw)}, labels.MustNewMatcher(labels.MatchEqual, "instance", "h17"))
	require.NoError(t, err)
	require.Len(t, got, 40)
	require.LessOrEqual(t, counterValue(gets)-before, 8)
	require.Less(t, int64(counterValue(f.metrics.ColdFetchedBytes)), f.stats().Bands[0].ColdBytes/5)
}

func TestUpgradedDatabaseMovesItsHistoryWhileItServes(t *testing.T) {
	t.Parallel()
	old := newFixture(t, defaultBands)
	data := hosts(1, 2, epoch-50*day, epoch, 5*minute/2)
	old.writeBatch(data.all())
	old.finalize()
	want := map[int64]map[string]reading{}
	for _, interval := range []int64{rollup.Raw, minute, hour} {
		want[interval] = old.read(interval)
	}
	p := folderPlace(t)
	keep := func(o *Options) { o.Policy, o.DefaultBands, o.Cold.DefaultURL = Policy{}, true, p.URL }
	same := old.replica(keep)
	require.Nil(t, same.stats().Cold, "a cold tier must be asked for")
	require.Equal(t, defaultBands, same.Policy().Bands.String())

	f := old.replica(keep, p.use)
	require.Equal(t, "raw:400d,1m:400d,1h:400d", f.Policy().Bands.String())
	require.Positive(t, f.stats().Cold.BacklogBytes)
	for round := 0; f.stats().Cold.BacklogBytes > 0; round++ {
		require.Less(t, round, 40)
		f.tick()
		for interval, series := range want {
			for key, got := range f.read(interval) {
				requireSame(t, series[key].Run, got.Run, false, round, interval)
			}
		}
	}
	f.requireWhole()
	_, err := old.tryRead(always(hour))
	require.ErrorContains(t, err, "restart it with --cold.url", "a replica from before gives no partial answer")
}

func TestNewDatabaseGetsTheBandsOfItsTiers(t *testing.T) {
	t.Parallel()
	base, url := newFixture(t, defaultBands), folderPlace(t).URL
	for name, c := range map[string]struct {
		cold  ColdOptions
		bands string
	}{
		"plain":    {ColdOptions{}, "raw:7d,1m:30d,1h:400d"},
		"declined": {ColdOptions{URL: NoColdTier, DefaultURL: url}, "raw:7d,1m:30d,1h:400d"},
		"cold":     {ColdOptions{DefaultURL: url}, "raw:400d,10m:400d,1h:400d"},
	} {
		f := base.replica(inNamespace(name), func(o *Options) { o.Policy, o.DefaultBands, o.Cold = Policy{}, true, c.cold })
		// The next start keeps both.
		f = f.replica(func(o *Options) { o.Cold = ColdOptions{DefaultURL: cmp.Or(c.cold.DefaultURL, url)} })
		require.Equal(t, c.bands, f.Policy().Bands.String())
		require.Equal(t, name == "cold", f.stats().Cold != nil)
	}
}

func TestBlocksOfOtherBandsAreReadUntilTheyAreRewritten(t *testing.T) {
	t.Parallel()
	p := folderPlace(t)
	f := newFixture(t, coldBands, p.use, func(o *Options) { o.ConfirmExpiry = true })
	f.clock.Add(5 * hour)
	data := awkward(rand.New(rand.NewPCG(6, 20)), 6, epoch-30*day, epoch)
	data = append(data, truth{metric("steady"), rollup.Run{Samples: every(epoch-30*day, epoch, 4*minute)}})
	f.writeBatch(data.all())
	f.finalize()
	// Days are split between blocks, and between the tiers.
	require.NoError(t, f.SetPolicy(f.ctx, policyOf(t, "raw:400d,5m:400d,1d:400d", ruleFor(t, "m1", "raw:400d,2h:400d"))))
	up := p.down()
	f.tick()
	up()
	for _, when := range []string{"as they were", "rewritten"} {
		f.requireData(data, when)
		require.Equal(t, []int64{day}, f.readOne(day, metric("steady")).bands())
		require.Len(t, f.stats().Bands, map[string]int{"as they were": 6, "rewritten": 4}[when])
		f.requireWhole()
		f.finalize()
	}
}

func TestDeletedDataLeavesTheColdStore(t *testing.T) {
	onBothBackEnds(t, func(t *testing.T, p place) {
		f := newFixture(t, coldBands, p.use, func(o *Options) { o.Partitions = 1 })
		data := hosts(2, 1, epoch-30*day, epoch, 5*minute)
		f.writeBatch(data.all())
		f.finalize()
		before := f.stats().Cold.Bytes
		f.write(data[0].labels, at(epoch-9*day+1, 1))
		f.finalize()
		f.write(data[0].labels, at(epoch-8*day+1, 1))
		s, err := f.Select(f.ctx, 0, epoch)
		require.NoError(t, err)
		require.NoError(t, f.Delete(f.ctx, 0, epoch, []*labels.Matcher{labels.MustNewMatcher(labels.MatchEqual, "instance", "h0")}))
		f.requireData(data[1:])
		f.requireTidy(p)
		require.Less(t, f.stats().Cold.Bytes, before*2/3)
		values, err := f.LabelValues(f.ctx, "instance", 0, epoch)
		require.NoError(t, err)
		require.Equal(t, []string{"h1"}, values)
		// A read that began before finds the data of the objects that have gone.
		got, err := readSelection(f.ctx, s, always(rollup.Raw))
		require.NoError(t, err)
		requireSame(t, data[1].run, got[data[1].labels.String()].Run, false)
	})
}
