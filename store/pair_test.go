package store

import (
	"fmt"
	"math"
	"math/rand/v2"
	"strconv"
	"testing"
	"time"

	"github.com/prometheus/prometheus/model/exemplar"
	"github.com/prometheus/prometheus/model/labels"
	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/pair"
)

func TestOrderOfAPairsWritesDoesNotMatter(t *testing.T) {
	t.Parallel()
	const start, piece = epoch - 3*hour, 10 * minute
	base := newFixture(t, defaultBands, paired)
	for seed := range uint64(4) {
		rng := rand.New(rand.NewPCG(seed, 20))
		data := scrapePair(rng, 12, start, epoch)
		var want map[string]reading
		for order := range 3 {
			context := fmt.Sprintf("seed %d, order %d", seed, order)
			f := base.replica(inNamespace(fmt.Sprintf("n%d-%d", seed, order)))
			replicas := []*fixture{f, f.replica()}
			var batches []*Batch
			for t := start; t < epoch; t += piece {
				batches = append(batches, data.batch(0, t, t+piece), data.batch(1, t, t+piece))
			}
			if order > 0 {
				batches = append(batches, batches[:9]...) // Retries.
				rng.Shuffle(len(batches), func(i, j int) { batches[i], batches[j] = batches[j], batches[i] })
			}
			for _, b := range batches {
				// To delete nothing flushes the log, and settles nothing.
				if replicas[rng.IntN(2)].writeBatch(b); order == 2 && rng.IntN(3) == 0 {
					require.NoError(t, f.Delete(f.ctx, 0, 0, named("nothing")))
				}
			}
			same := func(stage string) {
				got := replicas[rng.IntN(2)].requirePromises(data, context+stage)
				if want == nil {
					want = got
				}
				// Nor does it matter where a read begins and ends.
				first := start + rng.Int64N(3*hour)
				part, err := f.tryRead([]Stretch{stretch(first, first+20*minute, rollup.Raw)})
				require.NoError(t, err)
				for name, r := range want {
					requireSame(t, r.Run, got[name].Run, false, context, stage, name)
					requireSame(t, r.Slice(first, first+20*minute), part[name].Run, false, context, stage, name, first)
				}
			}
			same(", as written")
			f.finalize()
			same(", compacted")
			f.requireWhole()
		}
	}
}

// The merge by itself is cheap enough to meet many more cases than a database can.
func TestMergeOfAPairKeepsItsPromises(t *testing.T) {
	t.Parallel()
	var merger pair.Merger
	for n, s := range scrapePair(rand.New(rand.NewPCG(1, 24)), 5000, epoch, epoch+hour) {
		merged := merger.Merge(rollup.Run{}, pair.Copies{{Server: 1, Run: s.sent[0]}, {Server: 2, Run: s.sent[1]}}, pair.Everything)
		s.requirePromises(t, flat(merged.Added), fmt.Sprint("series ", n))
	}
}

func TestPairWithAServerThatLags(t *testing.T) {
	t.Parallel()
	const span, step = 5 * hour, 10 * minute
	for name, c := range map[string]struct {
		lag  [2]int64
		cold time.Duration
	}{
		"in step":                       {},
		"the kept one lags":             {lag: [2]int64{20 * minute, 0}},
		"the kept one is hours late":    {lag: [2]int64{2*hour + 20*minute, 0}},
		"the spare is hours late":       {lag: [2]int64{0, 2*hour + 20*minute}},
		"the spare finds all data cold": {lag: [2]int64{0, span}, cold: time.Hour},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := newFixture(t, coldBands, paired, onePartition, func(o *Options) {
				if c.cold > 0 {
					o.Cold = folderPlace(t).ColdOptions
					o.Cold.After = c.cold
				}
			})
			data, sent := scrapePair(rand.New(rand.NewPCG(uint64(len(name)), 21)), 9, epoch, epoch+span), 0
			for now := epoch + step; now <= epoch+span+max(c.lag[0], c.lag[1]); now += step {
				f.advance(step - 30*second)
				for server, lag := range c.lag {
					written, err := f.Write(f.ctx, data.batch(server, now-lag-step, now-lag))
					require.NoError(t, err)
					sent += written.Samples + written.Histograms
				}
				f.advance(30 * second)
			}
			require.Equal(t, c.cold > 0, len(f.blocks()) > 0)
			f.replica().requirePromises(data, "recent")
			f.clock.Add(day)
			f.finalize()
			for _, r := range f.replica().requirePromises(data, "compacted") {
				sent -= r.Len()
			}
			// A stale marker that was voided had been stored, and a few late samples are not worth a rewrite of their block.
			require.InEpsilon(t, sent, counterValue(f.metrics.Deduplicated)+int(f.lateSamples()), 0.02)
			require.Zero(t, f.stats().PendingSamples)
			f.requireWhole()
		})
	}
}

func TestOneServerOfAPairAloneLosesNothing(t *testing.T) {
	t.Parallel()
	f := newFixture(t, defaultBands, paired)
	data := awkward(rand.New(rand.NewPCG(3, 22)), 12, epoch, epoch+8*hour)
	for now := epoch; now < epoch+8*hour; now += 20 * minute {
		var b Batch
		for _, s := range data {
			addRun(&b, from(spareServer, s.labels), s.run.Slice(now, now+20*minute))
		}
		f.advance(20 * minute)
		if f.writeBatch(&b); now%(100*minute) == 0 {
			f.finalize()
		}
	}
	f.requireAll(data)
	f.finalize()
	f.requireAll(data)
	require.Zero(t, counterValue(f.metrics.Deduplicated))
}

func TestOneServerOfAPairStops(t *testing.T) {
	t.Parallel()
	f := newFixture(t, defaultBands, paired)
	for _, c := range []struct {
		name         string
		interval, by int64
	}{{"scraped", 5 * second, 0}, {"stamped back", minute, 10 * minute}} {
		for stopped, server := range []string{keptServer, spareServer} {
			ls, other := metric("c", "cluster", c.name+server), []string{spareServer, keptServer}[stopped]
			for n := range int64(60) {
				t := epoch - c.by - (60-n)*c.interval
				if n < 30 {
					f.write(from(server, ls), at(t, float64(t)))
				}
				f.write(from(other, ls), at(t+c.interval/3, float64(t+c.interval/3)))
			}
			got := f.readOne(rollup.Raw, ls).Samples
			require.Len(t, got, 60, ls)
			for i := 1; i < len(got); i++ {
				require.InDelta(t, c.interval, got[i].T-got[i-1].T, float64(c.interval)/2, ls)
			}
		}
	}
	require.Equal(t, 4, counterValue(f.metrics.Failovers))
}

func TestTwoPairsWithOneClusterLabel(t *testing.T) {
	t.Parallel()
	f := newFixture(t, defaultBands, paired)
	var b Batch
	for n := range 4 {
		addRun(&b, metric("up", "cluster", "c", "instance", strconv.Itoa(n/2), "replica", strconv.Itoa(n)), rollup.Run{Samples: every(epoch-hour+int64(n)*second, epoch, minute)})
	}
	addRun(&b, metric("up", "instance", "single"), rollup.Run{Samples: every(epoch-hour, epoch, minute)})
	f.writeBatch(&b)
	for range 2 {
		got := f.read(rollup.Raw, labels.MustNewMatcher(labels.MatchEqual, "replica", "0"))
		require.Len(t, got, 3)
		for name, r := range got {
			require.Len(t, r.Samples, 60, name)
		}
		f.finalize()
	}
	require.Equal(t, 3, f.set.Series())
}

func TestLateServerWhereOnlySummariesAreLeft(t *testing.T) {
	t.Parallel()
	f := newFixture(t, "raw:6h,5m:30d", paired)
	const start = epoch - 2*day
	all := every(start+7*second, start+hour, 15*second)
	f.write(metric("x", "replica", keptServer), all[:100]...)
	f.write(metric("x", "replica", keptServer), all[160:]...)
	f.finalize()
	f.write(metric("x", "replica", spareServer), every(start+12*second, start+hour, 15*second)...)
	for range 2 {
		require.EqualValues(t, len(all), total(f.readOne(rollup.Raw, metric("x")).Run).Count)
		f.finalize()
	}
}

func TestLateServerAtTheEdgesOfColdBlocks(t *testing.T) {
	t.Parallel()
	f := newFixture(t, coldBands, paired, onePartition, folderPlace(t).use)
	const edge = epoch - 2*day
	var data dataset
	for _, offset := range []int64{second, 14 * second} {
		data = append(data, truth{metric("x", "offset", fmt.Sprint(offset)), rollup.Run{Samples: every(edge-hour+offset, edge+hour, 15*second)}})
	}
	for _, half := range []int64{edge - hour, edge} {
		f.writeBatch(data.batch(half, half+hour))
		f.finalize()
	}
	require.Len(t, f.blocks(), 2)
	for i, s := range data {
		f.write(from(spareServer, s.labels), every(edge-30*minute+[]int64{13, 2}[i]*second, edge+30*minute, 15*second)...)
	}
	for range 2 {
		f.requireAll(data)
		f.finalize()
	}
}

func TestLateServerVoidsAStaleMarker(t *testing.T) {
	t.Parallel()
	f := newFixture(t, defaultBands, paired)
	own, rest := every(epoch-2*hour, epoch-hour, minute), every(epoch-hour+10*second, epoch, minute)
	f.write(metric("x", "replica", keptServer), append(own[:60:60], at(epoch-hour, stale))...)
	f.finalize()
	f.write(metric("x", "replica", spareServer), rest...)
	for range 2 {
		f.requireAll(dataset{{metric("x"), rollup.Run{Samples: append(own[:60:60], rest...)}}})
		f.finalize()
	}
	f.requireWhole()
}

func TestPairSurvivesTheLossOfRedis(t *testing.T) {
	t.Parallel()
	f := newFixture(t, coldBands, paired, folderPlace(t).use, ackCold)
	data := scrapePair(rand.New(rand.NewPCG(1, 23)), 6, epoch-hour, epoch)
	for server := range 2 {
		f.writeBatch(data.batch(server, math.MinInt64, math.MaxInt64))
	}
	want := f.requirePromises(data, "before")
	f.stopAll()
	for name, r := range f.rebuilt().requirePromises(data, "replayed") {
		requireSame(t, want[name].Run, r.Run, false, name)
	}
}

func TestDeletionReachesBothServers(t *testing.T) {
	t.Parallel()
	f := newFixture(t, defaultBands, paired)
	own := every(epoch-hour, epoch, minute)
	f.write(metric("x", "replica", keptServer), own...)
	f.write(metric("x", "replica", spareServer), every(epoch-hour+second, epoch, minute)...)
	require.NoError(t, f.Delete(f.ctx, epoch-hour, epoch-30*minute-1, named("x")))
	f.requireAll(dataset{{metric("x"), rollup.Run{Samples: own[30:]}}})
	f.requireWhole()
}

func TestManyServersOfOneSeriesAreNotMergedForEver(t *testing.T) {
	t.Parallel()
	f := newFixture(t, defaultBands, paired, onePartition)
	f.clock.Add(hour)
	for n := range int64(10) {
		f.write(metric("x", "replica", fmt.Sprint("pod-", n)), every(epoch+n*5*minute, epoch+(n+1)*5*minute, minute)...)
	}
	f.advance(minute)
	require.EqualValues(t, 50, f.stats().PendingSamples)
	written := counterValue(f.metrics.CompactedBytes)
	f.advance(minute)
	require.Equal(t, written, counterValue(f.metrics.CompactedBytes))
	require.Len(t, f.readOne(rollup.Raw, metric("x")).Samples, 50)
}

func TestExemplarsOfAPairComeOnce(t *testing.T) {
	t.Parallel()
	f := newFixture(t, defaultBands, paired)
	for i, server := range []string{keptServer, spareServer} {
		var b Batch
		b.SeriesLabels(metric("x", "replica", server))
		for id, ts := range map[string]int64{"stamped": epoch - hour, "unstamped": epoch - minute + int64(i)*7*second, server: epoch} {
			b.Exemplar(exemplar.Exemplar{Labels: labels.FromStrings("trace_id", id), Value: 1, Ts: ts, HasTs: true})
		}
		f.writeBatch(&b)
	}
	for range 2 {
		results, err := f.Exemplars(f.ctx, 0, epoch)
		require.NoError(t, err)
		var got []string
		for _, e := range results[0].Exemplars {
			got = append(got, e.Labels.Get("trace_id"))
		}
		require.Equal(t, []string{"stamped", "unstamped", keptServer, spareServer}, got)
		f.finalize()
	}
}
