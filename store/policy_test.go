package store

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"

	"github.com/prometheus/prometheus/model/labels"
	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/labelset"
)

func TestAddedBandIsFilledFromWhatIsLeft(t *testing.T) {
	withAndWithoutColdTier(t, func(t *testing.T, tier func(*Options)) {
		f := newFixture(t, "raw:2d,1h:30d", tier)
		all := rollup.Run{Samples: every(epoch-5*day, epoch, 20*second)}
		f.write(metric("x"), all.Samples...)
		f.finalize()

		g := f.replica(withPolicy(policyOf(t, "raw:2d,1m:10d,1h:30d,1d:90d"), false))
		s, err := g.Select(g.ctx, 0, epoch)
		require.NoError(t, err)
		require.Len(t, s.Bands(), 2, "the new bands are not ready")

		g.advance(second)
		got := f.readOne(minute, metric("x"))
		requireSame(t, rolledUp(all.Slice(epoch-2*day, epoch), minute), *got.byBand[minute], false)
		requireSame(t, rolledUp(all.Slice(0, epoch-2*day), hour), *got.byBand[hour], false)
		got = f.readOne(day, metric("x"))
		require.Equal(t, []int64{day}, got.bands())
		requireSame(t, rolledUp(all, day), rolledUp(got.Run, day), true)

		// The longer band takes history that the old ones would have refused.
		g.write(metric("x"), at(epoch-80*day+5, 1))
		g.finalize()
		require.Equal(t, int64(len(all.Samples)+1), total(f.readOne(rollup.Raw, metric("x")).Run).Count)
		g.requireWhole()
	})
}

func TestPolicyThatExpiresDataNeedsConfirming(t *testing.T) {
	t.Parallel()
	base := newFixture(t, defaultBands)
	for i, c := range []struct {
		policy Policy
		refuse string
	}{
		{policyOf(t, "raw:3d,1m:30d,1h:400d"), "band raw:7d is shortened to raw:3d"},
		{policyOf(t, "raw:7d,1h:400d"), "band 1m:30d is dropped"},
		{policyOf(t, "raw:7d,1m:30d,1h:35d"), "band 1h:400d is shortened to 1h:35d"},
		{policyOf(t, defaultBands, ruleFor(t, "x", "raw:1d,1m:30d,1h:400d")), `{__name__="x"}`},
		{policyOf(t, defaultBands, ruleFor(t, "other", "raw:1h")), ""},
		{policyOf(t, "raw:6d,1m:10d,1h:50d"), ""},
		{policyOf(t, "raw:30d,1m:60d,5m:90d,1h:800d"), ""},
	} {
		for _, compacted := range []bool{false, true} {
			f := base.replica(inNamespace(strconv.Itoa(i) + strconv.FormatBool(compacted)))
			f.write(metric("x"), at(epoch-40*day, 1), at(epoch-5*day, 1), at(epoch-minute, 1))
			if compacted {
				f.finalize()
			}
			_, err := f.tryReplica(withPolicy(c.policy, false))
			if c.refuse == "" {
				require.NoError(t, err, "case %d", i)
				continue
			}
			require.ErrorIs(t, err, ErrWouldExpire, "case %d", i)
			require.ErrorContains(t, err, c.refuse)
			f.finalize()
			require.Equal(t, defaultBands, f.Policy().Bands.String(), "a refused policy is not stored")
			f.replica(withPolicy(c.policy, true))
			f.finalize()
			require.Equal(t, fmt.Sprint(c.policy), fmt.Sprint(f.Policy()), "other replicas follow a confirmed one")
		}
	}
}

func TestRulesGiveMetricsTheirOwnRetention(t *testing.T) {
	withAndWithoutColdTier(t, func(t *testing.T, tier func(*Options)) {
		policy := policyOf(t, "raw:2d,1h:8d", ruleFor(t, "brief", "raw:1d"), ruleFor(t, "precious", "raw:20d,5m:40d"))
		f := newFixture(t, defaultBands, tier, withPolicy(policy, true))
		all := rollup.Run{Samples: every(epoch-20*hour, epoch, minute)}
		for _, name := range []string{"brief", "plain", "precious"} {
			f.write(metric(name), all.Samples...)
		}
		var b Batch
		addRun(&b, metric("brief"), rollup.Run{Samples: []rollup.Sample{at(epoch-2*day, 1)}})
		_, err := f.Write(f.ctx, &b)
		require.ErrorContains(t, err, "past the retention of the longest band, raw:1d")

		f.advance(minute)
		f.advance(5 * day)
		f.advance(2 * hour)
		got := f.read(rollup.Raw)
		require.NotContains(t, got, metric("brief").String())
		requireSame(t, rolledUp(all, hour), got[metric("plain").String()].Run, false)
		requireSame(t, all, got[metric("precious").String()].Run, false)
		require.Equal(t, []int64{5 * minute}, f.readOne(hour, metric("precious")).bands())
		f.requireWhole()
	})
}

func TestDroppedBandLeavesNothingBehind(t *testing.T) {
	t.Parallel()
	plain := "raw:7d,1h:400d"
	f := newFixture(t, plain, withPolicy(policyOf(t, plain, ruleFor(t, "absent", defaultBands)), true))
	f.write(metric("x"), every(epoch-hour, epoch, 15*second)...)
	f.finalize()
	require.NoError(t, f.SetPolicy(f.ctx, policyOf(t, plain)))
	require.NoError(t, f.Delete(f.ctx, 0, epoch, named("x")))
	require.Len(t, f.dataKeys(), 3, "only the settings and two heads are left")
}

// Whatever sequence of policies a database goes through, no sample that every
// one of them keeps is lost or counted twice, at any resolution.
func TestRandomPolicyChangesLoseNothing(t *testing.T) {
	withAndWithoutColdTier(t, func(t *testing.T, tier func(*Options)) {
		ladders := []string{"raw:9h,1h:20d", "raw:1d,1m:2d,1h:20d", "raw:20d", "raw:5h,5m:1d,1h:20d", "raw:2d,10m:2d,1h:20d", "raw:7h,1m:9h,5m:3d,1h:20d"}
		base := newFixture(t, ladders[0], tier, func(o *Options) { o.ConfirmExpiry = true })
		for seed := range uint64(4) {
			rng := rand.New(rand.NewPCG(seed, 4))
			f := base.replica(inNamespace(strconv.FormatUint(seed, 10)))
			start := rollup.AlignUp(f.clock.Load(), hour)
			f.clock.Store(start)
			data := awkward(rng, 6, start, start+6*day)
			// Dropping every band but raw drops the history that only they held.
			since := map[string]int64{}
			for now := start; now < start+6*day; {
				step := 1 + rng.Int64N(16*hour)
				f.advance(step)
				f.writeBatch(data.batch(now, now+step))
				now += step
				pick := func() string { return ladders[rng.IntN(len(ladders))] }
				policy := policyOf(t, pick())
				for range rng.IntN(3) {
					policy.Rules = append(policy.Rules, ruleFor(t, "m"+strconv.Itoa(rng.IntN(3)), pick()))
				}
				require.NoError(t, f.SetPolicy(f.ctx, policy))
				if rng.IntN(2) == 0 {
					f.finalize()
				} else {
					f.advance(0)
				}
				for _, s := range data {
					if len(f.set.Policy().BandsOf(labelset.AppendLabels(nil, s.labels))) == 1 {
						since[s.labels.String()] = rollup.AlignUp(now-5*hour, hour)
					}
				}
				for _, interval := range []int64{rollup.Raw, 5 * minute, hour} {
					got := f.read(interval)
					for _, s := range data {
						from := since[s.labels.String()]
						requireSame(t, rolledUp(s.run.Slice(from, now), hour), rolledUp(got[s.labels.String()].Slice(from, now), hour), true, seed, now, interval, s.labels)
					}
				}
			}
			f.requireWhole()
		}
	})
}

func TestDeleteRemovesFromEveryBand(t *testing.T) {
	withAndWithoutColdTier(t, func(t *testing.T, tier func(*Options)) {
		f := newFixture(t, defaultBands, tier)
		all := rollup.Run{Samples: every(epoch-40*day, epoch, 5*minute/2)}
		for _, name := range []string{"whole", "part", "kept"} {
			f.write(metric(name), all.Slice(0, epoch-day).Samples...)
		}
		f.finalize()
		for _, name := range []string{"whole", "part", "kept"} {
			f.write(metric(name), all.Slice(epoch-day, epoch).Samples...)
		}
		other := f.replica()
		from, to := epoch-35*day+20*minute, epoch-5*hour-7*minute
		require.NoError(t, f.Delete(f.ctx, math.MinInt64, math.MaxInt64, named("whole")))
		require.NoError(t, f.Delete(f.ctx, from, to, named("part")))

		// Where only 1h is left, the bucket that the range cuts goes whole, but for its boundary sample.
		want := rollup.Run{Samples: slices.Concat(all.Slice(0, epoch-35*day+1).Samples, all.Slice(to+1, epoch).Samples)}
		for _, interval := range []int64{rollup.Raw, minute, hour} {
			got := other.read(interval)
			require.Len(t, got, 2)
			requireSame(t, rolledUp(want, hour), rolledUp(got[metric("part").String()].Run, hour), true)
			requireSame(t, rolledUp(all, hour), rolledUp(got[metric("kept").String()].Run, hour), true)
		}
		stats, err := f.Stats(f.ctx)
		require.NoError(t, err)
		require.Equal(t, 2, stats.Series)

		// A replica that knew the old series can write it again.
		other.write(metric("whole"), at(epoch, 7))
		require.Equal(t, []rollup.Sample{at(epoch, 7)}, f.readOne(rollup.Raw, metric("whole")).Samples)
		f.requireWhole()
		require.Error(t, f.Delete(f.ctx, 0, epoch, [][]*labels.Matcher{}...))
	})
}
