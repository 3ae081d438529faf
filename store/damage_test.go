package store

import (
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/blob"
	"github.com/redband-tsdb/redband/store/internal/manifest"
)

func requireNamesDamage(t *testing.T, err error, name string) {
	t.Helper()
	var corrupt *CorruptError
	require.ErrorAs(t, err, &corrupt)
	require.ErrorContains(t, err, name)
	require.ErrorContains(t, err, "redband repair")
}

func TestDamagedBlockHoldsUpOnlyWhatNeedsIt(t *testing.T) {
	onBothBackEnds(t, func(t *testing.T, p place) {
		f, data := newFixture(t, coldBands, p.use), hosts(3, 2, blockEdge-3*day, epoch, 30*minute)
		f.writeBatch(data.all())
		f.finalize()
		blocks := f.set.All()[0].Manifest().Blocks()
		bad := blocks[len(blocks)-1]
		p.harm(t, indexOf(bad), missing)
		f = f.replica()

		require.NoError(t, f.Delete(f.ctx, math.MinInt64, bad.From-day, named("m0")))
		requireNamesDamage(t, f.Delete(f.ctx, math.MinInt64, math.MaxInt64, named("m1")), indexOf(bad))
		got, skipped := f.readSkipping()
		require.NotEmpty(t, skipped)
		var gone []Loss
		for _, s := range data {
			if s.labels.Get("__name__") == "m0" {
				gone = append(gone, Loss{Series: s.labels, To: bad.From - day})
			} else {
				gone = append(gone, Loss{Series: s.labels, To: epoch})
				require.NotContains(t, got, s.labels.String())
			}
		}
		data = data.without(gone)

		// Backfill lies over the block, and all partitions go on moving.
		late := hosts(3, 1, bad.From+1, bad.To, 30*minute)
		f.writeBatch(late.all())
		f.clock.Add(3 * day)
		requireNamesDamage(t, f.Compact(f.ctx), indexOf(bad))
		for _, part := range f.set.All() {
			require.Empty(t, part.Manifest().InRedis().Segments)
		}

		require.Len(t, f.repair(""), 1)
		f.requireInOrder()
		got = f.read(rollup.Raw)
		for i, s := range data {
			run := got[s.labels.String()].Run
			for _, kept := range []rollup.Run{s.run.Slice(0, bad.From), s.run.Slice(bad.To, epoch), late[i].run} {
				require.NotEmpty(t, kept.Samples)
				require.Subset(t, run.Samples, kept.Samples)
			}
		}
	})
}

func TestDamagedSegmentHoldsUpOnlyWhatNeedsIt(t *testing.T) {
	t.Parallel()
	f, data := newFixture(t, "raw:30d", onePartition), hosts(1, 2, epoch-2*day, epoch, minute)
	f.writeBatch(data.all())
	f.finalize()
	bad := f.set.All()[0].Manifest().Segments[2]
	key := f.dropBlob(bad.Blob)
	f = f.replica()

	require.NoError(t, f.Delete(f.ctx, bad.End()+hour, bad.End()+2*hour, named("m0")))
	requireNamesDamage(t, f.Delete(f.ctx, math.MinInt64, math.MaxInt64, named("m1")), key)
	f.write(data[0].labels, at(bad.MinT+1, 1))
	f.clock.Add(9 * day)
	f.write(data[0].labels, at(epoch+9*day, 1))
	requireNamesDamage(t, f.Compact(f.ctx), key)
	require.Len(t, f.set.All()[0].Manifest().All(manifest.PendingShelf), 1, "only the sample that needs the segment waits")

	left := data[:1].without(append(lossesOf(f.repair("")), Loss{From: bad.End() + hour, To: bad.End() + 2*hour}))
	left[0].run.Samples = append(left[0].run.Samples, at(bad.MinT+1, 1), at(epoch+9*day, 1))
	left[0].run.Normalize()
	f.requireInOrder()
	f.requireData(left)
}

func TestSegmentThatCannotLeaveHoldsUpNoOtherWork(t *testing.T) {
	t.Parallel()
	p := folderPlace(t)
	f, data := withHistory(t, p)
	key := f.dropBlob(f.set.All()[0].Manifest().Segments[0].Blob)
	f = f.replica()
	f.clock.Add(3 * day)
	requireNamesDamage(t, f.Compact(f.ctx), key)
	require.Empty(t, f.set.All()[1].Manifest().InRedis().Segments)
	require.NoError(t, f.Delete(f.ctx, 0, epoch-5*day, named("m0")))
	requireNamesDamage(t, f.Delete(f.ctx, epoch-day, epoch, named("m0")), key)

	// The replica's own mover has given up on it for a while, and does not wait that out.
	f.tick()
	findings := f.repair("")
	require.Len(t, findings, 1)
	for range 8 {
		f.tick()
	}
	require.Empty(t, f.set.All()[0].Manifest().InRedis().Segments)
	for _, s := range data {
		requireSame(t, s.run.Slice(epoch-4*day, epoch-day), f.readOne(rollup.Raw, s.labels).Slice(epoch-4*day, epoch-day), false)
	}
}

func TestDamagedListOfBlocksHoldsUpOnlyItsPartition(t *testing.T) {
	t.Parallel()
	p := folderPlace(t)
	f, data := withHistory(t, p)
	name := p.names(t, "p0000/manifests/")[0]
	require.NoError(t, f.set.Cold().Save(f.ctx, 0, func() *manifest.Manifest {
		ahead := f.set.All()[0].Manifest().Clone()
		ahead.Cold.Revision++
		return ahead
	}()))
	require.NotContains(t, p.objects(t), name)
	name = p.names(t, "p0000/manifests/")[0]
	p.harm(t, name, cutShort)
	f = f.replica()
	f.clock.Add(3 * day)
	requireNamesDamage(t, f.Compact(f.ctx), name)
	require.Empty(t, f.set.All()[1].Manifest().InRedis().Segments)
	f.requireData(data)
	require.Empty(t, lossesOf(f.repair("")))
	f.requireInOrder()
	f.requireData(data)
}

func TestReadThatSkipsDamageHasTheRestAndSaysSo(t *testing.T) {
	t.Parallel()
	p := folderPlace(t)
	f, data := newFixture(t, coldBands, p.use, onePartition), hosts(60, 10, epoch-day-hour, epoch-day+hour, 15*second)
	f.writeBatch(data.all())
	f.finalize()
	b, rewind := f.blocks()[0], f.saved(p)
	for what, damage := range map[string]func(){
		"page":    func() { p.harm(t, blob.ObjectName(0, b.Objects[0].ID), flippedFirst) },
		"object":  func() { p.harm(t, blob.ObjectName(0, b.Objects[0].ID), missing) },
		"group":   func() { p.harm(t, indexOf(b), flippedFirst) },
		"index":   func() { p.harm(t, indexOf(b), flippedLast) },
		"segment": func() { f.dropBlob(f.set.All()[0].Manifest().Segments[0].Blob) },
	} {
		rewind()
		damage()
		got, skipped := f.visitor().readSkipping()
		require.NotEmpty(t, skipped, what)
		short := slices.DeleteFunc(slices.Clone(data), func(s truth) bool { return slices.Equal(s.run.Samples, got[s.labels.String()].Samples) })
		require.NotEmpty(t, short, what)
		require.Equal(t, what == "page" || what == "group", len(short) < len(data), what)
		for _, s := range short.without(skipped) {
			requireSame(t, s.run, got[s.labels.String()].Run, false, what)
		}
	}
}
