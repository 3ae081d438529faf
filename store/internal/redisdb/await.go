package redisdb

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/go-kit/log"
	"github.com/go-kit/log/level"
	"github.com/redis/go-redis/v9"

	"github.com/redband-tsdb/redband/store/internal/fault"
)

const (
	awaitPause = 250 * time.Millisecond
	awaitLog   = 10 * time.Second
)

// passingStates are the refusals of a Redis that restarts, fails over or moves slots.
var passingStates = []string{"CLUSTERDOWN", "LOADING", "MASTERDOWN", "TRYAGAIN", "BUSY", "READONLY", "MOVED", "ASK"}

// passingError marks a failure that goes away by itself.
type passingError struct{ error }

func (e passingError) Unwrap() error { return e.error }

// Passing marks a failure that Await waits out.
func Passing(err error) error { return passingError{err} }

// markPassing marks err if its cause is a passing state or, once Redis has been
// reached and so the address is right, the network.
func markPassing(err, cause error, reached bool) error {
	passing := reached && !strings.Contains(cause.Error(), "tls: ")
	if reply, ok := errors.AsType[redis.Error](cause); ok {
		state, _, _ := strings.Cut(reply.Error(), " ")
		passing = slices.Contains(passingStates, state)
	}
	if passing {
		return passingError{err}
	}
	return err
}

// Await calls try until it no longer fails for a reason that goes away by itself.
func Await(ctx context.Context, logger log.Logger, try func() error) error {
	for logged := (time.Time{}); ; {
		err := try()
		if !errors.As(err, new(passingError)) {
			return err
		}
		if time.Since(logged) >= awaitLog {
			logged = time.Now()
			level.Warn(logger).Log("msg", "Waiting for Redis", "err", err)
		}
		if ended := fault.Pause(ctx, awaitPause); ended != nil {
			return errors.Join(ended, err)
		}
	}
}
