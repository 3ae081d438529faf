package rules

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/golang/snappy"
	"github.com/prometheus/client_golang/prometheus/testutil"
	"github.com/prometheus/prometheus/model/labels"
	promrules "github.com/prometheus/prometheus/rules"
	"github.com/stretchr/testify/require"

	qt "github.com/redband-tsdb/redband/internal/querytest"
	"github.com/redband-tsdb/redband/internal/testenv"
	"github.com/redband-tsdb/redband/rollup"
)

// The senders of a world, by the host of their series. That of latency has none.
var allSenders = []string{"", "slow", "spiky", "odd"}

func (w *world) minute(n int) time.Time { return w.start.Add(time.Duration(n) * time.Minute) }

// send stores what some senders have yet to send, up to a minute.
func (w *world) send(minute int, hosts ...string) {
	end := w.minute(minute).UnixMilli()
	for i, s := range w.series {
		if slices.Contains(hosts, s.Labels.Get("host")) {
			s.Run, w.series[i].Run = s.Cut(end + 1)
			qt.Write(w.t, w.db, s)
		}
	}
}

// turns takes the turn of each group, in order of name, and returns the names of those that are held.
func (w *world) turns(e *Evaluator, minute int) string {
	for _, g := range e.groups {
		evaluate(w.t, e, g, w.minute(minute))
	}
	shown, err := e.Groups(w.t.Context())
	require.NoError(w.t, err)
	var held []string
	for _, g := range shown {
		if g.Held != "" {
			held = append(held, g.Name)
		}
	}
	return strings.Join(held, " ")
}

// requireRecorded compares the results of recording rules with those of a Prometheus that missed no minute.
func (w *world) requireRecorded(until int, groups ...string) {
	reference := w.prometheus(new(outbox).notify)
	for minute := 1; minute <= until; minute++ {
		for _, name := range groups {
			reference[promrules.GroupKey(w.file, name)].Eval(w.t.Context(), w.minute(minute))
		}
	}
	alerts := func(point string) bool { return strings.Contains(point, "ALERTS") }
	want := slices.DeleteFunc(w.theirs(), alerts)
	require.GreaterOrEqual(w.t, len(want), until)
	require.Equal(w.t, want, slices.DeleteFunc(w.ours(), alerts))
}

// sent has the notifications of each alert name.
type sent map[string][]*promrules.Alert

func (s sent) notify(_ context.Context, _ string, alerts ...*promrules.Alert) {
	for _, a := range alerts {
		name := a.Labels.Get(labels.AlertName)
		s[name] = append(s[name], a)
	}
}

func (s sent) resolved(name string) bool {
	return slices.ContainsFunc(s[name], func(a *promrules.Alert) bool { return !a.ResolvedAt.IsZero() })
}

const outageRules = `
groups:
- name: g
  query_offset: 20s
  limit: 2
  rules:
  - {record: "load:before", expr: "load:sum"}
  - {record: "load:sum", expr: "sum(load{host!='odd'})"}
  - {record: "load:high", expr: "load > 5", labels: {kind: high}}
  - {record: "load:tally", expr: "(sum(load:tally) or vector(0)) + load:sum"}
  - {record: "latency:rate", expr: "sum(rate(latency[5m])) and on () load{host='spiky'} > 3"}
  - {alert: Lasting, expr: "load{host='slow', __rollup__='max'} >= 0", for: 2m}
  - {alert: Cured, expr: "load{host='slow'} < 8"}
  - {alert: Absent, expr: "absent(load{host='slow'})"}
- name: reader
  rules:
  - {record: "load:peak", expr: "max_over_time(load:sum[3m])"}
  - {alert: Derived, expr: "load:sum >= 0", for: 2m}
- name: spiky
  rules:
  - {record: "load:spiky", expr: "load{host='spiky'}"}
`

// beforeOutage evaluates minutes 1 to 5, by which three alerts fire.
func beforeOutage(t *testing.T, length time.Duration) (*world, *Evaluator, sent) {
	w, got := newUnsentWorld(t, length, outageRules), sent{}
	e, _ := w.replica(got.notify)
	for minute := 1; minute <= 5; minute++ {
		w.send(minute, allSenders...)
		require.Empty(t, w.turns(e, minute))
	}
	require.Len(t, got, 3)
	return w, e, got
}

// It is the same whether redband was stopped, or went on without Redis.
func TestAlertsSurviveAnOutage(t *testing.T) {
	t.Parallel()
	w, survivor, got := beforeOutage(t, 30*time.Minute)
	restarted, _ := w.replica(got.notify)
	replicas := []*Evaluator{survivor, restarted}
	before := len(got["Lasting"])

	require.Equal(t, "g reader spiky", w.turns(restarted, 20))
	for minute := 21; minute < 28; minute++ {
		w.send(minute, "", "spiky", "odd")
		w.send(5+(minute-20)*3, "slow")
		require.Equal(t, "g reader", w.turns(replicas[minute%2], minute), minute)
		w.turns(replicas[1-minute%2], minute) // Finds it done.
	}
	require.False(t, got.resolved("Cured"))
	for minute := 28; minute < 30; minute++ {
		w.send(minute, allSenders...)
		require.Empty(t, w.turns(replicas[minute%2], minute))
	}

	require.True(t, got.resolved("Cured"))
	require.False(t, got.resolved("Lasting") || got.resolved("Derived"))
	require.Empty(t, got["Absent"])
	since := got["Lasting"][before:]
	require.Len(t, since, 3)
	for i, a := range since {
		require.WithinDuration(t, w.minute(1), a.ActiveAt, 0)
		require.WithinDuration(t, w.minute(20+4*i), a.LastSentAt, 0)
		require.WithinDuration(t, w.minute(32+4*i), a.ValidUntil, 0)
	}
	total := func(of func(*Evaluator) float64) float64 { return of(survivor) + of(restarted) }
	require.EqualValues(t, 8+8+1, total(func(e *Evaluator) float64 { return testutil.ToFloat64(e.heldTurns) }))
	require.EqualValues(t, 22+22+15, total(func(e *Evaluator) float64 { return testutil.ToFloat64(e.madeUpSteps) }))
	w.requireRecorded(29, "g", "reader", "spiky")
}

func TestHoldEndsWithoutASenderThatIsGone(t *testing.T) {
	t.Parallel()
	for back, end := range map[int]int{11: 17, 45: 60} {
		w, e, got := beforeOutage(t, 65*time.Minute)
		slices.Reverse(e.groups) // The reader has its turn first, and must not give up before g.
		for minute := back; minute < end; minute++ {
			w.send(minute, "", "spiky", "odd")
			require.Equal(t, "reader g", w.turns(e, minute), minute)
		}
		w.send(end+1, "", "spiky", "odd")
		require.Equal(t, "reader", w.turns(e, end))
		require.Empty(t, w.turns(e, end+1))
		require.True(t, got.resolved("Lasting"))
		require.NotEmpty(t, got["Absent"])
		require.False(t, got.resolved("Derived"))
	}
}

func TestNothingToWaitFor(t *testing.T) {
	t.Parallel()
	w := newUnsentWorld(t, 30*time.Minute, `
groups:
- {name: g, rules: [{record: "a:own", expr: "(a:own or vector(0)) + 1"}, {record: "a:ring", expr: "b:ring or vector(1)"}, {alert: A, expr: "count(ALERTS) or vector(1)"}]}
- {name: ended, rules: [{alert: B, expr: ended}, {alert: C, expr: never}]}
- {name: h, rules: [{record: "b:ring", expr: "a:ring or vector(1)"}]}`)
	ended := qt.Series{Labels: labels.FromStrings("__name__", "ended")}
	ended.Samples = []rollup.Sample{{T: w.minute(0).UnixMilli(), V: 1}, {T: w.minute(3).UnixMilli(), V: qt.Stale}}
	qt.Write(t, w.db, ended)
	e, _ := w.replica(nil)
	e.groups[1], e.groups[2] = e.groups[2], e.groups[1] // Each has its turn after those that it waits for.
	for _, minute := range []int{1, 2, 20, 21} {
		require.Empty(t, w.turns(e, minute), minute)
	}
	w.requireRecorded(21, "h", "g")
}

func TestSilentSenderIsNoOutage(t *testing.T) {
	t.Parallel()
	w, e, got := beforeOutage(t, 15*time.Minute)
	for minute := 6; minute < 12; minute++ {
		require.Empty(t, w.turns(e, minute))
	}
	require.NotEmpty(t, got["Absent"])
}

func TestFirstStartIsNoOutage(t *testing.T) {
	t.Parallel()
	w := newUnsentWorld(t, 5*time.Minute, outageRules)
	w.send(1, allSenders...)
	e, _ := w.replica(nil)
	w.refuse()
	require.Empty(t, w.turns(e, 4))
}

// refuse has a replica that evaluates nothing refuse a write.
func (w *world) refuse() {
	e := New(w.db, w.engine, Options{})
	defer e.Stop()
	before, err := e.refusalMark(w.t.Context())
	require.NoError(w.t, err)
	e.WriteRefused()
	testenv.Eventually(w.t, func() error {
		if mark, err := e.refusalMark(w.t.Context()); err != nil || mark == before {
			return fmt.Errorf("the mark is %q, with the error %w", mark, err)
		}
		return nil
	})
}

func TestRefusedWritesAreAnOutage(t *testing.T) {
	t.Parallel()
	w, e, got := beforeOutage(t, 80*time.Minute)
	for minute := 6; minute < 14; minute++ {
		w.refuse()
		require.Equal(t, "g reader spiky", w.turns(e, minute), minute)
	}
	w.send(14, allSenders...)
	require.Empty(t, w.turns(e, 14))
	require.False(t, got.resolved("Lasting"))
	w.requireRecorded(14, "g", "reader", "spiky")

	// One that goes on is waited out for an hour.
	e.groups = e.groups[:1]
	for minute := 15; minute < 75; minute++ {
		if minute < 20 || minute%4 == 0 {
			w.refuse()
		}
		require.Equal(t, "g", w.turns(e, minute), minute)
	}
	require.Empty(t, w.turns(e, 75))
	require.True(t, got.resolved("Lasting"))
}

func TestResultsThatRedisRefusedAreMadeUp(t *testing.T) {
	t.Parallel()
	w := newWorld(t, 10*time.Minute, `groups: [{name: g, rules: [{record: "load:sum", expr: "sum(load{host!='odd'})"}]}]`)
	e, _ := w.replica(nil)
	require.Empty(t, w.turns(e, 1))
	require.NoError(t, w.redis.Client.ConfigSet(t.Context(), "maxmemory", "1").Err())
	require.Empty(t, w.turns(e, 2))
	require.Equal(t, "g", w.turns(e, 3))
	require.NoError(t, w.redis.Client.ConfigSet(t.Context(), "maxmemory", "0").Err())
	require.Empty(t, w.turns(e, 4))
	w.requireRecorded(4, "g")
}

// saveOldState leaves the state of an evaluation in the form that has no word of holds.
func (w *world) saveOldState(g *promrules.Group, at time.Time, rules string) {
	stamp := at.Format(time.RFC3339)
	text := fmt.Sprintf(`{"Owner":"old","At":%q,"Sampled":%q,"Began":%q,"Took":1000,"Rules":{%s}}`, stamp, at.Add(-g.QueryOffset()).Format(time.RFC3339), stamp, rules)
	_, err := w.db.Acquire(w.t.Context(), keyOf(g), "old", time.Minute)
	require.NoError(w.t, err)
	require.NoError(w.t, w.db.Release(w.t.Context(), keyOf(g), "old", snappy.Encode(nil, []byte(text)), time.Hour))
}

// The state is put back to an earlier step, as if the replica had died before it could save the later ones.
func TestStepsThatAreStoredCanBeMadeUpAgain(t *testing.T) {
	t.Parallel()
	w, e, got := beforeOutage(t, 10*time.Minute)
	w.send(9, allSenders...)
	w.saveOldState(e.groups[0], w.minute(3), `"Lasting{}0":{"Health":"ok","Alerts":[
		{"State":3,"Labels":{"alertname":"Lasting","host":"slow"},"ActiveAt":"2020-01-01T00:00:00Z","Value":"1e+00"}]}`)
	require.Empty(t, w.turns(e, 9))
	require.Equal(t, 2020, got["Lasting"][len(got["Lasting"])-1].ActiveAt.Year())
	w.requireRecorded(9, "g", "reader", "spiky")
}

func TestOnlyTheNewestStepsAreMadeUp(t *testing.T) {
	t.Parallel()
	w := newUnsentWorld(t, time.Minute, `groups: [{name: g, rules: [{record: "a:b", expr: "vector(1)"}]}]`)
	e, g := w.replica(nil)
	w.saveOldState(g, w.minute(-maxMadeUp-100), "")
	require.Empty(t, w.turns(e, 0))
	points := w.ours()
	require.Len(t, points, maxMadeUp+1)
	require.Equal(t, describePoint(labels.FromStrings("__name__", "a:b"), w.minute(-maxMadeUp).UnixMilli(), 1, nil), points[0])
}
