package store

import (
	"errors"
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
	"github.com/redband-tsdb/redband/store/internal/blob"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/repair"
	"github.com/redband-tsdb/redband/store/internal/testdb"
)

// blockEdge is a time that no block spans.
const blockEdge = epoch - 400*hour

// withBlocks returns a database of one partition, with blocks and data in Redis.
func withBlocks(t *testing.T, p place) (*fixture, dataset) {
	f, data := newFixture(t, coldBands, p.use, onePartition), mixed(blockEdge-10*hour, blockEdge+10*hour)
	data = append(data, truth{metric("steady"), rollup.Run{Samples: every(blockEdge-hour, epoch, hour)}})
	f.writeBatch(data.all())
	f.finalize()
	require.Greater(t, len(f.blocks()), 1)
	return f, data
}

func indexOf(b manifest.Block) string { return blob.ObjectName(0, b.Index.ID) }

func TestRepairOfEachObjectLosesWhatItAnnounces(t *testing.T) {
	onBothBackEnds(t, func(t *testing.T, p place) {
		f, data := withBlocks(t, p)
		require.Empty(t, f.repair(""))
		rewind, remedies := f.saved(p), map[repair.Remedy]int{}
		for _, name := range slices.Concat(p.names(t, "p0"), p.names(t, "redband.json"), p.names(t, "checkpoints/index"), p.names(t, "checkpoints/packs")) {
			for _, h := range harms {
				rewind()
				p.harm(t, name, h)
				serving := f.visitor()
				for _, band := range serving.Policy().Bands {
					_, _ = serving.tryRead(always(band.Interval)) // It caches what it can.
				}
				findings := f.repair("")
				require.Len(t, findings, 1, "%s %s", name, h.name)
				require.Contains(t, p.URL+"/"+name, findings[0].Problem.Key)
				remedies[findings[0].Remedy]++
				left := data.without(findings[0].Lost)
				require.Greater(t, left.items(), data.items()/4)
				serving.requireBands(left, name, h.name)
				serving.requireInOrder()
				require.NoError(t, serving.Close())
			}
		}
		require.Positive(t, remedies[repair.Derive])
		require.Positive(t, remedies[repair.Drop])
	})
}

func TestRepairTakesObjectsFromABackup(t *testing.T) {
	onBothBackEnds(t, func(t *testing.T, p place) {
		f, data := withBlocks(t, p)
		folder := p.copied(t)
		require.NoError(t, os.CopyFS(p.dir+"-backup", os.DirFS(folder)))
		for i, backup := range []string{f.backupFile(), folder, "file://" + folder, p.URL + "-backup"} {
			for _, name := range p.names(t, "p0000/") {
				if !strings.Contains(name, "manifests") {
					p.harm(t, name, harms[(i+2)%len(harms)])
				}
			}
			serving := f.replica()
			_, err := serving.tryRead(always(rollup.Raw))
			require.Error(t, err)
			for _, finding := range f.repair(backup) {
				require.Equal(t, repair.FromBackup, finding.Remedy)
			}
			serving.requireBands(data, backup)
		}

		// A copy that is damaged too is not taken, and a mistyped backup drops nothing.
		name := indexOf(f.blocks()[0])
		p.harm(t, name, missing)
		place{dir: folder}.harm(t, name, flippedFirst)
		for _, backup := range []string{p.URL + "-mistyped", filepath.Join(folder, "mistyped"), filepath.Join(folder, "redband.json"), t.TempDir(), os.DevNull} {
			_, err := f.Repair(f.ctx, RepairOptions{Confirm: true, Backup: backup})
			require.Error(t, err, backup)
		}
		findings := f.repair(folder)
		require.Len(t, findings, 1)
		require.Equal(t, repair.Drop, findings[0].Remedy)
	})
}

func TestRepairDropsPagesAndGroupsAndNotBlocks(t *testing.T) {
	t.Parallel()
	p := folderPlace(t)
	f, data := newFixture(t, coldBands, p.use, onePartition), hosts(60, 20, epoch-3*day, epoch-3*day+hour, 15*second)
	f.writeBatch(data.all())
	f.finalize()
	b, rewind := f.blocks()[0], f.saved(p)

	p.harm(t, blob.ObjectName(0, b.Objects[0].ID), flippedFirst)
	lost := lossesOf(f.repair(""))
	require.NotEmpty(t, lost)
	require.Less(t, len(lost), len(data)/4)
	f.requireData(data.without(lost))

	rewind()
	p.harm(t, indexOf(b), flippedAt("postings", func(size int) int { return size - int(b.HeaderSize) - 1 }))
	require.Empty(t, lossesOf(f.repair("")))
	f.requireData(data)

	for where, series := range map[int]int{0: 512, int(b.Index.Size) / 2: 176} {
		rewind()
		p.harm(t, indexOf(b), flippedAt("group", func(int) int { return where }))
		lost = lossesOf(f.repair(""))
		require.Len(t, lost, 1)
		require.Contains(t, lost[0].What, strconv.Itoa(series)+" of the block's 1200 series")
		got := f.visitor().read(rollup.Raw)
		require.Len(t, got, len(data)-series)
		f.requireData(slices.DeleteFunc(slices.Clone(data), func(s truth) bool { return got[s.labels.String()].Len() == 0 }))
	}
}

func TestRepairOfEachValueInRedisLosesWhatItAnnounces(t *testing.T) {
	t.Parallel()
	p := folderPlace(t)
	f := newFixture(t, "raw:400d,1m:400d,1h:400d", p.use, onePartition)
	data := mixed(epoch-30*hour, epoch)
	f.writeBatch(data.batch(0, epoch-hour))
	up := p.down() // So some segments are leaving.
	require.Error(t, f.Compact(f.ctx))
	f.writeBatch(data.batch(epoch-hour, epoch))
	f.compactor.Hurry(f.set.All()...)
	f.tick()
	up()
	m := f.set.All()[0].Manifest()
	require.NotEmpty(t, m.Leaving())
	require.NotEmpty(t, m.All(manifest.PendingShelf))

	backup, rewind, client := f.backupFile(), f.saved(p), f.client()
	remedies, chunk := map[repair.Remedy]int{}, f.blobKey(m.Chunks[0].Blob)
	for _, key := range client.Keys(f.ctx, "*}:*:*").Val() {
		for _, h := range harms {
			damage := func() {
				rewind()
				if value := h.do([]byte(client.Get(f.ctx, key).Val())); value == nil {
					client.Del(f.ctx, key)
				} else {
					client.Set(f.ctx, key, value, 0)
				}
			}
			if damage(); h.name == missing.name {
				require.Equal(t, repair.FromBackup, f.repair(backup)[0].Remedy)
				f.requireData(data)
				damage()
			}
			findings := f.repair("")
			require.Len(t, findings, 1, "%s %s", key, h.name)
			require.Contains(t, findings[0].Problem.Key, key)
			remedies[findings[0].Remedy]++
			left := data.without(findings[0].Lost)
			if strings.Contains(key, chunk) {
				left = nil
			}
			g := f.visitor()
			g.requireBands(left, key, h.name)
			g.requireInOrder()
			require.NoError(t, g.Close())
		}
	}
	require.Positive(t, remedies[repair.Derive])
	require.Positive(t, remedies[repair.Drop])
}

// Raw data has expired for the older part, where the next band is the finest.
func TestRepairDerivesFromTheFinestBandThatIsKept(t *testing.T) {
	t.Parallel()
	f, data := newFixture(t, "raw:1d,10m:2d,1h:30d", onePartition), hosts(2, 1, epoch-3*day, epoch, 15*second)
	f.writeBatch(data.all())
	f.finalize()
	rewind := f.dumped()
	for _, s := range f.set.All()[0].Manifest().Owners() {
		rewind()
		f.client().SetRange(f.ctx, f.blobKey(s.Blob)+"0", 1, "damage")
		lost := lossesOf(f.repair(""))
		finest := map[int64][2]int64{rollup.Raw: {epoch - day, epoch}, 10 * minute: {epoch - 2*day, epoch - day}, hour: {0, epoch - 2*day}}[s.Interval]
		require.Equal(t, s.Overlaps(finest[0], finest[1]), len(lost) > 0)
		for _, l := range lost {
			require.True(t, l.From >= finest[0] && l.To < finest[1], l)
		}
		got := f.visitor().read(hour)
		for _, s := range data.without(lost) {
			requireSame(t, rolledUp(s.run, hour), rolledUp(got[s.labels.String()].Run, hour), true)
		}
	}
}

// The block has an object for each band, bands that have expired in part, a rule, and late samples.
func TestRepairOfSeveralObjectsAtOnce(t *testing.T) {
	t.Parallel()
	p := folderPlace(t)
	f := newFixture(t, coldBands, p.use, onePartition, withPolicy(policyOf(t, "raw:200d,10m:400d,1h:400d", ruleFor(t, "m0", "raw:400d,1h:400d")), false))
	data := hosts(8, 6, epoch-5*day, epoch-day, 15*second)
	f.writeBatch(data.all())
	f.finalize()
	late := truth{metric("late"), rollup.Run{Samples: []rollup.Sample{at(epoch-2*day+1, 7)}}}
	f.writeBatch(dataset{late}.all())
	f.clock.Add(196 * day)
	f.finalize()
	require.Positive(t, f.lateSamples())
	names := slices.DeleteFunc(p.names(t, "p0000/"), func(name string) bool {
		return slices.ContainsFunc(f.blocks(), func(b manifest.Block) bool {
			return b.Late() && slices.Contains([]string{indexOf(b), blob.ObjectName(0, b.Objects[0].ID)}, name)
		})
	})
	sizes := p.objects(t)
	slices.SortFunc(names, func(a, b string) int { return int(sizes[b] - sizes[a]) }) // Names are random.
	require.Greater(t, len(names), 4)
	rewind, rng := f.saved(p), rand.New(rand.NewPCG(9, 9))
	for round := range 6 {
		rewind()
		for _, name := range []string{names[round%3], names[rng.IntN(len(names))]} {
			p.harm(t, name, flippedAt("anywhere", rng.IntN))
		}
		left := append(data.without(lossesOf(f.repair(""))), late)
		got := f.visitor().read(hour)
		require.Len(t, got, len(left))
		for _, s := range left {
			requireSame(t, rolledUp(s.run, hour), rolledUp(got[s.labels.String()].Run, hour), true, round, s.labels)
		}
	}
}

func TestRepairFindsSamplesThatACoarserBandKeeps(t *testing.T) {
	t.Parallel()
	f := newFixture(t, coldBands, onePartition)
	data := append(hosts(2, 1, epoch-8*hour+1, epoch, 25*minute), truth{metric("h"), rollup.Run{Histograms: []rollup.Histogram{histogramAt(epoch-hour+1, 1), histogramAt(epoch-hour+2, 2)}}})
	f.writeBatch(data.all())
	f.finalize()
	f.client().SetRange(f.ctx, f.blobKey(f.set.All()[0].Manifest().Segments[0].Blob)+"0", 1, "damage")
	require.Equal(t, repair.Derive, f.repair("")[0].Remedy)
	f.requireData(data)
}

func TestRepairOfAHead(t *testing.T) {
	t.Parallel()
	f := newFixture(t, coldBands, onePartition, func(o *Options) { o.HA.ReplicaLabel = "replica" })
	var data dataset
	for i, name := range []string{"settled", "logged", "last"} {
		data = append(data, truth{metric(name), rollup.Run{Samples: every(epoch-hour, epoch, minute)}})
		var b Batch
		addRun(&b, metric(name, "replica", "a"), data[i].run)
		b.Metadata(Metadata{Metric: name, Type: "gauge", Help: "Help."})
		if f.writeBatch(&b); i == 0 {
			f.finalize()
		}
	}
	ns, client := f.set.Namespace(), f.client()
	head, rewind := f.set.All()[0].Keys().String(), f.dumped()
	for _, c := range []struct {
		key, field, value string
		lost              int // The series, or -1.
	}{
		{head, "l2", "damage", 1}, {head, "l3", "", 2}, {head, "log-sum", "7", -1}, {head, "log-bytes", "7", -1},
		{head, "d2", "damage", 1}, {head, "d3", "", 2}, {head, "c3", "7", -1}, {head, "catalog", "7", -1},
		{ns.Metadata().Key(), "damage", "1", -1},
	} {
		rewind()
		serving := f.replica()
		serving.requireBands(data)
		if client.HSet(f.ctx, c.key, c.field, c.value); c.value == "" {
			client.HDel(f.ctx, c.key, c.field)
		}
		findings, left := f.repair(""), slices.Clone(data)
		require.Len(t, findings, 1, c.field)
		if c.key == head {
			require.Equal(t, c.lost >= 0, len(findings[0].Lost) > 0, c.field)
		}
		if c.lost >= 0 {
			left = slices.Delete(left, c.lost, c.lost+1)
		}
		// A new series must not be given the id, and so the samples, of one that was lost.
		left = append(left, truth{metric("new"), rollup.Run{Samples: []rollup.Sample{at(epoch, 1)}}})
		serving.writeBatch(left[len(left)-1:].all())
		serving.requireBands(left, c.field)
		serving.requireInOrder()
		f.requireData(left, c.field)
	}

	for remedy, damage := range map[repair.Remedy]func(){NoRemedy: func() { client.HSet(f.ctx, head, "manifest", "damage") }, repair.Accept: func() { client.Del(f.ctx, head) }} {
		rewind()
		g := f.visitor()
		damage()
		findings, err := g.Repair(f.ctx, RepairOptions{Confirm: true})
		require.NoError(t, err)
		require.Len(t, findings, 1)
		require.Equal(t, remedy, findings[0].Remedy)
	}
}

func TestReplicaThatKnowsTheNamesWritesThemAgain(t *testing.T) {
	t.Parallel()
	f, data := newFixture(t, coldBands, onePartition), hosts(2, 2, epoch-hour, epoch, minute)
	f.writeBatch(data.all())
	f.finalize()
	f.dropBlob(f.set.All()[0].Manifest().Chunks[0].Blob)
	f.finalize()
	require.Empty(t, f.repair(""))
	f.requireData(data)
}

func TestRepairRecoversTheListOfBlocks(t *testing.T) {
	onBothBackEnds(t, func(t *testing.T, p place) {
		p.DefaultURL = p.URL // So there is no checkpoint, which would have the list too.
		f, data := withBlocks(t, p)
		behind, garbage := testdb.Dump(t, f.server), p.copied(t)
		late := at(blockEdge-hour+1, 7)
		f.write(data[4].labels, late)
		data[4].run.Samples = append(data[4].run.Samples, late)
		data[4].run.Normalize()
		f.clock.Add(8 * day)
		f.finalize()
		require.Positive(t, f.lateSamples())
		// The blocks that were merged are still there.
		require.NoError(t, os.RemoveAll(filepath.Join(garbage, "p0000", "manifests")))
		for _, name := range (place{dir: garbage}).names(t, "p0000/") {
			content, err := os.ReadFile(filepath.Join(garbage, name))
			require.NoError(t, errors.Join(err, os.WriteFile(filepath.Join(p.dir, name), content, 0o600)))
		}
		head, rewind := f.set.All()[0].Keys().String(), f.saved(p)
		empty := func() {
			f.client().Del(f.ctx, append(f.client().Keys(f.ctx, "*}:*").Val(), head)...)
			f.client().HSet(f.ctx, head, "format", 2)
		}
		for state, redis := range map[string]func(){"level": func() {}, "behind": behind, "empty": empty} {
			for _, h := range []harm{missing, cutShort} {
				rewind()
				redis()
				p.harm(t, p.names(t, "p0000/manifests/")[0], h)
				g := f.visitor()
				if state != "level" {
					require.ErrorContains(t, g.Compact(g.ctx), "p0000/manifests", "and it takes nothing for garbage")
				}
				findings := f.repair("")
				require.Len(t, findings, 1, state)
				require.Empty(t, findings[0].Lost, state)
				g.requireBands(data, state, h.name)
				g.requireInOrder()
				g.requireBands(data, state, h.name)
				g.requireTidy(p)
			}
		}
	})
}

func TestRepairDoesNotTakeAnEmptyPlaceForTotalLoss(t *testing.T) {
	t.Parallel()
	p := folderPlace(t)
	f, data := withBlocks(t, p)
	backup := p.copied(t)
	require.NoError(t, errors.Join(os.RemoveAll(p.dir), os.Mkdir(p.dir, 0o700)))
	rewind := f.saved(p)
	_, err := f.Repair(f.ctx, RepairOptions{Confirm: true})
	require.ErrorContains(t, err, "is mounted")
	require.Empty(t, p.objects(t))

	require.Empty(t, lossesOf(f.repair(backup)))
	f.requireData(data)

	rewind()
	require.NoError(t, os.WriteFile(filepath.Join(p.dir, "redband.json"), nil, 0o600))
	f.requireData(data.without(lossesOf(f.repair(""))))
}

func TestRepairRunsBesideWritesAndCompaction(t *testing.T) {
	t.Parallel()
	p := folderPlace(t)
	f, data := withBlocks(t, p)
	p.harm(t, blob.ObjectName(0, f.blocks()[0].Objects[0].ID), flippedFirst)
	f = f.replica(func(o *Options) { o.Exclusive = true })
	_ = f.Compact(f.ctx)
	var (
		findings []Finding
		done     = make(chan error, 1)
		g        = f.replica(withPolicy(Policy{}, false), func(o *Options) { o.Exclusive = false })
	)
	go func() {
		var err error
		findings, err = g.Repair(g.ctx, RepairOptions{Confirm: true})
		done <- err
	}()
	more, rng := truth{labels: metric("more")}, rand.New(rand.NewPCG(5, 5))
	for i := int64(0); len(done) == 0; i++ {
		more.run.Samples = append(more.run.Samples, at(epoch-hour+i, rng.Float64()))
		f.write(more.labels, more.run.Samples[i])
		_ = f.Compact(f.ctx)
	}
	require.NoError(t, <-done)
	require.NoError(t, f.Delete(f.ctx, math.MinInt64, math.MaxInt64, named("absent")))
	f.requireData(append(data.without(lossesOf(findings)), dataset{more}.without(nil)...))
}
