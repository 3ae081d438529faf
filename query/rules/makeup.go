package rules

import (
	"context"
	"errors"
	"net/url"
	"slices"
	"time"

	"github.com/prometheus/prometheus/promql"
	promrules "github.com/prometheus/prometheus/rules"

	"github.com/redband-tsdb/redband/query"
	"github.com/redband-tsdb/redband/store"
)

const (
	// maxMadeUp is how many of the newest missed steps are made up.
	maxMadeUp = 1000
	// The group's alerts wait meanwhile. So after makeUpTime only the newestSteps,
	// which they are likeliest to read, are still made.
	makeUpTime  = 2 * time.Minute
	newestSteps = 5
)

// madeUp is the outcome of makeUp. The zero value says that there was no need for it.
type madeUp struct {
	tried bool
	// overran is the time taken, if that ran out. It counts as the group's own slowness,
	// or else one that is too slow for its interval would make up steps for ever.
	overran time.Duration
	err     error
}

// makeUp evaluates g's recording rules at each step after s.Recorded and before at,
// in the order of a live evaluation, and notes in s how far it has come. It stops at
// a step that cannot be stored and, if patient, at one that cannot be read for now.
func (e *Evaluator) makeUp(ctx context.Context, g *promrules.Group, s *groupState, at time.Time, patient bool) madeUp {
	done, began, offset := madeUp{tried: true}, time.Now(), g.QueryOffset()
	recording := promrules.NewGroup(promrules.GroupOptions{
		Name: g.Name(), File: g.File(), Interval: g.Interval(), Limit: g.Limit(), QueryOffset: &offset,
		Rules: e.repeatable(slices.DeleteFunc(slices.Clone(g.Rules()), isAlerting)),
		Opts:  &promrules.ManagerOptions{QueryFunc: e.query, AppendableV2: results{e.db, e.engine}},
	})
	missed, made := int(at.Sub(s.Recorded).Round(g.Interval())/g.Interval())-1, 0
	if missed <= 0 || len(recording.Rules()) == 0 {
		return done
	}
	if done.err = e.restoreSeries(ctx, recording, *s); done.err != nil {
		return done
	}
	for left := min(missed, maxMadeUp); left > 0; left-- {
		if took := time.Since(began); took > makeUpTime {
			left, done.overran = min(left, newestSteps), took
		}
		step := at.Add(-time.Duration(left) * g.Interval())
		recording.Eval(context.WithValue(ctx, evaluating{}, true), step)
		if done.err = errors.Join(ctx.Err(), failure(recording, errNotStored)); done.err == nil && patient {
			done.err = failure(recording, store.ErrUnavailable)
		}
		if done.err != nil {
			return done
		}
		s.Recorded = step
		made++
		e.madeUpSteps.Inc()
	}
	if made < missed {
		g.Logger().Warn("Too many steps were missed to make up all: `redband rules backfill` computes the rest", "missed", missed, "made_up", made)
	} else {
		e.logInfo(g, "Missed steps of the rule group made up", "steps", made)
	}
	return done
}

// repeatable changes the rules so that a step that was stored in part can be evaluated
// again. A rule that reads its own results, or a later rule's, would then see those of
// that very step, which it did not the first time.
func (e *Evaluator) repeatable(rules []promrules.Rule) []promrules.Rule {
	for i, rule := range rules {
		if slices.ContainsFunc(rules[i:], func(later promrules.Rule) bool { return reads(rule.Query(), later.Name()) }) {
			rules[i] = once{rule, e.engine}
		}
	}
	return rules
}

// once is a rule that keeps the results that it has stored for a step.
type once struct {
	promrules.Rule
	engine *query.Engine
}

func (o once) Eval(ctx context.Context, offset time.Duration, at time.Time, ask promrules.QueryFunc, external *url.URL, limit int) (promql.Vector, error) {
	if stored, err := instant(ctx, o.engine, outputOf(o.Rule), at.Add(-offset), time.Millisecond); err != nil || len(stored) > 0 {
		return stored, err
	}
	return o.Rule.Eval(ctx, offset, at, ask, external, limit)
}

func isAlerting(rule promrules.Rule) bool {
	_, alerting := rule.(*promrules.AlertingRule)
	return alerting
}

// failure returns an error of that kind which a recording rule had in g's last evaluation, or nil.
func failure(g *promrules.Group, kind error) error {
	for _, rule := range g.Rules() {
		if err := rule.LastError(); !isAlerting(rule) && errors.Is(err, kind) {
			return err
		}
	}
	return nil
}
