package store

import (
	"errors"
	"fmt"
	"strings"
)

var (
	// ErrUnavailable marks a failure that a retry can cure: Redis is down, full
	// or slow, or compaction is behind.
	ErrUnavailable = errors.New("storage is unavailable")
	// ErrWouldExpire marks a change of policy that was refused because it would
	// remove stored data and Options.ConfirmExpiry is not set.
	ErrWouldExpire = errors.New("the new bands would expire stored data")
)

func unavailable(format string, args ...any) error {
	return fmt.Errorf("%w: %w", ErrUnavailable, fmt.Errorf(format, args...))
}

// CorruptError reports a stored value that is damaged or missing.
type CorruptError struct {
	Key string
	Err error
}

func (e *CorruptError) Error() string {
	return fmt.Sprintf("corrupt data in Redis key %s: %v", e.Key, e.Err)
}

func (e *CorruptError) Unwrap() error { return e.Err }

func (db *DB) corrupt(key string, err error) error {
	db.metrics.corrupt.Inc()
	return &CorruptError{key, err}
}

// RefusedError reports the part of a write that can never be stored. The rest
// of the write was stored.
type RefusedError struct {
	Samples, Histograms, Exemplars int
	// Causes names the first few series and why each was refused.
	Causes []string
	// More counts the refusals that Causes leaves out.
	More int
}

func (e *RefusedError) Error() string {
	text := strings.Join(e.Causes, "; ")
	if e.More > 0 {
		text += fmt.Sprintf("; and %d more", e.More)
	}
	return text
}
