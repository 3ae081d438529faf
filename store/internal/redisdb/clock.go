package redisdb

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/go-kit/log"
	"github.com/go-kit/log/level"
	"github.com/redis/go-redis/v9"
)

const (
	// maxSkew is how far two clocks may differ and still agree.
	maxSkew = 30 * time.Second
	// Steady time runs faster or slower than the monotonic clock by at most one part in slew.
	slew = 10
)

// Times is one moment, as told by clocks of which any may be wrong.
type Times struct {
	// Now is the best guess: Redis's time, or the replica's while Redis's has jumped away.
	Now time.Time
	// Steady follows Now without jumping, also when both clocks do. It is for
	// schedules, and for stamps that are stored.
	Steady time.Time
	// Earliest has passed by every clock. Only it may decide what cannot be undone.
	Earliest time.Time
	// Latest is what the clock that is furthest ahead says.
	Latest time.Time
	// Redis is Redis's time, and Skew how far that is ahead of the replica's.
	Redis time.Time
	Skew  time.Duration
}

// Agreed returns the Times of clocks that all say t.
func Agreed(t time.Time) Times {
	return Times{Now: t, Steady: t, Earliest: t, Latest: t, Redis: t}
}

// instant is a reading of the replica's two clocks.
type instant struct {
	wall   time.Time // Has no monotonic reading, which comparisons would prefer.
	uptime time.Duration
}

var started = time.Now()

func thisInstant() instant {
	now := time.Now()
	return instant{now.Round(0), now.Sub(started)}
}

// clock carries the last reading of Redis's time forward on the monotonic clock.
type clock struct {
	mu                 sync.RWMutex
	read               time.Duration // The uptime at which the rest was true.
	redis, now, steady time.Time     // Zero until the first reading.
	skew               time.Duration
	everAgreed         bool
	heldBack           bool // Steady is far from now.
}

func (c *clock) times(at instant) Times {
	c.mu.RLock()
	defer c.mu.RUnlock()
	if c.redis.IsZero() {
		return Agreed(at.wall)
	}
	passed := at.uptime - c.read
	t := Times{Now: c.now.Add(passed), Steady: c.steady.Add(passed), Redis: c.redis.Add(passed), Skew: c.skew}
	all := []time.Time{t.Redis, at.wall, t.Steady}
	t.Earliest, t.Latest = slices.MinFunc(all, time.Time.Compare), slices.MaxFunc(all, time.Time.Compare)
	return t
}

// observe takes a time that Redis told between the uptime asked and the instant at.
func (c *clock) observe(told time.Time, asked time.Duration, at instant, logger log.Logger) {
	c.mu.Lock()
	defer c.mu.Unlock()
	passed := at.uptime - c.read
	if c.redis.IsZero() {
		c.now, c.steady, passed = told, told, 0
	} else if passed < 0 || at.uptime-asked > maxSkew/2 {
		return // The answer is stale, and would pass for a clock that is behind.
	}
	expected, skew := c.now.Add(passed), told.Sub(at.wall)
	agree, agreed := skew.Abs() <= maxSkew, c.skew.Abs() <= maxSkew
	c.read, c.redis, c.now, c.skew = at.uptime, told, told, skew
	if !agree && at.wall.Sub(expected).Abs() < told.Sub(expected).Abs() {
		c.now = at.wall
	}
	c.steady = c.steady.Add(passed)
	c.steady = c.steady.Add(min(max(c.now.Sub(c.steady), -passed/slew), passed/slew))
	if agree && !c.everAgreed {
		c.steady, c.everAgreed = c.now, true // Until now it rested on one clock's word.
	}

	if agreed && !agree {
		level.Warn(logger).Log("msg", "the clocks of Redis and of this replica disagree; data expires by the earlier one", "redis", told.UTC(), "replica", at.wall.UTC(), "skew", skew.Round(time.Second))
	} else if agree && !agreed {
		level.Info(logger).Log("msg", "the clocks of Redis and of this replica agree again")
	}
	jump, was := c.now.Sub(c.steady), c.heldBack
	if c.heldBack = jump.Abs() > 2*maxSkew || was && jump.Abs() > maxSkew; c.heldBack && !was {
		level.Warn(logger).Log("msg", "both clocks have jumped, and expiry follows them only slowly; if they are right now, restart redband", "jump", jump.Round(time.Second))
	} else if was && !c.heldBack {
		level.Info(logger).Log("msg", "expiry is in step with the clocks again")
	}
}

// Times returns the time, as of the last SyncClock.
func (c *Client) Times() Times { return c.clock.times(thisInstant()) }

// Now returns the best guess at the time.
func (c *Client) Now() time.Time { return c.Times().Now }

// SyncClock reads Redis's time.
func (c *Client) SyncClock(ctx context.Context) error {
	asked := thisInstant().uptime
	told, err := askTime(ctx, c)
	if err == nil {
		c.clock.observe(told, asked, thisInstant(), c.logger)
	}
	return c.classify(ctx, "", err)
}

// askTime always asks the same master of a Cluster, so that all replicas share one clock.
func askTime(ctx context.Context, c *Client) (told time.Time, _ error) {
	cluster, ok := goRedis(c).(*redis.ClusterClient)
	if !ok {
		return goRedis(c).Time(ctx).Result()
	}
	master, err := cluster.MasterForKey(ctx, "time")
	if err == nil {
		told, err = master.Time(ctx).Result()
	}
	if err != nil {
		cluster.ReloadState(ctx) // The master may have been replaced.
		return cluster.Time(ctx).Result()
	}
	return told, nil
}
