package cold_test

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"github.com/go-kit/log"
	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
	"github.com/redband-tsdb/redband/store/internal/blob"
	"github.com/redband-tsdb/redband/store/internal/cold"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/metrics"
	"github.com/redband-tsdb/redband/store/internal/objstore"
	"github.com/redband-tsdb/redband/store/internal/policy"
	"github.com/redband-tsdb/redband/store/internal/redisdb"
	"github.com/redband-tsdb/redband/store/internal/testdb"
)

// place is a database with a cold tier in a folder.
type place struct {
	*cold.Tier
	t   *testing.T
	ns  *redisdb.Namespace
	dir string
}

func newPlace(t *testing.T) place {
	p := place{t: t, ns: testdb.Open(t, testenv.Redis(t), "raw:7d", false).Namespace(), dir: t.TempDir()}
	var err error
	p.Tier, err = p.attach(p.ns, "file://"+p.dir)
	require.NoError(t, err)
	return p
}

func (p place) attach(ns *redisdb.Namespace, url string) (*cold.Tier, error) {
	client, err := cold.NewClient(cold.Options{URL: url}, metrics.New(), log.NewNopLogger())
	require.NoError(p.t, err)
	return client.Attach(p.t.Context(), ns, cold.Use{Serve: true, Settings: policy.Settings{Partitions: 1, Policy: testdb.Policy(p.t, "raw:7d")}})
}

// manifest returns one whose blocks have these ids for their indexes, and the next for their pages.
func (p place) manifest(revision int64, indexes ...uint64) *manifest.Manifest {
	m := &manifest.Manifest{History: manifest.History{testdb.Policy(p.t, "raw:7d").Generation()}, Cold: &manifest.Cold{Until: 1000, Revision: revision}}
	for _, id := range indexes {
		m.Cold.Blocks = append(m.Cold.Blocks, manifest.Block{Index: manifest.Blob{ID: id}, Objects: []manifest.Blob{{ID: id + 1}}})
	}
	return m
}

func (p place) write(names ...string) {
	for _, name := range names {
		path := filepath.Join(p.dir, name)
		require.NoError(p.t, errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte("x"), 0o600)))
	}
}

func (p place) files(pattern string) []string {
	names, err := fs.Glob(os.DirFS(p.dir), pattern)
	require.NoError(p.t, err)
	return names
}

func TestOnlyTheHighestRevisionIsKept(t *testing.T) {
	t.Parallel()
	ctx, p := t.Context(), newPlace(t)
	for revision := range int64(3) {
		highest, err := p.Revision(ctx, 0)
		require.NoError(t, err)
		require.Equal(t, revision, highest)
		require.NoError(t, p.Save(ctx, 0, p.manifest(revision+1)))
	}
	for revision := range int64(3) {
		require.ErrorIs(t, p.Save(ctx, 0, p.manifest(revision+1)), objstore.ErrExists)
	}
	require.NoError(t, p.Save(ctx, 1, p.manifest(1)), "each partition counts for itself")
	require.Equal(t, []string{"p0000/manifests/000000000003"}, p.files("p0000/*/*"))

	saved, err := p.Manifest(ctx, 0, 3)
	require.NoError(t, err)
	require.Equal(t, p.manifest(3).Encode(), saved.Encode())
	_, err = p.Manifest(ctx, 0, 2)
	require.NotNil(t, fault.Gone(err))
}

func TestDamagedManifestsAreNamed(t *testing.T) {
	t.Parallel()
	ctx, p := t.Context(), newPlace(t)
	require.NoError(t, p.Save(ctx, 0, p.manifest(1)))
	require.NoError(t, os.Rename(filepath.Join(p.dir, "p0000/manifests/000000000001"), filepath.Join(p.dir, "p0000/manifests/000000000002")))
	p.write("p0000/manifests/000000000003")
	for _, revision := range []int64{2, 3} {
		_, err := p.Manifest(ctx, 0, revision)
		require.True(t, fault.Damaged(err), "%v", err)
		require.ErrorContains(t, err, p.URL()+"/p0000/manifests/")
	}

	// To call such a partition empty would make garbage of its blocks.
	require.NoError(t, p.Put(ctx, 1, 7, []byte("pages")))
	_, err := p.Revision(ctx, 1)
	require.True(t, fault.Damaged(err), "%v", err)
}

func TestUnusedIsWhatNoBlockNames(t *testing.T) {
	t.Parallel()
	ctx, p := t.Context(), newPlace(t)
	require.NoError(t, p.Save(ctx, 0, p.manifest(5)))
	unused := []string{"p0000/.tmp-left", blob.ObjectName(0, 20), "p0000/manifests/000000000002"}
	p.write(append(unused, blob.ObjectName(0, 10), blob.ObjectName(0, 11), blob.ObjectName(1, 20), "p0000/notes/mine")...)
	got, err := p.Unused(ctx, 0, p.manifest(5, 10))
	require.NoError(t, err)
	require.Equal(t, unused, got)

	got, err = p.Unused(ctx, 0, p.manifest(4))
	require.ErrorIs(t, err, fault.ErrUnavailable, "a manifest that is behind does not know every block")
	require.Empty(t, got)
}

func TestClearLeavesWhatIsNotThisDatabases(t *testing.T) {
	t.Parallel()
	ctx, p := t.Context(), newPlace(t)
	p.write("README", "tenants/a/"+blob.ObjectName(0, 1), "tenants/a/p0000/manifests/000000000001.ballot-000001-A")
	require.NoError(t, p.CheckEmpty(ctx))
	p.write(blob.ObjectName(0, 1), blob.ObjectName(3, 1), "p0000/manifests/000000000001", "p0000/manifests/000000000002.ballot-000001-A-accepted")
	require.ErrorContains(t, p.CheckEmpty(ctx), "holds data")

	require.NoError(t, p.Clear(ctx))
	require.Empty(t, p.files("p*"))
	require.Subset(t, p.files("*"), []string{"README", "redband.json"})
	require.Len(t, append(p.files("tenants/a/p0000/0*"), p.files("tenants/a/p0000/*/*")...), 2)
}

func TestAPlaceAndItsDatabaseStayTogether(t *testing.T) {
	t.Parallel()
	p := newPlace(t)
	_, err := p.attach(p.ns.Namespace("other"), p.URL())
	require.ErrorContains(t, err, "belongs to another database")
	for _, url := range []string{cold.None, "file://" + t.TempDir()} {
		_, err = p.attach(p.ns, url)
		require.ErrorIs(t, err, cold.ErrWrongURL, url)
	}

	moved := filepath.Join(t.TempDir(), "moved")
	require.NoError(t, os.CopyFS(moved, os.DirFS(p.dir)))
	tier, err := p.attach(p.ns, "file://"+moved)
	require.NoError(t, err)
	require.Equal(t, "file://"+moved, tier.URL())
}

func TestProbeRemembersAFailureUntilItIsOver(t *testing.T) {
	t.Parallel()
	ctx, p := t.Context(), newPlace(t)
	require.NoError(t, errors.Join(p.Probe(ctx), p.Failure()))
	require.NoError(t, os.Rename(p.dir, p.dir+"-unmounted"))
	require.ErrorIs(t, p.Probe(ctx), fault.ErrUnavailable)
	require.ErrorIs(t, p.Failure(), fault.ErrUnavailable)
	require.NoError(t, os.Rename(p.dir+"-unmounted", p.dir))
	require.NoError(t, errors.Join(p.Probe(ctx), p.Failure()))
}
