package tenant

import (
	"context"
	"errors"
	"net/http"

	"github.com/go-kit/log"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/redband-tsdb/redband/adapter/notify"
	"github.com/redband-tsdb/redband/query/rules"
	"github.com/redband-tsdb/redband/store"
)

// ruler is a tenant's rules and their way to the Alertmanagers.
type ruler struct {
	*rules.Evaluator
	close func()
}

// LoadRules replaces the tenant's rules by those in the files that match the
// patterns. After an error the old ones go on.
func (t *Tenant) LoadRules(patterns []string) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.loadRules(patterns)
}

func (t *Tenant) loadRules(patterns []string) error {
	if t.ruler.Load() == nil {
		if t.closed || len(patterns) == 0 {
			return nil
		}
		if err := t.startRuler(); err != nil {
			return err
		}
	}
	return t.ruler.Load().Load(patterns)
}

func (t *Tenant) startRuler() error {
	own, shared := prometheus.NewRegistry(), t.opts.Registerer
	opts := t.opts.Rules
	opts.Logger, opts.Registerer = t.opts.Logger, own
	sending := notify.Options{ExternalLabels: opts.ExternalLabels, Tenant: t.name, Header: http.Header{}, Registerer: own}
	if opts.ExternalURL != nil {
		sending.ExternalURL = opts.ExternalURL.String()
	}
	if t.name != "" {
		opts.Logger = log.With(opts.Logger, "tenant", t.name)
		shared = prometheus.WrapRegistererWith(prometheus.Labels{"tenant": t.name}, shared)
		sending.Header.Set(Header, t.name)
	}
	sending.Logger = opts.Logger
	notifier, err := t.opts.Alertmanagers.Start(sending)
	if err != nil {
		return err
	}
	opts.Notify = notifier.Notify
	evaluator := rules.New(t.db, t.Engine(), opts)
	t.ruler.Store(&ruler{evaluator, func() {
		evaluator.Stop()
		notifier.Close()
		shared.Unregister(own)
	}})
	return shared.Register(own)
}

// noteWrite tells the rules of a write that its sender will have to repeat.
func (t *Tenant) noteWrite(err error) {
	if r := t.ruler.Load(); err != nil && r != nil && !errors.As(err, new(*store.RefusedError)) {
		r.WriteRefused()
	}
}

// RuleGroups returns the tenant's rules, each with its last evaluation by any replica.
func (t *Tenant) RuleGroups(ctx context.Context) ([]rules.Group, error) {
	if r := t.ruler.Load(); r != nil {
		return r.Groups(ctx)
	}
	return nil, nil
}
