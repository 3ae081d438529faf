package cold

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/objstore"
)

// A failed write is taken to be over after this long, since it would have been tried again.
const writeFailureLife = time.Minute

// ErrReadOnly refuses a change to a replica that must make none.
var ErrReadOnly = fmt.Errorf("%w: this replica changes nothing, since it runs with --cold.read-only", fault.ErrUnavailable)

// health is how one user of the cold store has fared. Each database has its own, since
// an error names the folder of its tenant.
type health struct {
	mu sync.Mutex
	// Reads may work while writes fail, as on a full disk.
	readFailure, writeFailure error
	asked, written            time.Time
}

// outcome returns what an error says of the store, and whether it says anything.
func outcome(err error) (failure error, telling bool) {
	switch {
	case errors.Is(err, objstore.ErrNotFound), errors.Is(err, objstore.ErrExists):
		return nil, true
	case !errors.Is(err, fault.ErrUnavailable) && (errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded)):
		return nil, false
	}
	return err, true
}

func (h *health) note(write bool, err error) error {
	if failure, telling := outcome(err); telling {
		h.mu.Lock()
		defer h.mu.Unlock()
		if h.asked = time.Now(); write {
			h.writeFailure, h.written = failure, h.asked
		} else {
			h.readFailure = failure
		}
	}
	return err
}

func (h *health) failure() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if time.Since(h.written) > writeFailureLife {
		return h.readFailure
	}
	return cmp.Or(h.readFailure, h.writeFailure)
}

// due reports, to one caller, that nothing has been asked for a while, or that a read
// has failed and a shorter while has passed. Without idle, only the second counts.
func (h *health) due(idle bool) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	due := idle && time.Since(h.asked) >= probePeriod || h.readFailure != nil && time.Since(h.asked) >= probePeriod/5
	if due {
		h.asked = time.Now()
	}
	return due
}

// watched is a Bucket that tells its health how it fares, and may be closed to changes.
type watched struct {
	objstore.Bucket
	health   *health
	readOnly bool
}

func (w watched) Put(ctx context.Context, name string, data ...[]byte) error {
	if w.readOnly {
		return ErrReadOnly
	}
	return w.health.note(true, w.Bucket.Put(ctx, name, data...))
}

func (w watched) Create(ctx context.Context, name string, data []byte) error {
	if w.readOnly {
		return ErrReadOnly
	}
	return w.health.note(true, w.Bucket.Create(ctx, name, data))
}

func (w watched) Conditional(ctx context.Context) (bool, error) {
	if w.readOnly {
		return false, ErrReadOnly
	}
	return w.Bucket.Conditional(ctx)
}

func (w watched) Delete(ctx context.Context, names ...string) error {
	if w.readOnly {
		return ErrReadOnly
	}
	return w.Bucket.Delete(ctx, names...)
}

func (w watched) Get(ctx context.Context, name string, off, length int64) ([]byte, error) {
	data, err := w.Bucket.Get(ctx, name, off, length)
	return data, w.health.note(false, err)
}

func (w watched) List(ctx context.Context, prefix string) ([]objstore.Object, error) {
	objects, err := w.Bucket.List(ctx, prefix)
	return objects, w.health.note(false, err)
}

// Failure returns why the cold store does not work for this database, as far as is known, or nil.
func (t *Tier) Failure() error { return cmp.Or(t.health.failure(), t.shared.failure()) }

// ProbeDue reports, to one caller, that it is time to find out how the place is. Of
// the databases that have met no failure, one is asked at a time.
func (t *Tier) ProbeDue() bool { return t.health.due(false) || t.probes.due(true) }
