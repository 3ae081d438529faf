package store

import (
	"context"
	"errors"
	"math"
	"slices"

	"github.com/prometheus/prometheus/model/labels"
	"golang.org/x/sync/errgroup"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/catalog"
	"github.com/redband-tsdb/redband/store/internal/codec"
	"github.com/redband-tsdb/redband/store/internal/labelset"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/writelog"
)

// Selection is series that can be read, with everything that was acknowledged
// before they were selected. It is safe for concurrent use, and needs no closing.
type Selection struct {
	db       *DB
	from, to int64 // The range that was selected, half open.
	members  []*member
}

// member is one selected series.
type member struct {
	catalog.Series
	view   *view
	ladder manifest.Ladder
	logged codec.Chunk
}

// view is the segments of one partition that touch a selection's range.
type view struct {
	p       *partition
	version string
	shelves map[manifest.Shelf][]*segment
}

// picker chooses series from a catalogue.
type picker func(*catalog.Catalog) []catalog.Series

func matching(sets [][]*labels.Matcher) picker {
	if len(sets) == 0 {
		sets = [][]*labels.Matcher{nil}
	}
	return func(c *catalog.Catalog) []catalog.Series { return c.Match(sets...) }
}

// halfOpen turns an inclusive range into one that is safe to compute with.
func halfOpen(start, end int64) (from, to int64) { return clampTime(start), clampTime(end) + 1 }

func clampTime(t int64) int64 { return min(max(t, manifest.Never), manifest.Forever) }

// Select returns the series that satisfy all matchers and may have samples in
// [start, end], sorted by labels. Some may turn out to have none.
func (db *DB) Select(ctx context.Context, start, end int64, matchers ...*labels.Matcher) (*Selection, error) {
	from, to := halfOpen(start, end)
	s, err := db.selectAll(ctx, from, to, matching(db.withoutReplica([][]*labels.Matcher{matchers})))
	if err != nil {
		return nil, err
	}
	s.members = slices.DeleteFunc(s.members, func(m *member) bool { return !m.mayHaveSamples(from, to) })
	s.sort()
	return s, nil
}

func (s *Selection) sort() {
	slices.SortFunc(s.members, func(a, b *member) int { return labelset.Compare(a.Set, b.Set) })
}

// selectAll returns the picked series, in no order. When this replica is up to
// date, it costs at most one round trip.
func (db *DB) selectAll(ctx context.Context, from, to int64, pick picker) (*Selection, error) {
	s := &Selection{db: db, from: from, to: to}
	var (
		gone     *goneError
		previous []capture
	)
	for attempt := range maxAttempts {
		captures, err := db.captureAll(ctx, pick, attempt == 0)
		if err != nil {
			return nil, err
		}
		if slices.EqualFunc(captures, previous, func(a, b capture) bool { return a.version == b.version }) {
			return nil, db.corrupt(gone.key, gone)
		}
		if s.members, err = s.open(ctx, captures...); !errors.As(err, &gone) {
			return s, err
		}
		previous = captures
	}
	return nil, unavailable("the database changed %d times while series were being selected", maxAttempts)
}

// captureAll captures every partition. Without trust, it asks Redis in any case.
func (db *DB) captureAll(ctx context.Context, pick picker, trust bool) ([]capture, error) {
	captures := make([]capture, len(db.partitions))
	var (
		heads  []head
		behind errgroup.Group
	)
	for i, p := range db.partitions {
		take := func(head) { captures[i] = p.capture(pick) }
		if heads == nil {
			if trust && p.tryOwnView(func() { take(head{}) }) {
				continue
			}
			var err error
			if heads, err = db.heads(ctx); err != nil {
				return nil, err
			}
		}
		if h := heads[i]; !p.tryView(h, take) {
			behind.Go(func() error { return p.view(ctx, h, take) })
		}
	}
	return captures, behind.Wait()
}

// capture is what a selection takes from a partition while it holds its lock.
type capture struct {
	p        *partition
	version  string
	manifest *manifest.Manifest
	members  []member
	extras   map[uint32][]writelog.Extra
}

func (p *partition) capture(pick picker) capture {
	picked := pick(p.catalog)
	c := capture{p: p, version: p.version, manifest: p.manifest, members: make([]member, len(picked))}
	var samples []rollup.Sample
	for i, series := range picked {
		if cap(samples)-len(samples) < 64 {
			samples = make([]rollup.Sample, 0, min(4096, 128*(len(picked)-i)))
		}
		start := len(samples)
		var extras []writelog.Extra
		samples, extras = p.tail.Series(samples, series.ID)
		c.members[i].Series, c.members[i].logged.Samples = series, slices.Clip(samples[start:])
		samples = samples[len(samples):]
		if len(extras) > 0 {
			if c.extras == nil {
				c.extras = map[uint32][]writelog.Extra{}
			}
			c.extras[series.ID] = extras
		}
	}
	return c
}

// open makes the members of captures ready to read.
func (s *Selection) open(ctx context.Context, captures ...capture) ([]*member, error) {
	var (
		members  []*member
		segments []*segment
	)
	for _, c := range captures {
		if len(c.members) == 0 {
			continue
		}
		history := s.db.historyOf(c.manifest)
		// Reads go to the edges of buckets, and finer bands may have to fill those.
		from, to := s.from, s.to
		for _, rule := range history.Current() {
			widest := rule.Bands[len(rule.Bands)-1].Interval
			from, to = min(from, rollup.AlignDown(s.from, widest)), max(to, rollup.AlignUp(s.to, widest))
		}
		v := &view{p: c.p, version: c.version, shelves: map[manifest.Shelf][]*segment{}}
		for _, shelf := range c.manifest.Shelves() {
			v.shelves[shelf] = c.p.segments(c.manifest.On(shelf, from, to))
			segments = append(segments, v.shelves[shelf]...)
		}
		ladderOf := history.Resolver()
		for i := range c.members {
			m := &c.members[i]
			var err error
			if m.logged, err = c.p.loggedChunk(m.logged.Samples, c.extras[m.ID]); err != nil {
				return nil, err
			}
			m.view, m.ladder = v, ladderOf(m.Set)
			members = append(members, m)
		}
	}
	return members, s.db.loadIndexes(ctx, segments)
}

// historyOf gives a partition that was never compacted the policy in force.
func (db *DB) historyOf(m *manifest.Manifest) manifest.History {
	if len(m.History) == 0 {
		return manifest.History{db.Policy().generation()}
	}
	return m.History
}

// eachSegment calls fn for the series' segments on a shelf that overlap
// [from, to), by time, until it returns false. It reports whether it got through.
func (m *member) eachSegment(shelf manifest.Shelf, from, to int64, fn func(*segment, manifest.Location) bool) bool {
	for _, s := range m.view.shelves[shelf] {
		if s.MinT >= to && s.Start() >= to {
			break
		}
		if s.End() <= from {
			continue
		}
		if at, ok := s.index.Find(m.ID); ok && !fn(s, at) {
			return false
		}
	}
	return true
}

// eachFinest is eachSegment over the finest data that is kept at each time.
func (m *member) eachFinest(from, to int64, fn func(*segment, manifest.Location) bool) bool {
	if !m.eachSegment(pendingShelf, from, to, fn) {
		return false
	}
	for _, rung := range m.ladder {
		if to > rung.From && !m.eachSegment(bandShelf(rung.Interval), max(from, rung.From), to, fn) {
			return false
		}
		if to = min(to, rung.From); from >= to {
			break
		}
	}
	return true
}

// mayHaveSamples tells from the indexes alone whether reading can find anything
// in the buckets that touch [from, to).
func (m *member) mayHaveSamples(from, to int64) bool {
	// A bucket of a coarse band is returned whole, whatever finer data is left.
	widest := m.ladder[len(m.ladder)-1].Interval
	from, to = rollup.AlignDown(from, widest), rollup.AlignUp(to, widest)
	return m.logged.Slice(from, to).Len() > 0 || !m.eachFinest(from, to, func(*segment, manifest.Location) bool { return false })
}

// Len returns the number of series.
func (s *Selection) Len() int { return len(s.members) }

// Labels returns the labels of series i.
func (s *Selection) Labels(i int) labels.Labels { return labelset.Labels(s.members[i].Set) }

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
			i, found := slices.BinarySearchFunc(bands, rung.Interval, func(b BandInfo, interval int64) int { return int(min(1, max(-1, b.Interval-interval))) })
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
		add(manifest.History{Policy{Bands: s.db.Policy().Bands}.generation()}.Resolver()(nil))
	}
	return bands
}

// ScrapeInterval returns roughly how far apart the samples of series i are, or 0
// if that is not known. It reads nothing.
func (s *Selection) ScrapeInterval(i int) int64 {
	m := s.members[i]
	best, most := int64(0), int64(1)
	// The series may fill only part of a segment, so each guess is an upper bound.
	consider := func(first, last, samples int64) {
		if guess := (last - first) / max(1, samples-1); samples > 1 && (best == 0 || guess < best && 4*samples > min(most, 16)) {
			best, most = guess, samples
		}
	}
	m.eachFinest(s.from, s.to, func(seg *segment, at manifest.Location) bool {
		consider(seg.MinT, seg.MaxT, at.Samples)
		return true
	})
	first, last := m.logged.Bounds()
	consider(first, last, int64(m.logged.Len()))
	return best
}
