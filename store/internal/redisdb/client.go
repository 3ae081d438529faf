// Package redisdb is all that speaks to Redis: connections, keys, scripts, leases
// and retries. It does not know what the values mean.
package redisdb

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/go-kit/log"
	"github.com/redis/go-redis/v9"

	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/metrics"
)

// Client is a connection to a server, a Cluster or a Sentinel master. It is safe
// for concurrent use.
type Client struct {
	redis     connection // See goRedis.
	clustered bool
	opts      Options
	exclusive bool
	metrics   *metrics.Metrics
	logger    log.Logger
	used      sync.Map // The keys of the heads, by the number of partitions.
	clock     clock
	contacts  contacts
}

// goRedis returns go-redis's client. No type of go-redis may be in a field, in a method's
// signature or in a method that can be inlined: the compiler would then generate
// its thousands of methods anew in every package above this one, for ten seconds each.
//
//go:noinline
func goRedis(c *Client) redis.UniversalClient { return c.redis.client().(redis.UniversalClient) }

// Connect reaches Redis, or a Sentinel that knows it. Exclusive promises that no
// other process writes or compacts.
func Connect(ctx context.Context, opts Options, exclusive bool, m *metrics.Metrics, logger log.Logger) (*Client, error) {
	conn, err := dial(ctx, opts, logger)
	if err != nil {
		return nil, err
	}
	_, clustered := conn.client().(*redis.ClusterClient)
	return &Client{redis: conn, clustered: clustered, opts: opts, exclusive: exclusive, metrics: m, logger: logger}, nil
}

// Close closes the connections.
func (c *Client) Close() error { return c.redis.close() }

// Clustered reports whether Redis is a Cluster.
func (c *Client) Clustered() bool { return c.clustered }

// OutOfMemory reports whether err says that Redis is at its maxmemory.
func OutOfMemory(err error) bool { return err != nil && strings.Contains(err.Error(), "OOM") }

// Denied reports whether err says that an ACL forbids a command or a key.
func Denied(err error) bool { return err != nil && strings.Contains(err.Error(), "NOPERM") }

// pipeline sends the commands that fill queues, in one round trip.
func pipeline(ctx context.Context, c *Client, fill func(redis.Pipeliner)) error {
	return pipelineOn(ctx, c, goRedis(c), fill)
}

func pipelineOn(ctx context.Context, c *Client, client redis.Cmdable, fill func(redis.Pipeliner)) error {
	pipe := client.Pipeline()
	fill(pipe)
	start := time.Now()
	// The client's own timeouts apply to each of its attempts, and so add up.
	bounded, cancel := context.WithTimeout(ctx, c.opts.Timeout)
	defer cancel()
	cmds, err := pipe.Exec(bounded)
	c.metrics.RoundTrips.Observe(time.Since(start).Seconds())
	if err == nil {
		return nil
	}
	// A master that is frozen sends no redirect to its successor.
	if cluster, ok := goRedis(c).(*redis.ClusterClient); ok {
		cluster.ReloadState(ctx)
	}
	for _, cmd := range cmds {
		if cmd.Err() == nil {
			// A pipeline that got no connection leaves its commands untouched.
			var reply redis.Error
			if !errors.As(err, &reply) {
				cmd.SetErr(err)
			}
		}
	}
	for _, cmd := range cmds {
		if e := cmd.Err(); e != nil && !errors.Is(e, redis.Nil) && !redis.HasErrorPrefix(e, "NOSCRIPT") {
			key := ""
			if args := cmd.Args(); len(args) > 1 {
				key = fmt.Sprint(args[1])
			}
			return c.classify(ctx, key, e)
		}
	}
	return nil
}

// classify classifies an error of go-redis.
func (c *Client) classify(ctx context.Context, key string, err error) error {
	switch {
	case err == nil:
		return nil
	case ctx.Err() != nil:
		return ctx.Err()
	case redis.HasErrorPrefix(err, "WRONGTYPE"):
		return &fault.CorruptError{Key: key, Err: err}
	case c.exclusive && redis.HasErrorPrefix(err, "NOREPLICAS"):
		return fault.Unavailable("Redis is read-only, as the embedded one is while its disk is full: %v", err)
	}
	if deadline, ok := ctx.Deadline(); ok && !time.Now().Before(deadline) {
		return context.DeadlineExceeded
	}
	// Wrapping would let a network timeout pass for the caller's own deadline.
	return markPassing(fault.Unavailable("Redis: %v", err), err, true)
}
