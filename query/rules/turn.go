package rules

import (
	"cmp"
	"context"
	"errors"
	"time"

	promrules "github.com/prometheus/prometheus/rules"
)

// Every replica wakes for every evaluation of a group. The one that gets the
// group's lease evaluates it, and leaves the group's state with the lease. So a
// replica that dies between evaluations costs none, and one that dies during an
// evaluation costs those that fall within leaseTime.

const (
	leaseTime = 6 * time.Second
	// maxHeadStart is what the replica of the last evaluation gets for the next,
	// so that a group stays where its state is in memory.
	maxHeadStart = 2 * time.Second
	// outageTolerance is how long a group's state outlives a stop of all replicas. A group
	// that has none is not held, so this must cover the backlog that senders keep.
	outageTolerance = 24 * time.Hour
)

var errLeaseLost = errors.New("another replica has taken the group over")

func keyOf(g *promrules.Group) string { return "rules:" + promrules.GroupKey(g.File(), g.Name()) }

// takeTurn evaluates g, unless another replica does.
func (e *Evaluator) takeTurn(ctx context.Context, g *promrules.Group, at time.Time) {
	// Replicas must agree on the time of an evaluation, so a wrong clock gives way to the database's.
	if now := e.db.Now(); time.Until(now).Abs() > g.Interval()/2 {
		at = g.EvalTimestamp(now.UnixNano())
	}
	due, err := e.awaitTurn(ctx, g, at)
	if due {
		err = e.evaluate(ctx, g, at)
	}
	if err != nil && ctx.Err() == nil {
		g.Logger().Warn("Rule group not evaluated", "err", err)
	}
}

// awaitTurn reports whether this replica has got the lease.
func (e *Evaluator) awaitTurn(ctx context.Context, g *promrules.Group, at time.Time) (held bool, err error) {
	saved, err := e.states(ctx, g)
	switch {
	case err != nil || !saved[0].turn().Before(at):
		return false, err
	case saved[0].Owner != e.owner && saved[0].Owner != "":
		select {
		case <-time.After(min(g.Interval()/4, maxHeadStart)):
		case <-ctx.Done():
			return false, nil
		}
	}
	return e.db.Acquire(ctx, keyOf(g), e.owner, leaseTime)
}

// evaluate releases the lease that the caller holds.
func (e *Evaluator) evaluate(ctx context.Context, g *promrules.Group, at time.Time) (err error) {
	var state []byte // Stays nil unless the evaluation is whole, or held.
	key := keyOf(g)
	leased, stopRenewing := e.renew(ctx, key)
	defer func() {
		stopRenewing()
		err = errors.Join(err, e.db.Release(context.WithoutCancel(ctx), key, e.owner, state, g.Interval()+outageTolerance))
	}()
	states, err := e.states(leased, g)
	if err != nil || !states[0].turn().Before(at) {
		return err
	}
	saved := states[0]
	made, err := e.catchUp(leased, g, &saved, at)
	if err != nil {
		return err
	}
	if saved.Hold != nil {
		saved.Owner, saved.Unstored = e.owner, errors.Is(made.err, errNotStored)
		state, err = saved.encode()
		return err
	}
	e.mu.Lock()
	known := e.evaluated[key]
	delete(e.evaluated, key) // Until this evaluation is whole, the memory matches none.
	e.mu.Unlock()
	if e.inFuture(g, known) {
		// The alerts in memory would not be due before that time.
		if known = (time.Time{}); saved.At.IsZero() {
			saved.At, saved.Sampled, saved.Recorded = at, at, at
		}
	}
	if saved.At.After(known) || made.tried {
		if err := e.restore(leased, g, saved, at); err != nil {
			return err
		}
	}
	promrules.DefaultEvalIterationFunc(context.WithValue(leased, evaluating{}, true), g, at)
	if leased.Err() != nil {
		return context.Cause(leased)
	}
	e.mu.Lock()
	e.evaluated[key] = at
	e.mu.Unlock()
	next := capture(g, e.owner, at)
	next.Refusal, next.Took = saved.Refusal, next.Took+made.overran
	if errors.Is(made.err, errNotStored) || failure(g, errNotStored) != nil {
		next.Unstored, next.Recorded = true, cmp.Or(saved.Recorded, at.Add(-g.Interval()))
	}
	state, err = next.encode()
	return err
}

// renew keeps a lease until stop is called. The context ends if the lease is lost.
func (e *Evaluator) renew(ctx context.Context, key string) (leased context.Context, stop func()) {
	leased, cancel := context.WithCancelCause(ctx)
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		for {
			select {
			case <-leased.Done():
				return
			case <-time.After(leaseTime / 4):
			}
			if held, err := e.db.Acquire(ctx, key, e.owner, leaseTime); err == nil && !held {
				cancel(errLeaseLost)
			}
		}
	}()
	return leased, func() {
		cancel(nil)
		<-ended
	}
}
