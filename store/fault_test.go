package store

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"strconv"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/partition"
	"github.com/redband-tsdb/redband/store/internal/testdb"
	"github.com/redband-tsdb/redband/store/internal/wire"
)

// populated has every kind of stored value: bands, pending segments, a log,
// chunks, definitions, metadata and samples of a pair.
func populated(t *testing.T) (*fixture, dataset) {
	f := newFixture(t, "raw:1d,1m:2d,1h:30d", func(o *Options) { o.HA.ReplicaLabel = "replica" })
	data := awkward(rand.New(rand.NewPCG(8, 8)), 5, epoch-3*day, epoch)
	data = append(data, truth{metric("steady"), rollup.Run{Samples: every(epoch-3*day, epoch, 10*minute)}})
	f.writeBatch(data.batch(0, epoch-hour))
	f.finalize()
	f.writeBatch(data.batch(epoch-hour, epoch-30*minute))
	f.advance(minute)
	b := data.batch(epoch-30*minute, epoch)
	b.Metadata(Metadata{Metric: "m0", Type: "counter", Help: "Help.", Unit: ""})
	addRun(b, metric("fresh", "replica", "a"), rollup.Run{Samples: []rollup.Sample{at(epoch, 1)}})
	f.writeBatch(b)
	return f, append(data, truth{metric("fresh"), rollup.Run{Samples: []rollup.Sample{at(epoch, 1)}}})
}

func requireHolds(f *fixture, data dataset) {
	f.t.Helper()
	got := f.read(rollup.Raw)
	require.Len(f.t, got, len(data))
	for _, s := range data {
		requireSame(f.t, rolledUp(s.run, hour), rolledUp(got[s.labels.String()].Run, hour), true, s.labels)
	}
}

func TestDamageNamesTheKey(t *testing.T) {
	t.Parallel()
	f, data := populated(t)
	client := f.client()
	expect := func(key, what string) {
		t.Helper()
		var problems []error
		fresh, err := f.tryReplica(withPolicy(Policy{}, false))
		if err == nil {
			report, err := fresh.Verify(f.ctx)
			require.NoError(t, err, what)
			for _, p := range report.Problems {
				problems = append(problems, p)
			}
			// A read fails or is right.
			if _, err := fresh.tryRead(always(rollup.Raw)); err == nil {
				requireHolds(fresh, data)
			} else {
				require.ErrorContains(t, err, key, what)
			}
			require.NoError(t, fresh.Close())
		}
		var corrupt *CorruptError
		require.ErrorAs(t, errors.Join(append(problems, err)...), &corrupt, "%s %s", key, what)
		require.Contains(t, corrupt.Key, key, what)
	}
	flipped := func(value string) string {
		b := []byte(value)
		b[len(b)/2] ^= 4
		return string(b)
	}
	blocks, fields := 0, 0
	for _, key := range client.Keys(f.ctx, "*").Val() {
		if value, err := client.Get(f.ctx, key).Result(); err == nil {
			blocks++
			switch blocks % 3 {
			case 0:
				client.Set(f.ctx, key, flipped(value), 0)
			case 1:
				client.Set(f.ctx, key, value[:len(value)-1], 0)
			default:
				client.Del(f.ctx, key)
			}
			expect(key, "block")
			client.Set(f.ctx, key, value, 0)
			continue
		}
		for field, value := range client.HGetAll(f.ctx, key).Val() {
			sealed := field == "manifest" || field == "settings" || field == "log-sum" || field == "catalog"
			if sealed || len(field) < 4 && field[0] != 'c' {
				fields++
				client.HSet(f.ctx, key, field, flipped(value))
				expect(key, field)
				client.HSet(f.ctx, key, field, value)
			}
		}
	}
	require.Greater(t, blocks, 10)
	require.Greater(t, fields, 8)
	f.requireWhole()

	client.Del(f.ctx, f.set.All()[0].Keys().String())
	expect(f.set.All()[0].Keys().String(), "deleted")
	client.Del(f.ctx, f.set.Namespace().Meta().Key())
	expect(f.set.Namespace().Meta().Key(), "deleted")
}

func TestRedisGoingBackInTimeMixesNothingUp(t *testing.T) {
	t.Parallel()
	f := newFixture(t, defaultBands, func(o *Options) { o.Partitions = 1 })
	f.write(metric("first"), at(epoch, 1))
	rewind, reader := testdb.Dump(t, f.server), f.replica()
	f.write(metric("lost"), at(epoch, 2))
	f.write(metric("first"), at(epoch+1, 2))
	require.Len(t, reader.read(rollup.Raw), 2)

	rewind()
	// These take the id and the log numbers that the other replicas know as something else.
	other := f.replica()
	other.write(metric("usurper"), at(epoch, 3))
	other.write(metric("first"), at(epoch+2, 3))
	f.write(metric("lost"), at(epoch+1, 4))
	for _, r := range []*fixture{f, reader, other} {
		got := r.read(rollup.Raw)
		require.Equal(t, []rollup.Sample{at(epoch, 1), at(epoch+1, 2), at(epoch+2, 3)}, got[metric("first").String()].Samples)
		require.Equal(t, []rollup.Sample{at(epoch, 3)}, got[metric("usurper").String()].Samples)
		require.Equal(t, []rollup.Sample{at(epoch, 2), at(epoch+1, 4)}, got[metric("lost").String()].Samples)
	}

	// What a replica took with it is gone for every other, although nothing takes its place.
	rewind = testdb.Dump(t, f.server)
	other.write(metric("first"), at(epoch+3, 9))
	require.Len(t, f.readOne(rollup.Raw, metric("first")).Samples, 4)
	require.NoError(t, other.Close())
	rewind()
	require.Len(t, f.readOne(rollup.Raw, metric("first")).Samples, 3)
}

func TestFullRedisStillReadsAndFreesMemory(t *testing.T) {
	t.Parallel()
	f, data := populated(t)
	require.NoError(t, f.client().ConfigSet(f.ctx, "maxmemory", "1").Err())
	_, err := f.Write(f.ctx, data.batch(epoch-hour, epoch))
	require.ErrorIs(t, err, ErrUnavailable)
	requireHolds(f.replica(), data)
	f.advance(0)
	stats, err := f.Stats(f.ctx)
	require.NoError(t, err)
	require.Zero(t, stats.LogBytes)
	f.clock.Add(31 * day)
	f.finalize()
	require.Zero(t, f.set.Series())
}

func TestOpenRefuses(t *testing.T) {
	t.Parallel()
	f := newFixture(t, defaultBands)
	_, err := f.tryReplica(func(o *Options) { o.Partitions = 3 })
	require.ErrorContains(t, err, "has 2 partitions, not 3")
	_, err = f.tryReplica(inNamespace("{a}"))
	require.ErrorContains(t, err, `namespace "{a}"`)
	_, err = f.tryReplica(inNamespace("empty"), withPolicy(Policy{}, false))
	require.ErrorContains(t, err, `no redband database in namespace "empty"`)
	_, err = f.tryReplica(func(o *Options) { o.Limits.MaxSeries = -1 })
	require.ErrorContains(t, err, "max-series limit is negative: -1")

	f.client().ConfigSet(f.ctx, "maxmemory-policy", "allkeys-lru")
	_, err = f.tryReplica()
	require.ErrorContains(t, err, "maxmemory-policy allkeys-lru")
	f.client().HSet(f.ctx, f.set.Namespace().Meta().Key(), "format", wire.Format+1)
	_, err = f.tryReplica()
	require.ErrorContains(t, err, "has format version "+strconv.Itoa(wire.Format+1))
}

func TestReplicaStopsWhenItsDatabaseIsReplaced(t *testing.T) {
	t.Parallel()
	source := newFixture(t, defaultBands, func(o *Options) { o.Partitions = 1 })
	source.write(metric("x"), at(epoch, 1))
	var file bytes.Buffer
	require.NoError(t, source.Backup(source.ctx, &file))
	f := source.replica(inNamespace("target"), func(o *Options) { o.Partitions = 2 })
	require.NoError(t, Restore(f.ctx, f.opts, &file))
	_, err := f.Write(f.ctx, numbered(0, 20, epoch))
	require.ErrorIs(t, err, partition.ErrReplaced)
	require.ErrorIs(t, f.Run(f.ctx), partition.ErrReplaced)
}

// writeFunc lets a test act in the middle of a backup.
type writeFunc func([]byte) (int, error)

func (w writeFunc) Write(b []byte) (int, error) { return w(b) }

func TestBackupAndRestore(t *testing.T) {
	t.Parallel()
	f, data := populated(t)
	// Enough data that the backup writes before it has read everything.
	rng := rand.New(rand.NewPCG(9, 9))
	noise := truth{metric("noise"), rollup.Run{Samples: every(epoch-20*hour, epoch, 400)}}
	for i := range noise.run.Samples {
		noise.run.Samples[i].V = rng.Float64()
	}
	f.write(noise.labels, noise.run.Samples...)
	f.advance(0)
	f.advance(minute)
	data = append(data, noise, truth{metric("newest"), rollup.Run{Samples: []rollup.Sample{at(epoch, 2)}}})
	f.write(metric("newest"), at(epoch, 2))

	var file bytes.Buffer
	other := f.replica()
	require.NoError(t, f.Backup(f.ctx, writeFunc(func(b []byte) (int, error) {
		if file.Len() == 0 {
			require.NoError(t, other.Delete(f.ctx, 0, epoch, named("noise"), named("steady")))
			other.write(metric("after"), at(epoch, 1))
			other.finalize()
		}
		return file.Write(b)
	})))

	target := *f
	target.opts.Redis.URL, target.opts.Namespace = testenv.Redis(t).URL, "restored"
	restore := func(b []byte) error { return Restore(f.ctx, target.opts, bytes.NewReader(b)) }
	whole := file.Bytes()
	require.ErrorContains(t, restore([]byte("hello")), "not a redband backup")
	require.ErrorContains(t, restore([]byte("redband backup 9\n")), "format version 9")
	require.ErrorContains(t, restore(whole[:len(whole)-3]), "cut short")
	damaged := bytes.Clone(whole)
	damaged[len(whole)/2] ^= 1
	require.ErrorContains(t, restore(damaged), "damaged")
	_, err := target.tryReplica()
	require.ErrorIs(t, err, partition.ErrRestoring)

	require.NoError(t, restore(whole))
	require.ErrorContains(t, restore(whole), "already holds series")
	restored := target.replica()
	requireHolds(restored, data)
	metadata, err := restored.Metadata(f.ctx)
	require.NoError(t, err)
	require.Len(t, metadata, 1)
	restored.write(metric("newest"), at(epoch+1, 2))
	restored.finalize()
	restored.requireWhole()
}

func TestRunCompactsByItselfAndExportsMetrics(t *testing.T) {
	t.Parallel()
	registry := prometheus.NewPedanticRegistry()
	f := newFixture(t, defaultBands, func(o *Options) { o.Registerer = registry })
	f.write(metric("x"), every(epoch-40*day, epoch-39*day, minute)...)
	ctx, cancel := context.WithCancel(f.ctx)
	done := make(chan error)
	go func() { done <- f.Run(ctx) }()
	testenv.Eventually(t, func() error {
		f.clock.Add(30 * minute)
		f.compactor.Hurry()
		families, err := registry.Gather()
		require.NoError(t, err)
		samples := map[string]float64{}
		for _, family := range families {
			for _, m := range family.GetMetric() {
				if family.GetName() == "redband_store_band_samples" {
					samples[m.GetLabel()[0].GetValue()] = m.GetGauge().GetValue()
				}
			}
		}
		if samples["raw"] != 0 || samples["1m"] != 0 || samples["1h"] != 1440 {
			return errors.New("not rolled up and expired yet")
		}
		return nil
	})
	cancel()
	require.NoError(t, <-done)
}
