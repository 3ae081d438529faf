package main

import (
	"errors"
	"fmt"
	"time"

	"github.com/alecthomas/kingpin/v2"

	"github.com/redband-tsdb/redband/adapter"
	"github.com/redband-tsdb/redband/adapter/tenant"
	"github.com/redband-tsdb/redband/query"
	"github.com/redband-tsdb/redband/query/rules"
	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store"
)

// serveFlags are the settings of redband serve.
type serveFlags struct {
	database
	web             adapter.Options
	query           query.Options
	bands           rollup.Bands
	address         string
	configFile      string
	lifecycle       bool
	shutdownTimeout time.Duration
	features        []string

	tenants            tenant.Options // With the options of rules, which a server without tenants has too.
	tenantsEnabled     bool
	externalLabels     map[string]string
	alertmanagers      []string
	alertmanagerClient string
}

func (f *serveFlags) add(cmd *kingpin.CmdClause) {
	f.addWeb(cmd)
	f.addFlags(cmd)
	f.addStorage(cmd)
	f.addIngest(cmd)
	f.addQuery(cmd)
	f.addRules(cmd)
	f.addTenants(cmd)
}

func (f *serveFlags) addWeb(cmd *kingpin.CmdClause) {
	web, limits := &f.web, adapter.DefaultLimits()
	cmd.Flag("web.listen-address", "Address to serve HTTP on.").Default("127.0.0.1:9201").StringVar(&f.address)
	bindOptional(cmd.Flag("web.external-url", "URL under which users reach redband through a proxy. Its path is the default route prefix.").PlaceHolder("URL"),
		&web.ExternalURL, adapter.ParseExternalURL)
	cmd.Flag("web.route-prefix", "Path that stands before every route.").PlaceHolder("PATH").StringVar(&web.RoutePrefix)
	cmd.Flag("web.config.file", "File that sets up TLS, client certificates and basic auth, in exporter-toolkit's format.").
		PlaceHolder("FILE").StringVar(&web.WebConfigFile)
	cmd.Flag("web.enable-admin-api", "Serve /api/v1/admin/, which can delete data, and /debug/pprof/.").BoolVar(&web.EnableAdmin)
	cmd.Flag("web.enable-lifecycle", "Reload the config and rule files on POST /-/reload.").BoolVar(&f.lifecycle)
	bind(cmd.Flag("web.cors.origin", "Regex, anchored, for the origins whose web pages may read the API."), &web.CORSOrigin, ".*", parseOrigin)
	bindBytes(cmd.Flag("web.max-body-bytes", "Largest write or remote read request, once decompressed."), &web.MaxBodyBytes, limits.MaxBodyBytes)
	bindBytes(cmd.Flag("web.max-form-bytes", "Largest body of an API request."), &web.MaxFormBytes, limits.MaxFormBytes)
	bindBytes(cmd.Flag("web.max-bytes-in-flight", "Memory that writes and remote read requests may take together."), &web.MaxBytesInFlight, limits.MaxBytesInFlight)
	bindCount(cmd.Flag("web.max-writes", "Writes served at once."), &web.MaxWrites, limits.MaxWrites)
	bindCount(cmd.Flag("web.max-reads", "API and remote read requests served at once, running or waiting."), &web.MaxReads, limits.MaxReads)
	bindCount(cmd.Flag("web.max-connections", "Open connections. Further ones wait."), &web.MaxConnections, limits.MaxConnections)
	bindDuration(cmd.Flag("web.client-timeout", "Time that a client has to send its request, and may leave its answer unread."), &web.ClientTimeout, limits.ClientTimeout)
	bindDuration(cmd.Flag("web.shutdown-timeout", "Time that requests in flight have to finish after SIGTERM."), &f.shutdownTimeout, 20*time.Second)
}

func (f *serveFlags) addStorage(cmd *kingpin.CmdClause) {
	opts := &f.store
	bindCount(cmd.Flag("redis.partitions", fmt.Sprintf("Partitions of a new database. 0 is %d, or %d on a Cluster.", store.DefaultPartitions, store.DefaultClusterPartitions)),
		&opts.Partitions, 0)
	cmd.Flag("embedded.fsync", "When the embedded Redis syncs its file: always, or everysec, with which a crash can lose acknowledged writes.").
		Default("always").EnumVar(&f.embedded.Fsync, "always", "everysec")
	bindBytes(cmd.Flag("embedded.max-memory", "Size at which the embedded Redis refuses writes. 0 is no limit."), &f.embedded.MaxMemory, 0)
	f.addMoveFlags(cmd)
	opts.DefaultBands = true
	bindOptional(cmd.Flag("bands", "Bands as interval:retention, finest first. By default those stored; at first "+store.DefaultColdBands+", or "+store.DefaultBands+" with no cold tier.").
		PlaceHolder("LIST"), &f.bands, rollup.ParseBands)
	cmd.Flag("bands.confirm-expiry", "Accept bands and rules that expire stored data.").BoolVar(&opts.ConfirmExpiry)
	bindDuration(cmd.Flag("bands.backfill-grace", "Time for which backfilled samples stay raw past raw retention."), &opts.BackfillGrace, store.DefaultBackfillGrace)
	bindDuration(cmd.Flag("exemplars.retention", "Time for which exemplars are kept."), &opts.ExemplarRetention, store.DefaultExemplarRetention)
	cmd.Flag("config.file", "YAML file of settings for metrics, relabelling, OTLP and tenants. SIGHUP reloads it.").PlaceHolder("FILE").StringVar(&f.configFile)
	bindBytes(cmd.Flag("cache.max-bytes", "Memory for pages read from Redis."), &opts.CacheBytes, store.DefaultCacheBytes)
}

func (f *serveFlags) addIngest(cmd *kingpin.CmdClause) {
	limits, ha := &f.store.Limits, &f.store.HA
	bind(cmd.Flag("write.ack", "Who must have a write before it is acknowledged: redis, or cold for the cold store too."), &f.store.AckCold, "redis", parseAck)
	bindCount(cmd.Flag("write.max-labels", "Labels of one series."), &limits.MaxLabels, store.DefaultMaxLabels)
	bindCount(cmd.Flag("write.max-label-name-length", "Bytes in a label's name."), &limits.MaxLabelNameLength, store.DefaultMaxLabelNameLength)
	bindCount(cmd.Flag("write.max-label-value-length", "Bytes in a label's value."), &limits.MaxLabelValueLength, store.DefaultMaxLabelValueLength)
	bindCount(cmd.Flag("write.max-series", "Series in Redis, for each tenant."), &limits.MaxSeries, store.DefaultMaxSeries)
	bindDuration(cmd.Flag("write.max-future", "How far a sample may be ahead of the clock."), &limits.MaxFuture, store.DefaultMaxFuture)
	bindBytes(cmd.Flag("write.max-log-bytes", "Size of the write log at which writers get 503 until compaction catches up."), &limits.MaxLogBytes, store.DefaultMaxLogBytes)
	cmd.Flag("ha.replica-label", "Label that tells the Prometheus servers of a pair apart. One is kept, and the label stripped.").
		PlaceHolder("LABEL").StringVar(&ha.ReplicaLabel)
	cmd.Flag("ha.cluster-label", "Label that tells one pair from another.").Default(store.DefaultClusterLabel).StringVar(&ha.ClusterLabel)
	bindDuration(cmd.Flag("ha.failover-timeout", "Silence after which the other server of a pair takes over."), &ha.FailoverTimeout, store.DefaultFailoverTimeout)
}

func (f *serveFlags) addQuery(cmd *kingpin.CmdClause) {
	opts := &f.query
	bind(cmd.Flag("query.consolidate", "Function of bare selectors that are only drawn: auto, or avg, count, last, max, min or sum. With last, every answer is Prometheus's."),
		&opts.Consolidate, query.DefaultConsolidate, parseConsolidate)
	bindDuration(cmd.Flag("query.lookback-delta", "How far back a bare selector looks for a sample."), &opts.Lookback, query.DefaultLookback)
	bindDuration(cmd.Flag("query.timeout", "Time that one query may take."), &opts.Timeout, query.DefaultTimeout)
	bindCount(cmd.Flag("query.max-concurrency", "Queries that run at once. Others wait."), &opts.MaxConcurrency, query.DefaultMaxConcurrency)
	bindCount(cmd.Flag("query.soft-points", "Points that a query may read before it moves to a coarser band, with a warning. 0 is no limit."), &opts.SoftPoints, query.DefaultSoftPoints)
	bindCount(cmd.Flag("query.hard-points", "Points that a query may read at all."), &opts.HardPoints, query.DefaultHardPoints)
	bindCount(cmd.Flag("query.max-samples", "Samples that a query may hold in memory."), &opts.MaxSamples, query.DefaultMaxSamples)
	bindBytes(cmd.Flag("query.max-length", "Length of a query."), &opts.MaxLength, query.DefaultMaxLength)
	bindCount(cmd.Flag("query.max-depth", "Levels of nesting in a query."), &opts.MaxDepth, query.DefaultMaxDepth)
	bindCount(cmd.Flag("query.max-matchers", "Matchers in one selector."), &opts.MaxMatchers, query.DefaultMaxMatchers)
	cmd.Flag("enable-feature", "Features to turn on, with commas between them: promql-experimental-functions.").PlaceHolder("NAME").StringsVar(&f.features)
}

func (f *serveFlags) addRules(cmd *kingpin.CmdClause) {
	f.externalLabels = map[string]string{}
	cmd.Flag("rules.file", "Prometheus rule files, as a glob. May be repeated. SIGHUP reloads them.").PlaceHolder("GLOB").StringsVar(&f.tenants.RuleFiles)
	addRuleTiming(cmd, &f.tenants.Rules)
	bindDuration(cmd.Flag("rules.alert.resend-delay", "Time after which a firing alert is sent again."), &f.tenants.Rules.ResendDelay, rules.DefaultResendDelay)
	cmd.Flag("rules.external-label", "Label to add to the alerts that are sent. May be repeated.").PlaceHolder("NAME=VALUE").StringMapVar(&f.externalLabels)
	cmd.Flag("alertmanager.url", "Alertmanager to send alerts to. May be repeated.").PlaceHolder("URL").StringsVar(&f.alertmanagers)
	cmd.Flag("alertmanager.http.config.file", "Prometheus HTTP client configuration, for the Alertmanagers' credentials and TLS.").
		PlaceHolder("FILE").StringVar(&f.alertmanagerClient)
}

func (f *serveFlags) addTenants(cmd *kingpin.CmdClause) {
	cmd.Flag("tenants.enable", "Pick each request's tenant by the header X-Scope-OrgID.").BoolVar(&f.tenantsEnabled)
	bindOptional(cmd.Flag("tenants.default", "Tenant of the requests that name none. Without it they get 401.").PlaceHolder("NAME"),
		&f.tenants.Default, func(name string) (string, error) { return name, tenant.CheckName(name) })
	bindCount(cmd.Flag("tenants.max", "Number of tenants from which only those in the config file are created."), &f.tenants.MaxTenants, tenant.DefaultMaxTenants)
	bindCount(cmd.Flag("tenants.ingest-rate", "Samples a second that a tenant may send to each replica. 0 is no limit."), &f.tenants.IngestRate, 0)
}

func parseConsolidate(name string) (string, error) {
	if name == query.DefaultConsolidate {
		return name, nil
	}
	return name, query.CheckConsolidation(name)
}

func parseAck(name string) (cold bool, _ error) {
	if name != "redis" && name != "cold" {
		return false, errors.New("it must be redis or cold")
	}
	return name == "cold", nil
}
