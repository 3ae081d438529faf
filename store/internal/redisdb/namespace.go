package redisdb

import (
	"context"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/redis/go-redis/v9"
)

const keyPrefix = "redband:"

// Namespace is the keys of one database. Its name has no colon and no brace, so
// they are no other's.
type Namespace struct {
	*Client
	name, prefix string
}

// Namespace returns the keys of the database with this name.
func (c *Client) Namespace(name string) *Namespace {
	return &Namespace{c, name, keyPrefix + name + ":"}
}

// Name returns the name of the namespace.
func (n *Namespace) Name() string { return n.name }

// Meta holds what all replicas must agree on.
func (n *Namespace) Meta() Hash { return Hash{n.Client, n.prefix + "meta"} }

// Metadata holds the descriptions of metrics.
func (n *Namespace) Metadata() Hash { return Hash{n.Client, n.prefix + "metadata"} }

// HA holds what formats 1 and 2 knew of each HA pair. It is carried along, and never read.
func (n *Namespace) HA() Hash { return Hash{n.Client, n.prefix + "ha"} }

// Leases holds the leases that the store's users name.
func (n *Namespace) Leases() Claims { return Hash{n.Client, n.prefix + "leases"}.Claims() }

// Replicas holds a lease for each replica that says it serves the database.
func (n *Namespace) Replicas() Claims { return Hash{n.Client, n.prefix + "replicas"}.Claims() }

// Roster holds what the replicas that serve this database tell each other. That of
// the namespace "" is for those that serve tenants.
func (n *Namespace) Roster() Hash { return Hash{n.Client, n.prefix + "roster"} }

// Partitions returns the keys of count partitions.
func (n *Namespace) Partitions(count int) []*Partition {
	all := make([]*Partition, count)
	for i, tag := range spreadTags(count) {
		base := n.prefix + "{" + tag + "}:"
		all[i] = &Partition{n.Client, i, base, Hash{n.Client, base + "head"}, Hash{n.Client, base + "trash"}}
	}
	return all
}

// spreadTags returns count hash tags. Tag i is the least number whose Cluster slot lies
// in the i-th of count equal ranges, so masters with equal ranges get equal shares.
func spreadTags(count int) []string {
	tags := make([]string, count)
	for n, left := 0, count; left > 0; n++ {
		tag := strconv.Itoa(n)
		if i := clusterSlot(tag) * count / clusterSlots; tags[i] == "" {
			tags[i] = tag
			left--
		}
	}
	return tags
}

func (c *Client) registry() Hash { return Hash{c, keyPrefix + "namespaces"} }

// Register adds the namespace to those that Namespaces returns.
func (n *Namespace) Register(ctx context.Context) error {
	_, err := n.registry().Swap(ctx, n.name, "", "1")
	return err
}

// Unregister undoes Register.
func (n *Namespace) Unregister(ctx context.Context) error { return n.registry().Delete(ctx, n.name) }

// Namespaces returns the names that are registered, sorted.
func (c *Client) Namespaces(ctx context.Context) ([]string, error) {
	all, err := c.registry().All(ctx)
	return slices.Sorted(maps.Keys(all)), err
}

// FindNamespaces looks through all keys for the names that have a Meta.
func (c *Client) FindNamespaces(ctx context.Context) (names []string, err error) {
	err = c.scan(ctx, keyPrefix+"*:meta", func(keys []string) error {
		for _, key := range keys {
			names = append(names, strings.TrimSuffix(strings.TrimPrefix(key, keyPrefix), ":meta"))
		}
		return nil
	})
	return names, err
}

// scan calls fn with the keys that match a pattern, some at a time.
func (c *Client) scan(ctx context.Context, pattern string, fn func(keys []string) error) error {
	var everySlot []string
	if c.Clustered() {
		everySlot = tagsOfAllSlots()
	}
	masters, err := mastersOf(ctx, c, everySlot)
	for _, master := range masters {
		for cursor, more := uint64(0), true; more; more = cursor != 0 {
			var keys []string
			if keys, cursor, err = master.Scan(ctx, cursor, pattern, 1000).Result(); err != nil {
				return c.classify(ctx, "", err)
			}
			if err := fn(keys); err != nil {
				return err
			}
		}
	}
	return err
}

var tagsOfAllSlots = sync.OnceValue(func() []string { return spreadTags(clusterSlots) })

var patternQuoter = strings.NewReplacer(`\`, `\\`, `*`, `\*`, `?`, `\?`, `[`, `\[`)

// Clear deletes every key but Meta and Roster. The heads go first, since without them no
// writer and no compaction can add a key.
func (n *Namespace) Clear(ctx context.Context) error {
	for _, pattern := range []string{"{*}:head", "*"} {
		err := n.scan(ctx, patternQuoter.Replace(n.prefix)+pattern, func(keys []string) error {
			if keys = slices.DeleteFunc(keys, func(key string) bool { return key == n.Meta().key || key == n.Roster().key }); len(keys) == 0 {
				return nil
			}
			return pipeline(ctx, n.Client, func(pipe redis.Pipeliner) {
				for _, key := range keys {
					pipe.Unlink(ctx, key)
				}
			})
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// NewToken returns a name that no other process picks.
func NewToken() string { return blobName(rand.Uint64()) }

const clusterSlots = 16384

// clusterSlot is the CRC-16/XMODEM that the Redis Cluster specification gives.
func clusterSlot(tag string) int {
	var crc uint16
	for i := range len(tag) {
		crc ^= uint16(tag[i]) << 8
		for range 8 {
			crc = crc<<1 ^ 0x1021*(crc>>15)
		}
	}
	return int(crc) % clusterSlots
}
