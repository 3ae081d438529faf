package plan

import (
	"math/bits"
	"slices"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/manifest"
)

// merges returns groups of segments that should each become one.
func (s Schedule) merges(m *manifest.Manifest) [][]manifest.Segment {
	var groups [][]manifest.Segment
	for _, shelf := range m.Shelves() {
		segments := m.All(shelf)
		switch {
		case s.Force:
			groups = append(groups, neighbours(segments, s.Widest(shelf))...)
			continue
		case shelf != manifest.PendingShelf:
			var closed [][]manifest.Segment
			closed, segments = s.closedWindows(m, shelf, segments)
			groups = append(groups, closed...)
		}
		if shelf.Kind != manifest.Settled {
			groups = append(groups, tiers(segments, s.WindowEnd(shelf))...)
		}
	}
	// Borrowed segments follow the merges of the raw band.
	return slices.DeleteFunc(groups, func(g []manifest.Segment) bool { return len(g) < 2 || slices.ContainsFunc(g, m.Borrowed) })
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
func (s Schedule) closedWindows(m *manifest.Manifest, shelf manifest.Shelf, segments []manifest.Segment) (groups [][]manifest.Segment, rest []manifest.Segment) {
	frontier, pending := s.frontier, m.All(manifest.PendingShelf)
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

// copiesOnly reports whether segments look like the output of one merge, which has one
// for each server of a series. To merge them again would give as many, for ever.
func copiesOnly(segments []manifest.Segment) bool {
	return !slices.ContainsFunc(segments, func(s manifest.Segment) bool { return s.Written != segments[0].Written })
}

// tiers groups segments of one window and of like size, once there are fanIn of
// them. So a sample is rewritten a logarithmic number of times.
func tiers(segments []manifest.Segment, windowEnd func(int64) int64) [][]manifest.Segment {
	var groups [][]manifest.Segment
	for _, window := range groupBy(segments, func(seg manifest.Segment) int64 { return windowEnd(seg.MinT) }) {
		for _, tier := range groupBy(window, func(seg manifest.Segment) int64 { return int64(bits.Len64(uint64(seg.Samples)) / 3) }) {
			if len(tier) >= fanIn && !copiesOnly(tier) {
				groups = append(groups, tier)
			}
		}
	}
	return groups
}
