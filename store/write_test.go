package store

import (
	"fmt"
	"math"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/prometheus/model/exemplar"
	"github.com/prometheus/prometheus/model/histogram"
	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/prompb"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/redband-tsdb/redband/rollup"
)

// sent encodes labels as a sender would, in the order given.
func sent(t *testing.T, pairs ...string) []byte {
	var ls prompb.Labels
	for i := 0; i < len(pairs); i += 2 {
		ls.Labels = append(ls.Labels, prompb.Label{Name: pairs[i], Value: pairs[i+1]})
	}
	b, err := ls.Marshal()
	require.NoError(t, err)
	return b
}

func TestSeriesIdentity(t *testing.T) {
	t.Parallel()
	f := newFixture(t, defaultBands)
	for round := range int64(2) {
		var b Batch
		for i, pairs := range [][]string{
			{"__name__", "x", "a", "1", "b", "2"},
			{"b", "2", "a", "1", "__name__", "x"},
			{"__name__", "x", "a", "1", "b", "2", "c", ""},
			{"__name__", "x", "a", "1,b=2"},
			{"__name__", "héllo wörld", "{a}:\n", strings.Repeat("\x00'\"", 200)},
		} {
			b.Series(sent(t, pairs...))
			b.Sample(epoch+10*round+int64(i), 1)
		}
		f.writeBatch(&b)
		f.finalize()
	}
	counts := map[string]int{}
	for key, r := range f.replica().read(rollup.Raw) {
		counts[key] = len(r.Samples)
	}
	require.Equal(t, map[string]int{
		metric("x", "a", "1", "b", "2").String():                                 6,
		metric("x", "a", "1,b=2").String():                                       2,
		metric("héllo wörld", "{a}:\n", strings.Repeat("\x00'\"", 200)).String(): 2,
	}, counts)
}

func TestRefusalsNameTheCauseAndKeepTheRest(t *testing.T) {
	t.Parallel()
	f := newFixture(t, defaultBands, func(o *Options) { o.Limits = Limits{MaxLabels: 3, MaxLabelNameLength: 10, MaxLabelValueLength: 10} })
	for i, c := range []struct {
		set  []byte
		t    int64
		want string
	}{
		{sent(t, "a", "1"), epoch, `series {a="1"}: it has no metric name`},
		{sent(t, "__name__", ""), epoch, "no metric name"},
		{nil, epoch, "no metric name"},
		{sent(t, "__name__", "x", "a", "1", "a", "2"), epoch, `"a" is repeated`},
		{sent(t, "__name__", "x", "", "1"), epoch, "a label name is empty"},
		{sent(t, "__name__", "x", "a", "\xff"), epoch, "not valid UTF-8"},
		{sent(t, "__name__", "x", "a", "1", "b", "1", "c", "1"), epoch, "4 labels, over the max-labels limit of 3"},
		{sent(t, "__name__", "x", "abcdefghijk", "1"), epoch, "11 bytes, over the max-label-name-length limit of 10"},
		{sent(t, "__name__", "x", "a", "abcdefghijk"), epoch, "11 bytes, over the max-label-value-length limit of 10"},
		{[]byte{0x0a, 0x7f, 1}, epoch, "not valid protobuf"},
		{sent(t, "__name__", "x"), epoch + 10*minute + 1, "max-future limit of 10m"},
		{sent(t, "__name__", "x"), math.MaxInt64, "future"},
		{sent(t, "__name__", "x"), epoch - 400*day - 1, "too old: past the retention of the longest band, 1h:400d"},
		{sent(t, "__name__", "x"), math.MinInt64, "too old"},
	} {
		var b Batch
		b.Series(c.set)
		b.Sample(c.t, 1)
		b.SeriesLabels(metric("good"))
		b.Sample(epoch+int64(i), 1)
		written, err := f.Write(f.ctx, &b)
		var refused *RefusedError
		require.ErrorAs(t, err, &refused)
		require.ErrorContains(t, err, c.want)
		require.Equal(t, []int{1, 1}, []int{written.Samples, refused.Samples})
		require.Len(t, f.readOne(rollup.Raw, metric("good")).Samples, i+1)
	}
	require.Equal(t, 1, f.set.Series(), "refused series do not enter the catalogue")

	var b Batch
	b.SeriesLabels(metric("mixed"))
	b.Sample(epoch+hour, 1)
	b.Sample(epoch+10*minute, 2)
	b.Histogram(rollup.Histogram{T: epoch, Int: &histogram.Histogram{Count: 5}})
	b.Histogram(histogramAt(epoch+1, 3))
	written, err := f.Write(f.ctx, &b)
	require.Error(t, err)
	require.Equal(t, Written{Samples: 1, Histograms: 1}, written)
	requireSame(t, rollup.Run{Samples: []rollup.Sample{at(epoch+10*minute, 2)}, Histograms: []rollup.Histogram{histogramAt(epoch+1, 3)}},
		f.readOne(rollup.Raw, metric("mixed")).Run, false)
}

func numbered(from, to int, t int64) *Batch {
	var b Batch
	for n := from; n < to; n++ {
		b.SeriesLabels(metric("x", "n", strconv.Itoa(n)))
		b.Sample(t, float64(n))
	}
	return &b
}

func TestSeriesLimit(t *testing.T) {
	t.Parallel()
	f := newFixture(t, defaultBands, func(o *Options) { o.Limits.MaxSeries = 10 })
	other := f.replica()
	written, err := f.Write(f.ctx, numbered(0, 14, epoch))
	require.ErrorContains(t, err, "max-series limit of 10")
	require.Equal(t, 10, written.Samples)
	// The series that exist go on, also through a replica that has not seen them.
	written, err = other.Write(f.ctx, numbered(0, 14, epoch+1))
	require.Error(t, err)
	require.Equal(t, 10, written.Samples)
	require.Len(t, f.read(rollup.Raw), 10)
}

func TestFullLogTurnsWritersAway(t *testing.T) {
	t.Parallel()
	f := newFixture(t, defaultBands, func(o *Options) { o.Limits.MaxLogBytes = 200 })
	f.writeBatch(numbered(0, 100, epoch))
	f.DB.opts.Redis.Timeout = time.Second
	_, err := f.Write(f.ctx, numbered(0, 100, epoch+1))
	require.ErrorIs(t, err, ErrUnavailable)
	require.ErrorContains(t, err, "max-log-bytes limit of 200")
	f.advance(0)
	f.writeBatch(numbered(0, 100, epoch+1))
	require.Len(t, f.readOne(rollup.Raw, metric("x", "n", "7")).Samples, 2)
}

// Replicas define the same series, compact, remove series and read, all at once.
func TestReplicasRace(t *testing.T) {
	t.Parallel()
	f := newFixture(t, defaultBands)
	const rounds, writers = 25, 3
	var group errgroup.Group
	for w := range int64(writers) {
		r := f.replica()
		reader := f.replica()
		group.Go(func() error {
			for round := range rounds {
				when := epoch - hour + int64(round)*writers + w
				b := numbered(0, 4*(round+1), when)
				addRun(b, metric("doomed", "round", strconv.Itoa(round%3)), rollup.Run{Samples: []rollup.Sample{at(when, -1)}})
				if _, err := r.Write(f.ctx, b); err != nil {
					return err
				}
				got, err := reader.tryRead([]Stretch{stretch(when, when+1, rollup.Raw)}, named("x")...)
				if err != nil {
					return err
				}
				if len(got) != 4*(round+1) {
					return fmt.Errorf("round %d: read %d series after they were acknowledged", round, len(got))
				}
				switch int64(round) % 6 {
				case w:
					err = r.Compact(f.ctx)
				case w + 3:
					err = r.Delete(f.ctx, 0, epoch, named("doomed"))
				}
				if err != nil {
					return err
				}
			}
			return nil
		})
	}
	require.NoError(t, group.Wait())
	got := f.read(rollup.Raw, named("x")...)
	require.Len(t, got, 4*rounds)
	for n := range 4 * rounds {
		span := total(got[metric("x", "n", strconv.Itoa(n)).String()].Run)
		require.Equal(t, []float64{float64((rounds - n/4) * writers), float64(n), float64(n)}, []float64{float64(span.Count), span.Min, span.Max})
	}
	f.requireWhole()
}

func TestOnlyReplicaReadsItsOwnWritesWithoutAsking(t *testing.T) {
	t.Parallel()
	f := newFixture(t, defaultBands, func(o *Options) { o.Exclusive = true })
	for round := range 12 {
		f.writeBatch(numbered(0, 10*(round+1), epoch+int64(round)))
		f.write(metric("doomed"), at(epoch, 1))
		switch round % 4 {
		case 1:
			f.finalize()
		case 2:
			require.NoError(t, f.Delete(f.ctx, 0, epoch, named("doomed")))
			require.Empty(t, f.read(rollup.Raw, named("doomed")...))
		}
		got := f.read(rollup.Raw, named("x")...)
		require.Len(t, got, 10*(round+1))
		require.Len(t, got[metric("x", "n", "0").String()].Samples, round+1)
	}
}

func TestExemplarsHaveTheirOwnRetention(t *testing.T) {
	t.Parallel()
	f := newFixture(t, defaultBands, func(o *Options) { o.ExemplarRetention = 24 * time.Hour })
	trace := func(ts int64, id string) exemplar.Exemplar {
		return exemplar.Exemplar{Labels: labels.FromStrings("trace_id", id), Value: 0.5, Ts: ts, HasTs: true}
	}
	write := func(exemplars ...exemplar.Exemplar) {
		var b Batch
		b.SeriesLabels(metric("x"))
		for _, e := range exemplars {
			b.Exemplar(e)
		}
		f.writeBatch(&b)
	}
	check := func(want ...string) {
		t.Helper()
		results, err := f.Exemplars(f.ctx, epoch-10*hour, epoch, named("x"))
		require.NoError(t, err)
		var got []string
		for _, r := range results {
			for _, e := range r.Exemplars {
				got = append(got, e.Labels.Get("trace_id"))
			}
		}
		require.Equal(t, want, got)
	}
	write(trace(epoch, "d"), trace(epoch-hour, "c"), trace(epoch-11*hour, "outside"))
	f.finalize()
	write(trace(epoch-hour, "c"), trace(epoch-hour, "b"), trace(epoch-9*hour, "a"))
	check("a", "b", "c", "d")
	require.Empty(t, f.read(rollup.Raw))
	f.clock.Add(20 * hour)
	f.finalize()
	check("b", "c", "d")
	f.advance(day)
	check()
	require.Zero(t, f.set.Series())
}

func TestMetadata(t *testing.T) {
	t.Parallel()
	f := newFixture(t, "raw:7d")
	other := f.replica()
	old, current := Metadata{Metric: "x", Type: "gauge", Help: "Old.", Unit: ""}, Metadata{Metric: "x", Type: "counter", Help: "New.", Unit: "bytes"}
	for _, m := range []Metadata{old, old, current} {
		var b Batch
		b.Metadata(m)
		f.writeBatch(&b)
		f.clock.Add(2 * day)
		got, err := other.Metadata(f.ctx)
		require.NoError(t, err)
		require.Equal(t, m, got["x"][0])
	}
	got, err := other.Metadata(f.ctx)
	require.NoError(t, err)
	require.Equal(t, map[string][]Metadata{"x": {current, old}}, got)
	f.clock.Add(4 * day)
	f.finalize()
	got, err = f.Metadata(f.ctx)
	require.NoError(t, err)
	require.Equal(t, map[string][]Metadata{"x": {current}}, got)
}
