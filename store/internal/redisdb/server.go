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
	"github.com/go-kit/log/level"
	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"

	"github.com/redband-tsdb/redband/store/internal/fault"
)

// quietClient stops go-redis from writing to standard error, past the logger.
// What it would say there comes back as errors anyway.
var quietClient = sync.OnceFunc(logging.Disable)

// dial returns a client for a single server, a Cluster or a Sentinel master.
func dial(ctx context.Context, o Options, logger log.Logger) (redis.UniversalClient, error) {
	options, network, err := parseOptions(o)
	if err != nil {
		return nil, err
	}
	if err := useSecrets(options, o, logger); err != nil {
		return nil, err
	}
	quietClient()
	if options.MasterName != "" {
		if err := askSentinels(ctx, options); err != nil {
			return nil, err
		}
		return redis.NewFailoverClient(options.Failover()), nil
	}
	var failures []error
	for _, addr := range options.Addrs {
		newClient := func(database int) *redis.Client {
			simple := options.Simple()
			simple.Network, simple.Addr, simple.DB = network, addr, database
			return redis.NewClient(simple)
		}
		probe := newClient(0)
		info, err := readInfo(ctx, probe, "cluster")
		_ = probe.Close()
		switch {
		case err != nil:
			failures = append(failures, markPassing(fault.Unavailable("connecting to Redis at %s: %w", addr, err), err, false))
		case info["cluster_enabled"] != "1" && len(options.Addrs) == 1:
			return newClient(options.DB), nil
		case info["cluster_enabled"] != "1":
			return nil, fmt.Errorf("the Redis URL has %d hosts, but %s is not a Cluster node", len(options.Addrs), addr)
		case options.DB != 0:
			// Valkey 9 would allow it, but the client for a Cluster always uses database 0.
			return nil, fmt.Errorf("the Redis URL names database %d, but %s is a Cluster node: use a namespace to keep databases apart", options.DB, addr)
		default:
			return redis.NewClusterClient(options.Cluster()), nil
		}
	}
	return nil, errors.Join(failures...)
}

// askSentinels tells a wrong URL from a master that is down.
func askSentinels(ctx context.Context, options *redis.UniversalOptions) error {
	var failures []error
	for _, addr := range options.Addrs {
		simple := options.Simple()
		simple.Addr, simple.DB, simple.Username, simple.Password = addr, 0, options.SentinelUsername, options.SentinelPassword
		simple.CredentialsProviderContext = nil
		sentinel := redis.NewSentinelClient(simple)
		err := sentinel.GetMasterAddrByName(ctx, options.MasterName).Err()
		_ = sentinel.Close()
		if err == nil {
			return nil
		} else if errors.Is(err, redis.Nil) {
			err = fmt.Errorf("it knows no master named %q", options.MasterName)
		}
		failures = append(failures, fault.Unavailable("asking the Sentinel at %s: %w", addr, err))
	}
	return errors.Join(failures...)
}

// serverInfo is the answer to INFO.
type serverInfo map[string]string

func (i serverInfo) number(name string) int64 {
	n, _ := strconv.ParseInt(i[name], 10, 64) // What a server does not report counts as zero.
	return n
}

func readInfo(ctx context.Context, client *redis.Client, sections ...string) (serverInfo, error) {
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
// that would lose data by design, and warns of one that would lose it in a restart.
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
	for _, master := range masters {
		if err == nil {
			err = checkServer(ctx, n.Client, master)
		}
	}
	if err == nil {
		n.used.Store(partitions, keys)
	}
	return err
}

func checkServer(ctx context.Context, c *Client, master *redis.Client) error {
	addr := master.Options().Addr
	info, err := askInfo(ctx, c, master)
	if err != nil {
		return err
	}
	major, _, _ := strings.Cut(info["redis_version"], ".")
	if n, err := strconv.Atoi(major); err == nil && n < 7 {
		return fmt.Errorf("the Redis at %s is version %s: redband needs 7.0 or later", addr, info["redis_version"])
	}
	// The volatile policies evict only keys with a time to live, and we set none.
	if policy := info["maxmemory_policy"]; policy != "" && policy != "noeviction" && !strings.HasPrefix(policy, "volatile-") {
		return fmt.Errorf("the Redis at %s has maxmemory-policy %s, which evicts data: set it to noeviction", addr, policy)
	}
	if info["aof_enabled"] == "0" {
		level.Warn(c.logger).Log("msg", "Redis has no append-only persistence: a restart loses acknowledged writes; set appendonly yes", "addr", addr)
	}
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
