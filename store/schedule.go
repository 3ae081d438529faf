package store

import (
	"maps"
	"math/bits"
	"slices"
	"time"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/manifest"
)

const (
	second = int64(1000)
	minute = 60 * second

	// baseWindow is how much recent data is rolled up at a time.
	baseWindow = 120 * minute
	// growth is how many windows of one width make one of the next.
	growth = 4
	// A segment is at most this wide, or this many buckets if that is more. In a
	// wider one a short read decodes more, and fewer related series share a page.
	maxWidth      = 4 * baseWindow
	maxBuckets    = 512
	maxSettleSpan = 16 // Windows rolled up in one job. Each takes a page writer, of a few megabytes.
	// maxSettleSamples bounds the samples of one series that a job holds in memory.
	maxSettleSamples = 250_000
	// fanIn is how many pending segments of like size are merged.
	fanIn = 8

	// The log is flushed at this many bytes or entries, whichever comes first. More
	// would cost replicas memory, and less would cost more merges.
	flushBytes   = 4 << 20
	flushEntries = 4096
	flushQuiet   = 20 * time.Second
)

// schedule decides, from a manifest alone, what compaction has to do.
type schedule struct {
	policy Policy
	now    int64
	// force does now what would otherwise wait for more data or for the grace period.
	force                    bool
	grace, exemplarRetention int64
	// window is baseWindow, or less if raw data is kept only briefly.
	window int64
	// delay is how long samples are expected to take to arrive.
	delay int64
}

func (db *DB) schedule(force bool) schedule {
	s := schedule{
		policy: db.Policy(), now: db.Now().UnixMilli(), force: force, window: baseWindow,
		grace: db.opts.BackfillGrace.Milliseconds(), exemplarRetention: db.opts.ExemplarRetention.Milliseconds(),
	}
	for retention, _ := s.policy.retentions(rollup.Raw); s.window > retention/2 && s.window%2 == 0; {
		s.window /= 2
	}
	s.delay = min(5*minute, s.window/4)
	return s
}

// widths returns the widths of a shelf's windows, ascending. The widest is a
// small part of the retention, since data expires a segment at a time.
func (s schedule) widths(shelf manifest.Shelf) []int64 {
	retention, _ := s.policy.retentions(shelf.Interval)
	limit := max(maxWidth, maxBuckets*shelf.Interval)
	if shelf == exemplarShelf {
		retention = s.exemplarRetention
	}
	widths := []int64{rollup.AlignUp(s.window, shelf.Interval)}
	for w := widths[0] * growth; w <= min(limit, retention/8); w *= growth {
		widths = append(widths, w)
	}
	return widths
}

func (s schedule) widest(shelf manifest.Shelf) int64 { return slices.Max(s.widths(shelf)) }

// frontier is the start of the window in which recent samples still arrive.
func (s schedule) frontier() int64 { return rollup.AlignDown(s.now-s.delay, s.window) }

// windowEnd returns the function from a time to the end of the window in which
// a flush puts it. Recent windows are narrow, so that each can settle by itself.
func (s schedule) windowEnd(shelf manifest.Shelf) func(int64) int64 {
	frontier, widest := s.frontier(), s.widest(shelf)
	return func(t int64) int64 {
		if t >= frontier {
			return rollup.AlignUp(t+1, s.window)
		}
		return min(frontier, rollup.AlignUp(t+1, widest))
	}
}

func (s schedule) flushDue(p *partition, m *manifest.Manifest, h head) bool {
	waited, quiet := p.watch.observe(time.UnixMilli(s.now), m.LogDone, h.logLast)
	entries := h.logLast - m.LogDone
	return entries > 0 && (p.urgent.Load() || entries >= flushEntries || h.logBytes >= min(flushBytes, p.db.logLimit()/4) ||
		waited.Milliseconds() >= s.delay || quiet >= flushQuiet)
}

func (s schedule) due(m *manifest.Manifest) bool {
	if len(m.History) == 0 {
		return false
	}
	return s.replanDue(m) || len(s.ripe(m)) > 0 || s.floors(m) != nil || len(s.expiredExemplars(m)) > 0 || len(s.merges(m)) > 0
}

func (s schedule) replanDue(m *manifest.Manifest) bool {
	return len(m.History) == 0 || !m.History.Current().SameShape(s.policy.generation())
}

func everything(m *manifest.Manifest, shelf manifest.Shelf) []manifest.Segment {
	return m.On(shelf, manifest.Never, manifest.Forever)
}

// groupBy returns the groups of segments with equal keys, in the order of the keys.
func groupBy(segments []manifest.Segment, key func(manifest.Segment) int64) [][]manifest.Segment {
	groups := map[int64][]manifest.Segment{}
	for _, s := range segments {
		groups[key(s)] = append(groups[key(s)], s)
	}
	var sorted [][]manifest.Segment
	for _, k := range slices.Sorted(maps.Keys(groups)) {
		sorted = append(sorted, groups[k])
	}
	return sorted
}

// hull returns the range that the buckets of segments cover.
func hull(segments []manifest.Segment) (from, to int64) {
	from, to = manifest.Forever, manifest.Never
	for _, s := range segments {
		from, to = min(from, s.Start()), max(to, s.End())
	}
	return from, to
}

// ripe returns the pending segments that are ready for the bands, in jobs.
func (s schedule) ripe(m *manifest.Manifest) [][]manifest.Segment {
	var (
		jobs           [][]manifest.Segment
		start, end     int64
		samples        int64
		horizon, width = m.History.Horizon(), s.widest(pendingShelf)
	)
	pending := everything(m, pendingShelf)
	if !s.force {
		frontier := s.frontier()
		pending = slices.DeleteFunc(pending, func(seg manifest.Segment) bool { return seg.MaxT >= frontier })
	}
	for _, window := range groupBy(pending, func(seg manifest.Segment) int64 { return rollup.AlignDown(seg.MinT, width) }) {
		from, to := hull(window)
		first, last, size := manifest.Forever, manifest.Never, int64(0)
		for _, seg := range window {
			first, last, size = min(first, seg.Written), max(last, seg.Written), size+seg.Samples/seg.Series
		}
		switch {
		case s.force:
		case from < horizon:
			// Settling would close buckets for good, so let them fill first.
			if s.now-last < s.grace {
				continue
			}
		case s.now-last < s.delay/10 && s.now-first < s.window:
			continue
		}
		if n := len(jobs) - 1; n >= 0 && from <= end+width && to-start <= maxSettleSpan*width && samples+size <= maxSettleSamples {
			jobs[n], end, samples = append(jobs[n], window...), max(end, to), samples+size
		} else {
			jobs, start, end, samples = append(jobs, window), from, to, size
		}
	}
	return jobs
}

// merges returns groups of segments that should each become one.
func (s schedule) merges(m *manifest.Manifest) [][]manifest.Segment {
	var groups [][]manifest.Segment
	for _, shelf := range m.Shelves() {
		segments := everything(m, shelf)
		switch {
		case s.force:
			groups = append(groups, neighbours(segments, s.widest(shelf))...)
			continue
		case shelf != pendingShelf:
			var closed [][]manifest.Segment
			closed, segments = s.closedWindows(m, shelf, segments)
			groups = append(groups, closed...)
		}
		if shelf.Kind != manifest.Settled {
			groups = append(groups, tiers(segments, s.windowEnd(shelf))...)
		}
	}
	// Borrowed segments follow the merges of the raw band.
	borrowed := m.Borrowed()
	return slices.DeleteFunc(groups, func(g []manifest.Segment) bool { return len(g) < 2 || slices.ContainsFunc(g, borrowed) })
}

// neighbours groups consecutive segments as far as a width allows.
func neighbours(segments []manifest.Segment, width int64) [][]manifest.Segment {
	var groups [][]manifest.Segment
	for _, seg := range segments {
		if n := len(groups) - 1; n >= 0 && seg.End()-groups[n][0].Start() <= width {
			groups[n] = append(groups[n], seg)
		} else {
			groups = append(groups, []manifest.Segment{seg})
		}
	}
	return groups
}

// closedWindows groups segments by the widest window that holds them whole and
// expects no more data. It also returns the segments that are in no such window.
func (s schedule) closedWindows(m *manifest.Manifest, shelf manifest.Shelf, segments []manifest.Segment) (groups [][]manifest.Segment, rest []manifest.Segment) {
	frontier, pending := s.frontier(), everything(m, pendingShelf)
	for _, width := range slices.Backward(s.widths(shelf)) {
		startOf := func(seg manifest.Segment) int64 { return rollup.AlignDown(seg.MinT, width) }
		var closed []manifest.Segment
		segments = slices.DeleteFunc(segments, func(seg manifest.Segment) bool {
			from := startOf(seg)
			to := from + width
			if seg.End() > to || to > frontier ||
				shelf.Kind == manifest.Settled && slices.ContainsFunc(pending, func(p manifest.Segment) bool { return p.Overlaps(from, to) }) {
				return false
			}
			closed = append(closed, seg)
			return true
		})
		groups = append(groups, groupBy(closed, startOf)...)
	}
	return groups, segments
}

// tiers groups segments of one window and of like size, once there are fanIn of
// them. So a sample is rewritten a logarithmic number of times.
func tiers(segments []manifest.Segment, windowEnd func(int64) int64) [][]manifest.Segment {
	var groups [][]manifest.Segment
	for _, window := range groupBy(segments, func(seg manifest.Segment) int64 { return windowEnd(seg.MinT) }) {
		for _, tier := range groupBy(window, func(seg manifest.Segment) int64 { return int64(bits.Len64(uint64(seg.Samples)) / 3) }) {
			if len(tier) >= fanIn {
				groups = append(groups, tier)
			}
		}
	}
	return groups
}
