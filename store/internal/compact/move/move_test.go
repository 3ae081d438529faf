package move_test

import (
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/go-kit/log"
	"github.com/prometheus/prometheus/model/labels"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/semaphore"

	"github.com/redband-tsdb/redband/internal/testenv"
	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/blob"
	"github.com/redband-tsdb/redband/store/internal/block"
	"github.com/redband-tsdb/redband/store/internal/codec"
	"github.com/redband-tsdb/redband/store/internal/cold"
	"github.com/redband-tsdb/redband/store/internal/compact"
	"github.com/redband-tsdb/redband/store/internal/compact/move"
	"github.com/redband-tsdb/redband/store/internal/compact/plan"
	"github.com/redband-tsdb/redband/store/internal/compact/rewrite"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/labelset"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/metrics"
	"github.com/redband-tsdb/redband/store/internal/partition"
	"github.com/redband-tsdb/redband/store/internal/policy"
	"github.com/redband-tsdb/redband/store/internal/segment"
	"github.com/redband-tsdb/redband/store/internal/testdb"
)

const (
	bands = "raw:400d,1m:400d,1h:400d" // The second borrows the raw segments.
	hour  = int64(3_600_000)
	start = testdb.Now - 48*hour
)

// fixture is a partition whose data is settled in Redis, and a cold store in a folder.
type fixture struct {
	t        *testing.T
	p        *partition.Partition
	dir      string
	schedule plan.Schedule
	data     map[string][]rollup.Sample
}

func newFixture(t *testing.T) *fixture {
	ctx, m, logger := t.Context(), metrics.New(), log.NewNopLogger()
	hot, rng := testdb.Open(t, testenv.Redis(t), bands, false), rand.New(rand.NewPCG(1, 1))
	f := &fixture{t: t, dir: t.TempDir(), data: map[string][]rollup.Sample{}}
	// A block has its series in another order than this.
	for _, name := range []string{"c", "a", "b"} {
		for at := start; at < start+16*hour; at += 30_000 {
			f.data[name] = append(f.data[name], rollup.Sample{T: at, V: float64(rng.IntN(1000))})
		}
		testdb.Write(t, hot, name, f.data[name]...)
	}
	require.NoError(t, compact.New(hot, compact.Config{MaxLogBytes: 1 << 30, Workers: semaphore.NewWeighted(1), Metrics: m, Logger: logger}).Compact(ctx))

	settings := policy.Settings{Partitions: 1, Policy: hot.Policy()}
	client, err := cold.NewClient(cold.Options{URL: "file://" + f.dir}, m, logger)
	require.NoError(t, err)
	tier, err := client.Attach(ctx, hot.Namespace(), cold.Use{Serve: true, Settings: settings})
	require.NoError(t, err)
	f.p = partition.NewSet(hot.Namespace(), settings, partition.Config{Now: hot.Now, Cache: blob.NewCache(1 << 20), Cold: tier, Metrics: m, Logger: logger}).All()[0]
	f.schedule = plan.New(plan.Config{Policy: settings.Policy, Now: testdb.Now, Force: true, ColdAfter: time.Hour.Milliseconds()})
	require.NoError(t, f.p.Sync(ctx))
	return f
}

func (f *fixture) do(job plan.Move, d *move.Deletion) ([]manifest.Block, error) {
	result, err := move.Do(f.t.Context(), f.p, f.p.Manifest().History, f.schedule, job, d)
	return result.Blocks, err
}

// moved returns a block of all that Redis has.
func (f *fixture) moved() manifest.Block {
	blocks, err := f.do(plan.Move{From: start, To: start + 16*hour, Closed: start + 16*hour, Segments: f.p.Manifest().Segments}, nil)
	require.NoError(f.t, err)
	require.Len(f.t, blocks, 1)
	return blocks[0]
}

func (f *fixture) load(b manifest.Block) block.Contents {
	c, err := f.p.Block(&b).Load(f.t.Context())
	require.NoError(f.t, err)
	return c
}

// requireHolds compares each band of a block with the samples.
func (f *fixture) requireHolds(b manifest.Block, want map[string][]rollup.Sample) {
	f.t.Helper()
	c := f.load(b)
	require.Len(f.t, c.Sets, len(want))
	for _, interval := range c.History.Current().Intervals() {
		var segments []*segment.Segment
		for _, s := range c.Segments {
			if s.Interval == interval {
				segments = append(segments, segment.At(s.Segment, f.p.Block(&b).Place(s), s.Index))
			}
		}
		in := segment.NewScanner(segments)
		for id, set := range c.Sets {
			var got codec.Chunk
			require.NoError(f.t, in.Read(f.t.Context(), &got, uint32(id), manifest.Never, manifest.Forever))
			samples := want[labelset.Labels(set).Get("__name__")]
			if interval == rollup.Raw {
				require.Equal(f.t, samples, got.Samples)
			}
			count, sum := int64(len(got.Samples)), rollup.Summarize(got.Samples).Sum
			for _, span := range got.Spans {
				count, sum = count+span.Count, sum+span.Sum
			}
			require.Equal(f.t, []float64{float64(len(samples)), rollup.Summarize(samples).Sum}, []float64{float64(count), sum}, rollup.BandName(interval))
		}
	}
}

func (f *fixture) files() []string {
	files, err := filepath.Glob(filepath.Join(f.dir, "p0000", "*"))
	require.NoError(f.t, err)
	return files
}

func TestMoveMakesABlockOfSegments(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	b := f.moved()
	f.requireHolds(b, f.data)
	require.Len(t, f.files(), len(b.Blobs()))
}

func TestDeletionLeavesNoObjectWithItsData(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	old := f.moved()
	named := func(pattern string) [][]*labels.Matcher {
		return [][]*labels.Matcher{{labels.MustNewMatcher(labels.MatchRegexp, "__name__", pattern)}}
	}
	blocks, err := f.do(plan.Rewrite(old), &move.Deletion{From: start, To: start + 2*hour, Sets: named("a")})
	require.NoError(t, err)
	f.data["a"] = f.data["a"][240:]
	f.requireHolds(blocks[0], f.data)
	require.NotSubset(t, blocks[0].Objects, old.Objects)

	blocks, err = f.do(plan.Rewrite(blocks[0]), &move.Deletion{From: manifest.Never, To: manifest.Forever, Sets: named(".+")})
	require.NoError(t, err)
	require.Empty(t, blocks)
}

func TestMoveThatMeetsDamageLeavesNothingBehind(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	b := f.moved()
	require.NoError(t, os.WriteFile(filepath.Join(f.dir, blob.ObjectName(0, b.Objects[0].ID)), make([]byte, b.Objects[0].Size), 0o600))
	before := f.files()
	_, err := f.do(plan.Rewrite(b), &move.Deletion{From: start, To: start + hour, Sets: [][]*labels.Matcher{nil}})
	require.True(t, fault.Damaged(err), err)
	require.Equal(t, before, f.files())
}

func TestMendKeepsTheBandsInAgreement(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	old := f.moved()
	c := f.load(old)
	mend := func(s block.Segment) manifest.Block {
		require.Len(t, s.Index.Pages, 1)
		blocks, err := move.Mend(t.Context(), f.p, old, c, rewrite.Damage{s.ID: {0: true}})
		require.NoError(t, err)
		require.NotContains(t, blocks[0].Objects, s.Object)
		require.Equal(t, []int64{old.From, old.To}, []int64{blocks[0].From, blocks[0].To})
		return blocks[0]
	}
	f.requireHolds(mend(c.Segments[len(c.Segments)-1]), f.data)

	raw := c.Segments[0]
	for name, samples := range f.data {
		f.data[name] = rollup.Run{Samples: samples}.Slice(raw.End(), manifest.Forever).Samples
	}
	f.requireHolds(mend(raw), f.data)
}
