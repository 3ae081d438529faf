package tenant

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/prometheus/prometheus/config"

	"github.com/redband-tsdb/redband/query"
	"github.com/redband-tsdb/redband/query/rules"
	"github.com/redband-tsdb/redband/store"
)

// creating is the key, which no tenant can have, of the lock under which tenants are counted and created.
const creating = "|"

// Set is the tenants of a server, each a namespace of the store. It is safe for
// concurrent use. Until Open has returned, it can only identify callers.
type Set struct {
	opts   Options
	config atomic.Pointer[checkedConfig]

	spaces *store.Namespaces
	engine *query.Engine // Has no series, and is the pattern for the tenants' engines.
	locks  locks         // By name: held to open, close or delete a tenant.

	mu   sync.RWMutex
	open map[string]*Tenant
}

// NewSet checks the config and the rule files that it names.
func NewSet(opts Options, c Config) (*Set, error) {
	s := &Set{opts: opts.withDefaults(), open: map[string]*Tenant{}}
	checked, err := s.opts.check(c)
	if err != nil {
		return nil, err
	}
	s.config.Store(checked)
	for _, name := range s.opts.withRules(c) {
		if err := rules.Check(s.settings(name).RuleFiles, opts.Rules); err != nil {
			return nil, named(name, err)
		}
	}
	return s, s.opts.Registerer.Register(usage{s})
}

func named(name string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("tenant %q: %w", name, err)
}

func (s *Set) settings(name string) Settings { return s.opts.settings(s.config.Load().Config, name) }

// Default returns the tenant of the requests that name none, or "".
func (s *Set) Default() string { return s.opts.Default }

// OTLP returns how OTLP is translated for a tenant, which need not exist.
func (s *Set) OTLP(name string) *config.OTLPConfig { return s.settings(name).OTLP }

// Engine returns an engine that has no series.
func (s *Set) Engine() *query.Engine { return s.engine }

// Namespaces returns the store that Open was given.
func (s *Set) Namespaces() *store.Namespaces { return s.spaces }

// Held returns a tenant if this replica has it open, or else nil. It does no I/O.
func (s *Set) Held(name string) *Tenant {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.open[name]
}

func (s *Set) all() []*Tenant {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return slices.Collect(maps.Values(s.open))
}

// Find returns a tenant for a read, or nil if it does not exist.
func (s *Set) Find(ctx context.Context, name string) (*Tenant, error) {
	t, err := s.get(ctx, name, false)
	if t != nil {
		t.reads.Add(1)
	}
	return t, err
}

// Create returns a tenant, and creates it if it does not exist.
func (s *Set) Create(ctx context.Context, name string) (*Tenant, error) {
	return s.get(ctx, name, true)
}

func (s *Set) get(ctx context.Context, name string, create bool) (*Tenant, error) {
	if t := s.Held(name); t != nil {
		return t, nil
	}
	unlock, err := s.locks.lock(ctx, name)
	if err != nil {
		return nil, err
	}
	defer unlock()
	if t := s.Held(name); t != nil {
		return t, nil
	}
	began, settings := s.config.Load(), s.settings(name)
	opts := store.NamespaceOptions{Policy: settings.Policy, MaxSeries: settings.MaxSeries}
	db, err := s.spaces.Open(ctx, name, opts)
	if errors.Is(err, store.ErrNoDatabase) {
		if !create {
			return nil, nil
		}
		db, err = s.create(ctx, name, opts)
	}
	if err != nil {
		return nil, named(name, err)
	}
	t := &Tenant{name: name, db: db, opts: s.opts}
	if err := s.configure(t); err != nil {
		s.logError("Settings of a tenant not applied", err)
	}
	s.mu.Lock()
	s.open[name] = t
	s.mu.Unlock()
	if s.config.Load() != began { // That reload has missed it.
		err = s.reconfigure(ctx, t)
	}
	return t, err
}

// create may pass the limit by as many tenants as other replicas create at the same moment.
func (s *Set) create(ctx context.Context, name string, opts store.NamespaceOptions) (*store.DB, error) {
	if _, configured := s.config.Load().Tenants[name]; !configured && name != s.opts.Default {
		unlock, err := s.locks.lock(ctx, creating)
		if err != nil {
			return nil, err
		}
		defer unlock()
		names, err := s.spaces.List(ctx)
		if err != nil {
			return nil, err
		}
		if len(names) >= s.opts.MaxTenants && !slices.Contains(names, name) {
			return nil, refusef(http.StatusBadRequest, "not created, since the limit of %d tenants is reached (--tenants.max)", s.opts.MaxTenants)
		}
	}
	opts.Create = true
	return s.spaces.Open(ctx, name, opts)
}

// configure applies a tenant's settings but for its policy, and reads its rule files.
func (s *Set) configure(t *Tenant) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	settings := s.settings(t.name)
	if t.Engine() == nil || t.concurrency != settings.MaxConcurrentQueries {
		t.concurrency = settings.MaxConcurrentQueries
		t.engine.Store(s.engine.On(t.db, t.concurrency))
	}
	t.db.SetMaxSeries(settings.MaxSeries)
	t.db.SetIntake(settings.Intake)
	t.ingest.setRate(settings.IngestRate)
	return named(t.name, errors.Join(t.Engine().SetConsolidations(settings.Consolidations), t.loadRules(settings.RuleFiles)))
}

func (s *Set) reconfigure(ctx context.Context, t *Tenant) error {
	err := t.db.SetPolicy(ctx, s.settings(t.name).Policy)
	if errors.Is(err, store.ErrNoDatabase) {
		return nil // The next look at the store drops it.
	}
	return errors.Join(named(t.name, err), s.configure(t))
}

// Forget lets go of a tenant whose database has answered store.ErrNoDatabase,
// as it does once another replica has deleted it.
func (s *Set) Forget(ctx context.Context, t *Tenant) error {
	unlock, err := s.locks.lock(ctx, t.name)
	if err != nil {
		return err
	}
	defer unlock()
	return s.drop(t)
}

// drop needs the lock of t's name.
func (s *Set) drop(t *Tenant) error {
	if t == nil || s.Held(t.name) != t {
		return nil
	}
	s.mu.Lock()
	delete(s.open, t.name)
	s.mu.Unlock()
	t.Close()
	return t.db.Close()
}

// Delete removes a tenant and all its data. A later write creates it anew.
func (s *Set) Delete(ctx context.Context, name string) error {
	if len(s.settings(name).RuleFiles) > 0 {
		return refusef(http.StatusConflict, "the tenant %q has rules, whose results would create it anew: take its rule files out of the config first", name)
	}
	unlock, err := s.locks.lock(ctx, name)
	if err != nil {
		return err
	}
	defer unlock()
	if err := s.drop(s.Held(name)); err != nil {
		return err
	}
	return s.spaces.Delete(ctx, name)
}

// locks has a lock for each name that is in use, so that a tenant that is slow to open delays no other.
type locks struct {
	mu    sync.Mutex
	taken map[string]chan struct{} // Each is closed when its lock is given up.
}

func (l *locks) lock(ctx context.Context, name string) (unlock func(), err error) {
	for {
		l.mu.Lock()
		released, taken := l.taken[name]
		if !taken {
			defer l.mu.Unlock()
			if l.taken == nil {
				l.taken = map[string]chan struct{}{}
			}
			l.taken[name] = make(chan struct{})
			return func() { l.unlock(name) }, nil
		}
		l.mu.Unlock()
		select {
		case <-released:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (l *locks) unlock(name string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	close(l.taken[name])
	delete(l.taken, name)
}
