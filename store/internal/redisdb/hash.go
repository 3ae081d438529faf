package redisdb

import (
	"context"
	"slices"

	"github.com/redis/go-redis/v9"
)

// Hash is one key that holds fields.
type Hash struct {
	c   *Client
	key string
}

// Key returns the name of the key.
func (h Hash) Key() string { return h.key }

// Corrupt counts and returns the error for damage in the key.
func (h Hash) Corrupt(err error) error { return h.c.metrics.Corrupt(h.key, err) }

// Get reads fields. An absent one is "".
func (h Hash) Get(ctx context.Context, names ...string) ([]string, error) {
	var cmd *redis.SliceCmd
	if err := pipeline(ctx, h.c, func(pipe redis.Pipeliner) { cmd = pipe.HMGet(ctx, h.key, names...) }); err != nil {
		return nil, err
	}
	return texts(cmd), nil
}

func texts(cmd *redis.SliceCmd) []string {
	values := make([]string, len(cmd.Val()))
	for i, v := range cmd.Val() {
		values[i], _ = v.(string)
	}
	return values
}

// Set writes names and values, which alternate. Up to 500 are set at once.
func (h Hash) Set(ctx context.Context, pairs ...any) error {
	return pipeline(ctx, h.c, func(pipe redis.Pipeliner) {
		for batch := range slices.Chunk(pairs, 1000) {
			pipe.HSet(ctx, h.key, batch...)
		}
	})
}

// Delete removes fields.
func (h Hash) Delete(ctx context.Context, names ...string) error {
	return pipeline(ctx, h.c, func(pipe redis.Pipeliner) {
		for batch := range slices.Chunk(names, 1000) {
			pipe.HDel(ctx, h.key, batch...)
		}
	})
}

// Drop removes the key.
func (h Hash) Drop(ctx context.Context) error {
	return pipeline(ctx, h.c, func(pipe redis.Pipeliner) { pipe.Unlink(ctx, h.key) })
}

// Swap sets a field if it has the value old, where "" means absent. The names
// and values in also, which alternate, are set with it.
func (h Hash) Swap(ctx context.Context, field, old, value string, also ...any) (bool, error) {
	call := &Call{script: swapScript, keys: []string{h.key}, args: append([]any{field, old, value}, also...)}
	err := h.c.Run(ctx, call)
	return call.reply != Stale, err
}

// All reads the whole hash without blocking Redis.
func (h Hash) All(ctx context.Context) (map[string]string, error) {
	all := map[string]string{}
	for cursor := uint64(0); ; {
		items, next, err := goRedis(h.c).HScan(ctx, h.key, cursor, "", 1000).Result()
		if err != nil {
			return nil, h.c.classify(ctx, h.key, err)
		}
		for i := 0; i+1 < len(items); i += 2 {
			all[items[i]] = items[i+1]
		}
		if cursor = next; cursor == 0 {
			return all, nil
		}
	}
}

// Value is a field or a slab that a restore writes.
type Value struct {
	key, field string
	slab       bool
	data       []byte
}

// Value returns a field for SetAll.
func (h Hash) Value(field string, data []byte) Value { return Value{h.key, field, false, data} }

// SetAll writes values in one round trip.
func (c *Client) SetAll(ctx context.Context, values []Value) error {
	return pipeline(ctx, c, func(pipe redis.Pipeliner) {
		for _, v := range values {
			if v.slab {
				pipe.Set(ctx, v.key, v.data, 0)
			} else {
				pipe.HSet(ctx, v.key, v.field, v.data)
			}
		}
	})
}
