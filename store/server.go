package store

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"sync"

	"github.com/go-kit/log/level"
	"github.com/redis/go-redis/v9"
)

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

// eachMaster calls fn for every master, one at a time.
func (db *DB) eachMaster(ctx context.Context, fn func(*redis.Client) error) error {
	cluster, ok := db.redis.(*redis.ClusterClient)
	if !ok {
		return fn(db.redis.(*redis.Client))
	}
	var mu sync.Mutex
	return cluster.ForEachMaster(ctx, func(_ context.Context, client *redis.Client) error {
		mu.Lock()
		defer mu.Unlock()
		return fn(client)
	})
}

// checkServers refuses a Redis that would lose data by design, and warns of one
// that would lose it in a restart.
func (db *DB) checkServers(ctx context.Context) error {
	return db.eachMaster(ctx, func(client *redis.Client) error {
		addr := client.Options().Addr
		info, err := readInfo(ctx, client)
		if err != nil {
			return unavailable("asking Redis at %s for INFO: %w", addr, err)
		}
		major, _, _ := strings.Cut(info["redis_version"], ".")
		if n, err := strconv.Atoi(major); err == nil && n < 7 {
			return fmt.Errorf("the Redis at %s is version %s: redband needs 7.0 or later", addr, info["redis_version"])
		}
		if policy := info["maxmemory_policy"]; policy != "" && policy != "noeviction" {
			return fmt.Errorf("the Redis at %s has maxmemory-policy %s, which evicts data: set it to noeviction", addr, policy)
		}
		if info["aof_enabled"] == "0" {
			level.Warn(db.opts.Logger).Log("msg", "Redis has no append-only persistence: a restart loses acknowledged writes; set appendonly yes", "addr", addr)
		}
		return nil
	})
}
