// Package partition is a replica's current picture of a database: its settings
// and, for each partition, the catalogue, the tail of the log and the manifest.
// It does not know who asks, or why.
package partition

import (
	"context"
	"errors"
	"runtime"
	"sync/atomic"
	"time"

	"github.com/go-kit/log"
	"golang.org/x/sync/errgroup"

	"github.com/redband-tsdb/redband/store/internal/blob"
	"github.com/redband-tsdb/redband/store/internal/cold"
	"github.com/redband-tsdb/redband/store/internal/journal"
	"github.com/redband-tsdb/redband/store/internal/metrics"
	"github.com/redband-tsdb/redband/store/internal/policy"
	"github.com/redband-tsdb/redband/store/internal/redisdb"
)

// Config is what a Set needs besides Redis.
type Config struct {
	// Exclusive promises that all writes go through this replica.
	Exclusive bool
	// Now replaces every clock if it is set.
	Now     func() time.Time
	Cache   *blob.Cache
	Cold    *cold.Tier // Nil if the database has no cold tier.
	Metrics *metrics.Metrics
	Logger  log.Logger
	// Book gets what this replica writes and sees, and Guard hears when Redis lacks
	// some of that. Both may be nil.
	Book  *journal.Book
	Guard Guard
	// Contact, if set, is the only one through which to append.
	Contact *redisdb.Contact
	// Tenant is set for a database that another replica may delete.
	Tenant bool
}

// Set is all partitions of one database. It is safe for concurrent use.
type Set struct {
	cfg        Config
	ns         *redisdb.Namespace
	keys       []*redisdb.Partition
	partitions []*Partition
	blobs      blob.Source
	policy     atomic.Pointer[policy.Policy]
}

// NewSet returns an empty picture of a database with the given settings.
func NewSet(ns *redisdb.Namespace, settings policy.Settings, cfg Config) *Set {
	s := &Set{cfg: cfg, ns: ns, keys: ns.Partitions(settings.Partitions)}
	s.blobs = blob.InRedis(ns.Client, s.keys, cfg.Cache, cfg.Metrics)
	s.policy.Store(&settings.Policy)
	for i := range s.keys {
		s.partitions = append(s.partitions, newPartition(s, i))
	}
	return s
}

// Namespace returns the keys of the database.
func (s *Set) Namespace() *redisdb.Namespace { return s.ns }

// All returns the partitions, by number.
func (s *Set) All() []*Partition { return s.partitions }

// Times returns what the database's clocks say.
func (s *Set) Times() redisdb.Times {
	if s.cfg.Now != nil {
		return redisdb.Agreed(s.cfg.Now())
	}
	return s.ns.Times()
}

// Now returns the steady time, for schedules and stamps. Expiry goes by Times().Earliest.
func (s *Set) Now() time.Time { return s.Times().Steady }

// Each calls fn for all partitions, on all cores.
func (s *Set) Each(ctx context.Context, fn func(context.Context, *Partition) error) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(runtime.GOMAXPROCS(0))
	for _, p := range s.partitions {
		group.Go(func() error { return fn(ctx, p) })
	}
	return group.Wait()
}

// Series returns the number of series in all catalogues, as last seen.
func (s *Set) Series() (total int) {
	for _, p := range s.partitions {
		p.Peek(func(v View) { total += v.Catalog.Len() })
	}
	return total
}

// Ping reports whether Redis answers for every partition.
func (s *Set) Ping(ctx context.Context) error {
	_, err := s.ns.Heads(ctx, s.keys)
	return err
}

// heads reads the head of every partition in one round trip.
func (s *Set) heads(ctx context.Context) ([]head, error) {
	heads := make([]head, len(s.partitions))
	for i, p := range s.partitions {
		heads[i] = p.beforeHead()
	}
	read, err := s.ns.Heads(ctx, s.keys)
	for i := 0; err == nil && i < len(read); i++ {
		heads[i].Head = read[i]
		s.partitions[i].observe(heads[i])
	}
	return heads, err
}

// Follow brings each partition's manifest and catalogue up to date, but not its
// log, and calls fn with its head. One that fails does not hold up the others.
func (s *Set) Follow(ctx context.Context, fn func(*Partition, redisdb.Head)) error {
	heads, err := s.heads(ctx)
	if err != nil {
		return err
	}
	var failures []error
	for i, p := range s.partitions {
		h, err := p.follow(ctx, heads[i])
		if failures = append(failures, err); err == nil {
			p.followed.Store(&h.Head)
			fn(p, h.Head)
		}
	}
	return errors.Join(failures...)
}

// View calls fn, perhaps for several partitions at once, with every write that
// was acknowledged before. If this replica is up to date, that costs one round
// trip. With trust, an exclusive replica may save it, and Head is then not set.
// Should Redis turn out to have lost data, fn is called again once that is back.
func (s *Set) View(ctx context.Context, trust bool, fn func(*Partition, View)) error {
	return s.Guarded(ctx, func() error { return s.view(ctx, trust, fn) })
}

func (s *Set) view(ctx context.Context, trust bool, fn func(*Partition, View)) error {
	var (
		heads  []head
		behind errgroup.Group
	)
	for i, p := range s.partitions {
		take := func(v View) { fn(p, v) }
		if heads == nil {
			if trust && p.tryOwnView(take) {
				continue
			}
			var err error
			if heads, err = s.heads(ctx); err != nil {
				return err
			}
		}
		if h := heads[i]; !p.tryView(h, take) {
			behind.Go(func() error { return p.view(ctx, h, take) })
		}
	}
	return behind.Wait()
}
