package redisdb

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/go-kit/log"
	"github.com/go-kit/log/level"
	"github.com/redis/go-redis/v9"
)

// recheckPeriod is how soon writes notice CONFIG SET, which breaks no connection.
const recheckPeriod = time.Second

// unfitError says why a server must not be given data.
type unfitError string

func (e unfitError) Error() string { return string(e) }

// RedisError makes it count as the server's refusal, so that neither go-redis nor Await tries again.
func (unfitError) RedisError() {}

// checkServer refuses a server that would lose data by design.
func checkServer(addr string, info serverInfo) error {
	major, _, _ := strings.Cut(info["redis_version"], ".")
	if n, err := strconv.Atoi(major); err == nil && n < 7 {
		return unfitError(fmt.Sprintf("the Redis at %s is version %s: redband needs 7.0 or later", addr, info["redis_version"]))
	}
	// The volatile policies evict only keys with a time to live, and we set none.
	if policy := info["maxmemory_policy"]; policy != "" && policy != "noeviction" && !strings.HasPrefix(policy, "volatile-") {
		return unfitError(fmt.Sprintf("the Redis at %s has maxmemory-policy %s, which evicts data: set it to noeviction", addr, policy))
	}
	return nil
}

// newCheckedClient returns a client for one server that refuses writes while checkServer does.
// A restart or a failover can bring other settings, so each new connection checks them.
func newCheckedClient(options *redis.Options, logger log.Logger) *redis.Client {
	check := &serverCheck{addr: options.Addr, logger: logger}
	options.OnConnect = func(ctx context.Context, conn *redis.Conn) error { return check.note(readInfo(ctx, conn)) }
	client := redis.NewClient(options)
	client.AddHook(aroundPipelines(func(ctx context.Context, cmds []redis.Cmder, send redis.ProcessPipelineHook) error {
		if !slices.ContainsFunc(cmds, stores) {
			return send(ctx, cmds)
		}
		if check.takeTurn() {
			_ = check.note(readInfo(ctx, client)) // The write meets the same failure, and reports it.
		}
		refusal := check.refusal()
		if refusal == nil {
			if err := send(ctx, cmds); err != nil {
				return err
			}
			// The write may have made the first connection to a server, and must then not be acknowledged.
			if refusal = check.refusal(); refusal == nil {
				return nil
			}
		}
		for _, cmd := range cmds {
			cmd.SetErr(refusal)
		}
		return refusal
	}))
	return client
}

// stores reports whether a command may add data.
func stores(cmd redis.Cmder) bool {
	switch cmd.Name() {
	case "evalsha", "eval":
		return len(cmd.Args()) > 4 // With one key and nothing else, it is the probe of a Contact.
	case "set", "hset", "hsetnx":
		return true
	}
	return false
}

// serverCheck is what INFO last told of the server at one address.
type serverCheck struct {
	addr   string
	logger log.Logger

	mu        sync.Mutex
	asked     time.Time
	unfit     error
	reported  error  // The unfit that the log last told of.
	warnedRun string // The run_id of the process whose settings have had their warnings.
	warned    bool
}

func (c *serverCheck) refusal() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.unfit
}

// takeTurn returns true to one caller in each recheckPeriod.
func (c *serverCheck) takeTurn() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	due := time.Since(c.asked) >= recheckPeriod
	if due {
		c.asked = time.Now()
	}
	return due
}

// note takes the result of readInfo, and returns its error.
func (c *serverCheck) note(info serverInfo, err error) error {
	if err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.asked, c.unfit = time.Now(), checkServer(c.addr, info)
	// A Redis replica's settings matter once it is promoted. While Redis loads, it reports its file as off.
	if info["role"] == "slave" || info["loading"] == "1" {
		return nil
	}
	switch {
	case c.unfit == c.reported: //nolint:errorlint // Each is nil or an unfitError.
	case c.unfit != nil:
		level.Error(c.logger).Log("msg", "Writes are refused until Redis is set right", "err", c.unfit)
	default:
		level.Info(c.logger).Log("msg", "Redis is set right, and writes are taken again", "addr", c.addr)
	}
	if c.reported = c.unfit; c.warned && c.warnedRun == info["run_id"] {
		return nil
	}
	c.warned, c.warnedRun = true, info["run_id"]
	if info["maxmemory_policy"] == "" {
		level.Warn(c.logger).Log("msg", "Redis does not tell its maxmemory-policy: make sure that it is noeviction, or data will be lost", "addr", c.addr)
	}
	if info["aof_enabled"] == "0" {
		level.Warn(c.logger).Log("msg", "Redis has no append-only persistence: a restart loses acknowledged writes; set appendonly yes", "addr", c.addr)
	}
	return nil
}
