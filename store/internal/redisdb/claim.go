package redisdb

import (
	"context"
	"maps"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/redband-tsdb/redband/store/internal/fault"
)

// Claims are named leases, and the values that their holders leave. They are
// fields of a hash: a key with a time to live is one that Redis may evict.
type Claims struct{ hash Hash }

const (
	claimOwner = "owner:"
	claimValue = "value:"
)

// Hash returns the key that holds the leases.
func (c Claims) Hash() Hash { return c.hash }

// IsValue tells the field of a value from that of a lease.
func IsValue(field string) bool { return strings.HasPrefix(field, claimValue) }

// Claims returns the leases that are kept in the hash.
func (h Hash) Claims() Claims { return Claims{h} }

func (c Claims) run(ctx context.Context, name, owner string, ms int64, release ...any) (bool, error) {
	call := &Call{script: claimScript, keys: []string{c.hash.key}, args: append([]any{claimOwner + name, owner, max(0, ms)}, release...)}
	err := c.hash.c.Run(ctx, call)
	return err == nil && call.reply == 0, err
}

// Acquire takes or renews a lease, and reports false if another owner has it.
func (c Claims) Acquire(ctx context.Context, name, owner string, ttl time.Duration) (bool, error) {
	return c.run(ctx, name, owner, ttl.Milliseconds())
}

// Release gives a lease up and stores a value that is not empty, unless the lease has passed on.
func (c Claims) Release(ctx context.Context, name, owner string, value []byte, keep time.Duration) error {
	_, _, err := c.Leave(ctx, name, owner, value, keep)
	return err
}

// Leave is Release that returns the field that it has set, if any, and what that holds.
func (c Claims) Leave(ctx context.Context, name, owner string, value []byte, keep time.Duration) (field, stored string, _ error) {
	lapses := c.hash.c.Times().Latest.Add(keep).UnixMilli()
	held, err := c.run(ctx, name, owner, lapses, claimValue+name, value)
	if !held || len(value) == 0 {
		return "", "", err
	}
	return claimValue + name, strconv.FormatInt(lapses, 10) + " " + string(value), nil
}

// content returns what follows a field's time, unless that has passed.
func content(field string, now time.Time) (string, bool) {
	stamp, content, _ := strings.Cut(field, " ")
	lapses, err := strconv.ParseInt(stamp, 10, 64)
	return content, err == nil && lapses > now.UnixMilli()
}

// Values returns what was left with each lease, or nil.
func (c Claims) Values(ctx context.Context, names ...string) ([][]byte, error) {
	if len(names) == 0 {
		return nil, nil
	}
	fields, values := make([]string, len(names)), make([][]byte, len(names))
	for i, name := range names {
		fields[i] = claimValue + name
	}
	stored, err := c.hash.Get(ctx, fields...)
	for i, field := range stored {
		if value, live := content(field, c.hash.c.Times().Earliest); live {
			values[i] = []byte(value)
		}
	}
	return values, err
}

// Live returns the fields that have not lapsed. That of a lease changes when it is renewed.
func (c Claims) Live(ctx context.Context) (map[string]string, error) {
	all, err := c.hash.All(ctx)
	now := c.hash.c.Times().Redis
	maps.DeleteFunc(all, func(name, field string) bool {
		owner, live := content(field, now)
		// As in the script, a lease that was renewed in the future is void.
		renewed, _ := strconv.ParseInt(owner[strings.LastIndexByte(owner, '\n')+1:], 10, 64)
		return !live || strings.HasPrefix(name, claimOwner) && renewed > now.Add(maxSkew).UnixMilli()
	})
	return all, err
}

// Expire removes the leases and values that have lapsed. The hash must hold nothing else.
func (c Claims) Expire(ctx context.Context) error {
	all, err := c.hash.All(ctx)
	for name, field := range all {
		if _, live := content(field, c.hash.c.Times().Earliest); !live && err == nil {
			_, err = c.hash.Swap(ctx, name, field, "")
		}
	}
	return err
}

// Hold waits for a lease, and keeps it while fn runs. If the lease passes on, fn's context ends.
func (c Claims) Hold(ctx context.Context, name string, fn func(context.Context) error) error {
	owner := NewToken()
	for {
		held, err := c.Acquire(ctx, name, owner, leaseTTL)
		if held {
			break
		}
		if err == nil {
			err = fault.Pause(ctx, 25*time.Millisecond)
		}
		if err != nil {
			return err
		}
	}
	held, end := context.WithCancelCause(ctx)
	var renewing sync.WaitGroup
	renewing.Go(func() {
		for fault.Pause(held, leaseTTL/4) == nil {
			bounded, cancel := context.WithTimeout(ctx, leaseTTL/2)
			if ok, _ := c.Acquire(bounded, name, owner, leaseTTL); !ok {
				end(Passing(fault.Unavailable("the lease %q in %s could not be renewed", name, c.hash.key)))
			}
			cancel()
		}
	})
	err := fn(held)
	if err != nil && held.Err() != nil {
		err = context.Cause(held)
	}
	end(nil)
	renewing.Wait()
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	_ = c.Release(ctx, name, owner, nil, 0) // If that fails, it lapses.
	return err
}
