package rules

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"math"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/prometheus/model/histogram"
	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/model/value"
	"github.com/prometheus/prometheus/promql"
	"github.com/prometheus/prometheus/promql/parser"
	promrules "github.com/prometheus/prometheus/rules"
	"github.com/prometheus/prometheus/storage"
	"github.com/prometheus/prometheus/tsdb"
	"github.com/prometheus/prometheus/tsdb/chunkenc"
	"github.com/prometheus/prometheus/util/teststorage"
	"github.com/stretchr/testify/require"

	qt "github.com/redband-tsdb/redband/internal/querytest"
	"github.com/redband-tsdb/redband/internal/testenv"
	"github.com/redband-tsdb/redband/query"
	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store"
)

// world is the same samples in redband and in Prometheus's storage.
type world struct {
	t      *testing.T
	start  time.Time
	series []qt.Series
	redis  *testenv.RedisServer
	db     *store.DB
	engine *query.Engine
	tsdb   *teststorage.TestStorage
	file   string
}

func newWorld(t *testing.T, length time.Duration, rules string) *world {
	w := newUnsentWorld(t, length, rules)
	qt.Write(t, w.db, w.series...)
	return w
}

// newUnsentWorld leaves it to the test to send the samples to redband.
func newUnsentWorld(t *testing.T, length time.Duration, rules string) *world {
	w := &world{t: t, start: time.Now().Add(-length).Truncate(time.Minute), file: ruleFile(t, rules)}
	w.tsdb = teststorage.New(t, func(o *tsdb.Options) { o.OutOfOrderTimeWindow = qt.Day })
	w.redis = testenv.Redis(t)
	w.db = qt.OpenOn(t, store.Options{Redis: store.RedisOptions{URL: w.redis.URL}}, "raw:7d,1m:30d,1h:400d", time.Now().UnixMilli())
	var err error
	w.engine, err = query.New(w.db, query.Options{})
	require.NoError(t, err)

	from, to := w.start.UnixMilli(), w.start.Add(length).UnixMilli()
	minutes := func(t int64) int64 { return (t - from) / qt.Minute }
	load := func(host string, f func(minute int64) float64) qt.Series {
		return qt.Regular(labels.FromStrings("__name__", "load", "host", host), from, to, 5*qt.Second, func(t int64) float64 { return f(minutes(t)) + float64(t%7)/100 })
	}
	latency := qt.Series{Labels: labels.FromStrings("__name__", "latency")}
	for t, n := from, 1.0; t < to; t, n = t+30*qt.Second, n+1 {
		latency.Histograms = append(latency.Histograms, rollup.Histogram{T: t, Float: &histogram.FloatHistogram{
			Schema: 3, Count: 3 * n, Sum: n, PositiveSpans: []histogram.Span{{Offset: 2, Length: 2}}, PositiveBuckets: []float64{n, 2 * n},
		}})
	}
	w.series = []qt.Series{
		latency, load("slow", func(m int64) float64 { return float64(m % 17) }), load("spiky", func(m int64) float64 { return float64(m % 5 * 2) }),
		load("odd", func(m int64) float64 { return []float64{math.Inf(1), 9, 9, 9, 9, math.NaN(), 0, 0, 0, 0, 0}[m%11] }),
	}
	app := w.tsdb.AppenderV2(t.Context())
	for _, s := range w.series {
		for _, p := range s.Samples {
			_, err := app.Append(0, s.Labels, 0, p.T, p.V, nil, nil, storage.AOptions{})
			require.NoError(t, err)
		}
		for _, p := range s.Histograms {
			_, err := app.Append(0, s.Labels, 0, p.T, 0, nil, p.Float, storage.AOptions{})
			require.NoError(t, err)
		}
	}
	require.NoError(t, app.Commit())
	return w
}

// behind lets the rules write behind the samples, which are all there from the start.
type behind struct{ storage.AppenderV2 }

func (a behind) Append(ref storage.SeriesRef, ls labels.Labels, st, t int64, v float64, h *histogram.Histogram, fh *histogram.FloatHistogram, _ storage.AOptions) (storage.SeriesRef, error) {
	return a.AppenderV2.Append(ref, ls, st, t, v, h, fh, storage.AOptions{})
}

func (w *world) AppenderV2(ctx context.Context) storage.AppenderV2 {
	return behind{w.tsdb.AppenderV2(ctx)}
}

// prometheus returns the groups as one Prometheus would run them.
func (w *world) prometheus(notify promrules.NotifyFunc) map[string]*promrules.Group {
	engine := promql.NewEngine(promql.EngineOpts{MaxSamples: math.MaxInt32, Timeout: time.Hour, EnableAtModifier: true, Parser: parser.NewParser(parser.Options{})})
	manager := promrules.NewManager(&promrules.ManagerOptions{
		QueryFunc: promrules.EngineQueryFunc(engine, w.tsdb), AppendableV2: w, NotifyFunc: notify, ResendDelay: 3 * time.Minute, ExternalURL: &url.URL{},
	})
	require.NoError(w.t, manager.Update(time.Minute, nil, labels.EmptyLabels(), "", nil))
	groups, errs := manager.LoadGroups(time.Minute, labels.EmptyLabels(), "", nil, false, w.file)
	require.Empty(w.t, errs)
	return groups
}

// replica returns an Evaluator and its group g, which the test evaluates in place of the clock.
func (w *world) replica(notify promrules.NotifyFunc) (*Evaluator, *promrules.Group) {
	e := New(w.db, w.engine, Options{Notify: notify, ResendDelay: 3 * time.Minute})
	w.t.Cleanup(e.Stop)
	read, err := readFiles([]string{w.file}, e.opts.parser(), e.logger)
	require.NoError(w.t, err)
	e.files = *read
	groups, errs := e.manager.LoadGroups(time.Minute, labels.EmptyLabels(), "", nil, false, w.file)
	require.Empty(w.t, errs)
	for _, key := range slices.Sorted(maps.Keys(groups)) {
		e.groups = append(e.groups, groups[key])
	}
	e.sources = findSources(e.groups)
	return e, groups[promrules.GroupKey(w.file, "g")]
}

// evaluate takes the group's turn, with no head start for the replica that had the last.
func evaluate(t *testing.T, e *Evaluator, g *promrules.Group, at time.Time) {
	held, err := e.db.Acquire(t.Context(), keyOf(g), e.owner, time.Minute)
	require.NoError(t, err)
	require.True(t, held)
	require.NoError(t, e.evaluate(t.Context(), g, at))
}

func describePoint(ls labels.Labels, t int64, v float64, h *histogram.FloatHistogram) string {
	switch {
	case value.IsStaleNaN(v), h != nil && value.IsStaleNaN(h.Sum):
		return fmt.Sprintf("%s @%d stale", ls, t)
	case h != nil:
		return fmt.Sprintf("%s @%d %.9g in schema %d", ls, t, h.Count, h.Schema)
	}
	return fmt.Sprintf("%s @%d %.9g", ls, t, v)
}

var ruleOutput = labels.MustNewMatcher(labels.MatchRegexp, "__name__", ".*:.*|ALERTS.*")

// ours returns all that rules have written to redband, stale markers included.
func (w *world) ours() (points []string) {
	selected, err := w.db.Select(w.t.Context(), 0, math.MaxInt64/2, ruleOutput)
	require.NoError(w.t, err)
	reader := selected.NewReader([]store.Stretch{{To: math.MaxInt64 / 2, Interval: rollup.Raw}}, rollup.AllFields)
	for i := range selected.Len() {
		require.NoError(w.t, reader.Read(w.t.Context(), i, func(_ int64, run rollup.Run) error {
			for _, s := range run.Samples {
				points = append(points, describePoint(selected.Labels(i), s.T, s.V, nil))
			}
			for _, h := range run.Histograms {
				points = append(points, describePoint(selected.Labels(i), h.T, 0, h.Float))
			}
			return nil
		}))
	}
	slices.Sort(points)
	return points
}

func (w *world) theirs() (points []string) {
	querier, err := w.tsdb.Querier(0, math.MaxInt64)
	require.NoError(w.t, err)
	defer querier.Close()
	for set := querier.Select(w.t.Context(), false, nil, ruleOutput); set.Next(); {
		it := set.At().Iterator(nil)
		for kind := it.Next(); kind != chunkenc.ValNone; kind = it.Next() {
			if kind == chunkenc.ValFloat {
				t, v := it.At()
				points = append(points, describePoint(set.At().Labels(), t, v, nil))
			} else {
				t, h := it.AtFloatHistogram(nil)
				points = append(points, describePoint(set.At().Labels(), t, 0, h))
			}
		}
	}
	slices.Sort(points)
	return points
}

type outbox []string

func (o *outbox) notify(_ context.Context, _ string, alerts ...*promrules.Alert) {
	for _, a := range alerts {
		*o = append(*o, fmt.Sprint(a.LastSentAt.Unix(), a.Labels, a.Annotations, a.State, a.ActiveAt.Unix(), a.FiredAt.Unix(), a.ResolvedAt.Unix(), a.ValidUntil.Unix()))
	}
	slices.Sort(*o)
}

const alertingRules = `
groups:
- name: g
  query_offset: 20s
  rules:
  - {record: "load:high", expr: "load > 5", labels: {kind: high}}
  - {record: "load:high", expr: "load < 1", labels: {kind: low}}
  - {record: "latency:rate", expr: "sum(rate(latency[5m])) and on () load{host='spiky'} > 3"}
  - alert: High
    expr: load:high{kind="high"}
    for: 3m
    keep_firing_for: 2m
    labels: {host: "{{ $labels.host }}.example", severity: page}
    annotations: {summary: '{{ $value | humanize }} of {{ query "count(load)" | first | value }}'}
  - {alert: High, expr: "load > 7", labels: {severity: ticket}}
`

// Each evaluation is by another replica, or by one that has just started.
func TestReplicasInTurnEqualOnePrometheus(t *testing.T) {
	t.Parallel()
	w := newWorld(t, 50*time.Minute, alertingRules)
	var want, got outbox
	reference := w.prometheus(want.notify)[promrules.GroupKey(w.file, "g")]
	var (
		replicas [3]*Evaluator
		groups   [3]*promrules.Group
	)
	for minute := range 50 {
		at, turn := w.start.Add(time.Duration(minute)*time.Minute), minute%4%3
		if replicas[turn] == nil || minute%7 == 0 {
			replicas[turn], groups[turn] = w.replica(got.notify)
		}
		reference.Eval(t.Context(), at)
		evaluate(t, replicas[turn], groups[turn], at)
		evaluate(t, replicas[0], groups[0], at) // Finds it done.

		shown, err := replicas[0].Groups(t.Context())
		require.NoError(t, err)
		_, err = json.Marshal(shown)
		require.NoError(t, err)
		alerting := reference.Rules()[3].(*promrules.AlertingRule)
		require.Equal(t, alerting.State().String(), shown[0].Rules[3].State)
		require.Len(t, shown[0].Rules[3].Alerts, len(alerting.ActiveAlerts()))
	}
	require.Greater(t, len(want), 50)
	require.Equal(t, want, got)
	require.Equal(t, w.theirs(), w.ours())
}

func TestOutageDoesNotCountTowardsFor(t *testing.T) {
	t.Parallel()
	w := newWorld(t, 30*time.Minute, "groups: [{name: g, rules: [{alert: A, expr: vector(1), for: 3m}]}]")
	for _, step := range []struct {
		minute int
		state  string
	}{{0, "pending"}, {1, "pending"}, {10, "pending"}, {11, "firing"}, {25, "firing"}} {
		e, g := w.replica(nil)
		evaluate(t, e, g, w.start.Add(time.Duration(step.minute)*time.Minute))
		shown, err := e.Groups(t.Context())
		require.NoError(t, err)
		require.Equal(t, step.state, shown[0].Rules[0].State, step.minute)
	}
}

func TestLeaseKeepsOtherReplicasOut(t *testing.T) {
	t.Parallel()
	w := newWorld(t, time.Minute, alertingRules)
	first, g := w.replica(nil)
	second, same := w.replica(nil)
	for e, want := range []bool{true, false} {
		held, err := []*Evaluator{first, second}[e].awaitTurn(t.Context(), g, w.start)
		require.NoError(t, err)
		require.Equal(t, want, held)
	}
	require.NoError(t, first.evaluate(t.Context(), g, w.start))
	held, err := second.awaitTurn(t.Context(), same, w.start)
	require.NoError(t, err)
	require.False(t, held)
}

func TestRemovedGroupSparesSeriesThatMoved(t *testing.T) {
	t.Parallel()
	w := newWorld(t, 5*time.Minute, "")
	moved, ended, removed := labels.FromStrings("__name__", "a:b", "s", "moved"), labels.FromStrings("__name__", "a:b", "s", "ended"), w.start.UnixMilli()
	qt.Write(t, w.db, qt.Regular(moved, removed+qt.Minute, removed+qt.Minute+1, 1, func(int64) float64 { return 1 }))
	app := results{w.db, w.engine}.AppenderV2(t.Context())
	for _, ls := range []labels.Labels{moved, ended} {
		_, err := app.Append(0, ls, 0, removed, qt.Stale, nil, nil, storage.AOptions{})
		require.NoError(t, err)
	}
	require.NoError(t, app.Commit())
	require.Equal(t, []string{describePoint(ended, removed, qt.Stale, nil), describePoint(moved, removed+qt.Minute, 1, nil)}, w.ours())
}

// The first group reads the second, which Prometheus is made to evaluate first.
const recordingRules = `
groups:
- name: reader
  rules:
  - {record: "load:peak", expr: "max_over_time(load:sum[10m] offset 2m)"}
- name: g
  query_offset: 20s
  limit: 2
  rules:
  - {record: "load:sum", expr: "sum(load{host!='odd'})"}
  - {record: "load:high", expr: "load > 5", labels: {kind: high}}
  - {record: "load:scalar", expr: "scalar(load{host='slow'} @ end()) * 2"}
  - {record: "load:time", expr: "time()"}
  - {record: "load:tally", expr: "(sum(load:tally) or vector(0)) + 1"}
  - {record: "latency:rate", expr: "sum(rate(latency[5m])) and on () load{host='spiky'} > 3"}
  - {alert: Never, expr: "load < -1"}
`

func TestBackfillEqualsLiveEvaluation(t *testing.T) {
	t.Parallel()
	const steps = 100 // Each series has more samples than a graph draws.
	w := newWorld(t, (steps+3)*time.Minute, recordingRules)
	// The backfill has a copy of the server's file.
	recordings, alerting, err := Recordings([]string{ruleFile(t, recordingRules)}, Options{}, []Group{{Name: "g", File: w.file}, {Name: "reader", File: w.file}})
	require.NoError(t, err)
	require.Equal(t, 1, alerting)

	first, groups := map[string]time.Time{}, w.prometheus(new(outbox).notify)
	for _, name := range []string{"g", "reader"} {
		g := groups[promrules.GroupKey(w.file, name)]
		at := g.EvalTimestamp(w.start.Add(2 * time.Minute).UnixNano())
		for _, rule := range g.Rules() {
			first[rule.Name()] = at.Add(-g.QueryOffset())
		}
		for step := range steps {
			g.Eval(t.Context(), at.Add(time.Duration(step)*time.Minute))
		}
	}
	failed := 0
	for _, r := range recordings {
		start := first[r.Record].UnixMilli()
		require.Equal(t, r.Phase, start%r.Interval)
		for step := 0; step < steps; {
			b := Backfill{Recording: r, Start: start + int64(step)*r.Interval, Steps: 80, Continues: step > 0}
			if step > 0 {
				b.Steps = 2
			}
			done, err := b.Run(t.Context(), w.engine, w.db.Write)
			require.NoError(t, err)
			step, failed = step+b.Steps, failed+done.Failed
		}
	}
	require.Positive(t, failed)
	require.Equal(t, w.theirs(), w.ours())
}

func TestBackfillRefusals(t *testing.T) {
	engine, err := query.New(nil, query.Options{})
	require.NoError(t, err)
	for want, b := range map[string]Backfill{
		"limit of 10000":    {Recording: Recording{Record: "r", Expr: "1", Interval: 1}, Steps: 10_001},
		"out of range":      {Recording: Recording{Record: "r", Expr: "1"}, Steps: 1},
		"not a metric name": {Recording: Recording{Expr: "1", Interval: 1}, Steps: 1},
		"not a vector":      {Recording: Recording{Record: "r", Expr: "x[1m]", Interval: 1}, Steps: 1},
		"max-depth":         {Recording: Recording{Record: "r", Expr: strings.Repeat("(", 1000), Interval: 1}, Steps: 1},
	} {
		_, err := b.Run(t.Context(), engine, nil)
		require.ErrorAs(t, err, new(*query.BadRequestError))
		require.ErrorContains(t, err, want)
	}
}
