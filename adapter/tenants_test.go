package adapter

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/golang/snappy"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/prometheus/prompb"
	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/adapter/page"
	"github.com/redband-tsdb/redband/adapter/tenant"
	"github.com/redband-tsdb/redband/internal/testenv"
	"github.com/redband-tsdb/redband/query"
	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store"
)

func as(name string) []string { return []string{tenant.Header, name} }

// servingTenants starts a replica on redis. settings is a config file.
func servingTenants(t *testing.T, redis *testenv.RedisServer, settings string, opts Options, shared tenant.Options) *served {
	var err error
	opts.Registry, opts.EnableAdmin = prometheus.NewRegistry(), true
	shared.Registerer = opts.Registry
	shared.Bands, err = rollup.ParseBands("raw:7d,1m:30d,1h:400d")
	require.NoError(t, err)
	opts.Tenants, err = tenant.NewSet(shared, loadConfig(t, settings).ForTenants())
	require.NoError(t, err)
	ctx := context.WithoutCancel(t.Context())
	spaces, err := store.OpenNamespaces(ctx, store.Options{Redis: store.RedisOptions{URL: redis.URL}, HA: store.HA{ReplicaLabel: "replica"}})
	require.NoError(t, err)
	engine, err := query.New(nil, query.Options{})
	require.NoError(t, err)
	require.NoError(t, opts.Tenants.Open(ctx, spaces, engine))
	t.Cleanup(func() {
		require.NoError(t, opts.Tenants.Close())
		require.NoError(t, spaces.Close())
	})
	s := listening(t, opts)
	s.redis = redis
	s.server.AttachTenants()
	return s
}

func (s *served) keys(t *testing.T) []string {
	keys, err := s.redis.Client.Keys(t.Context(), "*").Result()
	require.NoError(t, err)
	slices.Sort(keys)
	return keys
}

// probe is how to call a route so that it shows, or changes, what is marked with a word.
type probe struct {
	effect effect
	form   string // WORD stands for the word.
	body   func(t *testing.T, word string) []byte
	header []string
}

type effect int

const (
	showsWord    effect = iota // The answer has the word of each tenant that it names.
	showsCount                 // It has the number of the tenant's series.
	showsNothing               // It depends on no data.
	adds                       // It stores the series WORD_added.
	removes                    // It removes the tenant's series.
	keeps                      // It leaves the data as it is.
)

const anySeries = `{__name__=~".+"}`

func textBody(_ *testing.T, word string) []byte { return []byte(word + "_added 1") }

// probes must have every route that is not in openRoutes.
var probes = map[string]probe{
	"/api/v1/write": {effect: adds, body: func(t *testing.T, word string) []byte {
		return packed(t, requestOf(oneSample(recent(), 1, "__name__", word+"_added")))
	}},
	otlpPath:                            {effect: adds, body: func(_ *testing.T, word string) []byte { return otlpGauge(word + "_added") }, header: []string{"Content-Type", "application/json"}},
	importPath:                          {effect: adds, body: textBody},
	importPath + "/metrics/{labels...}": {effect: adds, body: textBody},
	"/api/v1/rules/backfill":            {effect: adds, form: `rule={"record":"WORD_added","expr":"common","interval":1000,"start":NOW000,"steps":1}`},
	"/api/v1/read": {body: func(t *testing.T, _ string) []byte {
		all := &prompb.LabelMatcher{Type: prompb.LabelMatcher_RE, Name: "__name__", Value: ".+"}
		return packed(t, &prompb.ReadRequest{Queries: []*prompb.Query{{EndTimestampMs: time.Now().UnixMilli(), Matchers: []*prompb.LabelMatcher{all}}}})
	}},
	"/api/v1/query":                       {form: "query=common"},
	"/api/v1/query_range":                 {form: "query=common&start=NOW&end=NOW&step=1"},
	"/api/v1/query_exemplars":             {form: "query=exemplified"},
	"/api/v1/format_query":                {effect: showsNothing, form: "query=common"},
	"/api/v1/series":                      {form: "match[]=common"},
	"/api/v1/labels":                      {},
	"/api/v1/label/{name}/values":         {},
	"/api/v1/metadata":                    {},
	"/api/v1/rules":                       {},
	"/api/v1/alerts":                      {},
	"/api/v1/status/tsdb":                 {form: "limit=100"},
	"/api/v1/status/storage":              {effect: showsCount},
	"/api/v1/status/discarded":            {},
	"/api/v1/admin/compact":               {effect: keeps},
	"/api/v1/admin/tsdb/clean_tombstones": {effect: keeps},
	"/api/v1/admin/tsdb/delete_series":    {effect: removes, form: "match[]=" + anySeries},
	"/api/v1/admin/tenant/delete":         {effect: removes},
}

var openRoutes = []string{
	"/-/healthy", "/-/ready", "/-/reload", "/metrics", "/{$}", "/static/", "/graph", "/api/v1/status/buildinfo", "/api/v1/status/tenancy",
	"/debug/pprof/", "/debug/pprof/profile", "/debug/pprof/trace",
}

func (p probe) send(t *testing.T, s site, rt route, word string, header ...string) reply {
	t.Helper()
	form := strings.NewReplacer("WORD", word, "NOW", fmt.Sprint(time.Now().Unix())).Replace(p.form)
	values := url.Values{}
	for pair := range strings.SplitSeq(form, "&") {
		name, value, _ := strings.Cut(pair, "=")
		values.Add(name, value)
	}
	var body []byte
	if p.body != nil {
		body = p.body(t, word)
	}
	r := s.do(t, rt.methods[0], concrete(rt.path)+"?"+values.Encode(), body, append(header, p.header...)...)
	if decoded, err := snappy.Decode(nil, []byte(r.body)); err == nil && rt.path == "/api/v1/read" {
		r.body = string(decoded)
	}
	return r
}

// fill gives a tenant a word in each kind of data. All tenants have the same
// HA cluster, each with a replica of its own, which shared HA state would drop.
func (s site) fill(t *testing.T, name, word string) {
	s.push(t, "?extra_label=cluster=c&extra_label=replica="+word, strings.ReplaceAll(fmt.Sprintf(`# HELP common WORD
common{WORD="WORD"} 1 %[1]d
exemplified 1 %[1]d # {trace="WORD"} 1
WORD 1 %[1]d`, recent()), "WORD", word), as(name)...).is(t, 204)
}

func TestNothingCrossesOnAnyRoute(t *testing.T) {
	t.Parallel()
	words, settings := map[string]string{"team": "apple", "Team": "banana"}, "tenants:\n"
	for name, word := range words {
		file := filepath.Join(t.TempDir(), "rules.yml")
		require.NoError(t, os.WriteFile(file, fmt.Appendf(nil, "groups: [{name: g, interval: 500ms, rules: [{alert: A, expr: common, labels: {own: %s}}]}]", word), 0o600))
		settings += fmt.Sprintf("  %s: {rule_files: [%q]}\n", name, file)
	}
	s := servingTenants(t, testenv.Redis(t), settings, Options{Page: page.Handler()}, tenant.Options{})
	for name, word := range words {
		s.fill(t, name, word)
		s.push(t, "", word+" 1 1000000000", as(name)...).is(t, 400, "too old")
		testenv.Eventually(t, func() error {
			if body := s.do(t, http.MethodGet, "/api/v1/alerts", nil, as(name)...).body; !strings.Contains(body, word) {
				return fmt.Errorf("no alert in %s", body)
			}
			return nil
		})
	}
	has := func(name, metric string) bool {
		return strings.Contains(s.ask(t, metric, as(name)...).is(t, 200).body, `"__name__"`)
	}

	for i, rt := range s.server.routes() {
		require.Equal(t, slices.Contains(openRoutes, rt.path), rt.scope == noTenant, rt.path)
		if rt.scope == noTenant {
			require.NotEqual(t, 401, s.get(t, concrete(strings.NewReplacer("profile", "", "trace", "").Replace(rt.path))).code)
			continue
		}
		p, ok := probes[rt.path]
		require.True(t, ok, "%s needs a probe", rt.path)
		word := fmt.Sprint("cherry", i)
		p.send(t, s.site, rt, word).is(t, 401, tenant.Header)
		for _, name := range []string{"a:b", "a/b", "..", "a|", "{a}", "größe", strings.Repeat("a", 151)} {
			p.send(t, s.site, rt, word, as(name)...).is(t, 400, tenant.Header)
		}
		if both := p.send(t, s.site, rt, word, as("team|Team|unknown")...); rt.scope == oneTenant {
			both.is(t, 400, "takes only one")
		} else if both.is(t, 200); p.effect == showsWord {
			both.is(t, 200, "apple", "banana")
		}
		if p.effect != adds {
			unknown := p.send(t, s.site, rt, word, as("unknown")...)
			require.Equal(t, 2, unknown.code/100, unknown.body)
			require.NotRegexp(t, "apple|banana", unknown.body)
		}

		switch p.effect {
		case showsWord:
			require.NotContains(t, p.send(t, s.site, rt, word, as("team")...).is(t, 200, "apple").body, "banana")
			require.NotContains(t, p.send(t, s.site, rt, word, as("Team")...).is(t, 200, "banana").body, "apple")
		case showsCount:
			s.fill(t, word, word)
			p.send(t, s.site, rt, word, as(word)...).is(t, 200, `"series":3,`, `"samplesWritten":3,`)
		case adds:
			require.Equal(t, 2, p.send(t, s.site, rt, word, as("team")...).code/100, rt.path)
			require.True(t, has("team", word+"_added"), rt.path)
			require.False(t, has("Team", word+"_added"), rt.path)
		case removes, keeps:
			// As a pattern of keys, this name would match every tenant.
			s.fill(t, "*", word)
			p.send(t, s.site, rt, word, as("*")...).is(t, 204)
			require.Equal(t, p.effect == keeps, has("*", "common"), rt.path)
			require.True(t, has("team", "common") && has("Team", "common"), rt.path)
			s.do(t, http.MethodPost, "/api/v1/admin/tenant/delete", nil, as("*")...).is(t, 204)
		}
	}
	require.NotRegexp(t, `unknown|\*`, strings.Join(s.keys(t), " "))
	s.ask(t, "count by (__tenant_id__) (common)", as("team|Team")...).is(t, 200, `{"__tenant_id__":"team"}`, `{"__tenant_id__":"Team"}`)
	require.NotContains(t, s.ask(t, "common", as("team|team")...).is(t, 200, "apple").body, query.TenantLabel)
	s.do(t, http.MethodPost, "/api/v1/admin/tenant/delete", nil, as("team")...).is(t, 409, "has rules")
	replyOn(t, s.begin(t, "GET /api/v1/labels HTTP/1.1\r\nHost: test\r\n%[1]s: team\r\n%[1]s: Team\r\n\r\n", tenant.Header)).is(t, 400, "2 times")
}

func TestBoundTenantsRefuseStrangersOnEveryRoute(t *testing.T) {
	t.Parallel()
	s := servingTenants(t, testenv.Redis(t), "tenants: {a: {users: [ann]}, b: {users: [bob]}}", Options{},
		tenant.Options{Default: "b", ChecksPasswords: func() bool { return true }})
	ann := site(strings.Replace(string(s.site), "://", "://ann:x@", 1))
	for _, rt := range s.server.routes() {
		if p := probes[rt.path]; rt.scope != noTenant {
			for _, name := range []string{"b", "", "unbound", "a|b"} {
				p.send(t, ann, rt, "word", as(name)...).is(t, 403, "not bound")
			}
			p.send(t, s.site, rt, "word", as("a")...).is(t, 403)
			require.Equal(t, 2, p.send(t, ann, rt, "word", as("a")...).code/100, rt.path)
		}
	}
}

func TestTenantLimits(t *testing.T) {
	t.Parallel()
	const settings = "tenants: {few: {max_series: 1}, slow: {ingest_rate: 1}, short: {bands: 'raw:1d'}, late: }"
	s := servingTenants(t, testenv.Redis(t), settings, Options{}, tenant.Options{MaxTenants: 4})
	old := fmt.Sprintf("old 1 %d", time.Now().Add(-72*time.Hour).Unix())
	many := ""
	for i := range 1000 {
		many += fmt.Sprintf("many{i=\"%d\"} 1\n", i)
	}
	s.push(t, "", many, as("few")...).is(t, 400, "max-series")
	s.push(t, "", many, as("slow")...).is(t, 204)
	require.NotEmpty(t, s.push(t, "", "a 1", as("slow")...).is(t, 503, "ingest_rate").header.Get("Retry-After"))
	s.push(t, "", old, as("short")...).is(t, 400, "too old")
	s.push(t, "", "broken", as("garbage")...).is(t, 400, "line 1")
	s.push(t, "", many+old, as("free")...).is(t, 204)
	s.push(t, "", many, as("free")...).is(t, 204)

	s.push(t, "", "a 1", as("fifth")...).is(t, 400, "limit of 4 tenants", "--tenants.max")
	require.NotRegexp(t, "fifth|garbage", strings.Join(s.keys(t), " "))
	s.push(t, "", "a 1", as("late")...).is(t, 204)

	s.ask(t, "1", as("free")...).is(t, 200)
	for _, line := range []string{
		`redband_tenants 5`, `redband_tenant_series{tenant="free"} 1001`, `redband_tenant_samples_written_total{tenant="free"} 2001`,
		`redband_tenant_reads_total{tenant="free"} 1`, `redband_tenant_writes_throttled_total{tenant="slow"} 1`,
	} {
		s.get(t, "/metrics").is(t, 200, line+"\n")
	}
}

func TestBusyTenantHoldsUpNoOther(t *testing.T) {
	t.Parallel()
	s := servingTenants(t, testenv.Redis(t), "tenants: {busy: {max_concurrent_queries: 1}}",
		Options{Limits: Limits{MaxReads: 4, MaxBytesInFlight: 1000}}, tenant.Options{})
	wide := requestOf()
	for i := range 200 {
		series := oneSample(recent(), 1, "__name__", "wide", "i", fmt.Sprint(i), "filler", strings.Repeat("x", 10_000))
		wide.Timeseries = append(wide.Timeseries, series)
	}
	s.write(t, wide, as("busy")...).is(t, 204)
	s.push(t, "", "calm 1", as("calm")...).is(t, 204)

	// A stream that nobody reads keeps the tenant's only slot, and the next query waits for that.
	all := &prompb.Query{EndTimestampMs: time.Now().UnixMilli(), Matchers: []*prompb.LabelMatcher{{Name: "__name__", Value: "wide"}}}
	body := packed(t, streamOf(slices.Repeat([]*prompb.Query{all}, 20)...))
	const head = "POST %s HTTP/1.1\r\nHost: test\r\n" + tenant.Header + ": busy\r\nContent-Length: %d\r\n\r\n%s"
	stream := s.begin(t, head, "/api/v1/read", len(body), body)
	_, err := stream.Read(make([]byte, 1))
	require.NoError(t, err)
	waiting := s.begin(t, head, "/api/v1/query?query=1", 0, "")
	awaitUse(t, s.server.reads, 2)
	s.ask(t, "1", as("busy")...).is(t, 503, `the tenant \"busy\" has its share`, "--web.max-reads")
	s.ask(t, "calm", as("calm")...).is(t, 200, `"calm"`)
	awaitUse(t, s.server.reads, 2)
	require.NoError(t, stream.Close())
	replyOn(t, waiting).is(t, 200)

	sender := s.begin(t, head, importPath, 900, strings.Repeat("#", 500))
	awaitUse(t, s.server.memory, 500)
	s.push(t, "", "a 1", as("busy")...).is(t, 503, "its share", "--web.max-bytes-in-flight")
	s.push(t, "", "a 1", as("calm")...).is(t, 204)
	require.NoError(t, sender.Close())
	awaitUse(t, s.server.memory, 0)
}

func TestReplicasFollowCreationAndDeletion(t *testing.T) {
	t.Parallel()
	redis := testenv.Redis(t)
	one, other := servingTenants(t, redis, "", Options{}, tenant.Options{Default: "a"}), servingTenants(t, redis, "", Options{}, tenant.Options{})
	one.push(t, "", "stays 1", as("b")...).is(t, 204)
	keys := one.keys(t)
	remove := func() { one.do(t, http.MethodPost, "/api/v1/admin/tenant/delete", nil, as("a")...).is(t, 204) }

	other.ask(t, "first", as("a")...).is(t, 200, `"result":[]`)
	one.push(t, "", "first 1").is(t, 204)
	one.do(t, http.MethodPost, "/api/v1/admin/compact", nil).is(t, 204)
	other.ask(t, "first", as("a")...).is(t, 200, `"first"`)
	one.do(t, http.MethodPost, "/api/v1/admin/tenant/delete", nil).is(t, 400, "name the tenant")
	remove()
	require.NotContains(t, other.ask(t, anySeries, as("a|b")...).is(t, 200, "stays").body, "first")
	require.Equal(t, keys, one.keys(t))

	other.push(t, "", "second 1", as("a")...).is(t, 204)
	remove()
	other.push(t, "", "third 1", as("a")...).is(t, 204)
	one.get(t, "/api/v1/label/__name__/values").is(t, 200, `"data":["third"]`)
	remove()
	one.push(t, "", "fourth 1").is(t, 204)
	other.do(t, http.MethodGet, "/api/v1/label/__name__/values", nil, as("a")...).is(t, 200, `"data":["fourth"]`)
}
