// Package adapter is redband's HTTP face: remote write and the other ways in,
// remote read and the Prometheus API. It turns requests into calls of store and
// query, and bounds what clients can hold. It knows no Redis.
package adapter

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"regexp"
	"time"

	"github.com/go-kit/log"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/exporter-toolkit/web"
	slogkit "github.com/tjhop/slog-gokit"
	"golang.org/x/net/netutil"

	"github.com/redband-tsdb/redband/adapter/tenant"
	"github.com/redband-tsdb/redband/query"
	"github.com/redband-tsdb/redband/store"
)

// Options configure a Server. The zero value of each field means its default.
type Options struct {
	Limits
	// WebConfigFile sets up TLS and basic auth, in exporter-toolkit's format.
	WebConfigFile string
	// EnableAdmin opens /api/v1/admin/ and /debug/pprof/.
	EnableAdmin bool
	// Reload serves POST /-/reload, which is refused if it is nil.
	Reload func(context.Context) error
	// Purge removes what has been deleted from files that the store does not know of. It may be nil.
	Purge func(context.Context) error
	// CORSOrigin matches the origins whose pages may read the API. The default is any.
	CORSOrigin *regexp.Regexp
	// ExternalURL is where users reach the server, if that is through a proxy.
	ExternalURL *url.URL
	// RoutePrefix stands before every route. The default is the path of ExternalURL.
	RoutePrefix string
	// Tenants is nil for a server with one database.
	Tenants *tenant.Set
	// Lookback is the engine's, from which OTLP spaces the samples of target_info.
	Lookback time.Duration
	// Page serves / and /static/.
	Page   http.Handler
	Logger log.Logger
	// Registry takes the server's metrics, and is what /metrics shows.
	Registry *prometheus.Registry
}

const (
	// idleTimeout outlasts the five minutes for which Prometheus keeps a
	// connection, so that it is the sender who closes it, between requests.
	idleTimeout = 6 * time.Minute
	// readyTimeout is how long Redis has to answer a readiness probe.
	readyTimeout = 2 * time.Second
	// startPatience is how long a request waits for a server that is still starting.
	startPatience = 10 * time.Second
)

var errStarting = statusError{http.StatusServiceUnavailable, errors.New("redband is still starting")}

// Server serves a database, or those of tenants, over HTTP. It can listen before
// they are open, so that probes are answered while Redis loads its data.
type Server struct {
	opts    Options
	http    *http.Server
	mux     *http.ServeMux
	metrics *metrics
	origins *http.CrossOriginProtection

	memory        *quota // Bytes of requests, as received and as decoded.
	writes, reads *quota // Requests. They are apart so that neither kind starves the other.

	attached chan struct{} // Closed once the next two are set.
	clock    clock
	only     *tenant.Tenant // Nil with tenants.
}

// New returns a Server that is not ready until Attach is called.
func New(opts Options) *Server {
	opts.Limits, opts.RoutePrefix = opts.withDefaults(), opts.Prefix()
	if opts.Logger == nil {
		opts.Logger = log.NewNopLogger()
	}
	if opts.Registry == nil {
		opts.Registry = prometheus.NewRegistry()
	}
	s := &Server{
		opts:     opts,
		mux:      http.NewServeMux(),
		origins:  http.NewCrossOriginProtection(),
		memory:   &quota{limit: opts.MaxBytesInFlight, name: "bytes in flight", flag: "web.max-bytes-in-flight"},
		writes:   &quota{limit: int64(opts.MaxWrites), name: "writes in flight", flag: "web.max-writes"},
		reads:    &quota{limit: int64(opts.MaxReads), name: "reads in flight", flag: "web.max-reads"},
		attached: make(chan struct{}),
	}
	s.metrics = newMetrics(opts.Registry, s.memory)
	s.http = &http.Server{Handler: s.mux, ReadTimeout: opts.ClientTimeout, IdleTimeout: idleTimeout}
	for _, rt := range s.routes() {
		s.add(rt)
	}
	if opts.RoutePrefix != "" {
		s.mux.Handle("GET /{$}", http.RedirectHandler(s.escapedPrefix()+"/", http.StatusFound))
	}
	if u := opts.ExternalURL; u != nil {
		// A proxy may pass on another Host than the browser named. A URL that is only a path is refused here.
		_ = s.origins.AddTrustedOrigin(u.Scheme + "://" + u.Host)
	}
	return s
}

// Attach makes the server ready to serve one database, which has no rules. Only
// one of it, AttachOnly and AttachTenants may be called, and only once.
func (s *Server) Attach(db *store.DB, engine *query.Engine) {
	s.AttachOnly(tenant.Only(db, engine, tenant.Options{}))
}

// AttachOnly makes a server without tenants ready.
func (s *Server) AttachOnly(only *tenant.Tenant) {
	s.only, s.clock = only, only.DB()
	close(s.attached)
}

// AttachTenants makes the server ready once Options.Tenants is open.
func (s *Server) AttachTenants() {
	s.clock = s.opts.Tenants.Namespaces()
	close(s.attached)
}

// Serve answers the requests that arrive on l. It returns nil as soon as Shutdown is called.
func (s *Server) Serve(l net.Listener) error {
	logger := slog.New(slogkit.NewGoKitHandler(s.opts.Logger, slog.LevelWarn))
	l = netutil.LimitListener(l, s.opts.MaxConnections)
	err := web.Serve(l, s.http, &web.FlagConfig{WebConfigFile: &s.opts.WebConfigFile}, logger)
	if errors.Is(err, http.ErrServerClosed) {
		return nil
	}
	return err
}

// Shutdown stops taking requests and waits for those in flight. If ctx ends
// first, it cuts them off and returns ctx's error.
func (s *Server) Shutdown(ctx context.Context) error {
	if err := s.http.Shutdown(ctx); err != nil {
		return errors.Join(err, s.http.Close())
	}
	return nil
}

func (s *Server) isAttached() bool {
	select {
	case <-s.attached:
		return true
	default:
		return false
	}
}

// admit takes one of slots for a request that needs the database. Callers read
// the body first, so that a slow sender holds no slot.
func (s *Server) admit(ctx context.Context, slots *quota) (claim, error) {
	if !s.isAttached() {
		select {
		case <-s.attached:
		case <-ctx.Done():
			return claim{}, errStarting
		case <-time.After(startPatience):
			return claim{}, errStarting
		}
	}
	slot := claim{quota: slots, tenant: firstTenant(ctx)}
	err := slot.grow(1)
	return slot, err
}

func (s *Server) ready(w http.ResponseWriter, r *http.Request) {
	if !s.isAttached() {
		s.fail(w, r, errStarting)
		return
	}
	ctx, cancel := context.WithTimeout(r.Context(), readyTimeout)
	defer cancel()
	if err := s.clock.Ping(ctx); err != nil {
		s.fail(w, r, statusError{http.StatusServiceUnavailable, fmt.Errorf("redband is not ready: %w", err)})
		return
	}
	fmt.Fprintln(w, "redband is ready.")
}
