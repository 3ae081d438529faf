package store

import (
	"math"
	"math/rand/v2"
	"strconv"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
	"github.com/redband-tsdb/redband/rollup"
)

// scramble cuts data into batches of random parts, with repeats and with values
// that must lose to the true ones.
func scramble(rng *rand.Rand, data dataset, count int) []*Batch {
	batches := make([]*Batch, count)
	for i := range batches {
		batches[i] = new(Batch)
	}
	for _, s := range data {
		for rest := s.run; rest.Len() > 0; {
			first, _ := rest.Bounds()
			var part rollup.Run
			part, rest = rest.Cut(first + 1 + rng.Int64N(1<<rng.IntN(26)))
			for range 1 + rng.IntN(2) {
				addRun(batches[rng.IntN(count)], s.labels, part)
			}
			if rng.IntN(3) == 0 && (len(part.Histograms) > 0 && part.Histograms[0].T == first || part.Samples[0].V > -1e9) {
				addRun(batches[rng.IntN(count)], s.labels, rollup.Run{Samples: []rollup.Sample{at(first, -1e9), at(first, stale)}})
			}
		}
	}
	return batches
}

func requireBands(f *fixture, data dataset, context ...any) {
	f.t.Helper()
	// A few late samples are not worth a rewrite of the cold tier, and are read raw.
	late := f.lateSamples() > 0
	for _, interval := range []int64{rollup.Raw, minute, hour} {
		got := f.read(interval)
		for _, s := range data {
			run := got[s.labels.String()].Run
			if late {
				run = rolledUp(run, interval)
			}
			requireSame(f.t, rolledUp(s.run, interval), run, late, context, interval, s.labels)
		}
	}
}

func TestOrderDoesNotMatter(t *testing.T) {
	withAndWithoutColdTier(t, func(t *testing.T, tier func(*Options)) {
		base := newFixture(t, defaultBands, tier)
		for seed := range uint64(6) {
			rng := rand.New(rand.NewPCG(seed, 1))
			f := base.replica(inNamespace("seed" + strconv.FormatUint(seed, 10)))
			replicas := []*fixture{f, f.replica()}
			now := f.clock.Load()
			data := awkward(rng, 8, now-20*hour, now)
			for _, b := range scramble(rng, data, 14) {
				replicas[rng.IntN(2)].writeBatch(b)
				switch r := replicas[rng.IntN(2)]; rng.IntN(5) {
				case 0:
					r.finalize()
				case 1, 2:
					r.advance(rng.Int64N(20 * minute))
				}
			}
			// Before the last compaction, a band's read may hold finer data.
			for _, interval := range []int64{rollup.Raw, minute, hour} {
				got := replicas[rng.IntN(2)].read(interval)
				for _, s := range data {
					requireSame(t, rolledUp(s.run, interval), rolledUp(got[s.labels.String()].Run, interval), true, seed, interval, s.labels)
				}
			}
			f.finalize()
			requireBands(f.replica(), data, seed)
			f.requireWhole()
		}
	})
}

func TestBackfillFillsInAnyOrderDuringGrace(t *testing.T) {
	withAndWithoutColdTier(t, func(t *testing.T, tier func(*Options)) {
		f := newFixture(t, defaultBands, tier)
		// Raw data and the 1m band have expired here before, so settling is for good.
		f.write(metric("before"), at(epoch-8*day, 1), at(epoch-31*day, 1))
		f.finalize()
		rng := rand.New(rand.NewPCG(2, 2))
		data := awkward(rng, 8, epoch-40*day, epoch-40*day+7*hour)
		for _, b := range scramble(rng, data, 10) {
			f.writeBatch(b)
			f.advance(20 * minute)
		}
		for _, s := range data {
			requireSame(t, s.run, f.readOne(rollup.Raw, s.labels).Run, false, "still raw")
		}
		f.advance(2 * hour)
		for _, s := range data {
			got := f.readOne(rollup.Raw, s.labels)
			require.Equal(t, []int64{hour}, got.bands())
			requireSame(t, rolledUp(s.run, hour), got.Run, false, "rolled up")
		}
		require.Zero(t, counterValue(f.metrics.LateDropped))
	})
}

func TestBackfillOfAnEmptyDatabaseStaysRawDuringGrace(t *testing.T) {
	withAndWithoutColdTier(t, func(t *testing.T, tier func(*Options)) {
		f := newFixture(t, defaultBands, tier)
		start := epoch - 40*day
		f.write(metric("x"), at(start+10*second, 1), at(start+50*second, 1))
		for range 5 {
			f.advance(10 * minute)
		}
		f.write(metric("x"), at(start+20*second, 5))
		for range 10 {
			f.advance(10 * minute)
		}
		got := f.readOne(rollup.Raw, metric("x"))
		require.Equal(t, []int64{hour}, got.bands())
		require.Equal(t, 7.0, total(got.Run).Sum)
	})
}

func TestLateSampleReachesRollups(t *testing.T) {
	withAndWithoutColdTier(t, func(t *testing.T, tier func(*Options)) {
		base := newFixture(t, defaultBands, tier)
		for name, age := range map[string]int64{"raw": day, "1m": 10 * day, "1h": 40 * day} {
			f, start := base.replica(inNamespace(name)), epoch-age
			f.write(metric("x"), at(start+10*second, 1), at(start+7210*second, 1))
			f.finalize()
			f.write(metric("x"), at(start+20*second, 5))
			for _, when := range []string{"in the log", "compacted"} {
				first := total(f.readOne(hour, metric("x")).Slice(start, start+hour))
				require.Equal(t, []float64{6, 2}, []float64{first.Sum, float64(first.Count)}, "%s, %s", name, when)
				f.finalize()
			}
		}
	})
}

func TestSampleInsideAClosedBucketIsDroppedAndCounted(t *testing.T) {
	withAndWithoutColdTier(t, func(t *testing.T, tier func(*Options)) {
		f, start := newFixture(t, defaultBands, tier), epoch-40*day
		original := []rollup.Sample{at(start+10*minute, 1), at(start+20*minute, 2), at(start+30*minute, 3)}
		f.write(metric("x"), original...)
		f.finalize()
		f.write(metric("x"), append(original, at(start+15*minute, 100), at(start+5*minute, 10), at(start+35*minute, 20))...)
		for range 2 {
			got := total(f.readOne(rollup.Raw, metric("x")).Run)
			require.Equal(t, []float64{36, 5, 10, 20}, []float64{got.Sum, float64(got.Count), got.First, got.Last})
			f.finalize()
		}
		require.Equal(t, 4, counterValue(f.metrics.LateDropped))
	})
}

// Days of live traffic, with nothing but background compaction.
func TestLiveDataAgesThroughTheBands(t *testing.T) {
	withAndWithoutColdTier(t, func(t *testing.T, tier func(*Options)) {
		f := newFixture(t, "raw:6h,1m:1d,1h:3d", tier)
		rng := rand.New(rand.NewPCG(3, 3))
		data := awkward(rng, 6, epoch, epoch+5*day)
		data = append(data, truth{metric("steady"), rollup.Run{Samples: every(epoch, epoch+5*day, 30*second)}})
		for now := epoch; now < epoch+5*day; {
			step := 1 + rng.Int64N(70*minute)
			f.advance(step)
			f.writeBatch(data.batch(now-rng.Int64N(min(hour, now-epoch+1)), now+step))
			if now += step; rng.IntN(12) > 0 {
				continue
			}
			// A random mix of resolutions returns everything exactly once.
			from := rollup.AlignUp(now-3*day, hour)
			plan := []Stretch{{From: from, To: from}}
			for plan[len(plan)-1].To < now {
				last := plan[len(plan)-1].To
				plan = append(plan, stretch(last, last+1+rng.Int64N(9*hour), []int64{rollup.Raw, minute, hour}[rng.IntN(3)]))
			}
			got, err := f.tryRead(plan[1:])
			require.NoError(t, err)
			finest := f.read(rollup.Raw)
			for _, s := range data {
				key := s.labels.String()
				requireSame(t, rolledUp(s.run.Slice(from, now), hour), rolledUp(got[key].Run, hour), true, now, key)
				recent := rollup.AlignUp(now-6*hour, minute)
				requireSame(t, s.run.Slice(recent, now), finest[key].Slice(recent, now), false, now, key)
				recent = rollup.AlignUp(now-day, hour)
				requireSame(t, rolledUp(s.run.Slice(recent, now), minute), rolledUp(finest[key].Slice(recent, now), minute), true, now, key)
			}
		}
		stats, err := f.Stats(f.ctx)
		require.NoError(t, err)
		for _, band := range stats.Bands {
			require.Greater(t, band.Oldest, f.clock.Load()-band.Retention*3/2-2*hour, "band %s is not expiring", band.Name)
			require.Less(t, band.Segments, 40, "band %s is not being merged", band.Name)
		}
		f.requireWhole()

		f.advance(minute)
		f.advance(4 * day)
		f.advance(2 * hour)
		stats, err = f.Stats(f.ctx)
		require.NoError(t, err)
		require.Zero(t, stats.Series, "expired series leave the catalogue")
		require.Len(t, f.dataKeys(), 3, "only the settings and two heads are left")
		require.Less(t, f.client().HLen(f.ctx, f.set.All()[0].Keys().String()).Val(), int64(15), "the log's entries are deleted")
	})
}

func TestSixtyDaysComeFromTheRightBand(t *testing.T) {
	withAndWithoutColdTier(t, func(t *testing.T, tier func(*Options)) {
		f := newFixture(t, defaultBands, tier)
		f.clock.Add(17*minute + 5*second)
		all := rollup.Run{Samples: every(epoch-60*day, epoch, 30*second)}
		f.write(metric("x"), all.Samples...)
		f.finalize()
		got := f.replica().readOne(rollup.Raw, metric("x"))
		rawFrom, minuteFrom := epoch-7*day+17*minute, epoch-30*day
		requireSame(t, all.Slice(rawFrom, epoch), *got.byBand[rollup.Raw], false)
		requireSame(t, rolledUp(all.Slice(minuteFrom, rawFrom), minute), *got.byBand[minute], false)
		requireSame(t, rolledUp(all.Slice(math.MinInt64, minuteFrom), hour), *got.byBand[hour], false)

		s, err := f.Select(f.ctx, epoch-60*day, epoch)
		require.NoError(t, err)
		require.Equal(t, []BandInfo{{Interval: rollup.Raw, From: rawFrom}, {Interval: minute, From: minuteFrom}, {Interval: hour, From: math.MinInt64}}, s.Bands())
		require.InEpsilon(t, 60*24, s.Points([]Stretch{stretch(epoch-60*day, epoch, 2*hour)}), 0.01)
		require.InEpsilon(t, 7*2880+23*1440+30*24, s.Points([]Stretch{stretch(epoch-60*day, epoch, rollup.Raw)}), 0.01)
		require.Equal(t, 30*second, s.ScrapeInterval(0))
	})
}

func TestRealScrapesComeBackBitForBit(t *testing.T) {
	t.Parallel()
	f := newFixture(t, defaultBands, func(o *Options) { o.Now, o.Partitions = nil, 0 })
	var data dataset
	for _, s := range testenv.Scrapes(t) {
		series := truth{labels: s.Labels}
		for i := range s.T {
			series.run.Samples = append(series.run.Samples, at(s.T[i], s.V[i]))
		}
		data = append(data, series)
	}
	f.writeBatch(data.all())
	got := f.replica().read(rollup.Raw)
	require.Len(t, got, len(data))
	for _, s := range data {
		requireSame(t, s.run, got[s.labels.String()].Run, false, s.labels)
	}
	f.finalize()
	requireBands(f.replica(), data)

	stats, err := f.Stats(f.ctx)
	require.NoError(t, err)
	require.LessOrEqual(t, stats.Bands[1].Bytes, stats.Bands[0].Bytes, "a band costs no more than the raw data under it")
}

func TestFineBandBorrowsRawDataUntilThatExpires(t *testing.T) {
	t.Parallel()
	f := newFixture(t, defaultBands, func(o *Options) { o.Partitions = 1 })
	rng := rand.New(rand.NewPCG(11, 11))
	all := rollup.Run{Samples: every(epoch+3, epoch+17*hour, 5*second)}
	for i := range all.Samples {
		all.Samples[i].V = float64(1000*i + rng.IntN(1000))
	}
	minuteBand := func() (raw, band BandStats) {
		requireSame(t, rolledUp(all, minute), *f.readOne(minute, metric("x")).byBand[minute], false)
		stats, err := f.Stats(f.ctx)
		require.NoError(t, err)
		return stats.Bands[0], stats.Bands[1]
	}
	for now := epoch; now < epoch+18*hour; now += hour {
		f.advance(hour)
		f.write(metric("x"), all.Slice(now, now+hour).Samples...)
	}
	f.advance(hour)
	f.advance(hour)
	raw, band := minuteBand()
	require.Equal(t, []int64{raw.Bytes, raw.Bytes, 3}, []int64{band.Bytes, band.SharedBytes, int64(band.Segments)})

	f.advance(8 * day)
	_, band = minuteBand()
	require.Zero(t, band.SharedBytes)
	require.Less(t, band.Bytes, raw.Bytes)
	f.requireWhole()
}
