package redisdb

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/redis/go-redis/v9"
	"golang.org/x/sync/singleflight"

	"github.com/redband-tsdb/redband/store/internal/wire"
)

// Contact is a set of server processes: the masters at one moment. It is broken once
// another process answers in the place of one, which may then lack data.
//
// Redis neither stores nor replicates scripts. So a Contact is a script that no other
// has, loaded once. Appends are calls of it, which costs nothing and keeps them off a
// stranger, and every read of a head calls it too.
type Contact struct {
	script script
	keys   []string // One of each master.
	broken atomic.Bool
}

type contacts struct {
	current   atomic.Pointer[Contact]
	reaching  singleflight.Group
	appending sync.RWMutex // Held for reading by each append, until its result is noted.
}

// Contact returns the present one, or nil if it is broken.
func (c *Client) Contact() *Contact {
	if k := c.contacts.current.Load(); k != nil && !k.broken.Load() {
		return k
	}
	return nil
}

// Reach returns the present Contact, and makes a new one if that is broken.
func (n *Namespace) Reach(ctx context.Context) (*Contact, error) {
	if k := n.Contact(); k != nil {
		return k, nil
	}
	// The pipeline has a timeout of its own, and others may wait for it.
	k, err, _ := n.contacts.reaching.Do("", func() (any, error) { return n.newContact(context.WithoutCancel(ctx)) })
	return k.(*Contact), err
}

func (n *Namespace) newContact(ctx context.Context) (*Contact, error) {
	source := readLua("append") + "-- " + NewToken()
	k := &Contact{keys: n.keyOfEachMaster(ctx)}
	k.script = script{source, redis.NewScript(source).Hash(), k}
	err := pipeline(ctx, n.Client, func(pipe redis.Pipeliner) {
		for _, key := range k.keys {
			pipe.Eval(ctx, source, []string{key})
		}
	})
	if err != nil {
		return nil, err
	}
	n.BetweenAppends(func() {
		k = cmp.Or(n.Contact(), k)
		n.contacts.current.Store(k)
	})
	return k, nil
}

func (n *Namespace) keyOfEachMaster(ctx context.Context) (keys []string) {
	if cluster, ok := goRedis(n.Client).(*redis.ClusterClient); ok {
		var masters []*redis.Client
		for _, tag := range tagsOfAllSlots() {
			key := n.prefix + "{" + tag + "}:head"
			master, err := cluster.MasterForKey(ctx, key)
			if err != nil {
				return []string{key} // Its command meets the same error.
			}
			if !slices.Contains(masters, master) {
				masters, keys = append(masters, master), append(keys, key)
			}
		}
		return keys
	}
	return []string{n.Meta().key}
}

// Appending runs fn, which appends through the Contact and notes the marks.
func (n *Namespace) Appending(ctx context.Context, fn func(*Contact) error) error {
	if _, err := n.Reach(ctx); err != nil {
		return err
	}
	n.contacts.appending.RLock()
	defer n.contacts.appending.RUnlock()
	return fn(n.contacts.current.Load())
}

// BetweenAppends runs fn while no append is under way, so that every mark that Redis
// has given out is noted.
func (c *Client) BetweenAppends(fn func()) {
	c.contacts.appending.Lock()
	defer c.contacts.appending.Unlock()
	fn()
}

// probing is pipeline that also finds out whether the Contact is broken.
func probing(ctx context.Context, c *Client, fill func(redis.Pipeliner)) error {
	var probes []*redis.Cmd
	k := c.Contact()
	err := pipeline(ctx, c, func(pipe redis.Pipeliner) {
		if fill(pipe); k != nil {
			for i := range k.keys {
				probes = append(probes, pipe.EvalSha(ctx, k.script.hash, k.keys[i:i+1]))
			}
		}
	})
	for _, probe := range probes {
		if redis.HasErrorPrefix(probe.Err(), "NOSCRIPT") {
			k.broken.Store(true)
		}
	}
	return err
}

// Probe finds out whether the Contact is broken.
func (c *Client) Probe(ctx context.Context) error { return probing(ctx, c, func(redis.Pipeliner) {}) }

// Recount breaks the Contact if a Cluster has a master that it does not probe, as after resharding.
func (n *Namespace) Recount(ctx context.Context) {
	if k := n.Contact(); k != nil && n.Clustered() {
		if probed, err := mastersOf(ctx, n.Client, k.keys); err == nil && len(probed) < len(n.keyOfEachMaster(ctx)) {
			k.broken.Store(true)
		}
	}
}

// Servers returns a name for the Contact's processes and the database in them, on
// which all replicas agree.
func (c *Client) Servers(ctx context.Context, k *Contact) (string, error) {
	masters, err := mastersOf(ctx, c, k.keys)
	var names []string
	for _, master := range masters {
		info, err := askInfo(ctx, c, master, "server")
		if err != nil {
			return "", err
		}
		names = append(names, fmt.Sprintf("%s/%d", cmp.Or(info["run_id"], master.Options().Addr), master.Options().DB))
	}
	slices.Sort(names)
	return strings.Join(names, " "), err
}

// Writer is who appends, and the mark that a partition last gave it. The zero Writer
// gets no mark.
type Writer struct {
	Name string
	Mark int64
}

// Append returns the call that adds a sealed entry to a partition's log, unless that
// has limit bytes. Its reply is the entry's number.
func (k *Contact) Append(p *Partition, w Writer, known Epoch, sealed []byte, limit int64) Call {
	return Call{script: &k.script, keys: []string{p.head.key}, args: []any{w.Name, w.Mark, known.Definitions, strconv.FormatUint(known.Sum, 10), sealed, wire.Trailer(sealed), limit}}
}

// Raise returns the call that records that a partition has a writer's entries up to a mark.
func (k *Contact) Raise(p *Partition, w Writer, mark int64) *Call {
	return &Call{script: &k.script, keys: []string{p.head.key}, args: []any{w.Name, w.Mark, mark}}
}

// Bump returns the call that adds one to a mark, and removes those of some writers.
func (p *Partition) Bump(name string, removed ...string) *Call {
	call := &Call{script: bumpScript, keys: []string{p.head.key}, args: []any{name}}
	for _, writer := range removed {
		call.args = append(call.args, writer)
	}
	return call
}
