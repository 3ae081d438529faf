package store

import (
	"context"
	"sync"
	"time"
)

const (
	leaseTTL = 6 * time.Second
	// The names of a partition's two leases.
	compactionLease = "lease"
	backupLease     = "pin"
)

// lease is a claim on a partition that lapses if its holder stops renewing it.
// Every script that compacts checks the token, so a holder that was paused while
// the lease passed on can change nothing.
type lease struct {
	p           *partition
	name, token string
	stop        context.CancelFunc
	renewing    sync.WaitGroup
}

func (l *lease) call(action string) *call {
	return &call{script: leaseScript, keys: []string{l.p.keys.head}, args: []any{l.name, l.token, action, int(leaseTTL.Seconds())}}
}

// takeLease returns nil if someone else has the lease and wait is not set.
func (p *partition) takeLease(ctx context.Context, name string, wait bool) (*lease, error) {
	l := &lease{p: p, name: name, token: newToken()}
	action := "take"
	if p.db.opts.Exclusive && name == compactionLease {
		action = "seize"
	}
	for {
		c := l.call(action)
		err := p.db.run(ctx, c)
		if err == nil && c.reply == replyStale {
			_, err = p.sync(ctx)
		}
		if err != nil {
			return nil, err
		}
		if c.reply == 0 {
			break
		}
		if !wait {
			return nil, nil
		}
		if err := sleep(ctx, 25*time.Millisecond); err != nil {
			return nil, err
		}
	}
	ctx, l.stop = context.WithCancel(ctx)
	l.renewing.Go(func() {
		for sleep(ctx, leaseTTL/4) == nil {
			_ = p.db.run(ctx, l.call("renew")) // The holder learns of a lost lease from its next script.
		}
	})
	return l, nil
}

// release lets others have the lease at once. If that fails, it lapses.
func (l *lease) release() {
	l.stop()
	l.renewing.Wait()
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_ = l.p.db.run(ctx, l.call("release"))
}
