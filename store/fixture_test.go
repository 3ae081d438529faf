package store

import (
	"context"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"
	"github.com/prometheus/prometheus/model/histogram"
	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/model/value"
	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/testdb"
)

const (
	second = int64(1000)
	minute = 60 * second
	hour   = 60 * minute
	day    = 24 * hour
	// epoch is the tests' "now" until they move it: 2026-01-01T00:00:00Z.
	epoch int64 = 1767225600000

	defaultBands = "raw:7d,1m:30d,1h:400d"
)

var stale = math.Float64frombits(value.StaleNaN)

// fixture is a database on a real Redis, with a clock that the test moves.
type fixture struct {
	*DB
	t      *testing.T
	ctx    context.Context
	opts   Options
	clock  *atomic.Int64
	server *testenv.RedisServer
	opened *[]*DB // By the fixture and its replicas.
}

func policyOf(t *testing.T, bands string, rules ...Rule) Policy {
	parsed, err := rollup.ParseBands(bands)
	require.NoError(t, err)
	return Policy{Bands: parsed, Rules: rules}
}

func ruleFor(t *testing.T, metric, bands string) Rule {
	return Rule{Matchers: named(metric), Bands: policyOf(t, bands).Bands}
}

func named(metric string) []*labels.Matcher {
	return []*labels.Matcher{labels.MustNewMatcher(labels.MatchEqual, "__name__", metric)}
}

func metric(name string, pairs ...string) labels.Labels {
	return labels.FromStrings(append([]string{"__name__", name}, pairs...)...)
}

func newFixture(t *testing.T, bands string, edits ...func(*Options)) *fixture {
	clock := new(atomic.Int64)
	clock.Store(epoch)
	server := testenv.Redis(t)
	opts := Options{
		Redis:      RedisOptions{URL: server.URL, Timeout: time.Minute},
		Partitions: 2,
		Policy:     policyOf(t, bands),
		Now:        func() time.Time { return time.UnixMilli(clock.Load()) },
	}
	return (&fixture{t: t, ctx: t.Context(), opts: opts, clock: clock, server: server, opened: new([]*DB)}).replica(edits...)
}

// replica opens the same database again, with nothing cached.
func (f *fixture) replica(edits ...func(*Options)) *fixture {
	f.t.Helper()
	other, err := f.tryReplica(edits...)
	require.NoError(f.t, err)
	return other
}

func (f *fixture) tryReplica(edits ...func(*Options)) (*fixture, error) {
	other := *f
	for _, edit := range edits {
		edit(&other.opts)
	}
	var err error
	if other.DB, err = Open(f.ctx, other.opts); err == nil {
		*f.opened = append(*f.opened, other.DB)
		f.t.Cleanup(func() { _ = other.Close() })
	}
	return &other, err
}

// stopAll ends the background work of every replica, which then no longer puts back what Redis loses.
func (f *fixture) stopAll() {
	for _, db := range *f.opened {
		db.keeper.Close()
	}
}

// dumped returns a function that stops all replicas, and puts Redis back as it is now.
func (f *fixture) dumped() (rewind func()) {
	f.stopAll()
	redis := testdb.Dump(f.t, f.server)
	return func() {
		f.stopAll()
		redis()
	}
}

// dataKeys returns the keys in Redis but for those through which replicas talk.
func (f *fixture) dataKeys() []string {
	return slices.DeleteFunc(f.client().Keys(f.ctx, "*").Val(), func(key string) bool { return strings.HasSuffix(key, ":roster") })
}

func inNamespace(name string) func(*Options) { return func(o *Options) { o.Namespace = name } }

func withPolicy(p Policy, confirm bool) func(*Options) {
	return func(o *Options) { o.Policy, o.ConfirmExpiry = p, confirm }
}

func (f *fixture) client() *redis.Client { return f.server.Client }

func addRun(b *Batch, ls labels.Labels, run rollup.Run) {
	b.SeriesLabels(ls)
	for _, s := range run.Samples {
		b.Sample(s.T, s.V)
	}
	for _, h := range run.Histograms {
		b.Histogram(h)
	}
}

func (f *fixture) writeBatch(b *Batch) {
	f.t.Helper()
	_, err := f.Write(f.ctx, b)
	require.NoError(f.t, err)
}

func (f *fixture) write(ls labels.Labels, samples ...rollup.Sample) {
	f.t.Helper()
	var b Batch
	addRun(&b, ls, rollup.Run{Samples: samples})
	f.writeBatch(&b)
}

func at(t int64, v float64) rollup.Sample { return rollup.Sample{T: t, V: v} }

// every returns samples in [from, to), whose values are their number.
func every(from, to, step int64) []rollup.Sample {
	var samples []rollup.Sample
	for t := from; t < to; t += step {
		samples = append(samples, at(t, float64(len(samples))))
	}
	return samples
}

func (f *fixture) finalize() {
	f.t.Helper()
	require.NoError(f.t, f.Compact(f.ctx))
}

// tick does one round of what Run does.
func (f *fixture) tick() {
	f.t.Helper()
	var jobs sync.WaitGroup
	require.NoError(f.t, f.compactor.StartDue(f.ctx, &jobs))
	jobs.Wait()
}

// advance moves the clock and does what Run would do then.
func (f *fixture) advance(ms int64) {
	f.t.Helper()
	for _, step := range []int64{0, ms} {
		f.clock.Add(step)
		for again := true; again; {
			f.tick()
			select {
			case <-f.compactor.Hurried():
			default:
				again = false
			}
		}
	}
	require.Zero(f.t, counterValue(f.metrics.CompactionFailures)+counterValue(f.metrics.MoveFailures))
}

func counterValue(c prometheus.Counter) int {
	var m dto.Metric
	_ = c.Write(&m)
	return int(m.GetCounter().GetValue())
}

// reading is one series as it was read, whole and by band.
type reading struct {
	rollup.Run
	byBand map[int64]*rollup.Run
}

func (f *fixture) tryRead(plan []Stretch, matchers ...*labels.Matcher) (map[string]reading, error) {
	s, err := f.Select(f.ctx, plan[0].From, plan[len(plan)-1].To-1, matchers...)
	if err != nil {
		return nil, err
	}
	return readSelection(f.ctx, s, plan)
}

func readSelection(ctx context.Context, s *Selection, plan []Stretch) (map[string]reading, error) {
	all, reader := map[string]reading{}, s.NewReader(plan, rollup.AllFields)
	for i := range s.Len() {
		r := reading{byBand: map[int64]*rollup.Run{}}
		err := reader.Read(ctx, i, func(band int64, run rollup.Run) error {
			if r.byBand[band] == nil {
				r.byBand[band] = new(rollup.Run)
			}
			r.Append(run)
			r.byBand[band].Append(run)
			return nil
		})
		if err != nil {
			return nil, err
		}
		if r.Len() > 0 {
			all[s.Labels(i).String()] = r
		}
	}
	return all, nil
}

func always(interval int64) []Stretch {
	return []Stretch{stretch(math.MinInt64, math.MaxInt64, interval)}
}

func stretch(from, to, interval int64) Stretch {
	return Stretch{From: from, To: to, Interval: interval}
}

// read returns all series over all time, at an interval.
func (f *fixture) read(interval int64, matchers ...*labels.Matcher) map[string]reading {
	f.t.Helper()
	all, err := f.tryRead(always(interval), matchers...)
	require.NoError(f.t, err)
	return all
}

func (f *fixture) readOne(interval int64, ls labels.Labels) reading {
	f.t.Helper()
	return f.read(interval)[ls.String()]
}

func (r reading) bands() []int64 { return slices.Sorted(maps.Keys(r.byBand)) }

func (f *fixture) requireWhole() {
	f.t.Helper()
	report, err := f.Verify(f.ctx)
	require.NoError(f.t, err)
	require.Empty(f.t, report.Problems)
}

func rolledUp(run rollup.Run, interval int64) rollup.Run {
	if interval == rollup.Raw {
		return run
	}
	var dst rollup.Run
	rollup.Roll(&dst, run, interval)
	return dst
}

// total merges all floats of a run.
func total(run rollup.Run) rollup.Span {
	var all rollup.Span
	for part := run.Leading(math.MaxInt64); part.Len() > 0; part = run.Leading(math.MaxInt64) {
		all.Merge(rollup.Summarize(part.Samples))
		for _, span := range part.Spans {
			all.Merge(span)
		}
	}
	return all
}

// requireSame compares to the bit. With inexact, the sums may be rounded differently.
func requireSame(t *testing.T, want, got rollup.Run, inexact bool, context ...any) {
	t.Helper()
	if len(context) > 0 {
		context = []any{"%v", context}
	}
	bitsOf := func(v float64) uint64 { return math.Float64bits(v) }
	require.Len(t, got.Samples, len(want.Samples), context...)
	for i, w := range want.Samples {
		if g := got.Samples[i]; g.T != w.T || bitsOf(g.V) != bitsOf(w.V) {
			require.Failf(t, "samples differ", "want %v, got %v: %v", w, g, context)
		}
	}
	require.Len(t, got.Spans, len(want.Spans), context...)
	for i, w := range want.Spans {
		g := got.Spans[i]
		same := g.Count == w.Count && g.FirstT == w.FirstT && g.LastT == w.LastT && g.Resets == w.Resets && g.Changes == w.Changes
		for _, pair := range [][2]float64{{w.First, g.First}, {w.Last, g.Last}, {w.Min, g.Min}, {w.Max, g.Max}} {
			same = same && bitsOf(pair[0]) == bitsOf(pair[1])
		}
		for _, pair := range [][2]float64{{w.Sum, g.Sum}, {w.M2, g.M2}, {w.Correction, g.Correction}} {
			same = same && (bitsOf(pair[0]) == bitsOf(pair[1]) || inexact && math.Abs(pair[0]-pair[1]) <= 1e-9*math.Abs(pair[0]))
		}
		require.Truef(t, same, "want %+v, got %+v: %v", w, g, context)
	}
	require.Len(t, got.Histograms, len(want.Histograms), context...)
	for i, w := range want.Histograms {
		g := got.Histograms[i]
		same := g.T == w.T && g.Skipped == w.Skipped && g.Changes == w.Changes && (g.Int == nil) == (w.Int == nil) && g.ToFloat().Equals(w.ToFloat())
		require.Truef(t, same, "want %+v, got %+v: %v", w, g, context)
	}
}

// dataset is the truth: the raw data of each series.
type dataset []truth

type truth struct {
	labels labels.Labels
	run    rollup.Run
}

// awkward returns series over [from, to) with jitter, gaps, resets, NaN, stale
// markers, samples on boundaries and native histograms.
func awkward(rng *rand.Rand, count int, from, to int64) dataset {
	var data dataset
	for n := range count {
		s := truth{labels: metric("m"+strconv.Itoa(n%3), "n", strconv.Itoa(n))}
		step := []int64{15 * second, 20 * second, minute, 7 * minute, 90 * minute}[rng.IntN(5)]
		step = max(step, rollup.AlignUp((to-from)/3000, 5*second))
		start, end := from+rng.Int64N((to-from)/2)/step*step, to-rng.Int64N((to-from)/3)
		jitter, level := rng.Int64N(2)*40, 0.0
		for t := start; t < end; t += step {
			level += float64(rng.IntN(5))
			s.run.Samples = append(s.run.Samples, at(t+rng.Int64N(jitter+1), level/100))
			last := &s.run.Samples[len(s.run.Samples)-1]
			switch roll := rng.IntN(300); {
			case roll == 0:
				last.V = stale
				t += step * rng.Int64N(100)
			case roll == 1:
				last.V = math.NaN()
			case roll == 2:
				level = 0
			case n%4 == 1:
				last.V = rng.NormFloat64()
			case n%4 == 2 && roll > 5:
				s.run.Histograms = append(s.run.Histograms, histogramAt(last.T, int64(level)))
				s.run.Samples = s.run.Samples[:len(s.run.Samples)-1]
			}
		}
		data = append(data, s)
	}
	return data
}

func histogramAt(t, level int64) rollup.Histogram {
	return rollup.Histogram{T: t, Int: &histogram.Histogram{
		Count: uint64(3 * level), Sum: float64(level) / 4,
		PositiveSpans: []histogram.Span{{Length: 2}}, PositiveBuckets: []int64{level, level},
	}}
}

// batch returns the data in [from, to).
func (d dataset) batch(from, to int64) *Batch {
	var b Batch
	for _, s := range d {
		addRun(&b, s.labels, s.run.Slice(from, to))
	}
	return &b
}

func (d dataset) all() *Batch { return d.batch(math.MinInt64, math.MaxInt64) }
