package store

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/redband-tsdb/redband/store/internal/writelog"
)

// confirmation records that a replica's copy had all of a head.
type confirmation struct {
	at      time.Time
	logLast int64
}

// tryOwnView calls fn, with mu held for reading, if the copy is certain to have
// every acknowledged write without asking Redis. That takes being the only
// replica, through which they all went. Run confirms the copy at each tick, so
// that a Redis which is down or has lost data does not go unnoticed.
func (p *partition) tryOwnView(fn func()) bool {
	c := p.confirmed.Load()
	if !p.db.opts.Exclusive || c == nil || time.Since(c.at) > tick*3/2 {
		return false
	}
	p.mu.RLock()
	defer p.mu.RUnlock()
	last := max(c.logLast, p.appended, p.manifest.LogDone)
	ok := p.tail.Totals(last).Entries == last-p.manifest.LogDone
	if ok {
		fn()
	}
	return ok
}

// tryView calls fn, with mu held for reading, if the copy has everything of h.
func (p *partition) tryView(h head, fn func(head)) bool {
	p.mu.RLock()
	defer p.mu.RUnlock()
	ok := p.knows(h) && p.hasLog(h)
	if ok {
		p.confirmed.Store(&confirmation{time.Now(), h.logLast})
		fn(h)
	}
	return ok
}

// view calls fn, with mu held for reading, once the copy has everything of h or
// of a later head. Pass the zero head to get the present state.
func (p *partition) view(ctx context.Context, h head, fn func(head)) error {
	if p.tryView(h, fn) {
		return nil
	}
	if err := p.syncing.acquire(ctx); err != nil {
		return err
	}
	defer p.syncing.release()
	var (
		failure error
		failed  head
	)
	for attempt := range maxAttempts {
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
		if failure != nil && failed.version == h.version {
			return p.db.corrupt(p.keys.head, problem)
		}
		failure, failed = problem, h
		p.mu.Lock()
		p.tail = writelog.NewTail(p.manifest.LogDone)
		p.mu.Unlock()
	}
	return p.tooBusy()
}

// fieldBatch is how many log entries or definitions one command reads.
const fieldBatch = 128

// loadLog fetches the entries of h that the tail lacks. The problem is the best
// explanation in case the tail is still not whole.
func (p *partition) loadLog(ctx context.Context, h head) (problem, err error) {
	p.mu.RLock()
	tail, count := p.tail, h.logLast-p.manifest.LogDone
	var missing []int64
	if count <= h.logBytes {
		missing = tail.Missing(h.logLast)
	}
	p.mu.RUnlock()
	problem = errors.New("the log does not add up to its recorded size and checksums")
	err = p.eachField(ctx, missing, logField, func(n int64, record []byte) error {
		entry, err := writelog.Decode(record)
		if err == nil {
			p.mu.Lock()
			err = tail.Add(n, entry, record)
			p.mu.Unlock()
		}
		if err != nil {
			problem = fmt.Errorf("field %s: %w", logField(n), err)
		}
		return nil
	})
	return problem, err
}

// eachField reads numbered fields of the head. An absent one is empty.
func (p *partition) eachField(ctx context.Context, numbers []int64, name func(int64) string, fn func(int64, []byte) error) error {
	// Records can be large, so the batch follows their size: about a megabyte.
	for size := 16; len(numbers) > 0; {
		batch := numbers[:min(size, len(numbers))]
		numbers = numbers[len(batch):]
		names := make([]string, len(batch))
		for i, n := range batch {
			names[i] = name(n)
		}
		values, err := p.db.fields(ctx, p.keys.head, names...)
		if err != nil {
			return err
		}
		largest := 1
		for i, value := range values {
			if err := fn(batch[i], []byte(value)); err != nil {
				return err
			}
			largest = max(largest, len(value))
		}
		size = max(1, min(fieldBatch, 1<<20/largest))
	}
	return nil
}
