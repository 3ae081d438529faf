package partition

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/writelog"
)

// Tick is how often Set.Follow must be called for an exclusive replica to trust its copy.
const Tick = time.Second

// Exclusive reports whether all writes go through this replica.
func (s *Set) Exclusive() bool { return s.cfg.Exclusive }

// confirmation records that a replica's copy had all of a head.
type confirmation struct {
	at      time.Time
	logLast int64
}

// tryOwnView calls fn if the copy is certain to have every acknowledged write
// without asking Redis. That takes being the only replica, through which they all
// went. The copy is confirmed at each Tick, so that a Redis which is down or has
// lost data does not go unnoticed.
func (p *Partition) tryOwnView(fn func(View)) (ok bool) {
	if c := p.confirmed.Load(); c != nil && time.Since(c.at) <= Tick*3/2 {
		p.Peek(func(v View) {
			last := max(c.logLast, p.appended, v.Manifest.LogDone)
			if ok = v.Tail.Totals(last).Entries == last-v.Manifest.LogDone; ok {
				fn(v)
			}
		})
	}
	return ok
}

// tryView calls fn if the copy has everything of h, and no entry that Redis has lost.
func (p *Partition) tryView(h head, fn func(View)) bool {
	p.mu.RLock()
	defer p.mu.RUnlock()
	v := p.copy
	if !p.knows(h) || h.cached > h.LogLast ||
		v.Tail.Totals(h.LogLast) != (writelog.Totals{Entries: h.LogLast - v.Manifest.LogDone, Bytes: h.LogBytes, Checksums: h.LogSum}) {
		return false
	}
	if p.set.cfg.Exclusive {
		p.confirmed.Store(&confirmation{time.Now(), h.LogLast})
	}
	v.Head = h.Head
	fn(v)
	return true
}

// View calls fn with the present state.
// It fails, and does not wait, if Redis may lack data.
func (p *Partition) View(ctx context.Context, fn func(View)) error {
	err := p.view(ctx, head{}, fn)
	return cmp.Or(p.set.Trusted(), err)
}

// view calls fn once the copy has everything of h or of a later head.
func (p *Partition) view(ctx context.Context, h head, fn func(View)) error {
	if err := p.syncing.Acquire(ctx, 1); err != nil {
		return err
	}
	defer p.syncing.Release(1)
	var failed *head
	for attempt := range fault.MaxAttempts {
		if attempt > 0 || !p.knows(h) {
			var err error
			if h, err = p.syncLocked(ctx); err != nil {
				return err
			}
		}
		problem, err := p.loadLog(ctx, h)
		if err != nil || p.tryView(h, fn) {
			return err
		}
		// Compaction or a failover explains one failure, but not two at one version.
		if failed != nil && failed.Version == h.Version {
			return p.keys.Corrupt(problem)
		}
		failed = new(h)
		p.mu.Lock()
		p.copy.Tail = writelog.NewTail(p.copy.Manifest.LogDone)
		p.mu.Unlock()
	}
	return p.tooBusy()
}

// loadLog fetches the entries of h that the tail lacks. The problem is the best
// explanation in case the tail is still not whole.
func (p *Partition) loadLog(ctx context.Context, h head) (problem, err error) {
	var missing []int64
	p.Peek(func(v View) {
		if h.LogLast-v.Manifest.LogDone <= h.LogBytes {
			missing = v.Tail.Missing(h.LogLast)
		}
	})
	problem = errors.New("the log does not add up to its recorded size and checksums")
	err = p.keys.LogEntries(ctx, missing, func(n int64, field string, record []byte) error {
		entry, err := writelog.Decode(record)
		if err == nil {
			p.mu.Lock()
			err = p.copy.Tail.Add(n, entry, record)
			p.mu.Unlock()
		}
		if err != nil {
			problem = fmt.Errorf("field %s: %w", field, err)
		}
		return nil
	})
	return problem, err
}
