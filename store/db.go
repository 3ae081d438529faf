package store

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
	"golang.org/x/sync/errgroup"
)

// DB is one replica's handle on a database. It holds nothing but caches, and is
// safe for concurrent use.
type DB struct {
	opts       Options
	redis      redis.UniversalClient
	prefix     prefix
	partitions []*partition
	metrics    *metrics
	cache      *cache
	metadata   metadataCache
	terms      termCache

	policy      atomic.Pointer[Policy]
	clockOffset atomic.Int64  // Redis's clock minus ours, in nanoseconds.
	wake        chan struct{} // Asks Run to look for work now.
	workers     semaphore     // Bounds the partitions that are compacted at once.
}

// Open connects to Redis, creates the database if there is none, and loads its
// catalogue. Call Run to have it compacted.
func Open(ctx context.Context, opts Options) (*DB, error) {
	db, err := connect(ctx, opts)
	if err != nil {
		return nil, err
	}
	if err := db.open(ctx); err != nil {
		_ = db.Close()
		return nil, err
	}
	return db, nil
}

// connect returns a DB that has no partitions yet.
func connect(ctx context.Context, opts Options) (*DB, error) {
	opts, err := opts.withDefaults()
	if err != nil {
		return nil, err
	}
	if len(opts.Policy.Bands) > 0 {
		if err := opts.Policy.validate(); err != nil {
			return nil, err
		}
	}
	client, err := dial(ctx, opts.Redis)
	if err != nil {
		return nil, err
	}
	db := &DB{
		opts:    opts,
		redis:   client,
		prefix:  newPrefix(opts.Namespace),
		metrics: newMetrics(),
		wake:    make(chan struct{}, 1),
		workers: make(semaphore, runtime.GOMAXPROCS(0)),
	}
	db.cache = newCache(opts.CacheBytes)
	if err := db.checkServers(ctx); err != nil {
		_ = db.Close()
		return nil, err
	}
	return db, nil
}

func (db *DB) open(ctx context.Context) error {
	if err := db.syncClock(ctx); err != nil {
		return err
	}
	m, err := db.readMeta(ctx)
	serving := len(db.opts.Policy.Bands) > 0
	if errors.Is(err, errNoDatabase) && serving {
		m, err = db.create(ctx, db.defaultPartitions(), db.opts.Policy)
	}
	if err != nil {
		return err
	}
	if n := db.opts.Partitions; n != 0 && n != m.partitions {
		return fmt.Errorf("the database has %d partitions, not %d: their number is fixed when it is created", m.partitions, n)
	}
	db.usePartitions(m.partitions)
	db.policy.Store(&m.policy)
	if !serving {
		return nil // Verify must be able to open a damaged database.
	}
	err = db.eachPartition(ctx, func(ctx context.Context, p *partition) error {
		_, err := p.sync(ctx)
		return err
	})
	if err != nil {
		return err
	}
	if err := db.SetPolicy(ctx, db.opts.Policy); err != nil {
		return err
	}
	return db.register()
}

func (db *DB) defaultPartitions() int {
	if db.opts.Partitions != 0 {
		return db.opts.Partitions
	}
	if _, ok := db.redis.(*redis.ClusterClient); ok {
		return DefaultClusterPartitions
	}
	return DefaultPartitions
}

func (db *DB) usePartitions(n int) {
	db.partitions = nil
	for _, keys := range db.prefix.partitions(n) {
		db.partitions = append(db.partitions, newPartition(db, keys))
	}
}

// eachPartition calls fn for all partitions, on all cores.
func (db *DB) eachPartition(ctx context.Context, fn func(context.Context, *partition) error) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(runtime.GOMAXPROCS(0))
	for _, p := range db.partitions {
		group.Go(func() error { return fn(ctx, p) })
	}
	return group.Wait()
}

// Close closes the connections to Redis. Run must have returned.
func (db *DB) Close() error {
	if db.metrics.registered {
		db.opts.Registerer.Unregister(collector{db})
	}
	return db.redis.Close()
}

// Ping reports whether Redis answers for every partition.
func (db *DB) Ping(ctx context.Context) error {
	return db.pipeline(ctx, func(pipe redis.Pipeliner) {
		for _, p := range db.partitions {
			pipe.HMGet(ctx, p.keys.head, fieldFormat)
		}
	})
}

// Now returns the database's time. That is Redis's, so that a replica with a
// wrong clock cannot expire data early.
func (db *DB) Now() time.Time {
	if db.opts.Now != nil {
		return db.opts.Now()
	}
	return time.Now().Add(time.Duration(db.clockOffset.Load()))
}

func (db *DB) syncClock(ctx context.Context) error {
	now, err := db.redis.Time(ctx).Result()
	if err != nil {
		return db.redisError(ctx, "", err)
	}
	db.clockOffset.Store(int64(time.Until(now)))
	return nil
}

// newToken returns a name that no other process picks.
func newToken() string { return blobName(rand.Uint64()) }

// semaphore is a lock, or several, whose waiters can give up.
type semaphore chan struct{}

func (s semaphore) acquire(ctx context.Context) error {
	select {
	case s <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (s semaphore) tryAcquire() bool {
	select {
	case s <- struct{}{}:
		return true
	default:
		return false
	}
}

func (s semaphore) release() { <-s }

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
