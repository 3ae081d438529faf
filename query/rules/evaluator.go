// Package rules evaluates recording and alerting rules with Prometheus's own
// rules package. It adds what that leaves open: which replica evaluates a
// group, how another goes on from there, and how a group gets over an outage.
// It knows no HTTP and no Alertmanager.
package rules

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"maps"
	"net/url"
	"slices"
	"sync"
	"time"

	"github.com/go-kit/log"
	"github.com/go-kit/log/level"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/promql"
	"github.com/prometheus/prometheus/promql/parser"
	promrules "github.com/prometheus/prometheus/rules"
	sloggokit "github.com/tjhop/slog-gokit"

	"github.com/redband-tsdb/redband/query"
	"github.com/redband-tsdb/redband/store"
)

// The values that a zero field of Options stands for. They are Prometheus's.
const (
	DefaultInterval    = time.Minute
	DefaultResendDelay = time.Minute
)

// Options configure an Evaluator. Zero values mean the defaults.
type Options struct {
	// Interval and QueryOffset are for the groups that set none.
	Interval, QueryOffset time.Duration
	// ResendDelay is how often an alert that goes on firing is sent again.
	ResendDelay time.Duration
	// ExternalURL and ExternalLabels are what templates see under those names.
	ExternalURL    *url.URL
	ExternalLabels labels.Labels
	// ExperimentalFunctions must be as in the engine's options.
	ExperimentalFunctions bool
	// Notify gets the alerts that are due to be sent. It must not wait.
	Notify promrules.NotifyFunc

	Logger     log.Logger
	Registerer prometheus.Registerer
}

func (o Options) withDefaults() Options {
	o.Interval = cmp.Or(o.Interval, DefaultInterval)
	o.ResendDelay = cmp.Or(o.ResendDelay, DefaultResendDelay)
	o.ExternalURL = cmp.Or(o.ExternalURL, &url.URL{})
	if o.Notify == nil {
		o.Notify = func(context.Context, string, ...*promrules.Alert) {}
	}
	if o.Logger == nil {
		o.Logger = log.NewNopLogger()
	}
	return o
}

func (o Options) parser() parser.Parser {
	return parser.NewParser(parser.Options{EnableExperimentalFunctions: o.ExperimentalFunctions})
}

// Evaluator evaluates the rules of one database, in turns with the Evaluators
// of other replicas. It is safe for concurrent use.
type Evaluator struct {
	db      *store.DB
	engine  *query.Engine
	opts    Options
	logger  *slog.Logger
	owner   string // Its name in leases.
	manager *promrules.Manager
	cancel  context.CancelFunc
	refused chan struct{} // Holds a refusal of a write that has yet to be marked.
	marking sync.WaitGroup

	loaded                 prometheus.Gauge
	heldTurns, madeUpSteps prometheus.Counter

	loading sync.Mutex
	files   files

	mu     sync.Mutex
	groups []*promrules.Group // The manager's, which keeps its own list locked through a reload.
	// sources has, by a group's key, the groups that it waits for.
	sources map[string][]*promrules.Group
	// evaluated has, by a group's key, the latest evaluation that its memory here knows of.
	evaluated map[string]time.Time
}

// New returns an Evaluator that has no rules yet. Its queries have slots of
// their own, so that no dashboard delays an alert.
func New(db *store.DB, engine *query.Engine, opts Options) *Evaluator {
	opts = opts.withDefaults()
	ctx, cancel := context.WithCancel(context.Background())
	e := &Evaluator{
		db: db, engine: engine.On(db, 0), opts: opts, owner: rand.Text(), cancel: cancel, evaluated: map[string]time.Time{},
		logger: slog.New(sloggokit.NewGoKitHandler(opts.Logger, slog.LevelWarn)),
		loaded: promauto.With(opts.Registerer).NewGauge(prometheus.GaugeOpts{
			Name: "redband_rules_last_reload_successful", Help: "Whether the last attempt to load the rule files succeeded.",
		}),
		heldTurns: promauto.With(opts.Registerer).NewCounter(prometheus.CounterOpts{
			Name: "redband_rules_held_evaluations_total", Help: "Evaluations of rule groups that were left out to wait for writes after an outage.",
		}),
		madeUpSteps: promauto.With(opts.Registerer).NewCounter(prometheus.CounterOpts{
			Name: "redband_rules_made_up_evaluations_total", Help: "Missed evaluations of rule groups whose recording rules were made up.",
		}),
		refused: make(chan struct{}, 1),
	}
	e.manager = promrules.NewManager(&promrules.ManagerOptions{
		Context:                ctx,
		QueryFunc:              e.query,
		AppendableV2:           results{db, e.engine},
		NotifyFunc:             opts.Notify,
		GroupLoader:            &e.files,
		ExternalURL:            opts.ExternalURL,
		ResendDelay:            opts.ResendDelay,
		DefaultRuleQueryOffset: func() time.Duration { return opts.QueryOffset },
		Logger:                 e.logger,
		Registerer:             opts.Registerer,
	})
	// The groups of a manager's first update work out their alerts from ALERTS_FOR_STATE,
	// two intervals late. Ours have their state whole and at once, so the first has none.
	_ = e.update() // With no files it cannot fail.
	go e.manager.Run()
	e.marking.Go(func() { e.markRefusals(ctx) })
	return e
}

// Load replaces the rules by those in the files that match the patterns. After
// an error the old ones go on.
func (e *Evaluator) Load(patterns []string) error {
	e.loading.Lock()
	defer e.loading.Unlock()
	read, err := readFiles(patterns, e.opts.parser(), e.logger)
	if err == nil {
		e.files = *read
		err = e.update()
	}
	if err != nil {
		e.loaded.Set(0)
		return err
	}
	e.loaded.Set(1)
	return nil
}

func (e *Evaluator) update() error {
	err := e.manager.Update(e.opts.Interval, e.files.names, e.opts.ExternalLabels, e.opts.ExternalURL.String(), e.takeTurn)
	groups := e.manager.RuleGroups()
	sources := findSources(groups)
	e.mu.Lock()
	defer e.mu.Unlock()
	e.groups, e.sources = groups, sources
	maps.DeleteFunc(e.evaluated, func(key string, _ time.Time) bool {
		return !slices.ContainsFunc(groups, func(g *promrules.Group) bool { return keyOf(g) == key })
	})
	return err
}

// Stop ends the evaluations in progress, and returns once they have ended.
func (e *Evaluator) Stop() {
	e.cancel()
	e.manager.Stop()
	e.marking.Wait()
}

// logInfo is for what a group's own logger, which keeps Prometheus's chatter out, would drop.
func (e *Evaluator) logInfo(g *promrules.Group, message string, keyvals ...any) {
	level.Info(e.opts.Logger).Log(append([]any{"msg", message, "file", g.File(), "group", g.Name()}, keyvals...)...)
}

func (e *Evaluator) query(ctx context.Context, expr string, at time.Time) (promql.Vector, error) {
	return instant(ctx, e.engine, expr, at, 0)
}

// instant evaluates an expression. A lookback of zero is the engine's.
func instant(ctx context.Context, engine *query.Engine, expr string, at time.Time, lookback time.Duration) (promql.Vector, error) {
	result, err := engine.Instant(ctx, query.Request{Query: expr, End: at, Lookback: lookback})
	if err != nil {
		return nil, err
	}
	defer result.Close()
	switch v := result.Value.(type) {
	case promql.Vector:
		return slices.Clone(v), nil
	case promql.Scalar:
		return promql.Vector{{T: v.T, F: v.V}}, nil
	}
	return nil, errors.New("rule result is not a vector or scalar")
}
