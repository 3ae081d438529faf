package store

import (
	"errors"
	"fmt"
	"math"
	"strings"
	"sync"
	"testing"

	prommodel "github.com/prometheus/common/model"
	"github.com/prometheus/prometheus/model/exemplar"
	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/model/relabel"
	"github.com/stretchr/testify/require"
	"go.yaml.in/yaml/v3"

	"github.com/redband-tsdb/redband/rollup"
)

func relabelRules(t *testing.T, text string) (rules []*relabel.Config) {
	require.NoError(t, yaml.Unmarshal([]byte(text), &rules))
	for _, rule := range rules {
		require.NoError(t, rule.Validate(prommodel.UTF8Validation))
	}
	return rules
}

func (f *fixture) discardedByReason() map[Reason]int64 {
	counts := map[Reason]int64{}
	for _, d := range f.Discarded() {
		if d.Samples > 0 {
			counts[d.Reason] = d.Samples
		}
	}
	return counts
}

// requests returns a sample for each of the series name{id="from"} up to id="to", exclusive.
func requests(name string, from, to int) *Batch {
	b := &Batch{Received: true}
	for id := from; id < to; id++ {
		b.SeriesLabels(metric(name, "job", "app", "code", fmt.Sprint(id%2), "id", fmt.Sprint(id)))
		b.Sample(epoch, 1)
	}
	return b
}

func TestRelabellingKeepsEachSeriesItsData(t *testing.T) {
	t.Parallel()
	f := newFixture(t, "raw:7d")
	f.SetIntake(Intake{Relabel: relabelRules(t, `
- {action: drop, source_labels: [__name__], regex: debug}
- {action: labeldrop, regex: huge}
- {source_labels: [__name__], target_label: __name__, replacement: eu_$1}`)})
	run := rollup.Run{Samples: []rollup.Sample{at(epoch-2, 1)}, Histograms: []rollup.Histogram{histogramAt(epoch-1, 3)}}
	b := &Batch{Received: true}
	addRun(b, metric("a", "huge", strings.Repeat("x", DefaultMaxLabelValueLength+1)), run)
	addRun(b, metric("debug"), run)
	b.Exemplar(exemplar.Exemplar{Labels: labels.FromStrings("trace", "1"), Ts: epoch})
	addRun(b, metric("b"), run)
	for range 2 { // The second time from memory, and with the batch as it was.
		written, err := f.Write(f.ctx, b)
		require.NoError(t, err)
		require.Equal(t, 3, written.Samples, "a sender of remote write 2.0 takes a count of zero for a failure")
	}
	f.write(metric("debug"), at(epoch, 1)) // As a rule's result.

	require.Len(t, f.read(rollup.Raw), 3)
	for _, name := range []string{"eu_a", "eu_b"} {
		requireSame(t, run, f.readOne(rollup.Raw, metric(name)).Run, false, name)
	}
	require.Equal(t, map[Reason]int64{"relabelled": 6}, f.discardedByReason())

	// A series is in the same partition whether or not it was relabelled.
	direct := requests("eu_jobs", 0, 20)
	direct.Received = false
	f.writeBatch(requests("jobs", 0, 20))
	f.writeBatch(direct)
	require.Equal(t, 3+20, f.set.Series())
}

func TestLimitsSpareOtherSeries(t *testing.T) {
	t.Parallel()
	f := newFixture(t, "raw:7d")
	f.writeBatch(requests("before", 0, 8))
	intake := Intake{MaxSeriesPerMetric: 5, Limits: []SeriesLimit{
		{Matchers: []*labels.Matcher{labels.MustNewMatcher(labels.MatchRegexp, "__name__", "http_.*")}, MaxSeries: 20},
	}}
	f.SetIntake(intake)
	other := f.replica()
	other.SetIntake(intake)

	var writers sync.WaitGroup
	for n := range 8 {
		writers.Go(func() {
			if _, err := f.Write(f.ctx, requests("jobs", 3*n, 3*n+3)); err != nil && !errors.As(err, new(*RefusedError)) {
				t.Error(err)
			}
		})
	}
	writers.Wait()
	require.Len(t, f.read(rollup.Raw, named("jobs")...), 5)
	require.Equal(t, map[Reason]int64{"metric_limit": 19}, f.discardedByReason())

	f.writeBatch(requests("http_requests", 0, 18))
	other.writeBatch(requests("http_requests", 0, 18))
	written, err := other.Write(f.ctx, requests("http_errors", 0, 3))
	require.Equal(t, 2, written.Samples)
	require.ErrorContains(t, err, `id="2", job="app"}: it is new, and {__name__=~"http_.*"} is at its max_series limit of 20, `+
		`where the metric "http_requests" has the most series: its label "id" has the most values (18)`)
	f.writeBatch(requests("http_errors", 0, 2)) // Which only the other replica has seen.

	written, err = f.Write(f.ctx, requests("before", 0, 9))
	require.Equal(t, 8, written.Samples)
	require.ErrorContains(t, err, `the metric "before" is at the max_series_per_metric limit of 5: its label "id" has the most values (9)`)
	f.write(metric("up", "pod", "new"), at(epoch, 1))

	require.NoError(t, f.Delete(f.ctx, math.MinInt64, math.MaxInt64, named("before")))
	f.finalize()
	f.writeBatch(requests("before", 100, 105))
}

func TestReplayIsNeitherRelabelledNorLimited(t *testing.T) {
	t.Parallel()
	f := newFixture(t, "raw:7d", ackCold, func(o *Options) { o.Cold.URL = "file://" + t.TempDir() })
	rules := relabelRules(t, "[{source_labels: [__name__], target_label: __name__, replacement: eu_$1}]")
	f.SetIntake(Intake{Relabel: rules})
	f.writeBatch(requests("jobs", 0, 10))
	f.SetIntake(Intake{Relabel: rules, MaxSeriesPerMetric: 2})
	require.NoError(t, f.client().FlushAll(f.ctx).Err())
	require.Len(t, f.read(rollup.Raw, named("eu_jobs")...), 10)
	require.Empty(t, f.discardedByReason())
}
