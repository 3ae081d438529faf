package tenant

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/go-kit/log"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/prometheus/config"

	"github.com/redband-tsdb/redband/adapter/notify"
	"github.com/redband-tsdb/redband/query"
	"github.com/redband-tsdb/redband/query/rules"
	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store"
)

// DefaultMaxTenants is what a zero Options.MaxTenants stands for.
const DefaultMaxTenants = 2000

// Options are what holds for all tenants, for as long as the process runs.
type Options struct {
	// Default is the tenant of the requests that name none. It may be empty.
	Default string
	// MaxTenants is the number of tenants from which only those in the Config are created.
	MaxTenants int
	// Bands and IngestRate are for the tenants whose Settings have none.
	Bands      rollup.Bands
	IngestRate int
	// RuleFiles are those of the default tenant, or of the only database.
	RuleFiles     []string
	Rules         rules.Options
	Alertmanagers notify.Alertmanagers
	// ReadOnly says that the store takes no writes, so that no tenant may have rules.
	ReadOnly bool
	// ChecksPasswords reports whether the server verifies basic auth just now. Nil means never.
	ChecksPasswords func() bool

	Logger     log.Logger
	Registerer prometheus.Registerer
}

func (o Options) withDefaults() Options {
	o.MaxTenants = cmp.Or(o.MaxTenants, DefaultMaxTenants)
	if o.ChecksPasswords == nil {
		o.ChecksPasswords = func() bool { return false }
	}
	if o.Logger == nil {
		o.Logger = log.NewNopLogger()
	}
	if o.Registerer == nil {
		o.Registerer = prometheus.NewRegistry()
	}
	return o
}

// Settings are what a config file says of a tenant. A zero limit stands for the server's.
type Settings struct {
	Policy         store.Policy
	Consolidations []query.Consolidation
	OTLP           *config.OTLPConfig
	Intake         store.Intake

	MaxSeries            int
	IngestRate           int // Samples a second, on each replica.
	MaxConcurrentQueries int

	RuleFiles []string // Patterns.
	// Users are the basic-auth users, and Certificates the names in client
	// certificates, to which the tenant is bound. None of them may be empty.
	Users, Certificates []string
}

// Config is the settings of all tenants.
type Config struct {
	Tenants map[string]Settings
	// Others are the settings of those that Tenants lacks.
	Others Settings
}

// checkedConfig is a Config that can be put in force.
type checkedConfig struct {
	Config
	bound bool // Some tenant is bound to a caller, and so all are closed to strangers.
}

func (o Options) check(c Config) (*checkedConfig, error) {
	checked := &checkedConfig{Config: c}
	for name, s := range c.Tenants {
		checked.bound = checked.bound || len(s.Users)+len(s.Certificates) > 0
		if len(s.Users) > 0 && !o.ChecksPasswords() {
			return nil, fmt.Errorf("the tenant %q is bound to users, but --web.config.file has no basic_auth_users, so nothing checks their passwords", name)
		}
		if slices.Contains(s.Users, "") || slices.Contains(s.Certificates, "") {
			return nil, fmt.Errorf("the tenant %q is bound to an empty name", name)
		}
	}
	if len(o.RuleFiles) > 0 && o.Default == "" {
		return nil, errors.New("--rules.file is for the tenant that --tenants.default names, and there is none: list the files under a tenant's rule_files in the config file")
	}
	if o.ReadOnly && (len(o.withRules(c)) > 0 || len(c.Others.RuleFiles) > 0) {
		return nil, errors.New("--cold.read-only stores nothing, so rules cannot store their results: take rule_files out of the config file")
	}
	return checked, nil
}

// settings returns those of a tenant, with what the flags add to them.
func (o Options) settings(c Config, name string) Settings {
	s, named := c.Tenants[name]
	if !named {
		s = c.Others
	}
	if s.Policy.Bands == nil {
		s.Policy.Bands = o.Bands
	}
	s.IngestRate = cmp.Or(s.IngestRate, o.IngestRate)
	if name == o.Default {
		s.RuleFiles = slices.Concat(o.RuleFiles, s.RuleFiles)
	}
	return s
}

// withRules returns the tenants that have rule files.
func (o Options) withRules(c Config) []string {
	names := append(slices.Collect(maps.Keys(c.Tenants)), o.Default)
	slices.Sort(names)
	return slices.DeleteFunc(slices.Compact(names), func(name string) bool { return len(o.settings(c, name).RuleFiles) == 0 })
}
