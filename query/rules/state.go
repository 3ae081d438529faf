package rules

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/golang/snappy"
	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/promql"
	promrules "github.com/prometheus/prometheus/rules"
)

// groupState is a group after an evaluation. It is what the next replica goes on
// from, and what every replica shows. It is stored as JSON in snappy.
type groupState struct {
	Owner   string
	At      time.Time // The time for which the group was evaluated.
	Sampled time.Time // The timestamp of its results, which is At less the query offset.
	Began   time.Time
	Took    time.Duration
	Rules   map[string]ruleState // By the keys of ruleKeys.

	// Recorded is the time of the step from which recording rules go on. It is before At if
	// results could not be stored, and after it if a hold has made up some steps.
	Recorded time.Time
	Unstored bool   `json:",omitempty"` // The last turn could not store the results of recording rules.
	Refusal  string `json:",omitempty"` // The mark of refused writes that the last turn saw.
	Hold     *hold  `json:",omitempty"` // Set if the turns since At were held.
}

// turn returns the time of the last turn, whether it was an evaluation or held.
func (s groupState) turn() time.Time {
	if s.Hold != nil {
		return s.Hold.Latest
	}
	return s.At
}

// recordedSample returns the timestamp of the results of the step at Recorded.
func (s groupState) recordedSample() time.Time { return s.Recorded.Add(s.Sampled.Sub(s.At)) }

type ruleState struct {
	Health promrules.RuleHealth
	Error  string
	Began  time.Time
	Took   time.Duration
	Alerts []alertState // With those that were resolved a short while ago.
}

type alertState struct {
	promrules.Alert
	Value string // Hides the alert's own, since JSON has no NaN.
}

func (a alertState) alert() *promrules.Alert {
	a.Alert.Value, _ = strconv.ParseFloat(a.Value, 64) // It is only shown.
	return &a.Alert
}

// ruleKeys tell the rules of a group apart in the way that Prometheus does on a reload.
func ruleKeys(g *promrules.Group) []string {
	keys, seen := make([]string, len(g.Rules())), map[string]int{}
	for i, rule := range g.Rules() {
		name := rule.Name() + rule.Labels().String()
		keys[i] = name + strconv.Itoa(seen[name])
		seen[name]++
	}
	return keys
}

func capture(g *promrules.Group, owner string, at time.Time) groupState {
	s := groupState{
		Owner: owner, At: at, Sampled: at.Add(-g.QueryOffset()), Recorded: at,
		Began: g.GetLastEvaluation(), Took: g.GetEvaluationTime(), Rules: map[string]ruleState{},
	}
	for i, key := range ruleKeys(g) {
		rule := g.Rules()[i]
		r := ruleState{Health: rule.Health(), Began: rule.GetEvaluationTimestamp(), Took: rule.GetEvaluationDuration()}
		if err := rule.LastError(); err != nil {
			r.Error = err.Error()
		}
		if alerting, ok := rule.(*promrules.AlertingRule); ok {
			alerting.ForEachActiveAlert(func(a *promrules.Alert) {
				r.Alerts = append(r.Alerts, alertState{*a, strconv.FormatFloat(a.Value, 'e', -1, 64)})
			})
			slices.SortFunc(r.Alerts, func(a, b alertState) int { return labels.Compare(a.Labels, b.Labels) })
		}
		s.Rules[key] = r
	}
	return s
}

func (s groupState) encode() ([]byte, error) {
	text, err := json.Marshal(s)
	return snappy.Encode(nil, text), err
}

// states returns the zero state for a group that has none.
func (e *Evaluator) states(ctx context.Context, groups ...*promrules.Group) ([]groupState, error) {
	if len(groups) == 0 {
		return nil, nil
	}
	keys := make([]string, len(groups))
	for i, g := range groups {
		keys[i] = keyOf(g)
	}
	values, err := e.db.LeaseValues(ctx, keys...)
	if err != nil {
		return nil, err
	}
	states := make([]groupState, len(groups))
	for i, value := range values {
		if value == nil {
			continue
		}
		text, err := snappy.Decode(nil, value)
		if err = errors.Join(err, json.Unmarshal(text, &states[i])); err != nil {
			// To fail would stop the group until the value expires.
			groups[i].Logger().Warn("The saved state of the rule group is damaged, and is left out", "err", err)
			states[i] = groupState{}
		}
		if e.inFuture(groups[i], states[i].turn()) {
			states[i] = groupState{}
		}
		states[i].Recorded = cmp.Or(states[i].Recorded, states[i].At) // Older releases saved none.
	}
	return states, nil
}

// inFuture reports whether an evaluation went by a clock that was ahead. To wait for
// its time to come would stop the group.
func (e *Evaluator) inFuture(g *promrules.Group, at time.Time) bool {
	at = at.Add(-g.Interval() - time.Minute)
	return at.After(time.Now()) && at.After(e.db.Now())
}

// restore makes g what it would be at the evaluation for at, had the saved one been its own.
func (e *Evaluator) restore(ctx context.Context, g *promrules.Group, saved groupState, at time.Time) error {
	if err := e.restoreSeries(ctx, g, saved); err != nil {
		return fmt.Errorf("reading the results of the last evaluation: %w", err)
	}
	// Time in which nobody looked does not count towards an alert's "for", as in Prometheus.
	outage := max(0, at.Sub(saved.At)-g.Interval())
	for i, key := range ruleKeys(g) {
		rule, ok := g.Rules()[i].(*promrules.AlertingRule)
		if !ok {
			continue
		}
		active := map[uint64]*promrules.Alert{}
		for _, a := range saved.Rules[key].Alerts {
			alert := a.alert()
			if alert.State == promrules.StatePending {
				alert.ActiveAt = alert.ActiveAt.Add(outage)
			}
			active[alert.Labels.Hash()] = alert
		}
		if err := setAlerts(rule, active); err != nil {
			return err
		}
	}
	return nil
}

// setAlerts replaces the rule's alerts, which are keyed by the hash of their labels.
//
// It writes a private field, under the rule's own lock, because the public API cannot
// do this. RestoreForState only changes alerts that an evaluation has just found, so one
// whose condition has ended would neither keep firing nor be resolved. Eval cannot be fed
// a saved alert: it keys each by what the label templates make of a sample, and they
// cannot be run backwards. CopyState takes alerts only from a rule with the same templates.
func setAlerts(rule *promrules.AlertingRule, alerts map[uint64]*promrules.Alert) error {
	lock, active := privateField[sync.Mutex](rule, "activeMtx"), privateField[map[uint64]*promrules.Alert](rule, "active")
	if lock == nil || active == nil {
		return errors.New("this build's Prometheus keeps alerts in a form that redband cannot restore")
	}
	lock.Lock()
	defer lock.Unlock()
	*active = alerts
	return nil
}

// privateField returns nil unless the rule has a field of that name and type.
func privateField[T any](rule *promrules.AlertingRule, name string) *T {
	field := reflect.ValueOf(rule).Elem().FieldByName(name)
	if !field.IsValid() || field.Type() != reflect.TypeFor[T]() {
		return nil
	}
	return (*T)(field.Addr().UnsafePointer())
}

// restoreSeries tells g which series its rules wrote last, so that it marks those that end as stale.
func (e *Evaluator) restoreSeries(ctx context.Context, g *promrules.Group, saved groupState) error {
	var replays []promrules.Rule
	for _, rule := range g.Rules() {
		sampled := saved.recordedSample()
		if isAlerting(rule) {
			sampled = saved.Sampled
		}
		written, err := instant(ctx, e.engine, outputOf(rule), sampled, time.Millisecond)
		if err != nil {
			return err
		}
		replays = append(replays, replay{promrules.NewRecordingRule(rule.Name(), rule.Query(), rule.Labels()), written})
	}
	previous := promrules.NewGroup(promrules.GroupOptions{Rules: replays, Opts: &promrules.ManagerOptions{AppendableV2: results{}}})
	previous.Eval(ctx, saved.Sampled)
	g.CopyState(previous)
	return nil
}

// outputOf returns a selector for the series that a rule writes.
func outputOf(rule promrules.Rule) string {
	alerting := isAlerting(rule)
	matchers := []string{fmt.Sprintf("__name__=%q", rule.Name())}
	if alerting {
		matchers = []string{fmt.Sprintf(`__name__=~"ALERTS|ALERTS_FOR_STATE",alertname=%q`, rule.Name())}
	}
	rule.Labels().Range(func(l labels.Label) {
		if !alerting || l.Name != labels.AlertName && !strings.Contains(l.Value, "{{") {
			matchers = append(matchers, fmt.Sprintf("%q=%q", l.Name, l.Value))
		}
	})
	return "{" + strings.Join(matchers, ",") + "}"
}

// replay is a rule whose result is known.
type replay struct {
	promrules.Rule
	result promql.Vector
}

func (r replay) Eval(context.Context, time.Duration, time.Time, promrules.QueryFunc, *url.URL, int) (promql.Vector, error) {
	return r.result, nil
}
