package redisdb

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/go-kit/log"
	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"

	"github.com/redband-tsdb/redband/store/internal/fault"
)

// quietClient stops go-redis from writing to standard error, past the logger.
// What it would say there comes back as errors anyway.
var quietClient = sync.OnceFunc(logging.Disable)

// connection leads to go-redis's client, which Sentinel can change. See goRedis for why it is an any.
type connection struct {
	client func() any
	close  func() error
}

func connectionTo(client redis.UniversalClient) connection {
	return connection{func() any { return client }, client.Close}
}

// dial connects to a single server, a Cluster or a Sentinel master.
func dial(ctx context.Context, o Options, logger log.Logger) (none connection, _ error) {
	options, network, err := parseOptions(o)
	if err != nil {
		return none, err
	}
	if err := useSecrets(options, o, logger); err != nil {
		return none, err
	}
	quietClient()
	if options.MasterName != "" {
		return followSentinels(ctx, options, logger)
	}
	var failures []error
	for _, addr := range options.Addrs {
		nodeOptions := func(database int) *redis.Options {
			simple := options.Simple()
			simple.Network, simple.Addr, simple.DB = network, addr, database
			return simple
		}
		probe := redis.NewClient(nodeOptions(0))
		info, err := readInfo(ctx, probe, "cluster")
		_ = probe.Close()
		switch {
		case err != nil:
			failures = append(failures, markPassing(fault.Unavailable("connecting to Redis at %s: %w", addr, err), err, false))
		case info["cluster_enabled"] != "1" && len(options.Addrs) == 1:
			return connectionTo(newCheckedClient(nodeOptions(options.DB), logger)), nil
		case info["cluster_enabled"] != "1":
			return none, fmt.Errorf("the Redis URL has %d hosts, but %s is not a Cluster node", len(options.Addrs), addr)
		case options.DB != 0:
			// Valkey 9 would allow it, but the client for a Cluster always uses database 0.
			return none, fmt.Errorf("the Redis URL names database %d, but %s is a Cluster node: use a namespace to keep databases apart", options.DB, addr)
		default:
			cluster := options.Cluster()
			cluster.NewClient = func(node *redis.Options) *redis.Client { return newCheckedClient(node, logger) }
			return connectionTo(redis.NewClusterClient(cluster)), nil
		}
	}
	return none, errors.Join(failures...)
}

// serverInfo is the answer to INFO.
type serverInfo map[string]string

func (i serverInfo) number(name string) int64 {
	n, _ := strconv.ParseInt(i[name], 10, 64) // What a server does not report counts as zero.
	return n
}

func readInfo(ctx context.Context, client redis.Cmdable, sections ...string) (serverInfo, error) {
	text, err := client.Info(ctx, sections...).Result()
	info := serverInfo{}
	for line := range strings.Lines(text) {
		if name, value, ok := strings.Cut(strings.TrimSpace(line), ":"); ok {
			info[name] = value
		}
	}
	return info, err
}

// mastersOf returns the masters that have keys, each once. The client's own list of
// masters includes one that has failed and lost its slots.
func mastersOf(ctx context.Context, c *Client, keys []string) (masters []*redis.Client, _ error) {
	cluster, ok := goRedis(c).(*redis.ClusterClient)
	if !ok {
		return []*redis.Client{goRedis(c).(*redis.Client)}, nil
	}
	for _, key := range keys {
		master, err := cluster.MasterForKey(ctx, key)
		if err != nil {
			return nil, c.classify(ctx, key, err)
		}
		if !slices.Contains(masters, master) {
			masters = append(masters, master)
		}
	}
	return masters, nil
}

// askInfo is readInfo for a master, which may have failed over.
func askInfo(ctx context.Context, c *Client, master *redis.Client, sections ...string) (serverInfo, error) {
	info, err := readInfo(ctx, master, sections...)
	if err == nil {
		return info, nil
	}
	if cluster, ok := goRedis(c).(*redis.ClusterClient); ok {
		cluster.ReloadState(ctx)
	}
	return nil, c.classify(ctx, "", fmt.Errorf("asking %s for INFO: %w", master.Options().Addr, err))
}

// Use announces a database with that many partitions. It refuses a master of theirs
// that would lose data by design. From then on, newCheckedClient keeps watch.
func (n *Namespace) Use(ctx context.Context, partitions int) error {
	// The tags of the partitions are the same in every namespace.
	if _, known := n.used.Load(partitions); known {
		return nil
	}
	var keys []string
	for _, p := range n.Partitions(partitions) {
		keys = append(keys, p.head.key)
	}
	masters, err := mastersOf(ctx, n.Client, append(keys, n.Meta().key))
	if err != nil {
		return err
	}
	for _, master := range masters {
		info, err := askInfo(ctx, n.Client, master)
		if err == nil {
			err = checkServer(master.Options().Addr, info)
		}
		if err != nil {
			return err
		}
	}
	n.used.Store(partitions, keys)
	return nil
}

// Memory adds up used_memory and maxmemory of the masters that have partitions in Use.
func (c *Client) Memory(ctx context.Context) (used, limit int64, _ error) {
	var heads []string
	for _, keys := range c.used.Range {
		heads = append(heads, keys.([]string)...)
	}
	masters, err := mastersOf(ctx, c, heads)
	for _, master := range masters {
		info, err := askInfo(ctx, c, master, "memory")
		if err != nil {
			return 0, 0, err
		}
		used, limit = used+info.number("used_memory"), limit+info.number("maxmemory")
	}
	return used, limit, err
}
