package plan

import (
	"cmp"
	"slices"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/manifest"
)

const (
	// maxBlockWidth makes a year some twenty blocks.
	maxBlockWidth = 64 * maxWidth
	// maxBlockBytes bounds a merge of blocks, and maxMoveBytes what one move takes
	// from Redis, if that spans more than the narrowest block.
	maxBlockBytes = 1 << 30
	maxMoveBytes  = 32 << 20
	// A read of a moment pays for all series of its block. So beyond this many, a
	// block grows wider only if it mostly keeps its series.
	manySeries = 16 << 10
)

// Move is one step in the cold tier. It makes one block, of [From, To), out of
// Segments that are leaving Redis and out of Blocks.
type Move struct {
	From, To int64
	Segments []manifest.Segment
	Blocks   []manifest.Block
	// Late leaves pending samples as they are, in a block that lies over the others.
	Late bool
	// Closed is the time up to which no more data is expected.
	Closed int64
}

// Rewrite returns the Move that replaces one block.
func Rewrite(b manifest.Block) Move {
	return Move{From: b.From, To: b.To, Blocks: []manifest.Block{b}, Late: b.Late(), Closed: b.To}
}

func settled(segments []manifest.Segment) []manifest.Segment {
	return slices.DeleteFunc(slices.Clone(segments), func(s manifest.Segment) bool { return s.Kind != manifest.Settled })
}

// blockWidths returns the widths of the windows that blocks fill, widest first.
func (s Schedule) blockWidths() []int64 {
	widths := []int64{s.narrowestBlock()}
	for w := widths[0] * growth; w <= maxBlockWidth; w *= growth {
		widths = append(widths, w)
	}
	slices.Reverse(widths)
	return widths
}

func (s Schedule) narrowestBlock() int64 { return rollup.AlignUp(maxWidth, s.unit) }

// expiresWell reports whether a block may fill a window. It must be a small part
// of every retention that it has yet to reach, since a block expires as a whole.
func (s Schedule) expiresWell(from, to int64) bool {
	for _, rule := range s.Policy.All() {
		for _, band := range rule.Bands {
			if to > s.Earliest()-band.Retention && to-from > max(band.Retention/8, s.narrowestBlock()) {
				return false
			}
		}
	}
	return true
}

// oneBlock reports whether segments in Redis are few enough for one block.
func oneBlock(m *manifest.Manifest, segments []manifest.Segment) bool {
	var sum, most, known int64
	for _, seg := range segments {
		sum, most = sum+seg.Series, max(most, seg.Series)
	}
	for _, c := range m.Chunks {
		known += c.Series
	}
	return manifest.Bytes(segments) <= maxMoveBytes && min(sum, known) <= max(manySeries, 5*most/2)
}

// coldStep returns how far the boundary between the tiers rises at a time.
func (s Schedule) coldStep() int64 {
	step := maxWidth
	for step > minute && (s.Force || step > s.ColdAfter/3) {
		step = max(minute, step/growth)
	}
	return rollup.AlignUp(step, s.unit)
}

// ColdLimit returns the time before which data is due to leave Redis.
func (s Schedule) ColdLimit() int64 { return rollup.AlignDown(s.Earliest()-s.ColdAfter, s.coldStep()) }

// DueAt returns when a sample with this timestamp is due to leave Redis.
func (s Schedule) DueAt(t int64) int64 { return rollup.AlignUp(t+1, s.coldStep()) + s.ColdAfter }

// boundary returns the time to which the boundary between the tiers should rise, if
// it should. It passes one block's worth of settled data at a time, so while the
// cold store is down the rest is compacted as usual.
func (s Schedule) boundary(m *manifest.Manifest) (until int64, due bool) {
	if s.ColdAfter == 0 || s.bandsChanged(m) || len(settled(m.Leaving())) > 0 {
		return 0, false
	}
	before := func(t int64) []manifest.Segment {
		return slices.DeleteFunc(slices.Clone(m.Segments), func(seg manifest.Segment) bool { return seg.Kind == manifest.Exemplars || seg.MinT >= t })
	}
	limit := s.ColdLimit()
	old := before(limit)
	first := manifest.Forever
	for _, seg := range settled(old) {
		first = min(first, seg.MinT)
	}
	if first == manifest.Forever {
		return limit, len(old) > 0
	}
	for _, width := range s.blockWidths() {
		from := rollup.AlignDown(first, width)
		if until = min(limit, from+width); s.expiresWell(from, from+width) && oneBlock(m, settled(before(until))) {
			break
		}
	}
	return until, true
}

// Moves returns what is due in the cold tier. Those that take Segments come first,
// and can all be done. Of the others, one can be done before planning again.
func (s Schedule) Moves(m *manifest.Manifest) []Move {
	if m.Cold == nil {
		return nil
	}
	if segments := settled(m.Leaving()); len(segments) > 0 {
		from, to := extent(segments)
		from, to = rollup.AlignDown(from, s.narrowestBlock()), min(m.Cold.Until, rollup.AlignUp(to, s.narrowestBlock()))
		for _, b := range m.Blocks() {
			from = max(from, b.To)
		}
		return []Move{{From: from, To: to, Segments: segments, Closed: to}}
	}
	var arrivals, upkeep []Move
	for _, sl := range s.slots(m) {
		switch move, due := s.lateMove(m, sl); {
		case len(move.Segments) > 0:
			arrivals = append(arrivals, move)
		case due:
			upkeep = append(upkeep, move)
		}
	}
	if len(arrivals) > 0 || s.bandsChanged(m) {
		return arrivals
	}
	var base []manifest.Block
	outdated := Outdated(m.History.Current())
	for _, b := range m.Blocks() {
		if b.Late() {
			continue
		}
		if base = append(base, b); outdated(&b) {
			upkeep = append(upkeep, Rewrite(b))
		}
	}
	return append(upkeep, s.blockMerges(base, m.Cold.Until)...)
}

// extent returns the range of the segments' samples.
func extent(segments []manifest.Segment) (from, to int64) {
	from, to = manifest.Forever, manifest.Never
	for _, seg := range segments {
		from, to = min(from, seg.MinT), max(to, seg.MaxT+1)
	}
	return from, to
}

// Outdated returns a test of whether a block has other bands than g's, or data that has expired.
func Outdated(g manifest.Generation) func(*manifest.Block) bool {
	shape := g.Shape()
	return func(b *manifest.Block) bool {
		return b.Shape != shape || slices.ContainsFunc(b.Totals, func(total manifest.Segment) bool {
			_, highest := g.Floors(total.Interval)
			return total.Start() < highest
		}) && b.Trimmed != g.Trimmed(b.From, b.To)
	}
}

// blockMerges joins the blocks in the widest windows that expect no more data.
func (s Schedule) blockMerges(blocks []manifest.Block, until int64) (moves []Move) {
	for _, width := range s.blockWidths() {
		var rest []manifest.Block
		for len(blocks) > 0 {
			from, n := rollup.AlignDown(blocks[0].From, width), 1
			for n < len(blocks) && blocks[n].To <= from+width {
				n++
			}
			if group := blocks[:n:n]; n > 1 && from+width <= until && s.expiresWell(from, from+width) && s.mergeable(group) {
				moves = append(moves, Move{From: group[0].From, To: group[n-1].To, Blocks: group, Closed: from + width})
			} else {
				rest = append(rest, group...)
			}
			blocks = blocks[n:]
		}
		blocks = rest
	}
	return moves
}

func (s Schedule) mergeable(blocks []manifest.Block) bool {
	var (
		bytes, series int64
		sketch        []uint32
	)
	for _, b := range blocks {
		if !s.Force && s.Now-s.lastWritten(b.Totals) < s.delay {
			return false // An import is still filling this window.
		}
		bytes, series, sketch = bytes+b.Bytes(), series+b.Series, append(sketch, b.Sketch...)
	}
	// The least hashes of all blocks are a fair sample of their series.
	slices.Sort(sketch)
	sketch = slices.Compact(sketch)
	sketch = sketch[:min(len(sketch), manifest.SketchSize)]
	largest, sampled := slices.MaxFunc(blocks, func(a, b manifest.Block) int { return cmp.Compare(a.Series, b.Series) }), len(sketch)
	shared := len(slices.DeleteFunc(sketch, func(hash uint32) bool { return !slices.Contains(largest.Sketch, hash) }))
	return bytes <= maxBlockBytes && (series <= manySeries || 5*shared >= 2*sampled)
}

// Within returns the schedule for the segments of a block that expects no more
// data before closed.
func (s Schedule) Within(closed int64) Schedule {
	s.Force, s.inBlock, s.frontier = false, true, closed
	return s
}

// Folds returns all pending segments of a block, in groups to be downsampled.
func (s Schedule) Folds(m *manifest.Manifest) [][]manifest.Segment {
	s.Force = true
	return s.ripe(m)
}

// Merges returns the groups of a block's segments that should each become one.
func (s Schedule) Merges(m *manifest.Manifest) [][]manifest.Segment {
	pending, width := m.All(manifest.PendingShelf), s.Widest(manifest.PendingShelf)
	if len(pending) == 0 {
		return s.merges(m)
	}
	groups := groupBy(pending, func(seg manifest.Segment) int64 { return rollup.AlignDown(seg.MinT, width) })
	return slices.DeleteFunc(groups, func(g []manifest.Segment) bool { return len(g) < 2 })
}
