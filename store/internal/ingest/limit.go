package ingest

import (
	"cmp"
	"context"
	"math"
	"slices"
	"strings"
	"sync"
	"time"
	"weak"

	"github.com/prometheus/common/model"
	"golang.org/x/sync/semaphore"

	"github.com/redband-tsdb/redband/store/internal/catalog"
	"github.com/redband-tsdb/redband/store/internal/labelset"
	"github.com/redband-tsdb/redband/store/internal/metrics"
	"github.com/redband-tsdb/redband/store/internal/partition"
	"github.com/redband-tsdb/redband/store/internal/redisdb"
)

// group is the series that share a limit: those of one SeriesLimit, or else of one metric.
type group struct {
	limit  *SeriesLimit
	metric string
}

// limiter keeps groups within their limits. It counts what the catalogues hold, so it
// needs to be told of no expiry, no deletion and no other replica.
type limiter struct {
	set       *partition.Set
	limits    []SeriesLimit
	perMetric int

	// defining is held from counting until the new series are in the catalogues. It guards counts.
	defining *semaphore.Weighted
	counts   []groupCounts // By partition.

	mu          sync.Mutex
	causes      map[group]string
	causesSince time.Time
}

// groupCounts are the sizes of the groups among a catalogue's series with ids below next.
type groupCounts struct {
	of     weak.Pointer[catalog.Catalog]
	next   uint32
	series map[group]int
}

// newLimiter returns nil for no limits.
func newLimiter(set *partition.Set, limits []SeriesLimit, perMetric int) *limiter {
	if len(limits) == 0 && perMetric <= 0 {
		return nil
	}
	return &limiter{set: set, limits: limits, perMetric: perMetric, defining: semaphore.NewWeighted(1), counts: make([]groupCounts, len(set.All()))}
}

// groupOf returns a series' group, which shares the set's memory, and whether it has one.
func (l *limiter) groupOf(set []byte) (group, bool) {
	for i := range l.limits {
		if labelset.Matches(set, l.limits[i].Matchers) {
			return group{limit: &l.limits[i]}, true
		}
	}
	return group{metric: labelset.Get(set, model.MetricNameLabel)}, l.perMetric > 0
}

// recount takes in the series that the catalogues have gained. One that has lost any is a new Catalog.
func (l *limiter) recount() {
	for i, p := range l.set.All() {
		c := &l.counts[i]
		var gained []catalog.Series
		p.Peek(func(v partition.View) {
			if c.of.Value() != v.Catalog {
				*c = groupCounts{of: weak.Make(v.Catalog), series: map[group]int{}}
			}
			gained = v.Catalog.Range(c.next, math.MaxUint32)
		})
		for _, s := range gained {
			if g, ok := l.groupOf(s.Set); ok {
				g.metric = strings.Clone(g.metric)
				c.series[g]++
			}
			c.next = s.ID + 1
		}
	}
}

// room returns how many more series a group may have.
func (l *limiter) room(g group) int {
	room := l.perMetric
	if g.limit != nil {
		room = g.limit.MaxSeries
	}
	for _, c := range l.counts {
		room -= c.series[g]
	}
	return room
}

// newcomer is a series that a limit applies to, and that no catalogue has.
type newcomer struct {
	partition.Ref
	group group
}

// newcomers returns those of the shares, in the sender's order.
func (l *limiter) newcomers(shares []*partition.Share) (all []newcomer) {
	for _, s := range shares {
		if s.Resolve() {
			continue
		}
		for _, r := range s.Refs {
			if r.Known {
				continue
			}
			if g, ok := l.groupOf(r.Set); ok {
				all = append(all, newcomer{r, g})
			}
		}
	}
	slices.SortFunc(all, func(a, b newcomer) int { return cmp.Compare(a.Index, b.Index) })
	return all
}

// excess returns the newcomers for which their groups have no room. The caller holds defining.
func (l *limiter) excess(newcomers []newcomer) []newcomer {
	l.recount()
	taken, admitted := map[group]int{}, map[string]bool{}
	return slices.DeleteFunc(newcomers, func(n newcomer) bool {
		if !admitted[string(n.Set)] && taken[n.group] < l.room(n.group) {
			admitted[string(n.Set)] = true
			taken[n.group]++
		}
		return admitted[string(n.Set)]
	})
}

// defineWithinLimits is Set.Define, after it has refused the new series that are over the limit
// of their group. Replicas that add to a group at the same moment may each use the room that is left.
func (w *write) defineWithinLimits(ctx context.Context) error {
	l := w.limiter.Load()
	if l == nil || len(l.newcomers(w.shares)) == 0 {
		return w.set.Define(ctx, w.shares, w.MaxSeries())
	}
	// Another replica may have defined these series, or others.
	if err := w.set.Follow(ctx, func(*partition.Partition, redisdb.Head) {}); err != nil {
		return err
	}
	if err := l.defining.Acquire(ctx, 1); err != nil {
		return err
	}
	excess := l.excess(l.newcomers(w.shares))
	refused := map[int32]bool{}
	for _, n := range excess {
		refused[n.Index] = true
	}
	for _, s := range w.shares {
		s.Refs = slices.DeleteFunc(s.Refs, func(r partition.Ref) bool { return refused[r.Index] })
	}
	err := w.set.Define(ctx, w.shares, w.MaxSeries())
	l.defining.Release(1)

	for _, n := range excess {
		w.refuse(metrics.MetricLimit, n.Set, w.data(n.Index), lazyError(func() string { return l.explain(n.group, excess) }))
	}
	return err
}
