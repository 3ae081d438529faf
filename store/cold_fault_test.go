package store

import (
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/redisdb"
	"github.com/redband-tsdb/redband/store/internal/testdb"
)

// withHistory returns a database that has ten days, most of them in the cold tier.
func withHistory(t *testing.T, p place) (*fixture, dataset) {
	f, data := newFixture(t, coldBands, p.use), hosts(3, 2, epoch-10*day, epoch, 5*minute)
	f.writeBatch(data.all())
	f.finalize()
	return f, data
}

func TestRecentDataOutlivesTheColdStore(t *testing.T) {
	onBothBackEnds(t, func(t *testing.T, p place) {
		f, data := withHistory(t, p)
		up := p.down()
		f = f.replica()
		more := hosts(3, 2, epoch, epoch+2*day, 5*minute)
		f.clock.Add(2 * day)
		f.writeBatch(more.all())
		require.ErrorIs(t, f.Compact(f.ctx), ErrUnavailable)
		got, err := f.tryRead([]Stretch{stretch(epoch-20*hour, epoch+2*day, rollup.Raw)})
		require.NoError(t, err)
		for i := range data {
			data[i].run.Append(more[i].run)
			requireSame(t, data[i].run.Slice(epoch-20*hour, epoch+2*day), got[data[i].labels.String()].Run, false)
		}
		_, err = f.tryRead(always(hour))
		require.ErrorIs(t, err, ErrUnavailable)
		require.ErrorContains(t, err, p.URL)
		_, err = f.LabelNames(f.ctx, 0, epoch)
		require.ErrorContains(t, err, p.URL)
		cold := f.stats().Cold
		require.Contains(t, cold.Error, p.URL)
		require.Positive(t, cold.BacklogBytes)

		up()
		f.finalize()
		f.requireData(data)
		require.Equal(t, ColdStats{URL: p.URL, After: day}, func(c ColdStats) ColdStats { c.Bytes, c.Objects = 0, 0; return c }(*f.stats().Cold))
	})
}

func TestOldSamplesWaitForAColdStoreThatIsDown(t *testing.T) {
	t.Parallel()
	p := folderPlace(t)
	f := newFixture(t, coldBands, p.use, func(o *Options) { o.Partitions, o.Limits.MaxLogBytes = 1, 20_000 })
	up := p.down()
	var err error
	for i := int64(0); err == nil; i++ {
		require.Less(t, i, int64(100))
		_, err = f.Write(f.ctx, hosts(1, 1, epoch-300*day+i*day, epoch-299*day+i*day, 2*minute).all())
		require.Error(t, f.Compact(f.ctx))
	}
	require.ErrorIs(t, err, ErrUnavailable)
	require.ErrorContains(t, err, p.URL)
	f.write(metric("recent"), at(epoch, 1))
	up()
	f.finalize()
	f.write(metric("old"), at(epoch-9*day, 1))
}

func TestDamageNamesTheObject(t *testing.T) {
	onBothBackEnds(t, func(t *testing.T, p place) {
		f, _ := withHistory(t, p)
		damages := map[string]func(file string, content []byte) error{
			"missing": func(file string, _ []byte) error { return os.Remove(file) },
			"short":   func(file string, content []byte) error { return os.WriteFile(file, content[:len(content)/2], 0o600) },
			"flipped": func(file string, content []byte) error {
				content = bytes.Clone(content)
				content[0] ^= 1
				return os.WriteFile(file, content, 0o600)
			},
		}
		for name := range p.objects(t) {
			if !regexp.MustCompile(`^(p0000|redband|checkpoints/(index|packs))`).MatchString(name) {
				continue
			}
			file := filepath.Join(p.dir, name)
			content, err := os.ReadFile(file)
			require.NoError(t, err)
			for kind, damage := range damages {
				require.NoError(t, damage(file, content))
				g := f.replica()
				report, err := g.Verify(g.ctx)
				require.NoError(t, err)
				require.Len(t, report.Problems, 1, "%s %s", kind, name)
				require.Contains(t, p.URL+"/"+name, report.Problems[0].Key)
				if strings.Count(name, "/") == 1 {
					for _, interval := range []int64{rollup.Raw, 10 * minute, hour} {
						if err == nil {
							_, err = g.tryRead(always(interval))
						}
					}
					corrupt, ok := errors.AsType[*CorruptError](err)
					require.True(t, ok, "%s %s: %v", kind, name, err)
					require.Equal(t, p.URL+"/"+name, corrupt.Key)
					require.ErrorContains(t, g.Backup(g.ctx, io.Discard), name)
				}
				require.NoError(t, os.WriteFile(file, content, 0o600))
			}
		}
		f.requireWhole()
	})
}

func TestLostMarkerAndManifestAreWrittenAgain(t *testing.T) {
	t.Parallel()
	p := folderPlace(t)
	f, _ := withHistory(t, p)
	require.NoError(t, errors.Join(os.Remove(filepath.Join(p.dir, "redband.json")), os.RemoveAll(filepath.Join(p.dir, "p0000", "manifests"))))
	f = f.replica()
	f.finalize()
	f.requireWhole()
}

// A container was made anew, and only now has a volume.
func TestEmptiedColdStoreIsTakenAgainOnlyIfNothingHadMoved(t *testing.T) {
	t.Parallel()
	p := folderPlace(t)
	f := newFixture(t, coldBands, p.use)
	empty := func() { require.NoError(t, errors.Join(os.RemoveAll(p.dir), os.Mkdir(p.dir, 0o700))) }
	empty()
	f = f.replica()
	f.write(metric("x"), at(epoch-3*day, 1))
	f.finalize()
	require.NotEmpty(t, f.blocks())
	f.requireWhole()

	empty()
	require.ErrorContains(t, f.Compact(f.ctx), "redband.json")
	require.Empty(t, p.objects(t))
}

// Redis is put back to before a move, as if it had never heard of it.
func TestRedisCatchesUpWithTheColdStore(t *testing.T) {
	onBothBackEnds(t, func(t *testing.T, p place) {
		f, data := withHistory(t, p)
		rewind := testdb.Dump(t, f.server)
		f.clock.Add(13 * hour)
		f.finalize()
		f.clock.Add(30 * day)
		f.finalize()
		rewind()
		late := at(epoch-3*hour+1, 7)
		f.write(data[0].labels, late)
		data[0].run.Samples = append(data[0].run.Samples, late)
		data[0].run.Normalize()
		f.clock.Add(-30 * day)
		f.finalize()
		f.requireData(data)
		f.requireWhole()
		f.requireTidy(p)
	})
}

func TestGarbageWaitsForQueriesAndBackups(t *testing.T) {
	t.Parallel()
	p := folderPlace(t)
	f, _ := withHistory(t, p)
	for _, name := range []string{"p0000/0123456789abcdef", "p0000/.tmp-x", "notes.txt"} {
		require.NoError(t, os.WriteFile(filepath.Join(p.dir, name), []byte("left"), 0o600))
	}
	f = f.replica()
	f.advance(10 * minute)
	require.Contains(t, p.objects(t), "p0000/.tmp-x")
	pin, err := f.set.All()[0].TakeLease(f.ctx, redisdb.Pin, true)
	require.NoError(t, err)
	f.advance(10 * minute)
	f.finalize()
	require.Contains(t, p.objects(t), "p0000/.tmp-x")
	pin.Release()
	f.advance(20 * minute)
	f.requireTidy(p)
	require.Contains(t, p.objects(t), "notes.txt")
}

func TestColdStoreBelongsToOneDatabase(t *testing.T) {
	onBothBackEnds(t, func(t *testing.T, p place) {
		f, data := withHistory(t, p)
		at := func(url string) func(*Options) { return func(o *Options) { o.Cold.URL = url } }
		other := f.replica(inNamespace("other"), at(p.URL+"-other"))
		for want, edits := range map[string][]func(*Options){
			"belongs to another database":                     {inNamespace("second")},
			"start with --cold.url=" + p.URL:                  {at("")},
			"has a cold tier, and needs it":                   {at(NoColdTier)},
			"was last at " + p.URL:                            {at(p.URL + "-mistyped")},
			`belongs to another database (namespace "other")`: {at(other.opts.Cold.URL)},
		} {
			_, err := f.tryReplica(edits...)
			require.ErrorContains(t, err, want)
		}
		require.Nil(t, f.replica(inNamespace("second"), at("")).stats().Cold, "a refused start leaves nothing behind")

		// The store may be moved.
		moved := folderPlace(t)
		require.NoError(t, os.CopyFS(moved.dir, os.DirFS(p.dir)))
		f.replica(moved.use).requireData(data)
		require.Equal(t, moved.URL, f.replica(at(""), withPolicy(Policy{}, false)).stats().Cold.URL)
	})
}

func TestBackupHoldsBothTiers(t *testing.T) {
	onBothBackEnds(t, func(t *testing.T, p place) {
		f, data := withHistory(t, p)
		data = append(data, truth{metric("leaving"), rollup.Run{Samples: every(epoch-20*day, epoch-19*day, hour)}})
		f.writeBatch(data[len(data)-1:].all())
		f.advance(20 * second)
		var backup bytes.Buffer
		require.NoError(t, f.Backup(f.ctx, &backup))
		g := *f
		g.opts.Namespace = "restored"
		restore := func(url string, content []byte) error {
			g.opts.Cold.URL = url
			return Restore(g.ctx, g.opts, bytes.NewReader(content))
		}
		require.ErrorContains(t, restore("", backup.Bytes()), "say with --cold.url where to put it")
		require.ErrorContains(t, restore(p.URL, backup.Bytes()), "belongs to another database")
		require.ErrorContains(t, restore(p.URL+"-restored", backup.Bytes()[:backup.Len()-100]), "cut short")
		require.NoError(t, restore(p.URL+"-restored", backup.Bytes()))
		require.NoError(t, os.RemoveAll(p.dir))
		restored := g.replica()
		restored.requireData(data)
		restored.requireWhole()

		restored.clock.Add(3 * day)
		restored.finalize()
		require.Zero(t, restored.stats().Series)
		require.NoError(t, restored.Close())
		require.ErrorContains(t, restore(p.URL+"-restored", backup.Bytes()), "already holds series")
	})
}

func TestTenantsHavePlacesOfTheirOwn(t *testing.T) {
	onBothBackEnds(t, func(t *testing.T, p place) {
		f, data := withHistory(t, p)
		spaces := f.namespaces()
		var err error
		open := func(name string) *fixture {
			g := *f
			g.DB, err = spaces.Open(f.ctx, name, NamespaceOptions{Create: true})
			require.NoError(t, err)
			return &g
		}
		names, folders := []string{"team", "Team", "te*m", "..a", strings.Repeat("x", 150)}, map[string]bool{}
		for i, name := range names {
			g := open(name)
			g.write(metric("x"), at(epoch-5*day, float64(i)))
			g.finalize()
			folders[strings.ToLower(g.stats().Cold.URL)] = true
		}
		require.Len(t, folders, len(names))
		require.Len(t, open(DefaultNamespace).read(hour), len(data))
		for _, url := range []string{"", p.URL + "-mistyped"} {
			opts := f.opts
			opts.Cold.URL = url
			astray, err := OpenNamespaces(f.ctx, opts)
			require.NoError(t, err)
			_, err = astray.Open(f.ctx, "team", NamespaceOptions{})
			require.ErrorIs(t, errors.Join(err, astray.Close()), ErrWrongColdURL)
		}

		require.NoError(t, errors.Join(spaces.Delete(f.ctx, DefaultNamespace), spaces.Delete(f.ctx, "team")))
		for name := range p.objects(t) {
			require.NotRegexp(t, `^(p0|redband|tenants/team/)`, name)
		}
		f.stopAll()
		require.NoError(t, f.client().FlushAll(f.ctx).Err())
		rebuilt, err := Rebuild(f.ctx, f.opts)
		require.NoError(t, err)
		require.ElementsMatch(t, names[1:], rebuilt)
		spaces = f.namespaces()
		require.Empty(t, open("team").read(rollup.Raw))
		for i, name := range names[1:] {
			require.Equal(t, []rollup.Sample{at(epoch-5*day, float64(i+1))}, open(name).readOne(rollup.Raw, metric("x")).Samples)
		}
	})
}
