package pair

import (
	"cmp"
	"math"
	"slices"

	"github.com/redband-tsdb/redband/rollup"
)

// View is the time [From, To) outside which a series may have samples that Merge is not shown.
type View struct{ From, To int64 }

// Everything is the View of a caller that shows Merge all within Reach.
var Everything = View{math.MinInt64, math.MaxInt64}

// Result is what the copies change of a series.
type Result struct {
	Added rollup.Run
	// Voided has the times of the stale markers that must go, since a server went on. It is ascending.
	Voided []int64
}

// Merger holds the memory that one Merge after another reuses. The zero Merger is ready.
type Merger struct {
	kept, next, offered []point
	markers             []point
	result              Result
}

// point is a value or a stale marker, or several values of which a band has only a summary.
type point struct {
	first, last int64
	value       float64 // A histogram's count. NaN for a summary.
	index       int32   // In the Samples or Histograms of its source.
	source      uint16  // 0 is the base, and 1 the first copy.
	histogram   bool
	leading     bool // Its source has nothing before it.
}

// Merge decides what copies add to base, which is what the series has for good: its
// settled data, of any band, and samples of no pair. The values of the base all stay.
// Each copy in turn fills the holes that are left. So what becomes of a sample depends
// only on its neighbours in time, and not on where a reader starts.
//
// The result is valid until the next call.
func (m *Merger) Merge(base rollup.Run, copies Copies, view View) Result {
	copies = copies[:min(len(copies), math.MaxUint16)]
	m.markers = m.markers[:0]
	m.kept = m.split(m.kept[:0], base, 0)
	for i := range copies {
		m.offered = m.split(m.offered[:0], copies[i].Run, uint16(i+1))
		m.kept, m.next = fill(m.next[:0], m.kept, m.offered, view), m.kept
	}
	m.result.Added.Reset()
	m.result.Voided = m.result.Voided[:0]
	slices.SortStableFunc(m.markers, func(a, b point) int { return cmp.Compare(a.first, b.first) })
	markers := m.markers
	for i := 0; i <= len(m.kept); i++ {
		n := 0
		for n < len(markers) && (i == len(m.kept) || markers[n].first <= m.kept[i].first) {
			n++
		}
		if n > 0 {
			m.end(i, markers[:n], copies)
			markers = markers[n:]
		}
		if i < len(m.kept) {
			m.add(&m.kept[i], copies)
		}
	}
	return m.result
}

// split appends the values of a run to dst, and its stale markers to m.markers.
func (m *Merger) split(dst []point, run rollup.Run, source uint16) []point {
	var samples, histograms int32
	start := len(m.markers)
	add := func(p point, stale bool) {
		if stale {
			p.leading = len(dst) == 0 && len(m.markers) == start
			m.markers = append(m.markers, p)
		} else {
			dst = append(dst, p)
		}
	}
	for part := run.Leading(math.MaxInt64); part.Len() > 0; part = run.Leading(math.MaxInt64) {
		for _, s := range part.Samples {
			add(point{first: s.T, last: s.T, value: s.V, index: samples, source: source}, s.Stale())
			samples++
		}
		for i := range part.Spans {
			add(point{first: part.Spans[i].FirstT, last: part.Spans[i].LastT, value: math.NaN()}, false)
		}
		for _, h := range part.Histograms {
			if n := len(dst) - 1; h.Skipped > 0 && n >= 0 {
				dst[n].last, dst[n].value = h.T, math.NaN()
			} else {
				add(point{first: h.T, last: h.T, value: count(h), index: histograms, source: source, histogram: true}, h.Stale())
			}
			histograms++
		}
	}
	return dst
}

func count(h rollup.Histogram) float64 {
	if h.Int != nil {
		return float64(h.Int.Count)
	}
	return h.Float.Count
}

func (m *Merger) add(p *point, copies Copies) {
	switch added := &m.result.Added; {
	case p.source == 0:
	case p.histogram:
		added.Histograms = append(added.Histograms, copies[p.source-1].Histograms[p.index])
	default:
		added.Samples = append(added.Samples, copies[p.source-1].Samples[p.index])
	}
}

// end keeps, of the stale markers between kept[i-1] and kept[i], those of one source at most.
func (m *Merger) end(i int, markers []point, copies Copies) {
	source, ends := m.ender(i, markers, copies)
	for _, p := range markers {
		clashes := i > 0 && p.first <= m.kept[i-1].last || i < len(m.kept) && p.first == m.kept[i].first
		if ends && p.source == source && !clashes {
			m.add(&p, copies)
		} else if p.source == 0 {
			m.result.Voided = append(m.result.Voided, p.first)
		}
	}
}

// ender returns the source whose markers end the series after kept[i-1], if it ends there.
func (m *Merger) ender(i int, markers []point, copies Copies) (source uint16, ends bool) {
	bySource := func(a, b point) int { return cmp.Compare(a.source, b.source) }
	if i == 0 {
		return slices.MinFunc(markers, bySource).source, true
	}
	last := m.kept[i-1]
	marked := func(source uint16) bool {
		return slices.ContainsFunc(markers, func(p point) bool { return p.source == source })
	}
	if i < len(m.kept) && m.kept[i].source == last.source && marked(last.source) {
		return last.source, true
	}
	interval := orUsual(spacing(m.kept, i, false))
	if i < len(m.kept) && !hole(m.kept[i].first-last.last, interval) {
		return 0, false
	}
	first := point{source: math.MaxUint16}
	for _, p := range markers {
		// Another's marker counts once the source of the last value has missed a scrape.
		if p.source == last.source {
			first, ends = p, true
			break
		} else if (p.leading || p.first-last.last >= interval-interval/10) && (!ends || p.source < first.source) {
			first, ends = p, true
		}
	}
	// A server whose last sample came too soon to be kept has yet to say that the series is over.
	for n := range copies {
		if other := uint16(n + 1); ends && first.source != 0 && other != last.source && !marked(other) && copies[n].Slice(last.last, first.first).Len() > 0 {
			return 0, false
		}
	}
	return first.source, ends
}

// Void removes the stale markers at the given times from a run, in place.
func Void(run *rollup.Run, times []int64) {
	if len(times) == 0 {
		return
	}
	among := func(t int64) bool {
		_, found := slices.BinarySearch(times, t)
		return found
	}
	run.Samples = slices.DeleteFunc(run.Samples, func(s rollup.Sample) bool { return s.Stale() && among(s.T) })
	run.Histograms = slices.DeleteFunc(run.Histograms, func(h rollup.Histogram) bool { return h.Stale() && among(h.T) })
}
