package rules

import (
	"cmp"
	"context"
	"fmt"
	"time"

	promrules "github.com/prometheus/prometheus/rules"
)

// After an outage the senders' newest samples are still in their queues, and an
// evaluation would take them for missing. So a group that has reason to suspect an
// outage is held until what it reads has arrived. Without such a reason it never is:
// a sender that dies while redband is well must set off its alerts on time.

const (
	// A backlog takes longer the longer the outage was. From its end, a group waits
	// for as long as it lasted, within these bounds.
	minPatience, maxPatience = 2 * time.Minute, 15 * time.Minute
	// maxHold bounds a hold through an outage that does not end.
	maxHold = time.Hour
	// minOutage is the least pause that is more than a busy machine.
	minOutage = 5 * time.Second
)

// hold is the state of a group that waits. Its times are those of the group's turns.
type hold struct {
	Since, Latest time.Time
	Until         time.Time     // When it gives up, unless the outage goes on.
	Waited        time.Duration // Leaves out the time in which no replica ran.
	Took          time.Duration // The latest turn.
	Reason        string
}

// paused reports whether turns before at were missed, and not because the group is slow.
func (e *Evaluator) paused(g *promrules.Group, s groupState, at time.Time) bool {
	busy := s.Took
	if s.Hold != nil {
		busy = s.Hold.Took
	}
	return at.Sub(s.turn())-g.Interval()-busy > min(minOutage, e.engine.Lookback()/2)
}

// catchUp comes before the evaluation for at, which must not happen if it leaves a
// hold in s. Otherwise it has made up the missed steps, if there were any.
func (e *Evaluator) catchUp(ctx context.Context, g *promrules.Group, s *groupState, at time.Time) (done madeUp, _ error) {
	began := time.Now()
	mark, err := e.refusalMark(ctx)
	if err != nil {
		return done, err
	}
	refused := mark != s.Refusal || s.Unstored
	if s.Refusal = mark; s.At.IsZero() {
		return done, nil
	}
	h, paused := *cmp.Or(s.Hold, &hold{Since: at}), e.paused(g, *s, at)
	source, sourceHeld, err := e.lateSource(ctx, g, h.Since)
	if err != nil || s.Hold == nil && !paused && !refused && !sourceHeld {
		return done, err
	}

	senders, err := e.arrived(ctx, g, s.recordedSample(), at)
	if s.Hold == nil || paused || refused && !senders.current {
		h.Until = at.Add(min(max(at.Sub(s.At), minPatience), maxPatience))
	}
	// A source that is held gives up by itself, and must have its turn first.
	patient := h.Waited < maxHold && (at.Before(h.Until) || sourceHeld)
	switch h.Reason = ""; {
	case source != nil:
		h.Reason = fmt.Sprintf("it reads the results of the group %q, which is behind", source.Name())
	case err != nil:
		h.Reason = "its series cannot be read: " + err.Error()
	case senders.late != "":
		h.Reason = "the samples of " + senders.late + " have not caught up"
	}
	if (h.Reason == "" || !patient) && (s.Hold != nil || paused || s.Unstored) {
		if done = e.makeUp(ctx, g, s, at, patient); done.err != nil {
			h.Reason = "its missed steps cannot be made up: " + done.err.Error()
		}
	}
	switch {
	case ctx.Err() != nil:
		return done, context.Cause(ctx)
	case h.Reason != "" && patient:
		if s.Hold == nil {
			g.Logger().Warn("Rule group is held after an outage", "reason", h.Reason, "until", h.Until)
		}
		h.Latest, h.Took = at, time.Since(began)
		h.Waited += max(g.Interval(), h.Took)
		s.Hold = &h
		e.resend(ctx, g, s, at)
		e.heldTurns.Inc()
		return done, nil
	case h.Reason != "":
		g.Logger().Warn("Rule group waits no longer", "reason", h.Reason, "waited", h.Waited)
	case s.Hold != nil:
		e.logInfo(g, "Rule group has caught up", "waited", h.Waited)
	}
	s.Hold = nil
	return done, nil
}

// lateSource returns a group that g reads and that lacks a step up to since, if there is one.
func (e *Evaluator) lateSource(ctx context.Context, g *promrules.Group, since time.Time) (late *promrules.Group, held bool, _ error) {
	e.mu.Lock()
	sources := e.sources[keyOf(g)]
	e.mu.Unlock()
	states, err := e.states(ctx, sources...)
	for i, s := range states {
		if !s.At.IsZero() && !s.At.Add(sources[i].Interval()).After(since) {
			if late = sources[i]; s.Hold != nil {
				return late, true, nil
			}
		}
	}
	return late, false, err
}

// resend keeps the firing alerts of s from lapsing in Alertmanager, at the pace and with
// the validity that an evaluation gives them. Only the holder of the lease may do
// this: any other replica cannot know that they have not been resolved.
func (e *Evaluator) resend(ctx context.Context, g *promrules.Group, s *groupState, at time.Time) {
	for i, key := range ruleKeys(g) {
		var due []*promrules.Alert
		for j := range s.Rules[key].Alerts {
			if a := &s.Rules[key].Alerts[j]; a.State == promrules.StateFiring && a.LastSentAt.Add(e.opts.ResendDelay).Before(at) {
				a.LastSentAt, a.ValidUntil = at, at.Add(4*max(g.Interval(), e.opts.ResendDelay))
				due = append(due, a.alert())
			}
		}
		if len(due) > 0 {
			e.opts.Notify(ctx, g.Rules()[i].Query().String(), due...)
		}
	}
}
