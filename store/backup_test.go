package store

import (
	"bytes"
	"errors"
	"io"
	"maps"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/rollup"
)

// allTenants returns the options of a command that names no namespace.
func (f *fixture) allTenants() Options {
	opts := f.opts
	opts.Namespace, opts.Policy, opts.DefaultBands = "", Policy{}, false
	return opts
}

func TestBackupToAPlaceHasAllTenantsAndCopiesOnlyWhatIsNew(t *testing.T) {
	onBothBackEnds(t, func(t *testing.T, p place) {
		f, data := withHistory(t, p)
		f.writeRest(data[0].labels)
		spaces, teams := f.namespaces(), hosts(2, 1, epoch-4*day, epoch, hour)
		team := f.tenant(spaces, "team")
		team.writeBatch(teams.all())
		team.finalize()
		backup := place{p.ColdOptions, p.dir + "-backup", nil}
		backup.URL += "-backup"
		take := func() map[string]time.Time {
			names, err := BackupTo(f.ctx, f.allTenants(), backup.URL)
			require.NoError(t, err)
			require.Equal(t, []string{DefaultNamespace, "team"}, names)
			files := map[string]time.Time{}
			for name := range backup.objects(t) {
				info, err := os.Stat(filepath.Join(backup.dir, name))
				require.NoError(t, err)
				files[name] = info.ModTime()
			}
			return files
		}
		first := take()
		require.Equal(t, first, take(), "nothing has changed")

		data = append(data, truth{metric("new"), rollup.Run{Samples: every(epoch-3*day, epoch, hour)}})
		f.writeBatch(data[len(data)-1:].all())
		f.finalize()
		second := take()
		for name, written := range first {
			if later, kept := second[name]; kept {
				require.Equal(t, written, later, name)
			} else {
				require.NotContains(t, name, "tenants/team")
			}
		}
		require.Equal(t, slices.Sorted(maps.Keys(p.ofPartitions(t))), backup.names(t, "p0"))

		served := f.elsewhere().replica(backup.use, func(o *Options) { o.Cold.ReadOnly = true })
		served.requireAll(data)
		served.requireRest()
		served.tenant(served.namespaces(), "team").requireAll(teams)
		require.Len(t, backup.objects(t), len(second))

		restored := f.elsewhere()
		restored.opts.Cold.URL += "-restored"
		names, err := RestoreFrom(f.ctx, restored.allTenants(), backup.URL)
		require.NoError(t, err)
		require.Len(t, names, 2)
		require.NoError(t, os.RemoveAll(backup.dir))
		g := restored.replica()
		g.requireAll(data)
		g.requireRest()
		g.requireWhole()
		g.tenant(g.namespaces(), "team").requireAll(teams)
	})
}

func TestBackupReplacesNothingButItself(t *testing.T) {
	t.Parallel()
	p, backup := folderPlace(t), folderPlace(t)
	f, data := withHistory(t, p)
	before := p.objects(t)
	_, err := BackupTo(f.ctx, f.allTenants(), p.URL)
	require.ErrorContains(t, err, "not a backup")
	require.Equal(t, before, p.objects(t))
	_, err = RestoreFrom(f.ctx, f.elsewhere().allTenants(), p.URL)
	require.ErrorContains(t, err, "redband rebuild")

	// This one has no cold tier.
	other := newFixture(t, coldBands)
	other.writeBatch(data[:1].all())
	_, err = BackupTo(f.ctx, other.allTenants(), backup.URL)
	require.NoError(t, err)
	_, err = BackupTo(f.ctx, f.allTenants(), backup.URL)
	require.ErrorContains(t, err, "backup of another database")
	other.elsewhere().replica(backup.use, func(o *Options) { o.Cold.ReadOnly = true }).requireAll(data[:1])
	renamed := other.allTenants()
	renamed.Namespace = "renamed"
	_, err = RestoreFrom(f.ctx, renamed, backup.URL)
	require.NoError(t, err)
	other.replica(inNamespace("renamed")).requireAll(data[:1])
}

func TestBackupGoesOnPastDamage(t *testing.T) {
	t.Parallel()
	p, backup := folderPlace(t), folderPlace(t)
	f, data := withBlocks(t, p)
	whole := p.copied(t)
	name := indexOf(f.blocks()[0])
	p.harm(t, name, flippedFirst)
	var file bytes.Buffer
	_, err := BackupTo(f.ctx, f.allTenants(), backup.URL)
	for _, err := range []error{err, f.Backup(f.ctx, &file)} {
		require.ErrorIs(t, err, ErrIncomplete)
		require.ErrorContains(t, err, name)
	}
	restored := f.elsewhere()
	restored.opts.Cold.URL += "-restored"
	require.NoError(t, Restore(f.ctx, restored.opts, &file))
	for _, g := range []*fixture{restored.replica(), f.elsewhere().replica(backup.use, func(o *Options) { o.Cold.ReadOnly = true })} {
		got, err := g.tryRead([]Stretch{stretch(epoch-10*day, epoch, rollup.Raw)})
		require.NoError(t, err)
		require.Len(t, got[metric("steady").String()].Samples, 240)
	}

	f.repair(whole)
	_, err = BackupTo(f.ctx, f.allTenants(), backup.URL)
	require.NoError(t, err)
	f.elsewhere().replica(backup.use, func(o *Options) { o.Cold.ReadOnly = true }).requireAll(data)
}

// stalling is a destination that calls stall before it takes its first bytes.
type stalling struct {
	io.Writer
	stall func()
}

func (s *stalling) Write(data []byte) (int, error) {
	if s.stall != nil {
		s.stall()
		s.stall = nil
	}
	return s.Writer.Write(data)
}

func TestRedisKeepsNothingForABackupThatStalls(t *testing.T) {
	t.Parallel()
	p := folderPlace(t)
	f, data := newFixture(t, coldBands, p.use), hosts(40, 8, epoch-3*day, epoch, minute)
	f.writeBatch(data.all())
	f.finalize()
	var file bytes.Buffer
	require.NoError(t, f.Backup(f.ctx, &stalling{&file, func() {
		// All that the backup has yet to read is replaced, in both tiers.
		f.clock.Add(30 * day)
		require.NoError(t, errors.Join(f.Delete(f.ctx, math.MinInt64, math.MaxInt64, named("m7")), f.Compact(f.ctx)))
		require.Len(t, f.dataKeys(), 3, "only the settings and two heads are left")
	}}))
	restored := f.elsewhere()
	restored.opts.Cold.URL += "-restored"
	require.NoError(t, Restore(f.ctx, restored.opts, &file))
	g := restored.replica()
	g.requireWhole()
	require.NoError(t, g.Delete(f.ctx, math.MinInt64, math.MaxInt64, named("m7")))
	g.requireAll(slices.DeleteFunc(data, func(s truth) bool { return strings.Contains(s.labels.String(), "m7") }))
	g.finalize()
	require.Len(t, g.dataKeys(), 3)
}
