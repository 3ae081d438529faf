package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"runtime"

	"golang.org/x/sync/semaphore"

	"github.com/redband-tsdb/redband/store/internal/archive"
	"github.com/redband-tsdb/redband/store/internal/cold"
	"github.com/redband-tsdb/redband/store/internal/compact"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/journal"
	"github.com/redband-tsdb/redband/store/internal/keeper"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/partition"
	"github.com/redband-tsdb/redband/store/internal/policy"
	"github.com/redband-tsdb/redband/store/internal/redisdb"
)

// Rebuild writes into an empty Redis the databases that are in the cold store of opts,
// with all that the checkpoint and the journal have, and returns their namespaces. The
// cold store is that Redis's from then on. Databases that Redis still has are left alone.
//
// It fails with ErrNotOwner while a replica of the last owner is alive, and may wait ten
// seconds to find out. It goes on past damage, and then returns namespaces and an error.
func Rebuild(ctx context.Context, opts Options) (namespaces []string, _ error) {
	if opts.Cold.ReadOnly {
		return nil, errors.New("a rebuild takes the cold store over: to leave it as it is, serve it with --cold.read-only, which needs no rebuild")
	}
	h, err := connect(ctx, opts, false)
	if err != nil {
		return nil, err
	}
	defer h.close()
	if h.cold.Offered() == "" {
		return nil, errors.New("no --cold.url says where the cold store is")
	}
	if err := h.keep(h.redis.Namespace(h.opts.Namespace), h.cold.Offered()); err != nil {
		return nil, err
	}
	if h.opts.Namespace == DefaultNamespace {
		h.keeper.Name = "" // The database keeps the name that it had.
	}
	return h.keeper.Rebuild(ctx, func(ctx context.Context, ns *redisdb.Namespace) error {
		_, err := archive.CheckEmpty(ctx, ns, h.opts.partitions(h.redis))
		if err == nil {
			err = checkNotServed(ctx, ns)
		}
		if err == nil {
			err = ns.Clear(ctx)
		}
		if err != nil {
			return err
		}
		return ns.Meta().Drop(ctx)
	})
}

func (h *host) newKeeper(scope *redisdb.Namespace, root *cold.Root) *keeper.Keeper {
	o := h.opts
	cfg := keeper.Config{
		Scope: scope, Root: root, AckCold: o.AckCold, Exclusive: o.Exclusive, ReadOnly: o.Cold.ReadOnly, Serving: o.serving(),
		Name: scope.Name(), Timeout: o.Redis.Timeout, Metrics: h.metrics, Logger: o.Logger,
	}
	// The embedded Redis syncs to the disk that has its default cold folder.
	cfg.Journal = root != nil && !o.Cold.ReadOnly && (o.AckCold || !root.Default())
	// The databases' own compactions may hold every worker while they wait for this.
	workers := semaphore.NewWeighted(int64(runtime.GOMAXPROCS(0)))
	cfg.Open = func(ns *redisdb.Namespace, settings policy.Settings, tier *cold.Tier, contact *redisdb.Contact) (*partition.Set, *compact.Compactor) {
		own := h.setConfig()
		own.Cold, own.Contact = tier, contact
		set := partition.NewSet(ns, settings, own)
		return set, h.newCompactor(set, workers, workers)
	}
	return keeper.New(cfg)
}

// keep gives the host its keeper, for the cold store at a URL, if there is one.
func (h *host) keep(scope *redisdb.Namespace, url string) (err error) {
	var root *cold.Root
	switch {
	case url != "":
		if root, err = h.cold.Root(url); err != nil {
			return err
		}
	case h.opts.AckCold:
		return errors.New("--write.ack=cold needs a cold tier: give --cold.url")
	case h.opts.Cold.ReadOnly:
		return errors.New("--cold.read-only needs --cold.url, to say which cold store or backup to serve")
	}
	h.keeper = h.newKeeper(scope, root)
	h.cold.Fence = h.keeper.Fence
	return nil
}

// keepOne is keep for a database that stands alone. One that serves is checked before it is opened.
func (h *host) keepOne(ctx context.Context) error {
	if h.keeper == nil {
		ns := h.redis.Namespace(h.opts.Namespace)
		is, err := partition.Describe(ctx, ns)
		if err == nil && h.opts.serving() {
			err = ns.Use(ctx, h.opts.partitions(h.redis))
		}
		if err != nil {
			return err
		}
		url, tenant, err := h.cold.Locate(ctx, ns, cold.Use{Serve: h.opts.serving(), New: len(is.Settings) == 0 && (h.opts.serving() || h.opts.Cold.ReadOnly)})
		if tenant || !h.opts.serving() && h.amongTenants(ctx) {
			ns = h.redis.Namespace("")
		}
		if err == nil {
			err = h.keep(ns, url)
		}
		if err != nil {
			return err
		}
	}
	if !h.opts.serving() && !h.opts.Cold.ReadOnly {
		return nil
	}
	return h.keeper.Start(ctx)
}

// amongTenants reports whether the database of a command that visits was last served as a tenant.
func (h *host) amongTenants(ctx context.Context) bool {
	served, err := keeper.Served(ctx, h.redis.Namespace("")) // An ACL may hide it.
	if err != nil || !served {
		return false
	}
	alone, err := keeper.Alive(ctx, h.redis.Namespace(h.opts.Namespace))
	return err == nil && !alone
}

// keepTenants is keep for a Namespaces.
func (h *host) keepTenants(ctx context.Context) error {
	if h.keeper == nil {
		if err := h.keep(h.redis.Namespace(""), h.cold.Offered()); err != nil {
			return err
		}
		h.keeper.Serving = true
	}
	k := h.keeper
	if err := k.Start(ctx); err != nil || k.Root == nil || k.ReadOnly || k.Engaged() {
		return err
	}
	// Without this, the tenants of a Redis that is lost would be answered as if they had never been.
	found, _, err := k.Root.Find(ctx)
	if errors.Is(err, ErrUnavailable) {
		return nil
	}
	for _, db := range found {
		if is, err := partition.Describe(ctx, h.redis.Namespace(db.Name)); err != nil || is.ID == db.ID {
			return err
		}
	}
	if len(found) > 0 {
		return fmt.Errorf("%w: the cold store %s belongs to another database (namespace %q): give this one another --cold.url or, if the other's Redis is lost, run `redband rebuild`", ErrWrongColdURL, k.Root.URL(""), found[0].Name)
	}
	return err
}

// openBook begins the record of what the replica writes to a database, and sees of it.
func (db *DB) openBook(ctx context.Context, ns *redisdb.Namespace, settings policy.Settings, tier *cold.Tier, created bool) (*journal.Book, error) {
	is, err := partition.Describe(ctx, ns)
	if err != nil {
		return nil, err
	}
	if is.Settings, is.ID, is.Folder = []byte(settings.Encode()), "", ""; tier != nil {
		is.ID, is.Folder = tier.ID(), tier.Folder()
	} else if db.opts.AckCold {
		return nil, fmt.Errorf("%w: --write.ack=cold needs a cold tier, which namespace %q lacks: give --cold.url", ErrWrongColdURL, ns.Name())
	}
	book := db.keeper.Book(is.Database, settings.Partitions)
	if !db.opts.serving() {
		return book, nil
	}
	// Thousands of tenants must not each wait for a cold store that is down.
	if err := db.keeper.Opened(ctx, book); err != nil || db.among != nil && (!created || tier == nil || !tier.Claimed()) {
		return book, err
	}
	return book, db.keeper.Engage(ctx)
}

// mayChange comes before each change that a user asks for.
func (h *host) mayChange(ctx context.Context) error {
	if h.opts.Cold.ReadOnly {
		return cold.ErrReadOnly
	}
	return h.keeper.Start(ctx)
}

// change runs a step that is in no journal, and then has a checkpoint record it.
func (db *DB) change(ctx context.Context, why keeper.Purpose, step func() error) error {
	err := db.mayChange(ctx)
	if err == nil {
		err = db.keeper.Engage(ctx)
	}
	if err != nil {
		return err
	}
	return db.set.Guarded(ctx, func() error {
		err := step()
		if err != nil && !fault.Damaged(err) {
			db.keeper.CheckpointSoon()
			return err
		}
		// Damage elsewhere keeps nothing of this step out of the checkpoint.
		if failed := db.keeper.Checkpoint(ctx, why); failed != nil && !fault.Damaged(failed) {
			return fmt.Errorf("it is done in Redis, but the cold store has yet to record it, so try again: %w", failed)
		}
		// A Redis that was emptied meanwhile looks damaged too. Once that is noticed, the step runs again.
		unsure := db.set.Each(ctx, func(ctx context.Context, p *partition.Partition) error {
			if err := p.Sync(ctx); !fault.Damaged(err) {
				return err
			}
			return nil
		})
		return cmp.Or(unsure, db.keeper.Confirm(ctx), err)
	})
}

// confirmed runs a read that looks at no partition, and so would not notice that Redis has lost data.
func (h *host) confirmed(ctx context.Context, read func() error) error {
	return partition.Guarded(ctx, h.keeper, func() error {
		err := read()
		if err == nil && !h.opts.Exclusive {
			err = h.keeper.Confirm(ctx)
		}
		return err
	})
}

type warnKey struct{}

// WithWarnings returns a context under which a read calls warn, perhaps concurrently, if
// Redis has lost data for good that may lie in its range. DB.Repair ends that.
func WithWarnings(ctx context.Context, warn func(error)) context.Context {
	return context.WithValue(ctx, warnKey{}, warn)
}

func (db *DB) warn(ctx context.Context, start int64) {
	warn, ok := ctx.Value(warnKey{}).(func(error))
	if !ok {
		return
	}
	if db.keeper.Unproven() {
		warn(errors.New("recent data may be incomplete: Redis has restarted or failed over, and the cold store cannot be read to check it"))
	}
	lost := db.keeper.Lost()
	if lost == 0 || db.opts.Now == nil && start > lost+db.opts.Limits.MaxFuture.Milliseconds() {
		return
	}
	warn(fmt.Errorf("data written before %s may be missing, since Redis lost some that could not be put back; `redband repair --confirm` ends this warning", manifest.FormatTime(lost)))
}
