package redisdb

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/redband-tsdb/redband/store/internal/fault"
)

const leaseTTL = 6 * time.Second

// The leases of a partition.
const (
	Compaction = "lease" // Its holder may publish.
	Move       = "move"  // Its holder works on the cold tier.
	Pin        = "pin"   // While it is held, blobs that were replaced stay.
)

// ErrNoHead reports a lease on a partition whose head is missing.
var ErrNoHead = errors.New("the partition has no head")

// Lease is a claim on a partition that lapses if its holder stops renewing it.
// Every script that compacts checks the token, so a holder that was paused while
// the lease passed on can change nothing.
type Lease struct {
	p           *Partition
	name, token string
	stop        context.CancelFunc
	renewing    sync.WaitGroup
}

func (l *Lease) call(action string) *Call {
	return &Call{script: leaseScript, keys: []string{l.p.head.key}, args: []any{l.name, l.token, action, int(leaseTTL.Seconds())}}
}

// TakeLease returns nil if someone else has the lease and wait is not set.
func (p *Partition) TakeLease(ctx context.Context, name string, wait bool) (*Lease, error) {
	l := &Lease{p: p, name: name, token: NewToken()}
	action := "take"
	if p.c.exclusive && name != Pin {
		action = "seize"
	}
	for {
		call := l.call(action)
		if err := p.c.Run(ctx, call); err != nil {
			return nil, err
		}
		if call.reply == 0 {
			break
		}
		if call.reply == Stale {
			return nil, ErrNoHead
		}
		if !wait {
			return nil, nil
		}
		if err := fault.Pause(ctx, 25*time.Millisecond); err != nil {
			return nil, err
		}
	}
	ctx, l.stop = context.WithCancel(ctx)
	l.renewing.Go(func() {
		for fault.Pause(ctx, leaseTTL/4) == nil {
			_ = l.Check(ctx) // The holder learns of a lost lease from its next script.
		}
	})
	return l, nil
}

// Check renews the lease, and fails if it has passed on.
func (l *Lease) Check(ctx context.Context) error { return l.run(ctx, l.call("renew")) }

// run runs calls that need the lease.
func (l *Lease) run(ctx context.Context, calls ...*Call) error {
	if err := l.p.c.Run(ctx, calls...); err != nil {
		return err
	}
	for _, call := range calls {
		switch call.reply {
		case leaseHeld:
			return fault.Unavailable("the lease on partition %s has passed to another replica", l.p)
		case Stale:
			return fault.Unavailable("partition %s changed during its compaction", l.p)
		}
	}
	return nil
}

// Release lets others have the lease at once. If that fails, it lapses.
func (l *Lease) Release() {
	l.stop()
	l.renewing.Wait()
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_ = l.run(ctx, l.call("release"))
}

// Pinned reports whether anyone holds the partition's Pin.
func (p *Partition) Pinned(ctx context.Context) (bool, error) {
	call := (&Lease{p: p, name: Pin}).call("ask")
	err := p.c.Run(ctx, call)
	return call.reply == leaseHeld, err
}
