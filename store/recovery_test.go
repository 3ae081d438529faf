package store

import (
	"context"
	"errors"
	"maps"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/prometheus/prometheus/model/exemplar"
	"github.com/prometheus/prometheus/model/labels"
	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/keeper"
	"github.com/redband-tsdb/redband/store/internal/partition"
	"github.com/redband-tsdb/redband/store/internal/testdb"
)

func ackCold(o *Options) { o.AckCold = true }

// elsewhere returns the options of f for another Redis, which is empty. It opens nothing.
func (f *fixture) elsewhere() *fixture {
	g := *f
	g.server, g.opened = testenv.Redis(f.t), new([]*DB)
	g.opts.Redis.URL, g.opts.Policy, g.opts.DefaultBands = g.server.URL, Policy{}, true
	return &g
}

// rebuilt returns a replica of the database that Rebuild makes in another Redis.
func (f *fixture) rebuilt() *fixture {
	f.t.Helper()
	g := f.elsewhere()
	_, err := Rebuild(g.ctx, g.opts)
	require.NoError(f.t, err)
	return g.replica()
}

// warnings returns those of a read of everything.
func (f *fixture) warnings() (all []string) {
	f.t.Helper()
	_, err := f.Select(WithWarnings(f.ctx, func(err error) { all = append(all, err.Error()) }), math.MinInt64, math.MaxInt64)
	require.NoError(f.t, err)
	return all
}

// requireAll checks that this replica itself reads the data, and does not warn.
func (f *fixture) requireAll(data dataset, context ...any) {
	f.t.Helper()
	got := f.read(rollup.Raw)
	require.Len(f.t, got, len(data), "%v", context)
	for _, s := range data {
		requireSame(f.t, s.run, got[s.labels.String()].Run, false, context, s.labels)
	}
	require.Empty(f.t, f.warnings(), "%v", context)
}

// writeRest writes all that a database has beside samples, and requireRest looks for it.
func (f *fixture) writeRest(ls labels.Labels) {
	var b Batch
	b.SeriesLabels(ls)
	b.Exemplar(exemplar.Exemplar{Labels: labels.FromStrings("trace_id", "abc"), Value: 0.25, Ts: epoch - 1, HasTs: true})
	b.Metadata(Metadata{Metric: "m0", Type: "counter", Help: "Help."})
	f.writeBatch(&b)
	held, err := f.Acquire(f.ctx, "rules", "me", time.Hour)
	require.NoError(f.t, errors.Join(err, f.Release(f.ctx, "rules", "me", []byte("firing"), time.Hour)))
	require.True(f.t, held)
	require.NoError(f.t, f.SetPolicy(f.ctx, policyOf(f.t, "raw:500d,10m:500d,1h:500d")))
}

func (f *fixture) requireRest(context ...any) {
	f.t.Helper()
	exemplars, err := f.Exemplars(f.ctx, 0, epoch)
	require.NoError(f.t, err)
	require.Len(f.t, exemplars, 1, "%v", context)
	metadata, err := f.Metadata(f.ctx)
	require.NoError(f.t, err)
	require.Equal(f.t, map[string][]Metadata{"m0": {{Metric: "m0", Type: "counter", Help: "Help."}}}, metadata, "%v", context)
	values, err := f.LeaseValues(f.ctx, "rules")
	require.NoError(f.t, err)
	require.Equal(f.t, "firing", string(values[0]), "%v", context)
	settings, err := f.set.FollowSettings(f.ctx)
	require.NoError(f.t, err)
	require.Equal(f.t, "raw:500d,10m:500d,1h:500d", settings.Policy.Bands.String(), "%v", context)
}

// The data is in blocks, in the checkpoint, in the journal and in the replicas' memory.
func TestRunningReplicasPutBackWhatRedisLoses(t *testing.T) {
	onBothBackEnds(t, func(t *testing.T, p place) {
		data := awkward(rand.New(rand.NewPCG(1, 1)), 12, epoch-10*day, epoch)
		f := newFixture(t, coldBands, p.use)
		careful, reader := f.replica(ackCold), f.replica()
		losses := map[string]func(){"empty": func() { require.NoError(t, f.client().FlushAll(f.ctx).Err()) }, "restarted": f.server.Restart}
		f.writeBatch(data.batch(0, epoch-5*day))
		losses["from before the checkpoint"] = testdb.Dump(t, f.server)
		f.writeBatch(data.batch(epoch-5*day, epoch-9*hour))
		f.finalize()
		losses["from before the journal"] = testdb.Dump(t, f.server)
		careful.writeBatch(data.batch(epoch-9*hour, epoch-3*hour))
		losses["a little behind"] = testdb.Dump(t, f.server)
		f.writeBatch(data.batch(epoch-3*hour, math.MaxInt64))
		f.writeRest(data[0].labels)
		losses["one partition"] = func() {
			f.client().Del(f.ctx, f.client().Keys(f.ctx, strings.TrimSuffix(f.set.All()[1].Keys().String(), "head")+"*").Val()...)
		}
		for _, name := range slices.Sorted(maps.Keys(losses)) {
			losses[name]()
			// It has written nothing, and must not answer before the others have done their part.
			testenv.Eventually(t, func() error { return reader.Ping(f.ctx) })
			reader.requireAll(data, name)
			reader.requireRest(name)
		}
		require.Positive(t, counterValue(f.metrics.Losses))
		f.finalize()
		f.requireData(data)
		f.requireWhole()
		f.requireTidy(p)
	})
}

func TestRestartThatLosesNothingIsNoLoss(t *testing.T) {
	withAndWithoutColdTier(t, func(t *testing.T, edit func(*Options)) {
		f, data := newFixture(t, coldBands, edit), hosts(2, 2, epoch-hour, epoch, minute)
		other := f.replica()
		f.writeBatch(data.all())
		require.NoError(t, f.client().Save(f.ctx).Err())
		f.server.Restart()
		testenv.Eventually(t, func() error { return other.Ping(f.ctx) })
		other.requireAll(data)
		f.requireAll(data)
		require.Zero(t, counterValue(f.metrics.Losses)+counterValue(other.metrics.Losses)+counterValue(f.metrics.Replayed))
	})
}

func TestWithoutAColdTierALossIsLoudUntilItIsAccepted(t *testing.T) {
	t.Parallel()
	data := hosts(2, 2, epoch-2*hour, epoch, minute)
	first := newFixture(t, coldBands)
	first.writeBatch(data.batch(0, epoch-hour))
	require.NoError(t, first.Close())
	f := first.replica()
	behind := testdb.Dump(t, f.server)
	f.writeBatch(data.batch(epoch-hour, epoch))
	behind()
	f.requireAll(data, "the last minutes are in memory")

	require.NoError(t, f.client().FlushAll(f.ctx).Err())
	require.Len(t, f.readOne(rollup.Raw, data[0].labels).Samples, 60)
	for _, g := range []*fixture{f, f.replica()} {
		require.Len(t, g.warnings(), 1)
		require.Contains(t, g.warnings()[0], "may be missing")
	}
	f.write(metric("new"), at(epoch, 1))
	require.Len(t, f.repair(""), 1)
	testenv.Eventually(t, func() error { return errorIf(len(f.warnings()) > 0, "it still warns") })
}

func TestWriteThatWasNeverAcknowledgedIsNoLoss(t *testing.T) {
	t.Parallel()
	p := folderPlace(t)
	f, data := newFixture(t, coldBands, p.use), hosts(2, 2, epoch-hour, epoch, minute)
	f.writeBatch(data.all())
	careful, behind := f.replica(ackCold), testdb.Dump(t, f.server)
	up := p.down()
	_, err := careful.Write(f.ctx, hosts(2, 2, epoch, epoch+minute, minute).all())
	require.ErrorIs(t, err, ErrUnavailable)
	require.Len(t, f.readOne(rollup.Raw, data[0].labels).Samples, 61)
	careful.keeper.Abandon()
	behind()
	up()
	testenv.Eventually(t, func() error {
		_, err := f.Select(f.ctx, 0, epoch)
		return err
	})
	f.requireAll(data)
}

func TestStartOnAnotherRedisWarnsWhileTheColdStoreIsDown(t *testing.T) {
	onBothBackEnds(t, func(t *testing.T, p place) {
		f, data := newFixture(t, coldBands, p.use), hosts(2, 2, epoch-2*hour, epoch, minute)
		f.writeBatch(data.batch(0, epoch-hour))
		require.NoError(t, f.client().Save(f.ctx).Err())
		f.writeBatch(data.batch(epoch-hour, epoch))
		f.stopAll()
		up := p.down()
		require.Empty(t, f.replica().warnings(), "this Redis has been checked")
		f.stopAll()
		f.server.Restart()
		f.replica()
		g := f.replica()
		require.Len(t, g.warnings(), 1)
		up()
		testenv.Eventually(t, func() error {
			warned := false
			_, err := g.Select(WithWarnings(g.ctx, func(error) { warned = true }), 0, epoch)
			return errors.Join(err, errorIf(warned, "it still warns"))
		})
		g.requireAll(data)
	})
}

func TestSecondCreatorOfADatabaseChangesNothing(t *testing.T) {
	t.Parallel()
	f := newFixture(t, coldBands)
	before, err := partition.Describe(f.ctx, f.set.Namespace())
	require.NoError(t, err)
	settings, err := f.set.FollowSettings(f.ctx)
	require.NoError(t, err)
	_, err = partition.Create(f.ctx, f.set.Namespace(), settings)
	require.NoError(t, err)
	after, err := partition.Describe(f.ctx, f.set.Namespace())
	require.NoError(t, err)
	require.Equal(t, before, after)
}

func errorIf(condition bool, text string) error {
	if condition {
		return errors.New(text)
	}
	return nil
}

func TestReplayUndoesNoDeletion(t *testing.T) {
	onBothBackEnds(t, func(t *testing.T, p place) {
		f, data := withHistory(t, p)
		other := f.replica()
		doomed := truth{metric("secret"), rollup.Run{Samples: every(epoch-3*day, epoch, hour)}}
		f.writeBatch(dataset{doomed}.batch(0, epoch-day))
		f.finalize()
		other.writeBatch(dataset{doomed}.batch(epoch-day, epoch))
		older := testdb.Dump(t, f.server)
		require.NoError(t, f.Delete(f.ctx, math.MinInt64, math.MaxInt64, named("secret")))
		// What comes after a deletion stays, whatever its time.
		data = append(data, truth{doomed.labels, rollup.Run{Samples: []rollup.Sample{at(epoch-hour, 7)}}})
		other.writeBatch(data[len(data)-1:].all())
		older()
		f.requireAll(data)
		require.NoError(t, f.client().FlushAll(f.ctx).Err())
		other.requireAll(data)
		f.stopAll()
		f.rebuilt().requireAll(data)
	})
}

// Redis is emptied at moments all through a deletion and its checkpoint.
func TestEmptyingRedisUndoesNoDeletionThatSucceeds(t *testing.T) {
	t.Parallel()
	f, kept := newFixture(t, coldBands, folderPlace(t).use), hosts(1, 2, epoch-hour, epoch, minute)
	f.writeBatch(kept.all())
	const rounds = 40
	var took time.Duration
	for i := range rounds + 1 {
		f.write(metric("secret"), at(epoch-int64(i), 1))
		var emptying sync.WaitGroup
		if i > 0 {
			emptying.Go(func() {
				time.Sleep(took * time.Duration(i) / rounds)
				f.client().FlushAll(f.ctx)
			})
		}
		began := time.Now()
		testenv.Eventually(t, func() error { return f.Delete(f.ctx, math.MinInt64, math.MaxInt64, named("secret")) })
		if emptying.Wait(); i == 0 {
			took = time.Since(began)
		}
		f.requireAll(kept, i)
	}
}

func TestDeletedLabelsLeaveTheJournalAndTheCheckpoint(t *testing.T) {
	t.Parallel()
	const secret = "Zq8vK3xW7pLm"
	p := folderPlace(t)
	f, _ := withHistory(t, p)
	other := f.replica(ackCold)
	traces := func() (n int) {
		for name := range p.objects(t) {
			content, err := os.ReadFile(filepath.Join(p.dir, name))
			require.NoError(t, err)
			n += strings.Count(string(content), secret)
		}
		return n
	}
	other.write(metric("x", "user", secret), at(epoch, 1))
	require.NoError(t, f.keeper.Checkpoint(f.ctx, keeper.Record))
	f.write(metric("x", "user", secret), at(epoch+1, 1))
	require.GreaterOrEqual(t, traces(), 2)
	packs := p.names(t, "checkpoints/packs/")
	require.NoError(t, f.Delete(f.ctx, math.MinInt64, math.MaxInt64, named("x")))
	f.finalize()
	require.Zero(t, traces())
	require.Empty(t, p.names(t, "journal/"))
	require.NotContains(t, p.names(t, "checkpoints/packs/"), packs[len(packs)-1])
}

func TestRebuildBringsBackAllThatTheColdStoreHas(t *testing.T) {
	onBothBackEnds(t, func(t *testing.T, p place) {
		data := awkward(rand.New(rand.NewPCG(2, 2)), 12, epoch-10*day, epoch)
		f := newFixture(t, coldBands, p.use, ackCold)
		f.writeBatch(data.batch(0, epoch-5*hour))
		f.finalize()
		f.writeRest(data[0].labels)
		f.writeBatch(data.batch(epoch-5*hour, math.MaxInt64))
		_, err := Rebuild(f.ctx, f.opts)
		require.ErrorContains(t, err, "nothing to rebuild")

		f.keeper.Abandon()
		heir := f.elsewhere()
		_, err = heir.tryReplica()
		require.ErrorContains(t, err, "redband rebuild")
		_, err = OpenNamespaces(f.ctx, heir.opts)
		require.ErrorContains(t, err, "redband rebuild")
		names, err := Rebuild(f.ctx, heir.opts)
		require.NoError(t, err)
		require.Equal(t, []string{DefaultNamespace}, names)
		g := heir.replica()
		g.requireAll(data)
		g.requireRest()
		g.requireWhole()
		require.ErrorIs(t, f.compactor.Compact(f.ctx), ErrNotOwner, "a replica that was only paused changes nothing")
	})
}

func TestRebuildGoesOnPastDamage(t *testing.T) {
	t.Parallel()
	p := folderPlace(t)
	f, data := withHistory(t, p)
	f = f.replica(ackCold)
	for i := range 4 {
		data = append(data, truth{metric("late", "n", strconv.Itoa(i)), rollup.Run{Samples: []rollup.Sample{at(epoch, 1), at(epoch+1, 2)}}})
		f.writeBatch(data[len(data)-1:].batch(0, epoch+1))
	}
	f.writeBatch(data[len(data)-4:].batch(epoch+1, epoch+2))
	rewind := f.saved(p)
	rebuild := func(prefix string) (*fixture, error) {
		rewind()
		p.harm(t, p.names(t, prefix)[0], cutShort)
		g := f.elsewhere()
		names, err := Rebuild(g.ctx, g.opts)
		require.Equal(t, []string{DefaultNamespace}, names, prefix)
		return g.replica(), err
	}
	for _, prefix := range []string{"checkpoints/index/", "checkpoints/copy/", "p0000/manifests/", "redband.json"} {
		g, _ := rebuild(prefix)
		require.Len(t, g.read(rollup.Raw), len(data), prefix)
		g.repair("")
		testenv.Eventually(t, func() error { return errorIf(len(g.warnings()) > 0, "it still warns") })
		g.requireAll(data, prefix)
		g.stopAll()
	}

	// The object that first named a series costs its own sample, and not the later one.
	g, err := rebuild("journal/")
	require.ErrorContains(t, err, "journal/")
	require.NotEmpty(t, g.warnings())
	require.Equal(t, []rollup.Sample{at(epoch+1, 2)}, g.readOne(rollup.Raw, data[len(data)-4].labels).Samples)
	require.Len(t, g.read(rollup.Raw), len(data))
	g.stopAll()

	g, err = rebuild("checkpoints/packs/")
	require.ErrorContains(t, err, "checkpoints/packs/")
	g.repair("")
	old, err := g.tryRead([]Stretch{stretch(0, epoch-2*day, rollup.Raw)})
	require.NoError(t, err)
	requireSame(t, data[0].run.Slice(0, epoch-2*day), old[data[0].labels.String()].Run, false)
}

// copyOf returns the options of f for another Redis that has the same keys.
func (f *fixture) copyOf() *fixture {
	g := f.elsewhere()
	for _, key := range f.client().Keys(f.ctx, "*").Val() {
		require.NoError(f.t, g.client().Restore(f.ctx, key, 0, f.client().Dump(f.ctx, key).Val()).Err())
	}
	return g
}

func TestNoOtherRedisGetsTheColdStoreOfALiveOne(t *testing.T) {
	onBothBackEnds(t, func(t *testing.T, p place) {
		f, data := withHistory(t, p)
		served, visited, drill := f.copyOf(), f.copyOf().replica(func(o *Options) { o.DefaultBands = false }), f.elsewhere()
		before := p.ofPartitions(t)
		var (
			attempts sync.WaitGroup
			errs     [3]error
		)
		attempts.Go(func() { _, errs[0] = Open(f.ctx, served.opts) })
		attempts.Go(func() { errs[1] = visited.Delete(f.ctx, math.MinInt64, math.MaxInt64, named("m0")) })
		attempts.Go(func() { _, errs[2] = Rebuild(f.ctx, drill.opts) })
		attempts.Wait()
		for _, err := range errs {
			require.ErrorIs(t, err, ErrNotOwner)
			require.ErrorContains(t, err, "--cold.read-only")
		}
		require.Equal(t, before, p.ofPartitions(t))
		f.finalize()
		f.replica().requireAll(data)

		// Once the replicas have ended, a copy is as good as a failover.
		data = append(data, truth{metric("later"), rollup.Run{Samples: []rollup.Sample{at(epoch, 1)}}})
		f.writeBatch(data[len(data)-1:].all())
		f.stopAll()
		served.replica().requireAll(data)
	})
}

func TestReadOnlyReplicaServesAndChangesNothing(t *testing.T) {
	onBothBackEnds(t, func(t *testing.T, p place) {
		f, data := withHistory(t, p)
		data = append(data, truth{metric("recent"), rollup.Run{Samples: []rollup.Sample{at(epoch, 1)}}})
		f.writeBatch(data[len(data)-1:].all())
		readOnly := func(o *Options) { o.Cold.ReadOnly = true }
		_, err := f.tryReplica(readOnly)
		require.ErrorContains(t, err, "a Redis of its own")
		f.stopAll()
		before := p.objects(t)
		f.copyOf().replica(readOnly).requireAll(data)
		g := f.elsewhere().replica(readOnly)
		g.requireAll(data)
		_, err = g.Write(g.ctx, data.all())
		_, repairErr := g.Repair(g.ctx, RepairOptions{Confirm: true})
		for _, err := range []error{err, repairErr, g.Compact(g.ctx), g.Delete(g.ctx, 0, epoch, named("m0")), g.SetPolicy(g.ctx, policyOf(t, "raw:1d"))} {
			require.ErrorContains(t, err, "--cold.read-only")
		}
		g.advance(1000 * day)
		g.requireAll(data, "nothing expires")
		require.NoError(t, g.Close())
		require.Equal(t, before, p.objects(t))
	})
}

func TestWritesWhileTheColdStoreIsDown(t *testing.T) {
	onBothBackEnds(t, func(t *testing.T, p place) {
		f, data := newFixture(t, coldBands, p.use), hosts(2, 2, epoch-2*hour, epoch, minute)
		careful := f.replica(ackCold)
		up := p.down()
		_, err := careful.Write(f.ctx, data.batch(0, epoch-hour))
		require.ErrorIs(t, err, ErrUnavailable)
		require.ErrorContains(t, err, "--write.ack=cold")
		behind := testdb.Dump(t, f.server)
		f.writeBatch(data.batch(epoch-hour, epoch))
		behind()
		f.requireAll(data, "it has its own writes in memory")
		up()
		testenv.Eventually(t, func() error {
			_, err := careful.Write(f.ctx, data.batch(0, epoch-hour))
			return err
		})
		f.stopAll()
		f.rebuilt().requireAll(data)
	})
}

func TestTenantsComeBackButForTheDeleted(t *testing.T) {
	t.Parallel()
	p := folderPlace(t)
	f := newFixture(t, coldBands, inNamespace("unused"))
	p.use(&f.opts)
	here, there := f.namespaces(), f.namespaces()
	data := hosts(1, 2, epoch-3*day, epoch, hour)
	for _, name := range []string{"checkpointed", "deleted", "made"} {
		g := f.tenant(here, name)
		g.writeBatch(data.all())
		g.finalize()
	}
	older := testdb.Dump(t, f.server)
	require.NoError(t, errors.Join(there.Delete(f.ctx, "deleted"), there.Delete(f.ctx, "made")))
	f.tenant(there, "made").writeBatch(data[:1].all())
	f.tenant(here, "new").writeBatch(data.all())
	for _, lose := range []func(){older, func() { f.client().FlushAll(f.ctx) }} {
		lose()
		names, err := there.List(f.ctx)
		require.NoError(t, err)
		require.Equal(t, []string{"checkpointed", "made", "new"}, slices.DeleteFunc(names, func(name string) bool { return name == "unused" }))
		for name, want := range map[string]dataset{"checkpointed": data, "made": data[:1], "new": data} {
			g := *f
			g.DB, err = there.Open(f.ctx, name, NamespaceOptions{})
			require.NoError(t, err, name)
			g.requireAll(want, name)
		}
		_, err = here.Open(f.ctx, "deleted", NamespaceOptions{})
		require.ErrorIs(t, err, ErrNoDatabase)
	}
}

func TestOneTenantsFaultIsNotShownToOthers(t *testing.T) {
	t.Parallel()
	p := folderPlace(t)
	f := newFixture(t, coldBands, p.use)
	spaces := f.namespaces()
	hurt, other := f.tenant(spaces, "hurt"), f.tenant(spaces, "other")
	p.harm(t, "tenants/hurt/redband.json", cutShort)
	require.Error(t, hurt.set.Cold().Probe(f.ctx))
	require.Empty(t, other.stats().Cold.Error)
	require.NoError(t, other.set.Cold().Probe(f.ctx))
	require.Contains(t, hurt.stats().Cold.Error, "tenants/hurt/")
}

func TestWriteLargerThanItsShareOfTheLog(t *testing.T) {
	t.Parallel()
	f := newFixture(t, coldBands, func(o *Options) { o.Partitions = 1024 })
	ctx, cancel := context.WithCancel(f.ctx)
	var running sync.WaitGroup
	running.Go(func() { require.NoError(t, f.Run(ctx)) })
	defer running.Wait()
	defer cancel()
	data := hosts(1, 1, epoch-360_000*second, epoch, second)
	var writers sync.WaitGroup
	for from := epoch - 360_000*second; from < epoch; from += 120_000 * second {
		writers.Go(func() { f.writeBatch(data.batch(from, from+120_000*second)) })
	}
	writers.Wait()
	f.requireAll(data)
}
