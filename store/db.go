package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"runtime"
	"time"

	"github.com/go-kit/log/level"
	"golang.org/x/sync/semaphore"

	"github.com/redband-tsdb/redband/store/internal/blob"
	"github.com/redband-tsdb/redband/store/internal/cold"
	"github.com/redband-tsdb/redband/store/internal/compact"
	"github.com/redband-tsdb/redband/store/internal/ingest"
	"github.com/redband-tsdb/redband/store/internal/keeper"
	"github.com/redband-tsdb/redband/store/internal/metrics"
	"github.com/redband-tsdb/redband/store/internal/partition"
	"github.com/redband-tsdb/redband/store/internal/policy"
	"github.com/redband-tsdb/redband/store/internal/read"
	"github.com/redband-tsdb/redband/store/internal/redisdb"
)

// DB is one replica's handle on a database. It holds nothing but caches, and is
// safe for concurrent use.
type DB struct {
	*host
	set       *partition.Set
	ingester  *ingest.Ingester
	selector  *read.Selector
	compactor *compact.Compactor
	among     *Namespaces   // Nil for a DB that stands alone.
	written   chan struct{} // Tells Run of writes.
}

// host is what a replica has before it opens a database.
type host struct {
	opts    Options
	patient bool
	redis   *redisdb.Client
	metrics *metrics.Metrics
	cache   *blob.Cache
	cold    *cold.Client
	keeper  *keeper.Keeper // Nil until keep.
	// A slow cold store must not keep the log from being flushed.
	workers, movers *semaphore.Weighted
	// collector is set once it is registered.
	collector *collector
}

// connect waits, if patient, for a Redis that is on its way back.
func connect(ctx context.Context, opts Options, patient bool) (*host, error) {
	opts, err := opts.withDefaults()
	if err != nil {
		return nil, err
	}
	h := &host{opts: opts, patient: patient, metrics: metrics.New().ForDatabase(opts.Logger), cache: blob.NewCache(opts.CacheBytes)}
	h.workers, h.movers = semaphore.NewWeighted(int64(runtime.GOMAXPROCS(0))), semaphore.NewWeighted(int64(runtime.GOMAXPROCS(0)))
	if h.cold, err = cold.NewClient(opts.Cold, h.metrics, opts.Logger); err != nil {
		return nil, err
	}
	err = h.await(ctx, func() (err error) {
		h.redis, err = redisdb.Connect(ctx, opts.Redis, opts.Exclusive, h.metrics, opts.Logger)
		return err
	})
	if err != nil {
		return nil, err
	}
	if err := h.await(ctx, func() error { return h.redis.SyncClock(ctx) }); err != nil {
		_ = h.close()
		return nil, err
	}
	return h, nil
}

func (h *host) await(ctx context.Context, try func() error) error {
	if !h.patient {
		return try()
	}
	return redisdb.Await(ctx, h.opts.Logger, try)
}

func (h *host) close() error {
	if h.collector != nil {
		h.opts.Registerer.Unregister(h.collector)
	}
	if h.keeper != nil {
		h.keeper.Close()
	}
	return h.redis.Close()
}

// Open connects to Redis, creates the database if there is none, and loads its
// catalogue. Call Run to have it compacted. With a Policy, it waits while Redis
// loads its data or fails over. A wrong address or password fails at once.
func Open(ctx context.Context, opts Options) (*DB, error) {
	h, err := connect(ctx, opts, opts.serving())
	if err != nil {
		return nil, err
	}
	db := &DB{host: h}
	if err = h.await(ctx, func() error { return h.keepOne(ctx) }); err == nil {
		err = h.await(ctx, func() error { return db.open(ctx, true) })
	}
	if err == nil && opts.serving() {
		err = h.register(db)
	}
	if err != nil {
		_ = db.Close()
		return nil, err
	}
	return db, nil
}

func (db *DB) open(ctx context.Context, create bool) error {
	o, ns := db.opts, db.redis.Namespace(db.opts.Namespace)
	cfg := db.setConfig()
	serving, partitions, changing := o.serving(), o.partitions(db.redis), o.serving() && !o.Cold.ReadOnly
	if cfg.Guard, cfg.Tenant = db.keeper, db.among != nil; cfg.Tenant {
		partitions = db.among.partitions()
	}
	settings, err := partition.ReadSettings(ctx, ns, partitions)
	if errors.Is(err, ErrNoDatabase) {
		// If Redis has lost it, it must not be taken for deleted, nor be made anew.
		if err := db.keeper.Confirm(ctx); err != nil {
			return err
		}
		if create && serving && !changing && cfg.Tenant {
			return cold.ErrReadOnly
		}
	}
	if create = create && changing && errors.Is(err, ErrNoDatabase); create {
		settings = policy.Settings{Partitions: partitions, Policy: db.newPolicy()}
		err = settings.Policy.Validate()
	}
	if err == nil && changing {
		err = partition.Upgrade(ctx, ns)
	}
	if err == nil {
		cfg.Cold, err = db.cold.Attach(ctx, ns, cold.Use{Serve: changing, New: create, Tenant: cfg.Tenant, Settings: settings})
	}
	if err == nil && create {
		settings, err = partition.Create(ctx, ns, settings)
	}
	if err == nil {
		cfg.Book, err = db.openBook(ctx, ns, settings, cfg.Cold, create)
	}
	if err != nil {
		return err
	}
	if db.among == nil && o.Partitions != 0 && o.Partitions != settings.Partitions {
		return fmt.Errorf("the database has %d partitions, not %d: their number is fixed when it is created", settings.Partitions, o.Partitions)
	}
	db.written = make(chan struct{}, 1)
	db.set = partition.NewSet(ns, settings, cfg)
	db.selector = read.New(db.set, db.cache, o.HA.ReplicaLabel)
	db.compactor = db.newCompactor(db.set, db.workers, db.movers)
	db.ingester = ingest.New(db.set, o.Limits, o.HA, o.Redis.Timeout, db.compactor.Hurry, db.metrics, o.Logger)
	if !serving {
		return nil // Verify must be able to open a damaged database.
	}
	if cfg.Cold == nil && !create && db.among == nil && o.Cold.URL == "" {
		level.Info(o.Logger).Log("msg", "this database has no cold tier, so all its history is in memory; to move old data to disk or S3, start with --cold.url", "example", "--cold.url="+cmp.Or(o.Cold.DefaultURL, "s3://bucket/prefix"))
	}
	if err := db.set.Each(ctx, func(ctx context.Context, p *partition.Partition) error { return p.Sync(ctx) }); err != nil {
		return err
	}
	if err := db.SetPolicy(ctx, o.Policy); err != nil || db.among != nil {
		return err
	}
	where := NoColdTier
	if cfg.Cold != nil {
		where = cfg.Cold.URL()
	}
	level.Info(o.Logger).Log("msg", "the database is open", "bands", db.Policy().Bands, "cold", where)
	return nil
}

func (h *host) setConfig() partition.Config {
	return partition.Config{Exclusive: h.opts.Exclusive, Now: h.opts.Now, Cache: h.cache, Metrics: h.metrics, Logger: h.opts.Logger}
}

func (h *host) newCompactor(set *partition.Set, workers, movers *semaphore.Weighted) *compact.Compactor {
	o := h.opts
	return compact.New(set, compact.Config{
		Grace: o.BackfillGrace, ExemplarRetention: o.ExemplarRetention, MaxLogBytes: o.Limits.MaxLogBytes,
		ColdAfter: o.Cold.After, Workers: workers, Movers: movers, Metrics: h.metrics, Logger: o.Logger,
	})
}

// checkExists is for the calls that would not notice that Namespaces.Delete has been at work.
func (db *DB) checkExists(ctx context.Context) (err error) {
	if db.among != nil {
		err = db.set.Guarded(ctx, func() error {
			_, err := db.set.FollowSettings(ctx)
			return err
		})
	}
	return err
}

// Close writes the rest of the journal and closes the connections to Redis, and Run must have returned. For a DB of a
// Namespaces, it only ends the work in the background.
func (db *DB) Close() error {
	if db.among != nil {
		db.among.forget(db)
		return nil
	}
	return db.close()
}

// Ping reports whether Redis answers for every partition.
func (db *DB) Ping(ctx context.Context) error { return db.set.Ping(ctx) }

// Now returns the database's time. That is Redis's, which replicas share, or the
// replica's own while Redis's has jumped away from it.
func (db *DB) Now() time.Time { return db.set.Times().Now }
