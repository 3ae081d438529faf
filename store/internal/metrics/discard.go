package metrics

import (
	"slices"
	"sync"
	"time"

	"github.com/go-kit/log"
	"github.com/go-kit/log/level"
	"github.com/prometheus/client_golang/prometheus"
)

// Reason says why samples were not stored, in the words of a metric's label.
type Reason string

// The reasons.
const (
	Relabelled    Reason = "relabelled"
	Duplicate     Reason = "duplicate"
	MetricLimit   Reason = "metric_limit"
	SeriesLimit   Reason = "series_limit"
	TooOld        Reason = "too_old"
	Future        Reason = "too_far_in_future"
	Late          Reason = "late"
	InvalidLabels Reason = "invalid_labels"
	InvalidValue  Reason = "invalid_value"
	Unsupported   Reason = "unsupported"
	Unreadable    Reason = "unreadable"
)

var reasons = []Reason{Relabelled, Duplicate, MetricLimit, SeriesLimit, TooOld, Future, Late, InvalidLabels, InvalidValue, Unsupported, Unreadable}

// intended reports whether the user has asked for such samples to be left out.
func (r Reason) intended() bool { return r == Relabelled || r == Duplicate }

const (
	// MaxExamples is how many are kept for a reason, and the most that are taken in a second.
	MaxExamples = 5
	// maxCauseBytes bounds an example, which may quote a sender.
	maxCauseBytes = 2000

	warnEvery, informEvery = time.Minute, time.Hour
)

// Discarded is what a replica has not stored of one database for one reason, since it opened that.
type Discarded struct {
	Reason Reason `json:"reason"`
	// Samples includes native histograms and exemplars.
	Samples int64 `json:"samples"`
	// Examples are the last few, newest first.
	Examples []Example `json:"examples"`
}

// Example is one case of samples that were not stored.
type Example struct {
	Time int64 `json:"timeMs"`
	// Series is empty where it is not known.
	Series string `json:"series"`
	Cause  string `json:"cause"`
}

// discards are those of one database.
type discards struct {
	logger   log.Logger
	mu       sync.Mutex
	byReason map[Reason]*discarded
}

type discarded struct {
	Discarded
	second   int64 // In which the last example was taken,
	taken    int   // and how many were.
	loggedAt time.Time
}

// ForDatabase returns the same counters, with an account of discarded samples of its own.
func (m *Metrics) ForDatabase(logger log.Logger) *Metrics {
	own := *m
	own.discards = &discards{logger: logger, byReason: map[Reason]*discarded{}}
	own.Deduplicated = discarding{m.deduplicated, &own, Duplicate, "the other server of the pair has sent samples for the same time"}
	own.LateDropped = discarding{m.lateDropped, &own, Late, "the samples fell inside a bucket whose raw data is gone"}
	return &own
}

// discarding is a counter whose Add is Discard, for callers that cannot name a series.
type discarding struct {
	prometheus.Counter
	metrics *Metrics
	reason  Reason
	cause   string
}

func (d discarding) Inc() { d.Add(1) }

func (d discarding) Add(n float64) {
	d.metrics.Discard(d.reason, int(n), func() (_, _ string) { return "", d.cause })
}

// Discard counts n samples that are not stored, and now and then logs them. It calls
// describe only if an example is due, so that a steady stream costs next to nothing.
func (m *Metrics) Discard(reason Reason, n int, describe func() (series, cause string)) {
	if n == 0 {
		return
	}
	switch reason {
	case Relabelled:
	case Duplicate:
		m.deduplicated.Add(float64(n))
	case Late:
		m.lateDropped.Add(float64(n))
	default:
		m.Refused.WithLabelValues(string(reason)).Add(float64(n))
	}
	m.discards.add(time.Now(), reason, n, describe)
}

func (all *discards) add(now time.Time, reason Reason, n int, describe func() (series, cause string)) {
	all.mu.Lock()
	defer all.mu.Unlock()
	d := all.byReason[reason]
	if d == nil {
		d = &discarded{}
		all.byReason[reason] = d
	}
	d.Samples += int64(n)
	if d.second != now.Unix() {
		d.second, d.taken = now.Unix(), 0
	}
	if d.taken++; d.taken > MaxExamples {
		return
	}
	series, cause := describe()
	if len(cause) > maxCauseBytes {
		cause = cause[:maxCauseBytes] + "..."
	}
	// One series that is refused at every scrape must not crowd out the others.
	others := slices.DeleteFunc(d.Examples, func(e Example) bool { return e.Series == series && (series != "" || e.Cause == cause) })
	d.Examples = append([]Example{{now.UnixMilli(), series, cause}}, others[:min(len(others), MaxExamples-1)]...)

	severity, every := level.Warn, warnEvery
	if reason.intended() {
		severity, every = level.Info, informEvery
	}
	if now.Sub(d.loggedAt) >= every {
		d.loggedAt = now
		severity(all.logger).Log("msg", "Samples not stored", "reason", reason, "total", d.Samples, "series", series, "cause", cause)
	}
}

// Discarded returns the account of every reason, always in the same order.
func (m *Metrics) Discarded() []Discarded {
	m.discards.mu.Lock()
	defer m.discards.mu.Unlock()
	all := make([]Discarded, len(reasons))
	for i, reason := range reasons {
		all[i] = Discarded{Reason: reason, Examples: []Example{}}
		if d := m.discards.byReason[reason]; d != nil {
			all[i].Samples, all[i].Examples = d.Samples, slices.Clone(d.Examples)
		}
	}
	return all
}
