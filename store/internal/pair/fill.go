package pair

import (
	"math"
	"slices"
)

const (
	// usualInterval, Prometheus's default, stands in while no server has sent two samples.
	usualInterval = 60_000
	// neighbours is how many steps to each side show a series' interval, or that it is a counter.
	neighbours = 5
	// maxSkew is the most scrapes that are given up to keep a counter from falling.
	maxSkew = 4
	unknown = math.MaxInt64
)

// hole reports whether a scrape is missing between two samples that are gap apart.
func hole(gap, interval int64) bool { return gap > interval+interval/2 }

// apart reports whether samples of two servers are clearly of different scrapes. That
// takes a little under half an interval, so that jitter cannot rule out both samples
// that lie half an interval from the ends of a hole.
func apart(gap, interval int64) bool { return gap > interval*9/20 }

// fill appends to dst the kept values, and those offered that lie in their holes.
func fill(dst, kept, offered []point, view View) []point {
	shortest := min(shortestStep(kept), shortestStep(offered), usualInterval)
	done, i := 0, 0
	for to := 0; to < len(offered); {
		from := to
		for i < len(kept) && kept[i].first < offered[from].first {
			i++
		}
		for to < len(offered) && (i == len(kept) || offered[to].first <= kept[i].first) {
			to++
		}
		// No estimate of the interval is below the shortest step, so this is only a short cut.
		if i > 0 && i < len(kept) && !hole(kept[i].first-kept[i-1].last, shortest) {
			continue
		}
		if taken := (gap{kept, offered, i}).takes(from, to, view); len(taken) > 0 {
			dst, done = append(append(dst, kept[done:i]...), taken...), i
		}
	}
	return append(dst, kept[done:]...)
}

// gap is the time between kept[i-1] and kept[i], either of which may be absent.
type gap struct {
	kept, offered []point
	i             int
}

// takes returns those of offered[from:to], which lie in the gap, that fill it.
func (g gap) takes(from, to int, view View) []point {
	opens, closes := g.i > 0, g.i < len(g.kept)
	if opens {
		last, interval := g.kept[g.i-1].last, g.interval(from)
		// Where the next scrape would be out of view, nothing shows that it was missed.
		if closes && !hole(g.kept[g.i].first-last, interval) || !closes && last+interval >= view.To {
			return nil
		}
		for ; from < to; from++ {
			if d := g.offered[from].first - last; apart(d, interval) && (d > maxSkew*interval || !g.behind(from)) {
				break
			}
		}
	}
	if closes && from < to {
		next, interval := g.kept[g.i].first, g.interval(to-1)
		if !opens && next-interval < view.From {
			return nil
		}
		for ; from < to; to-- {
			if d := next - g.offered[to-1].last; apart(d, interval) && (d > maxSkew*interval || !g.ahead(to-1)) {
				break
			}
		}
	}
	return g.offered[from:to]
}

// interval returns the scrape interval around offered[j]. Holes make either estimate
// too long, so the shorter holds. The kept values have short steps where they change servers.
func (g gap) interval(j int) int64 {
	return orUsual(min(spacing(g.kept, g.i, false), spacing(g.offered, j, true)))
}

func orUsual(interval int64) int64 {
	if interval == unknown {
		return usualInterval
	}
	return min(interval, MaxReach/2)
}

// spacing returns the lower or upper median of the steps around points[i], without the step to it.
func spacing(points []point, i int, lower bool) int64 {
	steps := make([]int64, 0, 2*neighbours)
	for j := max(1, i-neighbours); j < min(len(points), i+neighbours+1); j++ {
		if j != i {
			steps = append(steps, points[j].first-points[j-1].last)
		}
	}
	if len(steps) == 0 {
		return unknown
	}
	if slices.Sort(steps); lower {
		return steps[(len(steps)-1)/2]
	}
	return steps[len(steps)/2]
}

func shortestStep(points []point) int64 {
	shortest := int64(unknown)
	for i := 1; i < len(points); i++ {
		shortest = min(shortest, points[i].first-points[i-1].last)
	}
	return shortest
}

// A server whose clock is off, or whose scrapes are slow, stamps a counter's value with
// another time than its partner would. That shows as a small fall at the change of servers,
// although the one that offers has samples on both sides of it and saw none.

// behind reports whether offered[j] would be such a fall after the start of the gap.
func (g gap) behind(j int) bool {
	return j > 0 && skew(g.kept[g.i-1].value-g.offered[j].value, around(g.kept, g.i-1, neighbours, 0), around(g.offered, j, neighbours, 2))
}

// ahead reports whether the end of the gap would be such a fall after offered[j].
func (g gap) ahead(j int) bool {
	return j+1 < len(g.offered) && skew(g.offered[j].value-g.kept[g.i].value, around(g.kept, g.i, 0, neighbours), around(g.offered, j, neighbours, 2))
}

func around(points []point, i, before, after int) []point {
	return points[max(0, i-before):min(len(points), i+after+1)]
}

// skew reports whether the values of both servers never fall, and those of one rise by as much as fall.
func skew(fall float64, kept, offered []point) bool {
	return fall > 0 && fall <= max(rise(kept), rise(offered))
}

// rise returns how much values grow, or NaN if they ever fall or one is NaN.
func rise(points []point) float64 {
	for i := 1; i < len(points); i++ {
		if !(points[i-1].value <= points[i].value) {
			return math.NaN()
		}
	}
	return points[len(points)-1].value - points[0].value
}
