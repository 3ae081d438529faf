package keeper

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/go-kit/log/level"
	"golang.org/x/sync/semaphore"

	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/journal"
)

const (
	journalFolder = "journal/"
	// cutPeriod leaves time for the upload within the promised 30 seconds.
	cutPeriod = 24 * time.Second
	// ackPeriod is the least time between two objects that writes wait for.
	ackPeriod = 200 * time.Millisecond
	// unwrittenBytes bounds the journal in memory while the cold store does not take it.
	unwrittenBytes = 128 << 20
	// Without a journal in the cold store, that in memory has these bounds.
	memoryBytes, memoryPeriod = 64 << 20, 5 * time.Minute
	// A run of this much calls for a checkpoint, since a recovery has to read it all.
	runBytes, runObjects = 256 << 20, 2000
)

type uploader struct {
	wake, waiting chan struct{}
	renew         atomic.Bool // The next object must begin a run.
	failure       atomic.Pointer[error]
	lastFlush     atomic.Pointer[time.Time]

	writing        *semaphore.Weighted // Guards the rest.
	encoder        *journal.Encoder
	run            int64
	objects, bytes int
}

func (u *uploader) init() {
	u.wake, u.waiting = make(chan struct{}, 1), make(chan struct{}, 1)
	u.writing, u.encoder, u.run = semaphore.NewWeighted(1), journal.NewEncoder(), 1
	u.lastFlush.Store(new(time.Now()))
}

func (u *uploader) flushed() time.Time { return *u.lastFlush.Load() }

func (k *Keeper) cut() {
	dropped := 0
	k.Scope.BetweenAppends(func() { dropped = k.buffer.Cut() })
	if dropped > 0 && k.Journal {
		k.Metrics.JournalDropped.Add(float64(dropped))
		if !k.due.Swap(true) {
			level.Warn(k.Logger).Log("msg", "the cold store does not take the journal, whose oldest part is now dropped: only Redis has those writes until the next checkpoint")
		}
	}
	poke(k.upload.wake)
}

// cutLoop is apart from uploadLoop, so that memory stays bounded while an upload hangs.
func (k *Keeper) cutLoop(ctx context.Context) {
	timer := time.NewTicker(time.Second)
	defer timer.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-k.upload.waiting:
			// Writes that come during an upload share the next.
			for _, c := range k.buffer.Closed() {
				_ = k.await(ctx, c)
			}
			k.cut()
			_ = fault.Pause(ctx, ackPeriod)
			continue
		case <-k.buffer.Full():
		case <-timer.C:
		}
		if bytes, began := k.buffer.Open(); bytes >= journal.CutBytes || !began.IsZero() && time.Since(began) >= cutPeriod {
			k.cut()
		}
		for _, c := range k.buffer.Closed() {
			if !k.Journal && time.Since(c.Began()) > memoryPeriod {
				k.buffer.Release(c, false)
			}
		}
	}
}

func (k *Keeper) uploadLoop(ctx context.Context) {
	for u := &k.upload; k.Journal && wait(ctx, u.wake, retryPause); {
		err := k.uploadClosed(ctx)
		if err == nil {
			if u.failure.Swap(nil) != nil {
				level.Info(k.Logger).Log("msg", "the cold store takes the journal again")
			}
		} else if ctx.Err() == nil {
			if u.failure.Swap(&err) == nil {
				level.Error(k.Logger).Log("msg", "cannot write the journal to the cold store; trying again until it works", "err", err)
			}
			_ = fault.Pause(ctx, retryPause/2)
			poke(u.wake)
		}
	}
}

func (k *Keeper) uploadClosed(ctx context.Context) error {
	u := &k.upload
	if err := u.writing.Acquire(ctx, 1); err != nil {
		return err
	}
	defer u.writing.Release(1)
	for closed := k.buffer.Closed(); len(closed) > 0; closed = k.buffer.Closed() {
		if k.owner.epoch.Load() == 0 {
			if _, err := k.mend(ctx, request{hasty: true}); err != nil || k.owner.epoch.Load() == 0 {
				return errors.Join(fault.Unavailable("the cold store %s cannot be reached, or lacks this database", k.Root.URL("")), err)
			}
		}
		if u.renew.Swap(false) {
			k.closeRun()
		}
		object, err := u.encoder.Encode(closed[0].Parts())
		if u.objects++; err == nil {
			err = k.Root.Put(ctx, fmt.Sprintf("%s%s/%08d-%08d", journalFolder, k.id, u.run, u.objects), object)
		}
		if err != nil {
			k.closeRun() // The next object cannot count on the series that this one names.
			return err
		}
		k.buffer.Release(closed[0], true)
		k.Metrics.JournalBytes.Add(float64(len(object)))
		if u.bytes += len(object); u.objects >= runObjects || u.bytes >= max(runBytes, 8*u.encoder.LabelBytes) {
			k.due.Store(true)
		}
	}
	return nil
}

// closeRun needs writing.
func (k *Keeper) closeRun() {
	if u := &k.upload; u.objects > 0 {
		k.roster.tell(func(e *entry) { e.Closed = u.run })
		u.encoder, u.run, u.objects, u.bytes = journal.NewEncoder(), u.run+1, 0, 0
	}
}

// flush empties the replica's memory, into the journal if there is one, and closes its run.
func (k *Keeper) flush(ctx context.Context) error {
	k.cut()
	if !k.Journal {
		for _, c := range k.buffer.Closed() {
			k.buffer.Release(c, false)
		}
		return nil
	}
	err := k.uploadClosed(ctx)
	if err == nil {
		err = k.upload.writing.Acquire(ctx, 1)
	}
	if err == nil {
		defer k.upload.writing.Release(1)
		k.closeRun()
		k.upload.lastFlush.Store(new(time.Now()))
	}
	return err
}

// Stored returns, with AckCold, once the cold store has all that Redis has acknowledged
// to this replica. Dropped is what Dropped returned before the caller's write.
func (k *Keeper) Stored(ctx context.Context, dropped int64) error {
	if !k.AckCold {
		return nil
	}
	cuts := k.buffer.Unstored()
	poke(k.upload.waiting)
	for _, c := range cuts {
		if err := k.await(ctx, c); err != nil {
			return err
		}
	}
	if k.Dropped() != dropped {
		return errUnstored(errors.New("it is too slow"))
	}
	return nil
}

// Hasten has the journal written at once with AckCold, for a change that need not wait for it.
func (k *Keeper) Hasten() {
	if k.AckCold {
		poke(k.upload.waiting)
	}
}

// Dropped counts the parts of the journal that have left memory without being stored.
func (k *Keeper) Dropped() int64 { return k.buffer.Dropped() }

// await returns when a Cut has left the buffer, or the cold store has failed or is too slow.
func (k *Keeper) await(ctx context.Context, c *journal.Cut) error {
	for began := time.Now(); ; {
		if !wait(ctx, c.Done(), tick) {
			return ctx.Err()
		}
		select {
		case <-c.Done():
			return nil
		default:
		}
		if failure := k.upload.failure.Load(); failure != nil {
			return errUnstored(*failure)
		} else if time.Since(began) > patience {
			return errUnstored(fmt.Errorf("it has not answered for %v", patience))
		}
	}
}

func errUnstored(cause error) error {
	return fault.Unavailable("with --write.ack=cold a write needs the cold store: %v", cause)
}

// Backlog returns how much of the journal waits for the cold store, and since when.
func (k *Keeper) Backlog() (bytes int, age time.Duration) {
	if !k.Journal {
		return 0, 0
	}
	return k.buffer.Backlog()
}
