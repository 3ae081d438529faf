package read

import (
	"sort"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/partition"
	"github.com/redband-tsdb/redband/store/internal/segment"
	"github.com/redband-tsdb/redband/store/internal/writelog"
)

// member is one selected series.
type member struct {
	*origin
	set    []byte
	ladder manifest.Ladder
	hot    part
	// The blocks that hold the series, by time, and those with its late samples.
	cold, late []coldPart
	logged     *writelog.Series
}

// unlogged stands for the log of the series that have nothing in it. It never changes.
var unlogged = new(writelog.Series)

// origin is the partition that a series was selected from, and its version then.
type origin struct {
	p       *partition.Partition
	version string
}

// part is segments that know a series by one id.
type part struct {
	shelves segment.Shelves
	id      uint32
}

// coldPart is a part whose buckets lie in [from, to).
type coldPart struct {
	part
	from, to int64
}

// hit is a series in a segment.
type hit struct {
	*segment.Segment
	at manifest.Location
}

// buckets returns a range of whole buckets that holds the series' data.
func (h hit) buckets() (from, to int64) {
	first, last := h.Bounds(h.at.Fill)
	return rollup.AlignDown(first, h.Interval), rollup.AlignUp(last+1, h.Interval)
}

// visitor gets the segments that hold a series, until it returns false.
type visitor func(*segment.Segment, manifest.Location) bool

// eachSegment visits the series' segments on a shelf that overlap [from, to),
// those of a band by time. It reports whether it got through.
func (m *member) eachSegment(shelf manifest.Shelf, from, to int64, fn visitor) bool {
	var parts []coldPart
	switch shelf.Kind {
	case manifest.Settled:
		parts = m.cold
	case manifest.Pending:
		parts = m.late
	}
	for i := range parts {
		if p := &parts[i]; p.from < to && p.to > from && !p.eachSegment(shelf, from, to, fn) {
			return false
		}
	}
	return m.hot.eachSegment(shelf, from, to, fn)
}

func (p part) eachSegment(shelf manifest.Shelf, from, to int64, fn visitor) bool {
	segments := p.shelves[shelf]
	if shelf.Kind == manifest.Settled && len(segments) > 4 {
		segments = segments[sort.Search(len(segments), func(i int) bool { return segments[i].End() > from }):]
	}
	for _, s := range segments {
		if s.MinT >= to && s.Start() >= to {
			break
		}
		if s.MaxT < from && s.End() <= from {
			continue
		}
		at, ok := s.Index.Find(p.id)
		if ok && at.Partial() {
			first, end := hit{s, at}.buckets()
			ok = first < to && end > from
		}
		if ok && !fn(s, at) {
			return false
		}
	}
	return true
}

// segmentAt returns the segment of a band that has the series' data from t on, if
// there is one, and the time before limit at which that changes.
func (m *member) segmentAt(interval, t, limit int64) (h hit, until int64) {
	until = limit
	m.eachSegment(manifest.Band(interval), t, limit, func(s *segment.Segment, at manifest.Location) bool {
		// A bucket of a band that came later may be split between two blocks.
		start := s.Start()
		if h.Segment != nil && start < h.End() {
			start = s.MinT
		}
		if start > t {
			until = min(until, start)
			return false
		}
		h, until = hit{s, at}, min(limit, s.End())
		return true
	})
	return h, until
}

// eachFinest is eachSegment over the finest data that is kept at each time.
func (m *member) eachFinest(from, to int64, fn visitor) bool {
	for pc := range m.ladder.Finest(from, to) {
		if !m.eachSegment(manifest.Band(pc.Interval), pc.From, pc.To, fn) {
			return false
		}
	}
	return m.eachSegment(manifest.PendingShelf, from, to, fn)
}

// mayHaveSamples tells from the indexes alone whether reading can find anything
// in the buckets that touch [from, to).
func (m *member) mayHaveSamples(from, to int64) bool {
	// A bucket of a coarse band is returned whole, whatever finer data is left.
	from, to = m.ladder.Widen(from, to)
	return m.logged.Count(from, to) > 0 || !m.eachFinest(from, to, func(*segment.Segment, manifest.Location) bool { return false })
}
