package read

import (
	"cmp"
	"slices"

	"github.com/redband-tsdb/redband/store/internal/blob"
	"github.com/redband-tsdb/redband/store/internal/codec"
	"github.com/redband-tsdb/redband/store/internal/labelset"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/segment"
)

const (
	// scanCacheBytes is what one scan may add to the replica's cache, less what its
	// series take. So a wide query needs little memory and leaves the dashboards'
	// pages there, and all but the widest come to be cached if they are repeated.
	scanCacheBytes = 64 << 20
	seriesBytes    = 1024
)

// scan is the reading of a Selection in the order of one tier's pages, each of
// which is then needed once. Selection.fetching guards cached.
type scan struct {
	cold    bool
	cached  int
	passing *blob.Cache // The last few fetches, for the Readers that follow.
}

// AsStored returns the same series in the order in which a plan reads them fastest, if
// they are many. That is the order in which most of their data lies, so that no page
// is fetched twice. But as far as the pages can be held, the series of a target come
// together, since their times are then decoded and laid on the windows once.
func (s *Selection) AsStored(plan []Stretch) *Selection {
	var mostlyCold int
	for _, m := range s.members {
		if n := len(m.cold); n > 0 && m.cold[n-1].to > s.from+(s.to-s.from)/2 {
			mostlyCold++
		}
	}
	other := *s
	other.scan = &scan{passing: blob.NewCache(4 * readAheadBytes)}
	if 2*mostlyCold > len(s.members) {
		other.scan = &scan{cold: true, passing: blob.NewCache(2 * coldReadAhead * readAheadBytes)}
	}
	other.scan.cached, other.members = seriesBytes*len(s.members), nil

	// Parsed pages are larger than their bytes, and Readers may be in two batches.
	held := other.scan.passing.Limit() / 3
	room := held + max(0, min(int64(scanCacheBytes-other.scan.cached), s.db.cache.Limit()/2))*3/4
	partitions, pages := s.storedOrder(other.scan.cold), pageSet{plan: plan, seen: map[segment.Page]bool{}}
	for _, members := range partitions {
		pages.add(members[0])
	}
	var order []*member
	if pages.bytes <= held/2 {
		order = interleave(partitions)
	} else {
		order = slices.Concat(partitions...)
	}
	for ; len(order) > 0; room = held {
		n := 0
		for pages.reset(); n < len(order) && pages.bytes < room; n++ {
			pages.add(order[n])
		}
		other.members, order = appendByTarget(other.members, order[:n]), order[n:]
	}
	return &other
}

// storedOrder returns the members of each partition that has any, in the order of one tier's pages.
func (s *Selection) storedOrder(cold bool) [][]*member {
	place := func(m *member) (block int64, id uint32) {
		if cold && len(m.cold) > 0 {
			return m.cold[0].from, m.cold[0].id
		}
		return s.to, m.hot.id
	}
	partitions := make([][]*member, len(s.db.set.All()))
	for _, m := range s.members {
		partitions[m.p.Number()] = append(partitions[m.p.Number()], m)
	}
	for _, members := range partitions {
		slices.SortFunc(members, func(a, b *member) int {
			aBlock, aID := place(a)
			bBlock, bID := place(b)
			return cmp.Or(cmp.Compare(aBlock, bBlock), cmp.Compare(aID, bID))
		})
	}
	return slices.DeleteFunc(partitions, func(members []*member) bool { return len(members) == 0 })
}

// interleave goes through all lists at the same time, each at its own pace.
func interleave(lists [][]*member) (all []*member) {
	longest := 0
	for _, list := range lists {
		longest = max(longest, len(list))
	}
	for i := range longest {
		for _, list := range lists {
			all = append(all, list[i*len(list)/longest:(i+1)*len(list)/longest]...)
		}
	}
	return all
}

// appendByTarget appends members, each target's where its first one is.
func appendByTarget(dst, members []*member) []*member {
	var targets [][]*member
	places := map[[2]string]int{}
	for _, m := range members {
		job, instance := labelset.Target(m.set)
		target := [2]string{job, instance}
		at, known := places[target]
		if !known {
			at, places[target], targets = len(targets), len(targets), append(targets, nil)
		}
		targets[at] = append(targets[at], m)
	}
	for _, target := range targets {
		dst = append(dst, target...)
	}
	return dst
}

// pageSet weighs the pages that a plan needs of some members.
type pageSet struct {
	plan    []Stretch
	planner planner
	seen    map[segment.Page]bool
	bytes   int64
}

func (p *pageSet) reset() { p.bytes = 0; clear(p.seen) }

func (p *pageSet) add(m *member) {
	p.planner.eachSegment(m, p.plan, beginning, func(seg *segment.Segment, at manifest.Location) bool {
		if page := (segment.Page{Segment: seg, Number: at.Page}); !p.seen[page] {
			p.seen[page], p.bytes = true, p.bytes+seg.Index.Pages[at.Page].Size
		}
		return true
	})
}

// cacheFor returns where to keep a page that has been fetched. s may be nil.
func (s *scan) cacheFor(source blob.Source, page *codec.Page) *blob.Cache {
	if s != nil && s.cold == source.Cold() {
		if s.cached += page.Size(); s.cached > scanCacheBytes {
			return s.passing
		}
	}
	return source.Cache()
}
