package window

import (
	"time"

	"github.com/redband-tsdb/redband/rollup"
)

// Stretch is the time [From, To) and the interval of the band to read it from.
type Stretch struct{ From, To, Interval int64 }

// worthSwitching is the shortest time for which it pays to leave a band or to
// skip data. A page holds hours of a series and is decoded whole, so a shorter
// detour would read both bands.
var worthSwitching = (3 * time.Hour).Milliseconds()

// Plan returns the stretches from which the grid's windows come out exact: the
// coarsest band wherever no edge cuts its buckets, and finer ones around the
// cuts. The intervals ascend; the first serves whatever no other can.
func Plan(g Grid, need Need, intervals []int64) []Stretch {
	if g.Count == 0 {
		return nil
	}
	if need.Samples > 0 {
		intervals = intervals[:1]
	}
	p := planner{grid: g, edges: need.Edges, intervals: intervals}
	top := len(intervals) - 1
	first, last := g.Bounds()
	if gap := g.Step - g.reach(); gap < worthSwitching || top > 0 && p.tiledBy(intervals[top]) {
		p.cover(first, last+1, top)
		return p.plan
	}
	for k := range g.Count {
		p.cover(g.End(k)-g.reach()+1, g.End(k)+1, top)
	}
	return p.plan
}

// Tiles reports whether no edge that matters cuts a bucket of the interval.
func Tiles(g Grid, need Need, interval int64) bool {
	p := planner{grid: g, edges: need.Edges}
	return interval == rollup.Raw || need.Samples == 0 && p.tiledBy(interval)
}

type planner struct {
	grid      Grid
	edges     Edges
	intervals []int64
	plan      []Stretch
}

// cuts reports whether an edge falls inside a bucket. A band keeps the sample
// on a boundary apart, so an edge may lie on either side of that sample.
func cuts(edge, interval int64) bool {
	return edge%interval != 0 && (edge+1)%interval != 0
}

func (p *planner) tiledBy(interval int64) bool {
	g := p.grid
	return (g.Count == 1 || g.Step%interval == 0) &&
		(p.edges == StartOnly || !cuts(g.Start, interval)) &&
		(p.edges == EndOnly || !cuts(g.Start-g.Range, interval))
}

// cover plans [from, to) with the band at level and the finer ones.
func (p *planner) cover(from, to int64, level int) {
	interval := p.intervals[level]
	if level == 0 || p.tiledBy(interval) {
		p.add(from, to, interval)
		return
	}
	shortest := max(worthSwitching, interval)
	if to-from < shortest || p.grid.Step < shortest && p.grid.Range < shortest {
		p.cover(from, to, level-1)
		return
	}
	// Time before done is planned, and no cut lies in [clean, t).
	done, clean := from, rollup.AlignUp(from-1, interval)
	for t := from; clean < to; {
		edge := p.grid.nextEdge(t, p.edges)
		end := to
		if edge < to {
			if t = edge + 1; !cuts(edge, interval) {
				continue
			}
			end = rollup.AlignDown(edge, interval)
		}
		if end-clean >= shortest {
			if clean = max(clean, from); done < clean {
				p.cover(done, clean, level-1)
			}
			p.add(clean, end, interval)
			done = end
		}
		if edge >= to {
			break
		}
		clean = end + interval
		t = clean
	}
	if done < to {
		p.cover(done, to, level-1)
	}
}

func (p *planner) add(from, to, interval int64) {
	if n := len(p.plan); n > 0 && p.plan[n-1].To == from && p.plan[n-1].Interval == interval {
		p.plan[n-1].To = to
		return
	}
	p.plan = append(p.plan, Stretch{From: from, To: to, Interval: interval})
}
