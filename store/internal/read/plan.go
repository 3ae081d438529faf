package read

import (
	"cmp"
	"math"
	"slices"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/pair"
	"github.com/redband-tsdb/redband/store/internal/segment"
)

// Stretch asks for the data in [From, To) at a resolution: from the coarsest band
// that tiles Interval, and where that has expired from the finest that is left.
// An Interval of rollup.Raw asks for raw data. What is not rolled up yet comes finer.
//
// The stretches of a plan are ascending and disjoint. The buckets at the ends of
// a stretch come whole, so items may lie outside it, but none comes twice.
type Stretch struct {
	From, To, Interval int64
}

// beginning is before every bucket that a plan can hold.
const beginning = math.MinInt64

type timeRange struct{ from, to int64 }

// planner turns stretches into the pieces of one series. Both ends of a piece are
// boundaries of its band's buckets.
type planner struct {
	ladder manifest.Ladder
	dirty  []timeRange // Where the series has samples that no band has, by start.
	// paired is those of dirty that are from a pair. They are wider by reach, on both sides.
	paired []timeRange
	reach  int64
	pieces []manifest.Piece
	end    int64 // Everything before it is covered.
	// torn is set if end lies in a bucket that has no finer data any more.
	torn bool
}

// plan returns the pieces that serve stretches from time resume on. They are
// valid until the next call.
func (pl *planner) plan(m *member, stretches []Stretch, resume int64) []manifest.Piece {
	*pl = planner{ladder: m.ladder, dirty: pl.dirty[:0], paired: pl.paired[:0], pieces: pl.pieces[:0], end: resume}
	pl.findDirty(m)
	for _, s := range stretches {
		from, to := max(manifest.Clamp(s.From), pl.end), manifest.Clamp(s.To)
		wanted := len(m.ladder.Tiling(s.Interval)) - 1
		for rung := len(m.ladder) - 1; rung >= wanted && from < to; rung-- {
			until := to
			if rung > wanted {
				until = min(to, m.ladder[rung-1].From)
			}
			if from < until {
				pl.cover(rung, from, until)
				from = pl.end
			}
		}
	}
	return pl.pieces
}

// eachSegment visits the segments that serve stretches from time resume on, and
// reports whether it got through.
func (pl *planner) eachSegment(m *member, stretches []Stretch, resume int64, fn visitor) bool {
	return !slices.ContainsFunc(pl.plan(m, stretches, resume), func(pc manifest.Piece) bool {
		return !m.eachSegment(manifest.PendingShelf, pc.From, pc.To, fn) || !m.eachSegment(manifest.Band(pc.Interval), pc.From, pc.To, fn)
	})
}

func (pl *planner) findDirty(m *member) {
	add := func(from, to int64, server pair.Server) {
		if server != 0 {
			// A pair's samples may void a stale marker beside them.
			if pl.reach == 0 {
				pl.reach = m.reach()
			}
			from, to = from-pl.reach, to+pl.reach
			pl.paired = append(pl.paired, timeRange{from, to})
		}
		pl.dirty = append(pl.dirty, timeRange{from, to})
	}
	m.eachSegment(manifest.PendingShelf, manifest.Never, manifest.Forever, func(s *segment.Segment, at manifest.Location) bool {
		from, to := hit{s, at}.buckets()
		add(from, to, at.Server)
		return true
	})
	// One late sample must not make everything since then dirty, so cut at long gaps.
	addLogged := func(run rollup.Run, server pair.Server) {
		for run.Len() > 0 {
			first, _ := run.Bounds()
			var part rollup.Run
			part, run = run.Cut(first + manifest.Window)
			_, last := part.Bounds()
			add(first, last+1, server)
		}
	}
	addLogged(m.logged.Run, 0)
	for _, c := range m.logged.Copies {
		addLogged(c.Run, c.Server)
	}
	slices.SortFunc(pl.dirty, func(a, b timeRange) int { return cmp.Compare(a.from, b.from) })
}

// cover adds the buckets of a rung that touch [from, to). It goes to the next
// finer rung for a bucket that is partly covered already, or out of date.
func (pl *planner) cover(rung int, from, to int64) {
	interval := pl.ladder[rung].Interval
	from, to = max(pl.end, rollup.AlignDown(from, interval)), rollup.AlignUp(to, interval)
	if rung > 0 {
		finerFrom := pl.ladder[rung-1].From
		if whole := rollup.AlignUp(from, interval); whole != from {
			pl.torn = pl.torn || from < finerFrom
			pl.cover(rung-1, from, whole)
			from = whole
		}
		for _, d := range pl.dirty {
			// Before finerFrom this rung is the finest, and late samples are laid over it.
			start := max(from, finerFrom, rollup.AlignDown(d.from, interval))
			if end := min(to, rollup.AlignUp(d.to, interval)); start < end {
				pl.add(interval, from, start)
				pl.cover(rung-1, start, end)
				from = end
			}
		}
	}
	pl.add(interval, from, to)
}

func (pl *planner) add(interval, from, to int64) {
	if from >= to {
		return
	}
	if n := len(pl.pieces) - 1; n >= 0 && pl.pieces[n].Interval == interval && pl.pieces[n].To == from {
		pl.pieces[n].To = to
	} else {
		pl.pieces = append(pl.pieces, manifest.Piece{Interval: interval, From: from, To: to})
	}
	pl.end = to
}

// Points estimates how many samples and buckets reading all series by plan would
// return. It reads nothing.
func (s *Selection) Points(plan []Stretch) int64 {
	// A large selection is judged by a sample of its series.
	const sample = 256
	var (
		pl      planner
		points  float64
		counted int
	)
	for i, stride := 0, len(s.members)/sample+1; i < len(s.members); i += stride {
		m := s.members[i]
		counted++
		for _, pc := range pl.plan(m, plan, beginning) {
			count := func(seg *segment.Segment, at manifest.Location) bool {
				from, to := hit{seg, at}.buckets()
				overlap := float64(min(pc.To, to) - max(pc.From, from))
				share := float64(at.Samples) * overlap / float64(to-from)
				if seg.Interval != rollup.Raw {
					share = min(share, overlap/float64(seg.Interval))
				}
				points += share
				return true
			}
			m.eachSegment(manifest.Band(pc.Interval), pc.From, pc.To, count)
			m.eachSegment(manifest.PendingShelf, pc.From, pc.To, count)
			points += float64(m.logged.Count(pc.From, pc.To))
		}
	}
	return int64(math.Round(points * float64(len(s.members)) / float64(max(1, counted))))
}
