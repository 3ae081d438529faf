package store

import (
	"context"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/redband-tsdb/redband/store/internal/keeper"
)

// scrapeTimeout bounds what a scrape waits for Redis.
const scrapeTimeout = 2 * time.Second

type gauge[T any] struct {
	desc  *prometheus.Desc
	value func(T) float64
}

func describe(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("redband_"+name, help, labels, nil)
}

var (
	redisUp     = describe("redis_up", "1 if Redis answered during this scrape, else 0.")
	cacheBytes  = describe("store_cache_bytes", "Bytes of pages and indexes that this replica holds.")
	coldCache   = describe("cold_cache_bytes", "Bytes of cold pages and indexes that this replica holds.")
	seriesLimit = describe("store_series_limit", "The max-series limit.")
	logLimit    = describe("store_log_limit_bytes", "The max-log-bytes limit.")
	discarded   = describe("store_samples_discarded_total", "Samples, histograms and exemplars that were sent and not stored, by tenant and reason.", "tenant", "reason")
	clockSkew   = describe("clock_skew_seconds", "How far Redis's clock is ahead of this replica's.")
	clockJump   = describe("clock_jump_seconds", "How far both clocks have jumped ahead, less what expiry has caught up since.")

	keeperGauges = []gauge[*keeper.Keeper]{
		{describe("recovering", "1 while Redis may lack acknowledged data, and answers wait or fail, else 0."), func(k *keeper.Keeper) float64 {
			_, err := k.Trust()
			return oneIf(err != nil)
		}},
		{describe("data_lost_timestamp_seconds", "When Redis lost data that could not be put back, until a repair. Else 0."), func(k *keeper.Keeper) float64 { return float64(k.Lost()) / 1000 }},
		{describe("journal_backlog_bytes", "Bytes of acknowledged writes that wait in memory for the cold store."), func(k *keeper.Keeper) float64 {
			bytes, _ := k.Backlog()
			return float64(bytes)
		}},
		{describe("journal_lag_seconds", "How long the first of them has waited."), func(k *keeper.Keeper) float64 {
			_, age := k.Backlog()
			return age.Seconds()
		}},
	}
	statsGauges = []gauge[Stats]{
		{describe("store_series", "Series in the catalogue."), func(s Stats) float64 { return float64(s.Series) }},
		{describe("store_catalog_bytes", "Bytes of the compacted catalogue."), func(s Stats) float64 { return float64(s.CatalogBytes) }},
		{describe("store_exemplar_bytes", "Bytes of compacted exemplars."), func(s Stats) float64 { return float64(s.ExemplarBytes) }},
		{describe("store_log_bytes", "Bytes in the write log."), func(s Stats) float64 { return float64(s.LogBytes) }},
		{describe("store_pending_samples", "Samples out of the log and not rolled up yet."), func(s Stats) float64 { return float64(s.PendingSamples) }},
		{describe("compaction_lag_seconds", "How long the oldest log entry has waited."), func(s Stats) float64 { return s.CompactionLagSeconds }},
		{describe("redis_used_memory_bytes", "used_memory of all Redis masters."), func(s Stats) float64 { return float64(s.RedisUsedMemory) }},
		{describe("redis_max_memory_bytes", "maxmemory of all Redis masters, 0 for no limit."), func(s Stats) float64 { return float64(s.RedisMaxMemory) }},
	}
	coldGauges = []gauge[*ColdStats]{
		{describe("cold_up", "1 if the cold store worked when it was last used or probed, else 0."), func(s *ColdStats) float64 { return float64(1 - min(1, len(s.Error))) }},
		{describe("cold_bytes", "Bytes of the objects that the cold tier needs."), func(s *ColdStats) float64 { return float64(s.Bytes) }},
		{describe("cold_backlog_bytes", "Bytes in Redis that are due to move to the cold tier."), func(s *ColdStats) float64 { return float64(s.BacklogBytes) }},
		{describe("cold_lag_seconds", "How long the first of them has been due."), func(s *ColdStats) float64 { return s.LagSeconds }},
	}
	bandGauges = []gauge[BandStats]{
		{describe("cold_band_bytes", "Bytes that a band adds to the cold tier.", "band"), func(b BandStats) float64 { return float64(b.ColdBytes) }},
		{describe("store_band_bytes", "Bytes that a band adds to Redis.", "band"), func(b BandStats) float64 { return float64(b.Bytes - b.SharedBytes) }},
		{describe("store_band_samples", "Raw samples that a band holds or summarises.", "band"), func(b BandStats) float64 { return float64(b.Samples) }},
		{describe("store_band_segments", "Segments of a band.", "band"), func(b BandStats) float64 { return float64(b.Segments) }},
	}
)

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}

// source is a DB or a Namespaces.
type source interface {
	databases() []*DB
	// refresh brings what the databases have seen up to date.
	refresh(context.Context) error
	Ping(context.Context) error
}

func (db *DB) databases() []*DB { return []*DB{db} }

// collector exports the counters, and asks Redis for the gauges at each scrape.
// Those of several databases are added up.
type collector struct {
	*host
	source
}

func (h *host) register(s source) (err error) {
	if c := (&collector{h, s}); h.opts.Registerer != nil {
		if err = h.opts.Registerer.Register(c); err == nil {
			h.collector = c
		}
	}
	return err
}

func (c collector) Describe(ch chan<- *prometheus.Desc) {
	for _, m := range c.metrics.All() {
		m.Describe(ch)
	}
	for _, desc := range []*prometheus.Desc{redisUp, cacheBytes, coldCache, seriesLimit, logLimit, discarded, clockSkew, clockJump} {
		ch <- desc
	}
	for _, g := range keeperGauges {
		ch <- g.desc
	}
	for _, g := range statsGauges {
		ch <- g.desc
	}
	for _, g := range coldGauges {
		ch <- g.desc
	}
	for _, g := range bandGauges {
		ch <- g.desc
	}
}

func (c collector) Collect(ch chan<- prometheus.Metric) {
	for _, m := range c.metrics.All() {
		m.Collect(ch)
	}
	set := func(desc *prometheus.Desc, value float64, labels ...string) {
		ch <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value, labels...)
	}
	set(cacheBytes, float64(c.cache.Size()))
	set(coldCache, float64(c.cold.CacheSize()))
	times := c.redis.Times()
	set(clockSkew, times.Skew.Seconds())
	set(clockJump, times.Now.Sub(times.Steady).Seconds())
	for _, g := range keeperGauges {
		set(g.desc, g.value(c.keeper))
	}
	all, maxSeries := c.databases(), 0
	for _, db := range all {
		maxSeries += db.ingester.MaxSeries()
		db.collectDiscarded(ch)
	}
	set(seriesLimit, float64(maxSeries))
	set(logLimit, float64(len(all))*float64(c.opts.Limits.MaxLogBytes))

	ctx, cancel := context.WithTimeout(context.Background(), scrapeTimeout)
	defer cancel()
	var stats Stats
	err := c.refresh(ctx)
	if err == nil {
		stats.RedisUsedMemory, stats.RedisMaxMemory, err = c.redis.Memory(ctx)
	}
	if err != nil && c.Ping(ctx) != nil {
		set(redisUp, 0)
	} else {
		set(redisUp, 1)
	}
	if err != nil {
		return
	}
	for _, db := range all {
		db.addStats(&stats)
	}
	for _, g := range statsGauges {
		set(g.desc, g.value(stats))
	}
	for i := 0; stats.Cold != nil && i < len(coldGauges); i++ {
		set(coldGauges[i].desc, coldGauges[i].value(stats.Cold))
	}
	for _, g := range bandGauges {
		for _, b := range stats.Bands {
			set(g.desc, g.value(b), b.Name)
		}
	}
}

// collectDiscarded leaves out a tenant's zeros, since there may be thousands of tenants.
func (db *DB) collectDiscarded(ch chan<- prometheus.Metric) {
	tenant := ""
	if db.among != nil {
		tenant = db.opts.Namespace
	}
	for _, d := range db.Discarded() {
		if d.Samples > 0 || tenant == "" {
			ch <- prometheus.MustNewConstMetric(discarded, prometheus.CounterValue, float64(d.Samples), tenant, string(d.Reason))
		}
	}
}
