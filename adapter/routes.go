package adapter

import (
	"fmt"
	"net/http"
	"net/http/pprof"

	"github.com/prometheus/client_golang/prometheus/promhttp"
)

// scope says which tenants a route serves. The zero value is the narrowest.
type scope int

const (
	oneTenant   scope = iota // The request names exactly one.
	manyTenants              // It may name several, which are read as one.
	noTenant                 // The route touches no data.
)

// route is one row of the list from which the server is built.
type route struct {
	path    string
	methods []string
	scope   scope
	serve   http.HandlerFunc
	// fail answers with an error in the route's own form. Nil is plain text.
	fail func(http.ResponseWriter, *http.Request, error)
	cors bool // Pages of other origins may call it.
}

func (s *Server) routes() []route {
	get, post := []string{http.MethodGet}, []string{http.MethodPost}
	getOrPost, postOrPut := []string{http.MethodGet, http.MethodPost}, []string{http.MethodPost, http.MethodPut}
	api := func(path string, scope scope, serve endpoint) route {
		return route{path, getOrPost, scope, s.answering(serve, s.reading), s.failAPI, true}
	}
	admin := func(path string, change func(*params) error, enter entrance) route {
		return route{path, postOrPut, oneTenant, s.answering(s.admin(change), enter), s.failAPI, true}
	}
	open := func(path string, serve http.HandlerFunc) route {
		return route{path: path, methods: get, scope: noTenant, serve: serve}
	}
	all := []route{
		{path: "/api/v1/write", methods: post, serve: s.write},
		{path: "/api/v1/otlp/v1/metrics", methods: post, serve: s.writeOTLP, fail: s.failOTLP},
		{path: "/api/v1/import/prometheus", methods: postOrPut, serve: s.writeText},
		{path: "/api/v1/import/prometheus/metrics/{labels...}", methods: postOrPut, serve: s.writeText},
		{path: "/api/v1/rules/backfill", methods: post, serve: s.answering(s.backfill, s.reading), fail: s.failAPI},
		{path: "/api/v1/read", methods: post, scope: manyTenants, serve: s.read},

		api("/api/v1/query", manyTenants, s.instantQuery),
		api("/api/v1/query_range", manyTenants, s.rangeQuery),
		api("/api/v1/query_exemplars", manyTenants, s.exemplars),
		api("/api/v1/format_query", manyTenants, s.formatQuery),
		api("/api/v1/series", manyTenants, s.series),
		api("/api/v1/labels", manyTenants, s.labelNames),
		api("/api/v1/label/{name}/values", manyTenants, s.labelValues),
		api("/api/v1/metadata", manyTenants, s.metadata),
		api("/api/v1/rules", manyTenants, listRules),
		api("/api/v1/alerts", manyTenants, listAlerts),
		api("/api/v1/status/tsdb", oneTenant, cardinality),
		api("/api/v1/status/storage", oneTenant, storage),
		api("/api/v1/status/discarded", oneTenant, discarded),
		api("/api/v1/status/buildinfo", noTenant, buildInfo),
		api("/api/v1/status/tenancy", noTenant, s.tenancy),

		admin("/api/v1/admin/compact", compact, s.reading),
		admin("/api/v1/admin/tsdb/delete_series", s.deleteSeries, s.reading),
		admin("/api/v1/admin/tsdb/clean_tombstones", s.cleanTombstones, s.reading),
		admin("/api/v1/admin/tenant/delete", s.deleteTenant, unopened),

		open("/-/healthy", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "redband is healthy.") }),
		open("/-/ready", s.ready),
		{path: "/-/reload", methods: postOrPut, scope: noTenant, serve: s.reload},
		open("/metrics", promhttp.HandlerFor(s.opts.Registry, promhttp.HandlerOpts{ErrorHandling: promhttp.ContinueOnError}).ServeHTTP),
	}
	unprefixed := func(h http.Handler) http.HandlerFunc { return http.StripPrefix(s.opts.RoutePrefix, h).ServeHTTP }
	if page := s.opts.Page; page != nil {
		all = append(all, open("/{$}", unprefixed(page)), open("/static/", unprefixed(page)), open("/graph", toPage))
	}
	if s.opts.EnableAdmin {
		all = append(all, open("/debug/pprof/", unprefixed(http.HandlerFunc(pprof.Index))),
			open("/debug/pprof/profile", pprof.Profile), open("/debug/pprof/trace", pprof.Trace))
	}
	return all
}

// toPage serves the links that Prometheus's templates and alerts make. The
// address is relative, since a proxy may have taken a part off the path.
func toPage(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Location", "./?"+r.URL.RawQuery)
	w.WriteHeader(http.StatusFound)
}
