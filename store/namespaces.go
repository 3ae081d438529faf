package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/go-kit/log"

	"github.com/redband-tsdb/redband/store/internal/cold"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/keeper"
	"github.com/redband-tsdb/redband/store/internal/partition"
)

// Namespaces is one replica's handle on many databases, which share its
// connections, cache, compaction workers and metrics. It is safe for concurrent use.
type Namespaces struct {
	*host

	mu      sync.Mutex
	open    map[*DB]func()  // Each with the function that ends its Run, and waits.
	running context.Context // That of Run, or nil.
}

// NamespaceOptions are what the databases of one Namespaces may differ in. A zero
// Policy or MaxSeries stands for that of the Options.
type NamespaceOptions struct {
	Policy    Policy
	MaxSeries int
	// Create makes the database if there is none.
	Create bool
}

// OpenNamespaces connects to Redis, and waits as Open does. It ignores Options.Namespace,
// and Options.Partitions is only for new databases. Call Run to have them compacted.
func OpenNamespaces(ctx context.Context, opts Options) (*Namespaces, error) {
	h, err := connect(ctx, opts, true)
	if err != nil {
		return nil, err
	}
	n := &Namespaces{host: h, open: map[*DB]func(){}}
	if err = h.await(ctx, func() error { return n.discover(ctx) }); err == nil {
		err = h.await(ctx, func() error { return h.keepTenants(ctx) })
	}
	if err == nil {
		err = h.register(n)
	}
	if err != nil {
		_ = n.Close()
		return nil, err
	}
	return n, nil
}

// discover checks the servers, and lists the databases that were made by Open or Restore.
func (n *Namespaces) discover(ctx context.Context) error {
	if err := n.redis.Namespace("").Use(ctx, n.partitions()); err != nil {
		return err
	}
	found, err := n.redis.FindNamespaces(ctx)
	if err != nil {
		return err
	}
	listed, err := n.redis.Namespaces(ctx)
	for _, name := range found {
		if _, known := slices.BinarySearch(listed, name); !known && err == nil && checkName(name) == nil {
			err = n.redis.Namespace(name).Register(ctx)
		}
	}
	return err
}

func checkName(name string) error {
	if name == "." || name == ".." {
		return fmt.Errorf("a namespace cannot be named %q", name)
	}
	return checkNamespace(name)
}

// List returns the names of the databases, sorted.
func (n *Namespaces) List(ctx context.Context) (names []string, err error) {
	err = n.confirmed(ctx, func() (err error) {
		names, err = n.redis.Namespaces(ctx)
		return err
	})
	return names, err
}

// Open opens a database, or returns ErrNoDatabase. So do the methods of the DB once
// the database is deleted: only Open creates one. Its owner closes the DB,
// but does not run it.
func (n *Namespaces) Open(ctx context.Context, name string, o NamespaceOptions) (*DB, error) {
	if err := checkName(name); err != nil {
		return nil, err
	}
	h := *n.host
	h.opts.Namespace, h.opts.Logger = name, log.With(n.opts.Logger, "namespace", name)
	h.metrics = n.metrics.ForDatabase(log.With(n.opts.Logger, "tenant", name))
	if len(o.Policy.Bands) > 0 {
		h.opts.Policy = o.Policy
	} else if len(o.Policy.Rules) > 0 {
		h.opts.Policy.Rules = o.Policy.Rules
	}
	db := &DB{host: &h, among: n}
	open := func() error { return db.open(ctx, o.Create) }
	err := partition.Guarded(ctx, n.keeper, open)
	if errors.Is(err, partition.ErrDeleting) {
		// The replica that began the deletion may have died.
		if err = n.purge(ctx, name); err == nil {
			err = partition.Guarded(ctx, n.keeper, open)
		}
	}
	if err == nil {
		err = db.set.Namespace().Register(ctx)
	}
	if err != nil {
		return nil, err
	}
	db.SetMaxSeries(o.MaxSeries)
	n.mu.Lock()
	defer n.mu.Unlock()
	n.start(db)
	return db, nil
}

// start runs db if Run has been called. The caller holds mu.
func (n *Namespaces) start(db *DB) {
	n.open[db] = func() {}
	if n.running == nil {
		return
	}
	ctx, cancel := context.WithCancel(n.running)
	var running sync.WaitGroup
	running.Go(func() { _ = db.Run(ctx) }) // It fails only for a DB that stands alone.
	n.open[db] = func() {
		cancel()
		running.Wait()
	}
}

// forget stops running db.
func (n *Namespaces) forget(db *DB) {
	n.mu.Lock()
	stop := n.open[db]
	delete(n.open, db)
	n.mu.Unlock()
	if stop != nil {
		stop()
	}
}

func (n *Namespaces) databases() []*DB {
	n.mu.Lock()
	defer n.mu.Unlock()
	return slices.Collect(maps.Keys(n.open))
}

// Delete removes a database and all its data, for every replica. If it is cut
// short, the next Open or Delete of that name finishes it.
func (n *Namespaces) Delete(ctx context.Context, name string) error {
	if err := checkName(name); err != nil {
		return err
	}
	if err := n.mayChange(ctx); err != nil {
		return err
	}
	return partition.Guarded(ctx, n.keeper, func() error {
		if err := partition.BeginDelete(ctx, n.redis.Namespace(name)); err != nil {
			return err
		}
		return n.purge(ctx, name)
	})
}

// purge removes what is left of a database whose deletion has begun.
func (n *Namespaces) purge(ctx context.Context, name string) error {
	ns := n.redis.Namespace(name)
	return partition.FinishDelete(ctx, ns, func(ctx context.Context) error {
		tier, err := n.cold.Attach(ctx, ns, cold.Use{})
		if err == nil && tier != nil {
			// The cold store hears first, or the loss of the keys would pass for an accident.
			err = cmp.Or(tier.MayChange(ctx), n.keeper.Checkpoint(ctx, keeper.Erase))
		}
		if err == nil {
			err = ns.Clear(ctx)
		}
		if err != nil || tier == nil {
			return err
		}
		return tier.Destroy(ctx)
	})
}

// Run runs the databases that are open, or are opened later, until ctx ends.
func (n *Namespaces) Run(ctx context.Context) error {
	n.mu.Lock()
	n.running = ctx
	for db := range n.open {
		n.start(db)
	}
	n.mu.Unlock()
	for fault.Pause(ctx, idleTick) == nil {
		_ = n.redis.SyncClock(ctx) // The last difference between the clocks holds meanwhile.
	}
	n.mu.Lock()
	stops := slices.Collect(maps.Values(n.open))
	n.running = nil
	n.mu.Unlock()
	for _, stop := range stops {
		stop()
	}
	return nil
}

// Ping reports whether Redis answers for every partition of a new database.
func (n *Namespaces) Ping(ctx context.Context) error {
	// No database has this name, so damage in one does not count against all.
	_, err := n.redis.Heads(ctx, n.redis.Namespace("").Partitions(n.partitions()))
	return err
}

// partitions returns how many a new database gets. Each costs time while it is
// idle, but on a Cluster the first partitions of all databases share a master.
func (n *Namespaces) partitions() int {
	if n.redis.Clustered() {
		return cmp.Or(n.opts.Partitions, DefaultPartitions)
	}
	return cmp.Or(n.opts.Partitions, 1)
}

// Now returns the time of the databases, as DB.Now does.
func (n *Namespaces) Now() time.Time {
	if n.opts.Now != nil {
		return n.opts.Now()
	}
	return n.redis.Now()
}

// Close closes the connections to Redis. Run must have returned.
func (n *Namespaces) Close() error { return n.close() }

// refresh leaves the figures of each database as its Run last saw them: to ask
// Redis for thousands would take longer than a scrape may.
func (n *Namespaces) refresh(ctx context.Context) error { return n.Ping(ctx) }
