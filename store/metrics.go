package store

import (
	"context"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"
)

// scrapeTimeout bounds what a scrape waits for Redis.
const scrapeTimeout = 2 * time.Second

type metrics struct {
	all        []prometheus.Collector
	registered bool

	samples, histograms, exemplars  prometheus.Counter
	refused                         *prometheus.CounterVec
	deduplicated, failovers         prometheus.Counter
	lateDropped                     prometheus.Counter
	seriesCreated, seriesRemoved    prometheus.Counter
	compactions, compactionFailures prometheus.Counter
	compactionSeconds               prometheus.Counter
	compactedBytes, fetchedBytes    prometheus.Counter
	corrupt                         prometheus.Counter
	roundTrips                      prometheus.Histogram
}

func newMetrics() *metrics {
	m := &metrics{}
	counter := func(name, help string) prometheus.Counter {
		c := prometheus.NewCounter(prometheus.CounterOpts{Name: "redband_" + name, Help: help})
		m.all = append(m.all, c)
		return c
	}
	m.samples = counter("store_samples_written_total", "Float samples accepted.")
	m.histograms = counter("store_histograms_written_total", "Native histogram samples accepted.")
	m.exemplars = counter("store_exemplars_written_total", "Exemplars accepted.")
	m.deduplicated = counter("store_samples_deduplicated_total", "Samples left out because another HA replica has their time.")
	m.failovers = counter("store_ha_failovers_total", "Times that an HA replica took over from another.")
	m.lateDropped = counter("store_late_samples_dropped_total", "Samples dropped because they fell inside a bucket whose raw data is gone.")
	m.seriesCreated = counter("store_series_created_total", "Series added to the catalogue.")
	m.seriesRemoved = counter("store_series_removed_total", "Series removed from the catalogue.")
	m.compactions = counter("compactions_total", "Compactions of a partition.")
	m.compactionFailures = counter("compaction_failures_total", "Compactions of a partition that failed.")
	m.compactionSeconds = counter("compaction_seconds_total", "Time spent compacting.")
	m.compactedBytes = counter("compaction_written_bytes_total", "Bytes of segments and catalogue chunks written.")
	m.fetchedBytes = counter("store_fetched_bytes_total", "Bytes of segments and catalogue chunks read from Redis.")
	m.corrupt = counter("store_corrupt_values_total", "Times that a damaged or missing value was met.")
	m.refused = prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: "redband_store_samples_refused_total", Help: "Samples, histograms and exemplars refused, by reason.",
	}, []string{"reason"})
	for _, reason := range []string{reasonLabels, reasonInvalid, reasonFuture, reasonTooOld, reasonSeriesLimit} {
		m.refused.WithLabelValues(reason)
	}
	m.roundTrips = prometheus.NewHistogram(prometheus.HistogramOpts{
		Name: "redband_redis_round_trip_duration_seconds", Help: "Time of a pipeline of Redis commands.",
		Buckets: prometheus.ExponentialBuckets(0.0001, 4, 9),
	})
	m.all = append(m.all, m.refused, m.roundTrips)
	return m
}

// written returns the samples and histograms accepted so far.
func (m *metrics) written() int64 {
	total := 0.0
	for _, c := range []prometheus.Counter{m.samples, m.histograms} {
		var value dto.Metric
		_ = c.Write(&value) // A plain counter cannot fail.
		total += value.GetCounter().GetValue()
	}
	return int64(total)
}

func (db *DB) register() error {
	if db.opts.Registerer == nil {
		return nil
	}
	err := db.opts.Registerer.Register(collector{db})
	db.metrics.registered = err == nil
	return err
}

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
	seriesLimit = describe("store_series_limit", "The max-series limit.")
	logLimit    = describe("store_log_limit_bytes", "The max-log-bytes limit.")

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
	bandGauges = []gauge[BandStats]{
		{describe("store_band_bytes", "Bytes that a band adds to Redis.", "band"), func(b BandStats) float64 { return float64(b.Bytes - b.SharedBytes) }},
		{describe("store_band_samples", "Raw samples that a band holds or summarises.", "band"), func(b BandStats) float64 { return float64(b.Samples) }},
		{describe("store_band_segments", "Segments of a band.", "band"), func(b BandStats) float64 { return float64(b.Segments) }},
	}
)

// collector exports the counters, and asks Redis for the gauges at each scrape.
type collector struct{ db *DB }

func (c collector) Describe(ch chan<- *prometheus.Desc) {
	for _, m := range c.db.metrics.all {
		m.Describe(ch)
	}
	for _, desc := range []*prometheus.Desc{redisUp, cacheBytes, seriesLimit, logLimit} {
		ch <- desc
	}
	for _, g := range statsGauges {
		ch <- g.desc
	}
	for _, g := range bandGauges {
		ch <- g.desc
	}
}

func (c collector) Collect(ch chan<- prometheus.Metric) {
	for _, m := range c.db.metrics.all {
		m.Collect(ch)
	}
	set := func(desc *prometheus.Desc, value float64, labels ...string) {
		ch <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value, labels...)
	}
	set(cacheBytes, float64(c.db.cache.size()))
	set(seriesLimit, float64(c.db.opts.Limits.MaxSeries))
	set(logLimit, float64(c.db.opts.Limits.MaxLogBytes))

	ctx, cancel := context.WithTimeout(context.Background(), scrapeTimeout)
	defer cancel()
	stats, err := c.db.Stats(ctx)
	if err != nil && c.db.Ping(ctx) != nil {
		set(redisUp, 0)
	} else {
		set(redisUp, 1)
	}
	if err != nil {
		return
	}
	for _, g := range statsGauges {
		set(g.desc, g.value(stats))
	}
	for _, g := range bandGauges {
		for _, b := range stats.Bands {
			set(g.desc, g.value(b), b.Name)
		}
	}
}
