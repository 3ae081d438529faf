package rules

import (
	"context"
	"crypto/rand"
	"time"
)

// Writes can be refused while rules run undisturbed, and on another replica than
// theirs. So a replica that refuses one leaves a new random mark with a lease, which
// works while Redis is full, and each group remembers the mark that it saw last.

const (
	refusalKey = "rules-refusal"
	// markEvery bounds how often a replica changes the mark.
	markEvery = time.Second
)

// WriteRefused tells the groups of all replicas that a sender was asked to try
// again, and so has a backlog. It does not wait.
func (e *Evaluator) WriteRefused() {
	select {
	case e.refused <- struct{}{}:
	default:
	}
}

// markRefusals runs until ctx ends.
func (e *Evaluator) markRefusals(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-e.refused:
		}
		held, _ := e.db.Acquire(ctx, refusalKey, e.owner, markEvery)
		if !held || e.db.Release(ctx, refusalKey, e.owner, []byte(rand.Text()), outageTolerance) != nil {
			e.WriteRefused()
		}
		select {
		case <-ctx.Done():
		case <-time.After(markEvery):
		}
	}
}

func (e *Evaluator) refusalMark(ctx context.Context) (string, error) {
	values, err := e.db.LeaseValues(ctx, refusalKey)
	if err != nil {
		return "", err
	}
	return string(values[0]), nil
}
