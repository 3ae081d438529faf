package store

import (
	"context"
	"embed"
	"errors"
	"fmt"
	"time"

	"github.com/redis/go-redis/v9"
)

//go:embed lua/*.lua
var luaFiles embed.FS

var (
	appendScript  = loadScript("append")
	defineScript  = loadScript("define")
	leaseScript   = loadScript("lease")
	publishScript = loadScript("publish")
	putScript     = loadScript("put")
	swapScript    = loadScript("swap")
	sweepScript   = loadScript("sweep")
)

func loadScript(name string) *redis.Script {
	source, err := luaFiles.ReadFile("lua/" + name + ".lua")
	if err != nil {
		panic(err)
	}
	return redis.NewScript(string(source))
}

// The refusals that scripts return in place of a result, which is never negative.
const (
	replyStale     = -1 // The caller's catalogue or manifest is out of date.
	replyFull      = -2 // The log is at its limit.
	replyFenced    = -3 // Series are being removed.
	replyLeaseHeld = -4 // Someone else has the lease.
	replyMoved     = -5 // The log or the catalogue grew.
	replyPinned    = -6 // A backup is reading.
)

// call is one run of a script. Every script may safely run twice, because
// go-redis resends a pipeline after a network error.
type call struct {
	script *redis.Script
	keys   []string
	args   []any
	reply  int64
}

// run runs calls in one pipeline, in order for any one partition.
func (db *DB) run(ctx context.Context, calls ...*call) error {
	return db.runOn(ctx, db.redis, calls, 0)
}

// runOn is run on a given client, followed by a wait for that many replicas.
func (db *DB) runOn(ctx context.Context, client redis.Cmdable, calls []*call, replicas int) error {
	for source := false; len(calls) > 0; source = true {
		cmds := make([]*redis.Cmd, len(calls))
		var wait *redis.Cmd
		// The commands carry the errors.
		_ = db.pipelineOn(ctx, client, func(pipe redis.Pipeliner) {
			for i, c := range calls {
				if source {
					cmds[i] = c.script.Eval(ctx, pipe, c.keys, c.args...)
				} else {
					cmds[i] = c.script.EvalSha(ctx, pipe, c.keys, c.args...)
				}
			}
			if replicas > 0 {
				wait = pipe.Do(ctx, "wait", replicas, max(1, db.opts.Redis.Timeout.Milliseconds()/2))
			}
		})
		// A restart or a failover forgets scripts, and a pipeline does not resend them.
		var unknown []*call
		for i, c := range calls {
			var err error
			if c.reply, err = cmds[i].Int64(); !source && redis.HasErrorPrefix(err, "NOSCRIPT") {
				unknown = append(unknown, c)
			} else if err != nil {
				return db.redisError(ctx, c.keys[0], err)
			}
		}
		if calls = unknown; wait != nil {
			if n, err := wait.Int(); err != nil {
				return db.redisError(ctx, "", err)
			} else if n < replicas {
				return unavailable("%d of the %d required Redis replicas have the write", n, replicas)
			}
		}
	}
	return nil
}

// runDurably is run that also waits for Options.Redis.WaitReplicas. WAIT speaks
// of one connection, so in a Cluster each master gets a pipeline of its own.
func (db *DB) runDurably(ctx context.Context, calls []*call) error {
	cluster, ok := db.redis.(*redis.ClusterClient)
	if !ok || db.opts.Redis.WaitReplicas == 0 {
		return db.runOn(ctx, db.redis, calls, db.opts.Redis.WaitReplicas)
	}
	byMaster := map[*redis.Client][]*call{}
	for _, c := range calls {
		master, err := cluster.MasterForKey(ctx, c.keys[0])
		if err != nil {
			return db.redisError(ctx, c.keys[0], err)
		}
		byMaster[master] = append(byMaster[master], c)
	}
	results := make(chan error)
	for master, calls := range byMaster {
		go func() { results <- db.runOn(ctx, master, calls, db.opts.Redis.WaitReplicas) }()
	}
	var err error
	for range byMaster {
		if e := <-results; e != nil {
			err = e
		}
	}
	return err
}

// pipeline sends the commands that fill queues, in one round trip.
func (db *DB) pipeline(ctx context.Context, fill func(redis.Pipeliner)) error {
	return db.pipelineOn(ctx, db.redis, fill)
}

func (db *DB) pipelineOn(ctx context.Context, client redis.Cmdable, fill func(redis.Pipeliner)) error {
	pipe := client.Pipeline()
	fill(pipe)
	start := time.Now()
	// The client's own timeouts apply to each of its attempts, and so add up.
	bounded, cancel := context.WithTimeout(ctx, db.opts.Redis.Timeout)
	defer cancel()
	cmds, err := pipe.Exec(bounded)
	db.metrics.roundTrips.Observe(time.Since(start).Seconds())
	if err == nil {
		return nil
	}
	// A master that is frozen sends no redirect to its successor.
	if cluster, ok := db.redis.(*redis.ClusterClient); ok {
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
			return db.redisError(ctx, key, e)
		}
	}
	return nil
}

// redisError classifies an error of go-redis.
func (db *DB) redisError(ctx context.Context, key string, err error) error {
	switch {
	case err == nil:
		return nil
	case ctx.Err() != nil:
		return ctx.Err()
	case redis.HasErrorPrefix(err, "WRONGTYPE"):
		return &CorruptError{key, err}
	case db.opts.Exclusive && redis.HasErrorPrefix(err, "NOREPLICAS"):
		return unavailable("Redis is read-only, as the embedded one is while its disk is full: %v", err)
	}
	if deadline, ok := ctx.Deadline(); ok && !time.Now().Before(deadline) {
		return context.DeadlineExceeded
	}
	// Wrapping would let a network timeout pass for the caller's own deadline.
	return unavailable("Redis: %v", err)
}
