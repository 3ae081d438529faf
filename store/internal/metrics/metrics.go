// Package metrics holds the counters that the store's packages add to, and the
// account of the samples that were not stored.
package metrics

import (
	"github.com/go-kit/log"
	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"

	"github.com/redband-tsdb/redband/store/internal/fault"
)

// Metrics are one replica's counters.
type Metrics struct {
	Samples, Histograms, Exemplars     prometheus.Counter
	Refused                            *prometheus.CounterVec
	Deduplicated, Failovers            prometheus.Counter
	LateDropped                        prometheus.Counter
	SeriesCreated, SeriesRemoved       prometheus.Counter
	Compactions, CompactionFailures    prometheus.Counter
	CompactionSeconds                  prometheus.Counter
	CompactedBytes, FetchedBytes       prometheus.Counter
	Moves, MoveFailures                prometheus.Counter
	ColdFetchedBytes, ColdWrittenBytes prometheus.Counter
	ColdRequests                       *prometheus.CounterVec
	Losses, Replayed                   prometheus.Counter
	JournalBytes, JournalDropped       prometheus.Counter
	Checkpoints, CheckpointFailures    prometheus.Counter
	RoundTrips                         prometheus.Histogram

	corrupt, coldCorrupt      prometheus.Counter
	deduplicated, lateDropped prometheus.Counter // Behind Deduplicated and LateDropped.
	discards                  *discards
	all                       []prometheus.Collector
}

// New returns counters at zero.
func New() *Metrics {
	m := &Metrics{}
	counter := func(name, help string) prometheus.Counter {
		c := prometheus.NewCounter(prometheus.CounterOpts{Name: "redband_" + name, Help: help})
		m.all = append(m.all, c)
		return c
	}
	m.Samples = counter("store_samples_written_total", "Float samples accepted.")
	m.Histograms = counter("store_histograms_written_total", "Native histogram samples accepted.")
	m.Exemplars = counter("store_exemplars_written_total", "Exemplars accepted.")
	m.deduplicated = counter("store_samples_deduplicated_total", "Samples left out because another HA replica has their time.")
	m.Failovers = counter("store_ha_failovers_total", "Times that an HA replica took over from another.")
	m.lateDropped = counter("store_late_samples_dropped_total", "Samples dropped because they fell inside a bucket whose raw data is gone.")
	m.SeriesCreated = counter("store_series_created_total", "Series added to the catalogue.")
	m.SeriesRemoved = counter("store_series_removed_total", "Series removed from the catalogue.")
	m.Compactions = counter("compactions_total", "Compactions of a partition.")
	m.CompactionFailures = counter("compaction_failures_total", "Compactions of a partition that failed.")
	m.CompactionSeconds = counter("compaction_seconds_total", "Time spent compacting.")
	m.CompactedBytes = counter("compaction_written_bytes_total", "Bytes of segments and catalogue chunks written.")
	m.FetchedBytes = counter("store_fetched_bytes_total", "Bytes of segments and catalogue chunks read from Redis.")
	m.corrupt = counter("store_corrupt_values_total", "Times that a damaged or missing value was met.")
	m.coldCorrupt = counter("cold_corrupt_objects_total", "Times that a damaged or missing object was met in the cold store.")
	m.Moves = counter("cold_moves_total", "Blocks of the cold tier that were made, merged or rewritten.")
	m.MoveFailures = counter("cold_move_failures_total", "Times that work on a partition's cold tier failed.")
	m.ColdFetchedBytes = counter("cold_fetched_bytes_total", "Bytes of pages and indexes read from the cold store.")
	m.ColdWrittenBytes = counter("cold_written_bytes_total", "Bytes of pages and indexes written to the cold store.")
	m.Losses = counter("redis_data_losses_total", "Times that Redis was found to lack acknowledged data.")
	m.Replayed = counter("journal_replayed_samples_total", "Float samples that were put back into Redis from the journal.")
	m.JournalBytes = counter("journal_written_bytes_total", "Bytes of the journal written to the cold store.")
	m.JournalDropped = counter("journal_dropped_bytes_total", "Bytes of the journal that the cold store did not take in time. Only Redis has them until the next checkpoint.")
	m.Checkpoints = counter("checkpoints_total", "Checkpoints that this replica has written to the cold store.")
	m.CheckpointFailures = counter("checkpoint_failures_total", "Checkpoints that failed.")
	m.ColdRequests = prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: "redband_cold_requests_total", Help: "Operations on the cold store, by kind and result.",
	}, []string{"operation", "result"})
	m.Refused = prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: "redband_store_samples_refused_total", Help: "Samples, histograms and exemplars refused, by reason.",
	}, []string{"reason"})
	m.RoundTrips = prometheus.NewHistogram(prometheus.HistogramOpts{
		Name: "redband_redis_round_trip_duration_seconds", Help: "Time of a pipeline of Redis commands.",
		Buckets: prometheus.ExponentialBuckets(0.0001, 4, 9),
	})
	m.all = append(m.all, m.Refused, m.RoundTrips, m.ColdRequests)
	return m.ForDatabase(log.NewNopLogger())
}

// Written returns the samples and histograms accepted so far.
func (m *Metrics) Written() int64 {
	total := 0.0
	for _, c := range []prometheus.Counter{m.Samples, m.Histograms} {
		var value dto.Metric
		_ = c.Write(&value) // A plain counter cannot fail.
		total += value.GetCounter().GetValue()
	}
	return int64(total)
}

// Corrupt counts a damaged value, and returns the error that names it.
func (m *Metrics) Corrupt(key string, err error) error {
	if fault.InColdTier(key) {
		m.coldCorrupt.Inc()
	} else {
		m.corrupt.Inc()
	}
	return &fault.CorruptError{Key: key, Err: err}
}

// All returns every counter.
func (m *Metrics) All() []prometheus.Collector { return m.all }
