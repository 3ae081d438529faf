// Package tenant holds what a request is served from: a database with its
// engine, limits and rules. A server has one such Tenant, or a Set of them, which
// also knows who may use which. It knows no routes and no Redis.
package tenant

import (
	"context"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/prometheus/config"

	"github.com/redband-tsdb/redband/query"
	"github.com/redband-tsdb/redband/store"
)

// ingestBurst is for how long a tenant may save up its ingest rate.
const ingestBurst = 10 * time.Second

// Tenant is safe for concurrent use.
type Tenant struct {
	name string // Empty on a server without tenants.
	db   *store.DB
	opts Options

	engine atomic.Pointer[query.Engine]
	otlp   atomic.Pointer[config.OTLPConfig]
	ruler  atomic.Pointer[ruler] // Nil until it has rule files.
	ingest allowance

	samples, reads, throttled atomic.Int64

	mu          sync.Mutex // Held to change the settings, and to close.
	concurrency int        // The setting with which engine was made.
	closed      bool
}

// Only returns the one Tenant of a server without tenants. Its owner runs and
// closes db, and sets its policy.
func Only(db *store.DB, engine *query.Engine, opts Options) *Tenant {
	t := &Tenant{db: db, opts: opts.withDefaults()}
	t.engine.Store(engine)
	return t
}

// Name returns the tenant's name, or "" on a server without tenants.
func (t *Tenant) Name() string { return t.name }

// DB returns the tenant's database. Write is the way to add to it.
func (t *Tenant) DB() *store.DB { return t.db }

// Engine returns the engine for one request.
func (t *Tenant) Engine() *query.Engine { return t.engine.Load() }

// SetOTLP sets how OTLP is translated for the tenant. Nil is Prometheus's default.
func (t *Tenant) SetOTLP(c *config.OTLPConfig) { t.otlp.Store(c) }

// OTLP returns what SetOTLP has set.
func (t *Tenant) OTLP() *config.OTLPConfig { return t.otlp.Load() }

// Write is the database's, within the tenant's ingest rate.
func (t *Tenant) Write(ctx context.Context, batch *store.Batch) (_ store.Written, err error) {
	defer func() { t.noteWrite(err) }()
	if rate, spent := t.ingest.spent(time.Now()); spent {
		t.throttled.Add(1)
		// Not 429, on which Prometheus drops its samples.
		return store.Written{}, refusef(http.StatusServiceUnavailable, "the tenant %q is over its limit of %d samples a second (ingest_rate): try again", t.name, rate)
	}
	written, err := t.db.Write(ctx, batch)
	n := written.Samples + written.Histograms
	t.samples.Add(int64(n))
	t.ingest.spend(time.Now(), n)
	return written, err
}

// Stats are the database's, with nothing counted that another tenant wrote.
func (t *Tenant) Stats(ctx context.Context) (store.Stats, error) {
	stats, err := t.db.Stats(ctx)
	if t.name != "" {
		stats.SamplesWritten = t.samples.Load()
	}
	return stats, err
}

// Close stops the tenant's rules, and sends the alerts that are queued.
func (t *Tenant) Close() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.closed = true
	if r := t.ruler.Swap(nil); r != nil {
		r.close()
	}
}

// allowance limits a rate. It may be overdrawn, so that a request of any size
// gets through in the end, and is refused or stored as a whole.
type allowance struct {
	mu   sync.Mutex
	rate int       // In a second. Zero is no limit.
	paid time.Time // When the rate will have made up for what was spent.
}

func (a *allowance) setRate(rate int) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if rate != a.rate {
		a.rate, a.paid = rate, time.Time{}
	}
}

func (a *allowance) spent(now time.Time) (rate int, spent bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.rate, a.paid.Sub(now) > ingestBurst
}

func (a *allowance) spend(now time.Time, n int) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.rate == 0 {
		return
	}
	if a.paid.Before(now) {
		a.paid = now
	}
	a.paid = a.paid.Add(time.Duration(n) * time.Second / time.Duration(a.rate))
}
