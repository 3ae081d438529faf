package rules

import (
	"cmp"
	"context"
	"time"

	"github.com/prometheus/prometheus/model/labels"
	promrules "github.com/prometheus/prometheus/rules"
)

// Group is a group of rules and its last evaluation. It, Rule and Alert have the
// JSON of Prometheus's API, where durations are in seconds.
type Group struct {
	Name           string    `json:"name"`
	File           string    `json:"file"`
	Rules          []Rule    `json:"rules"`
	Interval       float64   `json:"interval"`
	Limit          int       `json:"limit"`
	EvaluationTime float64   `json:"evaluationTime"`
	LastEvaluation time.Time `json:"lastEvaluation"`
	// Held says what the group waits for after an outage, if it does. Prometheus has no such field.
	Held string `json:"held,omitempty"`
}

// Rule is a recording or an alerting rule.
type Rule struct {
	Name           string        `json:"name"`
	Query          string        `json:"query"`
	Labels         labels.Labels `json:"labels"`
	Health         string        `json:"health"`
	LastError      string        `json:"lastError,omitempty"`
	EvaluationTime float64       `json:"evaluationTime"`
	LastEvaluation time.Time     `json:"lastEvaluation"`
	Type           string        `json:"type"`
	*Alerting                    // Nil in a recording rule.
}

// Alerting is what only an alerting rule has.
type Alerting struct {
	State         string        `json:"state"`
	Duration      float64       `json:"duration"`
	KeepFiringFor float64       `json:"keepFiringFor"`
	Annotations   labels.Labels `json:"annotations"`
	Alerts        []Alert       `json:"alerts"`
}

// Alert is an alert that is pending or firing.
type Alert struct {
	Labels          labels.Labels `json:"labels"`
	Annotations     labels.Labels `json:"annotations"`
	State           string        `json:"state"`
	ActiveAt        time.Time     `json:"activeAt"`
	KeepFiringSince time.Time     `json:"keepFiringSince,omitzero"`
	Value           string        `json:"value"`
}

// Groups returns the groups in order of file and name, each with its last
// evaluation by any replica. The result is the caller's.
func (e *Evaluator) Groups(ctx context.Context) ([]Group, error) {
	e.mu.Lock()
	groups := e.groups
	e.mu.Unlock()
	states, err := e.states(ctx, groups...)
	if err != nil {
		return nil, err
	}
	all := make([]Group, len(groups))
	for i, g := range groups {
		state := states[i]
		all[i] = Group{
			Name: g.Name(), File: g.File(), Interval: g.Interval().Seconds(), Limit: g.Limit(),
			EvaluationTime: state.Took.Seconds(), LastEvaluation: state.Began,
		}
		if state.Hold != nil {
			all[i].Held = state.Hold.Reason
		}
		for j, key := range ruleKeys(g) {
			all[i].Rules = append(all[i].Rules, describe(g.Rules()[j], state.Rules[key]))
		}
	}
	return all, nil
}

func describe(rule promrules.Rule, state ruleState) Rule {
	r := Rule{
		Name: rule.Name(), Query: rule.Query().String(), Labels: rule.Labels(), Type: "recording",
		Health: string(cmp.Or(state.Health, promrules.HealthUnknown)), LastError: state.Error,
		EvaluationTime: state.Took.Seconds(), LastEvaluation: state.Began,
	}
	alerting, ok := rule.(*promrules.AlertingRule)
	if !ok {
		return r
	}
	worst, alerts := promrules.StateInactive, []Alert{}
	if state.Began.IsZero() {
		worst = promrules.StateUnknown
	}
	for _, a := range state.Alerts {
		if a.ResolvedAt.IsZero() {
			worst = max(worst, a.State)
			alerts = append(alerts, Alert{a.Labels, a.Annotations, a.State.String(), a.ActiveAt, a.KeepFiringSince, a.Value})
		}
	}
	r.Type = "alerting"
	r.Alerting = &Alerting{worst.String(), alerting.HoldDuration().Seconds(), alerting.KeepFiringFor().Seconds(), alerting.Annotations(), alerts}
	return r
}
