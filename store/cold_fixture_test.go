package store

import (
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/manifest"
)

const coldBands = DefaultColdBands

// place is a cold store that a test can look into, and break.
type place struct {
	ColdOptions
	dir  string // Has each object as a file.
	down func() (up func())
}

func folderPlace(t *testing.T) place {
	dir := filepath.Join(t.TempDir(), "cold")
	return place{ColdOptions{URL: "file://" + dir}, dir, func() func() {
		require.NoError(t, os.Rename(dir, dir+".away"))
		return func() { require.NoError(t, os.Rename(dir+".away", dir)) }
	}}
}

func s3Place(t *testing.T) place {
	s3, keys := testenv.S3(t), filepath.Join(t.TempDir(), "credentials")
	require.NoError(t, os.WriteFile(keys, fmt.Appendf(nil, "[default]\naws_access_key_id=%s\naws_secret_access_key=%s\n", s3.AccessKey, s3.SecretKey), 0o600))
	opts := ColdOptions{URL: "s3://" + s3.Bucket + "/cold", S3: S3Options{Endpoint: s3.URL, Region: s3.Region, PathStyle: true, CredentialsFile: keys}}
	return place{opts, filepath.Join(s3.Dir, "cold"), func() func() {
		s3.Kill()
		return s3.Restart
	}}
}

func (p place) use(o *Options) { o.Cold = p.ColdOptions }

// objects returns the size of each object, by name.
func (p place) objects(t *testing.T) map[string]int64 {
	sizes := map[string]int64{}
	require.NoError(t, fs.WalkDir(os.DirFS(p.dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		info, err := entry.Info()
		if err == nil {
			sizes[name] = info.Size()
		}
		return err
	}))
	return sizes
}

// ofPartitions returns the objects that hold blocks and their lists.
func (p place) ofPartitions(t *testing.T) map[string]int64 {
	objects := p.objects(t)
	maps.DeleteFunc(objects, func(name string, _ int64) bool { return !strings.HasPrefix(name, "p0") })
	return objects
}

// onBothBackEnds runs a test on a folder and on an S3 server.
func onBothBackEnds(t *testing.T, test func(*testing.T, place)) {
	t.Parallel()
	for name, open := range map[string]func(*testing.T) place{"folder": folderPlace, "s3": s3Place} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, open(t))
		})
	}
}

// withAndWithoutColdTier runs a test whose outcome must not depend on where the data
// is. With the edit, every namespace has a cold tier to which data moves soon.
func withAndWithoutColdTier(t *testing.T, test func(*testing.T, func(*Options))) {
	t.Parallel()
	t.Run("redis", func(t *testing.T) {
		t.Parallel()
		test(t, func(*Options) {})
	})
	t.Run("cold", func(t *testing.T) {
		t.Parallel()
		test(t, func(o *Options) { o.Cold = ColdOptions{DefaultURL: folderPlace(t).URL, After: 3 * time.Hour} })
	})
}

func (f *fixture) stats() Stats {
	f.t.Helper()
	stats, err := f.Stats(f.ctx)
	require.NoError(f.t, err)
	return stats
}

func (f *fixture) blocks() (all []manifest.Block) {
	f.stats()
	for _, p := range f.set.All() {
		all = append(all, p.Manifest().Blocks()...)
	}
	return all
}

func (f *fixture) lateSamples() (n int64) {
	for _, b := range f.blocks() {
		if b.Late() {
			n += b.Samples()
		}
	}
	return n
}

// requireTidy checks that the cold store holds what the database needs, and nothing else.
func (f *fixture) requireTidy(p place) {
	f.t.Helper()
	var (
		count int
		bytes int64
	)
	for name, size := range p.ofPartitions(f.t) {
		if strings.Count(name, "/") == 1 {
			count, bytes = count+1, bytes+size
		}
	}
	cold := f.stats().Cold
	require.Equal(f.t, []int64{int64(cold.Objects), cold.Bytes}, []int64{int64(count), bytes})
}

// requireData compares each band with the truth, on a replica that has nothing cached.
func (f *fixture) requireData(data dataset, context ...any) {
	f.t.Helper()
	fresh := f.replica(withPolicy(Policy{}, false))
	for _, band := range fresh.Policy().Bands {
		got := fresh.read(band.Interval)
		require.Len(f.t, got, len(data), "%v", context)
		for _, s := range data {
			requireSame(f.t, rolledUp(s.run, band.Interval), rolledUp(got[s.labels.String()].Run, band.Interval), true, context, band, s.labels)
		}
	}
}

// hosts returns gauges of several targets, in the order in which they would be scraped.
func hosts(count, series int, from, to, step int64) (data dataset) {
	rng := rand.New(rand.NewPCG(12, 12))
	for n := range series {
		for host := range count {
			samples := every(from, to, step)
			for i := range samples {
				samples[i].V = float64(rng.IntN(1000))
			}
			data = append(data, truth{metric("m"+strconv.Itoa(n), "job", "node", "instance", "h"+strconv.Itoa(host)), rollup.Run{Samples: samples}})
		}
	}
	return data
}
