package redisdb

import (
	"context"

	"github.com/redis/go-redis/v9"
)

// aroundPipelines is a redis.Hook that stands between a client and each of its pipelines,
// those that set up a connection too. No Client may refer to one: see goRedis.
type aroundPipelines func(ctx context.Context, cmds []redis.Cmder, send redis.ProcessPipelineHook) error

func (aroundPipelines) DialHook(next redis.DialHook) redis.DialHook { return next }

func (aroundPipelines) ProcessHook(next redis.ProcessHook) redis.ProcessHook { return next }

func (around aroundPipelines) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error { return around(ctx, cmds, next) }
}
