package config

import (
	"context"
	"errors"
	"fmt"

	"github.com/go-kit/log"
	"github.com/go-kit/log/level"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/redband-tsdb/redband/adapter/tenant"
	"github.com/redband-tsdb/redband/query"
	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store"
)

// ErrTenantsDisabled refuses a file whose bindings and limits would not be kept.
var ErrTenantsDisabled = errors.New("the config file has tenants, but there is no --tenants.enable")

// File is a config file and the last good Config that was read from it. It is
// for one goroutine at a time.
type File struct {
	path    string
	bands   rollup.Bands
	current Config
	failure error
	logger  log.Logger

	succeeded, succeededAt prometheus.Gauge
}

// Open reads the file at path, which may be "" for none. bands are those of the
// series that no rule matches.
func Open(path string, bands rollup.Bands, logger log.Logger, registerer prometheus.Registerer) (*File, error) {
	c, err := Load(path)
	if err != nil {
		return nil, err
	}
	f := &File{
		path: path, bands: bands, logger: logger,
		succeeded: promauto.With(registerer).NewGauge(prometheus.GaugeOpts{
			Name: "redband_config_last_reload_successful",
			Help: "Whether the last attempt to load the config file succeeded.",
		}),
		succeededAt: promauto.With(registerer).NewGauge(prometheus.GaugeOpts{
			Name: "redband_config_last_reload_success_timestamp_seconds",
			Help: "When the config in force was loaded.",
		}),
	}
	for _, advice := range bands.Advice() {
		level.Warn(logger).Log("msg", advice, "bands", bands)
	}
	f.adopt(c)
	return f, nil
}

// Policy returns the bands of every series under the current Config.
func (f *File) Policy() store.Policy {
	return store.Policy{Bands: f.bands, Rules: f.current.Rules}
}

// Consolidations returns the default functions under the current Config.
func (f *File) Consolidations() []query.Consolidation { return f.current.Consolidations }

// Current returns the Config in force.
func (f *File) Current() Config { return f.current }

// Err returns why the last reload failed, in whole or in part, or nil.
func (f *File) Err() error { return f.failure }

// Reload reads the file again and applies it, whole or not at all, and logs which.
func (f *File) Reload(ctx context.Context, db *store.DB, engine *query.Engine) {
	f.reload(func(c Config) error {
		if len(c.Tenants) > 0 {
			return ErrTenantsDisabled
		}
		// The engine goes first because its part can be taken back, and expired data cannot.
		if err := engine.SetConsolidations(c.Consolidations); err != nil {
			return err
		}
		if err := db.SetPolicy(ctx, store.Policy{Bands: f.bands, Rules: c.Rules}); err != nil {
			return errors.Join(ExplainExpiry(err), engine.SetConsolidations(f.current.Consolidations))
		}
		db.SetIntake(c.Intake)
		return nil
	})
}

// ReloadTenants is Reload for a server with tenants, and reads their rule files
// again too. What is refused of one tenant leaves the others to their new settings.
func (f *File) ReloadTenants(ctx context.Context, set *tenant.Set) {
	f.reload(func(c Config) error { return set.SetConfig(c.ForTenants()) })
	if err := set.Reload(ctx); err != nil {
		f.failure = errors.Join(f.failure, ExplainExpiry(err))
		f.succeeded.Set(0)
		level.Error(f.logger).Log("msg", "Some tenants keep their old bands or rules", "err", ExplainExpiry(err))
		return
	}
	level.Info(f.logger).Log("msg", "Tenants reloaded")
}

func (f *File) reload(apply func(Config) error) {
	if f.failure = nil; f.path == "" {
		f.succeeded.Set(1)
		level.Info(f.logger).Log("msg", "Nothing to reload: there is no --config.file")
		return
	}
	c, err := Load(f.path)
	if err == nil {
		err = apply(c)
	}
	if f.failure = err; err != nil {
		f.succeeded.Set(0)
		level.Error(f.logger).Log("msg", "Config not reloaded: the old one stays in force", "err", err)
		return
	}
	f.adopt(c)
	level.Info(f.logger).Log("msg", "Config reloaded", "file", f.path)
}

func (f *File) adopt(c Config) {
	f.current = c
	f.succeeded.Set(1)
	f.succeededAt.SetToCurrentTime()
	for _, rule := range c.Rules {
		for _, advice := range rule.Bands.Advice() {
			level.Warn(f.logger).Log("msg", advice, "bands", rule.Bands, "file", f.path)
		}
	}
	for name, settings := range c.Tenants {
		for _, advice := range settings.Policy.Bands.Advice() {
			level.Warn(f.logger).Log("msg", advice, "bands", settings.Policy.Bands, "tenant", name)
		}
	}
}

// ExplainExpiry adds the way out to the error of a policy that would expire data.
func ExplainExpiry(err error) error {
	if errors.Is(err, store.ErrWouldExpire) {
		return fmt.Errorf("%w: if that is meant, start redband with --bands.confirm-expiry", err)
	}
	return err
}
