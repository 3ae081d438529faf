package store

import (
	"bytes"
	"context"
	"errors"
	"io"
	"maps"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/repair"
)

// harm returns what is left of some bytes, which is nil if they are gone.
type harm struct {
	name string
	do   func([]byte) []byte
}

func flippedAt(name string, where func(size int) int) harm {
	return harm{name, func(b []byte) []byte {
		b = bytes.Clone(b)
		b[where(len(b))] ^= 4
		return b
	}}
}

var (
	missing      = harm{"missing", func([]byte) []byte { return nil }}
	cutShort     = harm{"short", func(b []byte) []byte { return b[:len(b)/2] }}
	flippedFirst = flippedAt("first byte flipped", func(int) int { return 0 })
	flippedLast  = flippedAt("last byte flipped", func(size int) int { return size - 1 })
	harms        = []harm{missing, cutShort, flippedFirst, flippedLast}
)

func (p place) harm(t *testing.T, name string, h harm) {
	file := filepath.Join(p.dir, name)
	content, err := os.ReadFile(file)
	require.NoError(t, err)
	if content = h.do(content); content == nil {
		require.NoError(t, os.Remove(file))
	} else {
		require.NoError(t, os.WriteFile(file, content, 0o600))
	}
}

// names returns those of the objects under a prefix, sorted.
func (p place) names(t *testing.T, prefix string) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(p.objects(t))), func(name string) bool { return !strings.HasPrefix(name, prefix) })
}

// copied returns a folder that has the place's objects.
func (p place) copied(t *testing.T) string {
	dir := t.TempDir()
	require.NoError(t, os.CopyFS(dir, os.DirFS(p.dir)))
	return dir
}

// saved returns a function that puts both tiers back as they are now.
func (f *fixture) saved(p place) (rewind func()) {
	redis, dir := f.dumped(), p.copied(f.t)
	return func() {
		redis()
		// The S3 server remembers a name whose file has gone, and would not create it again.
		require.NoError(f.t, f.set.Cold().Delete(f.ctx, p.names(f.t, "")))
		require.NoError(f.t, errors.Join(os.RemoveAll(p.dir), os.CopyFS(p.dir, os.DirFS(dir))))
	}
}

// blobKey returns how the keys of a blob of the first partition begin.
func (f *fixture) blobKey(b manifest.Blob) string {
	return strings.TrimSuffix(f.set.All()[0].Keys().String(), "head") + strconv.FormatUint(b.ID, 36) + ":"
}

// dropBlob deletes those keys, and returns blobKey.
func (f *fixture) dropBlob(b manifest.Blob) string {
	require.NoError(f.t, f.client().Del(f.ctx, f.client().Keys(f.ctx, f.blobKey(b)+"*").Val()...).Err())
	return f.blobKey(b)
}

func (f *fixture) backupFile() string {
	var backup bytes.Buffer
	require.NoError(f.t, f.Backup(f.ctx, &backup))
	name := filepath.Join(f.t.TempDir(), "backup")
	require.NoError(f.t, os.WriteFile(name, backup.Bytes(), 0o600))
	return name
}

func onePartition(o *Options) { o.Partitions = 1 }

// visitor opens the database as a command does. The caller closes it.
func (f *fixture) visitor() *fixture { return f.replica(withPolicy(Policy{}, false)) }

// repair returns the findings, once it has checked that a listing changes nothing and
// announces just what is then done.
func (f *fixture) repair(backup string) []Finding {
	f.t.Helper()
	g := f.visitor()
	defer g.Close()
	listed, err := g.Repair(g.ctx, RepairOptions{Backup: backup})
	require.NoError(f.t, err)
	again, err := g.Repair(g.ctx, RepairOptions{Backup: backup})
	require.NoError(f.t, err)
	require.Equal(f.t, listed, again)
	done, err := g.Repair(g.ctx, RepairOptions{Backup: backup, Confirm: true})
	require.NoError(f.t, err)
	require.Equal(f.t, listed, done)
	left, err := g.Repair(g.ctx, RepairOptions{})
	require.NoError(f.t, err)
	require.Empty(f.t, left)
	g.requireWhole()
	return listed
}

// requireInOrder checks that the work which damage holds up can be done.
func (f *fixture) requireInOrder() {
	f.t.Helper()
	f.finalize()
	require.NoError(f.t, f.Delete(f.ctx, math.MinInt64, math.MaxInt64, named("absent")))
	require.NoError(f.t, f.Backup(f.ctx, io.Discard))
	f.requireWhole()
}

func lossesOf(findings []Finding) (all []Loss) {
	for _, f := range findings {
		all = append(all, f.Lost...)
	}
	return all
}

// without returns the data that is left after losses. One that names no series is of all.
func (d dataset) without(losses []Loss) (left dataset) {
	for _, s := range d {
		for _, l := range losses {
			if l.What != repair.Exemplars && (l.Series.IsEmpty() || l.Series.String() == s.labels.String()) {
				var rest rollup.Run
				rest.Append(s.run.Slice(math.MinInt64, l.From))
				rest.Append(s.run.Slice(l.To+1, math.MaxInt64))
				s.run = rest
			}
		}
		if s.run.Len() > 0 {
			left = append(left, s)
		}
	}
	return left
}

func (d dataset) items() (n int) {
	for _, s := range d {
		n += s.run.Len()
	}
	return n
}

// requireBands is requireData on this replica, with all that it has cached.
func (f *fixture) requireBands(data dataset, context ...any) {
	f.t.Helper()
	for _, band := range f.Policy().Bands {
		got := f.read(band.Interval)
		require.Len(f.t, got, len(data), "%v", context)
		for _, s := range data {
			requireSame(f.t, rolledUp(s.run, band.Interval), rolledUp(got[s.labels.String()].Run, band.Interval), true, context, band, s.labels)
		}
	}
}

// readSkipping reads all raw data as an export does, and returns what it has gone past.
func (f *fixture) readSkipping() (all map[string]reading, skipped []Loss) {
	f.t.Helper()
	g := *f
	g.ctx = SkipDamage(context.WithoutCancel(f.ctx), func(problem *CorruptError, from, to int64) {
		skipped = append(skipped, Loss{What: problem.Key, From: from, To: to})
	})
	return g.read(rollup.Raw), skipped
}

// mixed returns awkward series, and dense ones whose summaries are not their samples.
func mixed(from, to int64) dataset {
	return append(awkward(rand.New(rand.NewPCG(3, 3)), 4, from, to), hosts(2, 1, from, to, 30*second)...)
}
