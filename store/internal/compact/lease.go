package compact

import (
	"context"
	"time"

	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/redisdb"
)

// takeLease returns nil if someone else has the lease and wait is not set.
//
// An exclusive replica seizes a lease, so as not to wait for the one that it held
// before a crash. From the second time on, a holder can only be a repair.
func (c *Compactor) takeLease(ctx context.Context, l *lane, name string, wait bool) (*redisdb.Lease, error) {
	for _, again := l.leased.Load(name); again && c.set.Exclusive(); {
		held, err := l.p.Keys().Held(ctx, name)
		if err != nil || held && !wait {
			return nil, err
		} else if !held {
			break
		}
		if err := fault.Pause(ctx, 25*time.Millisecond); err != nil {
			return nil, err
		}
	}
	lease, err := l.p.TakeLease(ctx, name, wait)
	if lease != nil {
		l.leased.Store(name, true)
	}
	return lease, err
}
