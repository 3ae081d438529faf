package main

import (
	"context"
	"errors"

	"github.com/go-kit/log/level"

	"github.com/redband-tsdb/redband/adapter/config"
	"github.com/redband-tsdb/redband/adapter/tenant"
	"github.com/redband-tsdb/redband/query"
	"github.com/redband-tsdb/redband/query/rules"
	"github.com/redband-tsdb/redband/store"
)

// backend is what a service serves: one database, or those of tenants.
type backend interface {
	// open makes the server ready. Redis is running by then.
	open(context.Context) error
	// run does the work in the background, until ctx ends.
	run(context.Context) error
	// reload logs its outcome too.
	reload(context.Context) error
	// close may be called whether or not open has succeeded.
	close() error
}

// newBackend refuses what it can without Redis.
func newBackend(s *service) (_ backend, err error) {
	c := s.config.Current()
	switch {
	case s.tenants.ReadOnly && len(s.tenants.RuleFiles) > 0:
		return nil, errors.New("--cold.read-only stores nothing, so rules cannot store their results: leave out --rules.file")
	case s.tenantsEnabled:
		s.web.Tenants, err = tenant.NewSet(s.tenants, c.ForTenants())
		return &tenantsBackend{s: s}, err
	case len(c.Tenants) > 0:
		return nil, config.ErrTenantsDisabled
	case s.tenants.Default != "" || s.tenants.IngestRate > 0:
		return nil, errors.New("--tenants.default and --tenants.ingest-rate need --tenants.enable")
	}
	return &onlyBackend{s: s}, rules.Check(s.tenants.RuleFiles, s.tenants.Rules)
}

type onlyBackend struct {
	s    *service
	db   *store.DB
	only *tenant.Tenant
}

func (b *onlyBackend) open(ctx context.Context) (err error) {
	s := b.s
	s.store.Policy = s.config.Policy()
	if b.db, err = store.Open(ctx, s.store); err != nil {
		return err
	}
	engine, err := query.New(b.db, s.query)
	if err != nil {
		return err
	}
	b.db.SetIntake(s.config.Current().Intake)
	b.only = tenant.Only(b.db, engine, s.tenants)
	b.only.SetOTLP(s.config.Current().OTLP)
	if err := errors.Join(engine.SetConsolidations(s.config.Consolidations()), b.only.LoadRules(s.tenants.RuleFiles)); err != nil {
		return err
	}
	s.server.AttachOnly(b.only)
	return nil
}

func (b *onlyBackend) run(ctx context.Context) error { return b.db.Run(ctx) }

func (b *onlyBackend) reload(ctx context.Context) error {
	s := b.s
	if len(s.tenants.RuleFiles) == 0 || s.configFile != "" {
		s.config.Reload(ctx, b.db, b.only.Engine())
		b.only.SetOTLP(s.config.Current().OTLP)
	}
	if len(s.tenants.RuleFiles) == 0 {
		return s.config.Err()
	}
	if err := b.only.LoadRules(s.tenants.RuleFiles); err != nil {
		level.Error(s.logger).Log("msg", "Rules not reloaded: the old ones go on", "err", err)
		return errors.Join(s.config.Err(), err)
	}
	level.Info(s.logger).Log("msg", "Rules reloaded")
	return s.config.Err()
}

func (b *onlyBackend) close() error {
	if b.only != nil {
		b.only.Close()
	}
	if b.db == nil {
		return nil
	}
	return b.db.Close()
}

type tenantsBackend struct {
	s      *service
	spaces *store.Namespaces
}

func (b *tenantsBackend) open(ctx context.Context) (err error) {
	s := b.s
	if b.spaces, err = store.OpenNamespaces(ctx, s.store); err != nil {
		return err
	}
	engine, err := query.New(nil, s.query)
	if err != nil {
		return err
	}
	if err := s.web.Tenants.Open(ctx, b.spaces, engine); err != nil {
		return err
	}
	s.server.AttachTenants()
	return nil
}

func (b *tenantsBackend) run(ctx context.Context) error { return b.s.web.Tenants.Run(ctx) }

func (b *tenantsBackend) reload(ctx context.Context) error {
	b.s.config.ReloadTenants(ctx, b.s.web.Tenants)
	return b.s.config.Err()
}

func (b *tenantsBackend) close() error {
	if b.spaces == nil {
		return nil
	}
	return errors.Join(b.s.web.Tenants.Close(), b.spaces.Close())
}
