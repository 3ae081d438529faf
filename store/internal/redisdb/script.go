package redisdb

import (
	"cmp"
	"context"
	"embed"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/redband-tsdb/redband/store/internal/fault"
)

//go:embed lua/*.lua
var luaFiles embed.FS

var (
	bumpScript    = loadScript("bump")
	claimScript   = loadScript("claim")
	defineScript  = loadScript("define")
	leaseScript   = loadScript("lease")
	publishScript = loadScript("publish")
	putScript     = loadScript("put")
	resetScript   = loadScript("reset")
	swapScript    = loadScript("swap")
	sweepScript   = loadScript("sweep")
)

func readLua(name string) string {
	source, err := luaFiles.ReadFile("lua/" + name + ".lua")
	if err != nil {
		panic(err)
	}
	return string(source)
}

type script struct {
	source, hash string
	// contact is set for the script of a Contact, which Run never loads.
	contact *Contact
}

func loadScript(name string) *script {
	flags, body, _ := strings.Cut(readLua(name), "\n")
	source := flags + "\n" + readLua("prelude") + body
	return &script{source: source, hash: redis.NewScript(source).Hash()}
}

// parseNumber reads a number that a script wrote, where "" is zero. The scripts of
// format 1 may have left one with an exponent: see prelude.lua.
func parseNumber(text string) (uint64, error) {
	if digits, exponent, ok := strings.Cut(text, "e+"); ok {
		if zeros, err := strconv.ParseUint(exponent, 10, 5); err == nil && digits != "" {
			text = digits + strings.Repeat("0", int(zeros))
		}
	}
	return strconv.ParseUint(cmp.Or(text, "0"), 10, 64)
}

// The refusals that scripts return in place of a result, which is never negative.
const (
	Stale     = -1 // The caller's catalogue or manifest is out of date.
	Full      = -2 // The log is at its limit.
	Fenced    = -3 // Series are being removed.
	leaseHeld = -4 // Someone else has the lease.
	overtaken = -5 // The log or the catalogue grew.
	Behind    = -7 // Redis lacks entries that it took from the writer.
	Stranger  = -8 // The server is not one of the caller's Contact.
)

// Call is one run of a script. Every script may safely run twice, because
// go-redis resends a pipeline after a network error.
type Call struct {
	script *script
	keys   []string
	args   []any
	reply  int64
	mark   int64
}

// Reply returns the result or the refusal of a call that has run.
func (c *Call) Reply() int64 { return c.reply }

// Mark returns the writer's mark after an append.
func (c *Call) Mark() int64 { return c.mark }

func (c *Call) take(reply any) {
	if pair, ok := reply.([]any); ok && len(pair) == 2 {
		reply = pair[0]
		c.mark, _ = pair[1].(int64)
	}
	c.reply, _ = reply.(int64)
}

// Run runs calls in one pipeline, in order for any one partition.
func (c *Client) Run(ctx context.Context, calls ...*Call) error {
	return runOn(ctx, c, goRedis(c), calls, 0)
}

// runOn is Run on a given client, followed by a wait for that many replicas.
func runOn(ctx context.Context, c *Client, client redis.Cmdable, calls []*Call, replicas int) error {
	for source := false; len(calls) > 0; source = true {
		cmds := make([]*redis.Cmd, len(calls))
		var wait *redis.Cmd
		// The commands carry the errors.
		_ = pipelineOn(ctx, c, client, func(pipe redis.Pipeliner) {
			for i, call := range calls {
				if source {
					cmds[i] = pipe.Eval(ctx, call.script.source, call.keys, call.args...)
				} else {
					cmds[i] = pipe.EvalSha(ctx, call.script.hash, call.keys, call.args...)
				}
			}
			if replicas > 0 {
				wait = pipe.Do(ctx, "wait", replicas, max(1, c.opts.Timeout.Milliseconds()/2))
			}
		})
		// A restart or a failover forgets scripts, and a pipeline does not resend them.
		var unknown []*Call
		for i, call := range calls {
			switch reply, err := cmds[i].Result(); {
			case err == nil:
				call.take(reply)
			case source || !redis.HasErrorPrefix(err, "NOSCRIPT"):
				return c.classify(ctx, call.keys[0], err)
			case call.script.contact != nil:
				call.reply = Stranger
				call.script.contact.broken.Store(true)
			default:
				unknown = append(unknown, call)
			}
		}
		if calls = unknown; wait != nil {
			if n, err := wait.Int(); err != nil {
				return c.classify(ctx, "", err)
			} else if n < replicas {
				return fault.Unavailable("%d of the %d required Redis replicas have the write", n, replicas)
			}
		}
	}
	return nil
}

// RunDurably is Run that also waits for Options.WaitReplicas. WAIT speaks
// of one connection, so in a Cluster each master gets a pipeline of its own.
func (c *Client) RunDurably(ctx context.Context, calls []*Call) error {
	cluster, ok := goRedis(c).(*redis.ClusterClient)
	if !ok || c.opts.WaitReplicas == 0 {
		return runOn(ctx, c, goRedis(c), calls, c.opts.WaitReplicas)
	}
	byMaster := map[*redis.Client][]*Call{}
	for _, call := range calls {
		master, err := cluster.MasterForKey(ctx, call.keys[0])
		if err != nil {
			return c.classify(ctx, call.keys[0], err)
		}
		byMaster[master] = append(byMaster[master], call)
	}
	results := make(chan error)
	for master, calls := range byMaster {
		go func() { results <- runOn(ctx, c, master, calls, c.opts.WaitReplicas) }()
	}
	var err error
	for range byMaster {
		if e := <-results; e != nil {
			err = e
		}
	}
	return err
}
