package store

import (
	"cmp"
	"math"
	"slices"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/manifest"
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

// piece is the part [from, to) of one band of one series. Both ends are
// boundaries of the band's buckets.
type piece struct {
	interval, from, to int64
}

// beginning is before every bucket that a plan can hold.
const beginning = math.MinInt64

type timeRange struct{ from, to int64 }

// planner turns stretches into the pieces of one series.
type planner struct {
	ladder manifest.Ladder
	dirty  []timeRange // Where the series has samples that no band has, by start.
	pieces []piece
	end    int64 // Everything before it is covered.
	// torn is set if end lies in a bucket that has no finer data any more.
	torn bool
}

// plan returns the pieces that serve stretches from time resume on. They are
// valid until the next call.
func (pl *planner) plan(m *member, stretches []Stretch, resume int64) []piece {
	*pl = planner{ladder: m.ladder, dirty: pl.dirty[:0], pieces: pl.pieces[:0], end: resume}
	pl.findDirty(m)
	for _, s := range stretches {
		from, to := max(clampTime(s.From), pl.end), clampTime(s.To)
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

func (pl *planner) findDirty(m *member) {
	m.eachSegment(pendingShelf, manifest.Never, manifest.Forever, func(s *segment, _ manifest.Location) bool {
		pl.dirty = append(pl.dirty, timeRange{s.MinT, s.MaxT + 1})
		return true
	})
	// One late sample must not make everything since then dirty, so cut at long gaps.
	for run := m.logged.Run; run.Len() > 0; {
		first, _ := run.Bounds()
		var part rollup.Run
		part, run = run.Cut(first + baseWindow)
		_, last := part.Bounds()
		pl.dirty = append(pl.dirty, timeRange{first, last + 1})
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
	if n := len(pl.pieces) - 1; n >= 0 && pl.pieces[n].interval == interval && pl.pieces[n].to == from {
		pl.pieces[n].to = to
	} else {
		pl.pieces = append(pl.pieces, piece{interval, from, to})
	}
	pl.end = to
}

// Points estimates how many samples and buckets reading all series by plan would
// return. It reads nothing.
func (s *Selection) Points(plan []Stretch) int64 {
	// A large selection is judged by a sample of its series.
	const sample = 2000
	var (
		pl      planner
		points  float64
		counted int
	)
	for i, stride := 0, len(s.members)/sample+1; i < len(s.members); i += stride {
		m := s.members[i]
		counted++
		for _, pc := range pl.plan(m, plan, beginning) {
			count := func(seg *segment, at manifest.Location) bool {
				overlap := float64(min(pc.to, seg.End()) - max(pc.from, seg.Start()))
				share := float64(at.Samples) * overlap / float64(seg.End()-seg.Start())
				if seg.Interval != rollup.Raw {
					share = min(share, overlap/float64(seg.Interval))
				}
				points += share
				return true
			}
			m.eachSegment(bandShelf(pc.interval), pc.from, pc.to, count)
			m.eachSegment(pendingShelf, pc.from, pc.to, count)
			points += float64(m.logged.Slice(pc.from, pc.to).Len())
		}
	}
	return int64(math.Round(points * float64(len(s.members)) / float64(max(1, counted))))
}
