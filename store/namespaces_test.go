package store

import (
	"context"
	"errors"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/testutil"
	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/partition"
)

// namespaces opens the fixture's Redis as another replica would, one that has tenants.
func (f *fixture) namespaces(edits ...func(*Options)) *Namespaces {
	opts := f.opts
	opts.Partitions = 0
	for _, edit := range edits {
		edit(&opts)
	}
	n, err := OpenNamespaces(f.ctx, opts)
	require.NoError(f.t, err)
	*f.opened = append(*f.opened, &DB{host: n.host})
	f.t.Cleanup(func() { _ = n.Close() })
	return n
}

// tenant opens or creates a database.
func (f *fixture) tenant(n *Namespaces, name string) *fixture {
	f.t.Helper()
	other := *f
	var err error
	other.DB, err = n.Open(f.ctx, name, NamespaceOptions{Create: true})
	require.NoError(f.t, err)
	return &other
}

func (f *fixture) requireListed(n *Namespaces, want ...string) {
	f.t.Helper()
	names, err := n.List(f.ctx)
	require.NoError(f.t, err)
	require.ElementsMatch(f.t, want, names)
}

func TestNoNameReachesAnotherNamespace(t *testing.T) {
	t.Parallel()
	f := newFixture(t, defaultBands)
	n := f.namespaces()
	names := []string{"*", "a*", "a", "A", "ab", "namespaces", "!-_.*'()", strings.Repeat("x", 150)}
	for i, name := range names {
		tenant := f.tenant(n, name)
		tenant.write(metric("x"), at(epoch, float64(i)))
		tenant.finalize()
	}
	for i, name := range names {
		f.requireListed(n, append([]string{DefaultNamespace}, names[i:]...)...)
		require.Equal(t, []rollup.Sample{at(epoch, float64(i))}, f.tenant(n, name).readOne(rollup.Raw, metric("x")).Samples)
		require.NoError(t, n.Delete(f.ctx, name))
	}
	require.Len(t, f.tenant(n, DefaultNamespace).set.All(), 2)
	require.NoError(t, n.Delete(f.ctx, DefaultNamespace))
	_, err := n.Open(f.ctx, "unknown", NamespaceOptions{})
	require.ErrorIs(t, err, ErrNoDatabase)
	for _, name := range []string{"", ".", "..", "a:b", "{a}", "a?", "a/b", "a|b", "é", "a\n", strings.Repeat("x", 151)} {
		_, err := n.Open(f.ctx, name, NamespaceOptions{Create: true})
		require.ErrorContains(t, err, strconv.Quote(name))
		require.ErrorContains(t, n.Delete(f.ctx, name), strconv.Quote(name))
	}
	require.Empty(t, f.dataKeys())
}

func TestNoReplicaBringsADeletedDatabaseBack(t *testing.T) {
	t.Parallel()
	f := newFixture(t, defaultBands)
	here, there := f.namespaces(), f.namespaces()
	old := f.tenant(there, DefaultNamespace)
	old.write(metric("old"), at(epoch, 1))
	require.NoError(t, f.client().ConfigSet(f.ctx, "maxmemory", "1").Err())
	require.NoError(t, here.Delete(f.ctx, DefaultNamespace))
	require.NoError(t, f.client().ConfigSet(f.ctx, "maxmemory", "0").Err())

	var samples, metadata Batch
	addRun(&samples, metric("old"), rollup.Run{Samples: []rollup.Sample{at(epoch+1, 1)}})
	metadata.Metadata(Metadata{Metric: "old", Type: "gauge"})
	failure := func(_ any, err error) error { return err }
	for i, err := range []error{
		failure(old.Write(f.ctx, &samples)), failure(old.Write(f.ctx, &metadata)), failure(old.tryRead(always(rollup.Raw))),
		failure(old.Metadata(f.ctx)), failure(old.Stats(f.ctx)), failure(old.Acquire(f.ctx, "lease", "me", time.Hour)),
		old.Compact(f.ctx), old.SetPolicy(f.ctx, old.Policy()),
	} {
		require.ErrorIs(t, err, ErrNoDatabase, i)
	}
	require.Empty(t, f.dataKeys())

	// The new one has another number of partitions.
	f.tenant(here, DefaultNamespace).write(metric("new"), at(epoch, 2))
	require.ErrorIs(t, failure(old.Write(f.ctx, &samples)), ErrNoDatabase)
	require.Len(t, f.tenant(there, DefaultNamespace).read(rollup.Raw), 1)
}

func TestOpenFinishesADeletionThatWasCutShort(t *testing.T) {
	t.Parallel()
	f := newFixture(t, defaultBands)
	n := f.namespaces()
	old := f.tenant(n, "a")
	old.write(metric("old"), at(epoch, 1))
	require.NoError(t, partition.BeginDelete(f.ctx, old.set.Namespace()))

	// Each of these finds the deletion, and none may remove what another has written since.
	var replicas sync.WaitGroup
	for i := range 8 {
		replicas.Go(func() { f.tenant(n, "a").write(metric("new", "n", strconv.Itoa(i)), at(epoch, 1)) })
	}
	replicas.Wait()
	require.Len(t, f.tenant(n, "a").read(rollup.Raw, named("new")...), 8)
	require.Empty(t, f.tenant(n, "a").read(rollup.Raw, named("old")...))
	f.requireListed(n, DefaultNamespace, "a")
}

func TestNamespacesShareMetricsAndRun(t *testing.T) {
	t.Parallel()
	f, registry := newFixture(t, defaultBands), prometheus.NewPedanticRegistry()
	n := f.namespaces(func(o *Options) { o.Registerer, o.Limits.MaxLogBytes = registry, 64 })
	before := f.tenant(n, "before")
	ctx, cancel := context.WithCancel(f.ctx)
	var running sync.WaitGroup
	running.Go(func() { require.NoError(t, n.Run(ctx)) })
	defer running.Wait()
	defer cancel()
	for _, tenant := range []*fixture{before, f.tenant(n, "after")} {
		tenant.write(metric("x"), every(epoch-hour, epoch, minute)...)
		testenv.Eventually(t, func() error {
			if len(tenant.set.All()[0].Manifest().Segments) == 0 {
				return errors.New("the log is not flushed")
			}
			return nil
		})
		series, hot, _ := tenant.Usage()
		require.Equal(t, 1, series)
		require.Positive(t, hot)
	}
	require.NoError(t, testutil.GatherAndCompare(registry, strings.NewReader(`
# HELP redband_store_series Series in the catalogue.
# TYPE redband_store_series gauge
redband_store_series 2
`), "redband_store_series"))

	var b Batch
	addRun(&b, metric("y"), rollup.Run{Samples: []rollup.Sample{at(epoch, 1)}})
	before.SetMaxSeries(1)
	_, err := before.Write(f.ctx, &b)
	require.ErrorContains(t, err, "max-series limit of 1")
	before.SetMaxSeries(0)
	before.writeBatch(&b)
	require.NoError(t, errors.Join(before.Close(), n.Ping(f.ctx)))
}

func TestLeases(t *testing.T) {
	t.Parallel()
	f := newFixture(t, defaultBands)
	require.NoError(t, f.client().ConfigSet(f.ctx, "maxmemory", "1").Err())
	acquire := func(name, owner string, ttl time.Duration) bool {
		held, err := f.Acquire(f.ctx, name, owner, ttl)
		require.NoError(t, err)
		return held
	}
	release := func(name, owner, value string, keep time.Duration) {
		require.NoError(t, f.Release(f.ctx, name, owner, []byte(value), keep))
	}
	require.True(t, acquire("x", "a b", time.Hour))
	require.False(t, acquire("x", "c", time.Hour))
	require.True(t, acquire("x", "a b", time.Hour))
	release("x", "a b", "1 \x00\xff", time.Hour)
	require.True(t, acquire("x", "c", 0))
	require.True(t, acquire("x", "d", time.Hour))
	release("x", "c", "too late", time.Hour)
	release("x", "d", "", time.Hour)
	require.True(t, acquire("brief", "a", time.Hour))
	release("brief", "a", "gone", time.Millisecond)
	testenv.Eventually(t, func() error {
		f.finalize()
		if f.client().HLen(f.ctx, "redband:default:leases").Val() != 1 {
			return errors.New("the value that has lapsed is still there")
		}
		return nil
	})
	values, err := f.LeaseValues(f.ctx, "x", "brief", "unknown")
	require.NoError(t, err)
	require.Equal(t, [][]byte{[]byte("1 \x00\xff"), nil, nil}, values)
	require.Contains(t, f.client().Info(f.ctx, "keyspace").Val(), "expires=0")
}
