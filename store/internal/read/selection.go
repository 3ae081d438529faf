package read

import (
	"cmp"
	"math"
	"slices"

	"github.com/prometheus/prometheus/model/labels"
	"golang.org/x/sync/semaphore"

	"github.com/redband-tsdb/redband/store/internal/labelset"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/policy"
	"github.com/redband-tsdb/redband/store/internal/segment"
)

// Selection is series that can be read, with everything that was acknowledged
// before they were selected. It is safe for concurrent use, and needs no closing.
type Selection struct {
	db       *Selector
	from, to int64 // The range that was selected, half open.
	pick     picker
	members  []*member
	fetching *semaphore.Weighted // Keeps two Readers from fetching the same pages.
	scan     *scan               // Nil unless the series are as stored.
}

func (s *Selection) sort() {
	slices.SortFunc(s.members, func(a, b *member) int { return labelset.Compare(a.set, b.set) })
}

// Len returns the number of series.
func (s *Selection) Len() int { return len(s.members) }

// Labels returns the labels of series i.
func (s *Selection) Labels(i int) labels.Labels { return labelset.Labels(s.members[i].set) }

// BandInfo describes a band that can be read.
type BandInfo struct {
	Interval int64
	// From is the time from which the band holds everything. It is math.MinInt64
	// if nothing has expired from it that a coarser band still has.
	From int64
}

// Bands returns the bands of the selected series, finest first. A band that is
// still being filled is left out. Where the series' bands differ, From is the
// time from which all that have the band can be read at it.
func (s *Selection) Bands() []BandInfo {
	var bands []BandInfo
	seen := map[*manifest.Rung]bool{}
	add := func(ladder manifest.Ladder) {
		if seen[&ladder[0]] {
			return
		}
		seen[&ladder[0]] = true
		for _, rung := range ladder {
			from := rung.From
			if from == manifest.Never {
				from = math.MinInt64
			}
			i, found := slices.BinarySearchFunc(bands, rung.Interval, func(b BandInfo, interval int64) int { return cmp.Compare(b.Interval, interval) })
			if !found {
				bands = slices.Insert(bands, i, BandInfo{rung.Interval, from})
			}
			bands[i].From = max(bands[i].From, from)
		}
	}
	for _, m := range s.members {
		add(m.ladder)
	}
	if len(bands) == 0 {
		add(manifest.History{policy.Policy{Bands: s.db.set.Policy().Bands}.Generation()}.Resolver()(nil))
	}
	return bands
}

// ScrapeInterval returns roughly how far apart the samples of series i are, or 0
// if that is not known. It reads nothing.
func (s *Selection) ScrapeInterval(i int) int64 {
	m := s.members[i]
	best, most := int64(0), int64(1)
	// The series may have gaps, so each guess is an upper bound.
	consider := func(first, last, samples int64) {
		if guess := (last - first) / max(1, samples-1); samples > 1 && (best == 0 || guess < best && 4*samples > min(most, 16)) {
			best, most = guess, samples
		}
	}
	m.eachFinest(s.from, s.to, func(seg *segment.Segment, at manifest.Location) bool {
		first, last := seg.Bounds(at.Fill)
		consider(first, last, at.Samples)
		return true
	})
	for run := range m.logged.Runs {
		first, last := run.Bounds()
		consider(first, last, int64(run.Len()))
	}
	return best
}
