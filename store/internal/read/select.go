// Package read selects series, picks a band for each stretch of time, and streams
// their data. It knows no leases, and not how segments are made.
package read

import (
	"context"
	"slices"

	"github.com/prometheus/prometheus/model/labels"
	"golang.org/x/sync/semaphore"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/blob"
	"github.com/redband-tsdb/redband/store/internal/catalog"
	"github.com/redband-tsdb/redband/store/internal/codec"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/partition"
	"github.com/redband-tsdb/redband/store/internal/segment"
	"github.com/redband-tsdb/redband/store/internal/writelog"
)

// Selector finds the series of one database. It is safe for concurrent use.
type Selector struct {
	set          *partition.Set
	cache        *blob.Cache
	replicaLabel string
}

// New returns a Selector for a database whose HA pairs have replicaLabel, if it has any.
func New(set *partition.Set, cache *blob.Cache, replicaLabel string) *Selector {
	return &Selector{set, cache, replicaLabel}
}

// picker chooses series.
type picker struct {
	hot func(*catalog.Catalog) []catalog.Series
	// sets choose from the cold tier, if there are any.
	sets [][]*labels.Matcher
	// edgesOnly leaves out the blocks that lie wholly in the selected range.
	edgesOnly bool
}

func matching(sets [][]*labels.Matcher) picker {
	if len(sets) == 0 {
		sets = [][]*labels.Matcher{nil}
	}
	return picker{hot: func(c *catalog.Catalog) []catalog.Series { return c.Match(sets...) }, sets: sets}
}

// Select returns the series that satisfy all matchers and may have samples in
// [start, end], sorted by labels.
func (db *Selector) Select(ctx context.Context, start, end int64, matchers []*labels.Matcher) (*Selection, error) {
	s, err := db.selectAll(ctx, start, end, matching(db.WithoutReplica([][]*labels.Matcher{matchers})))
	if err != nil {
		return nil, err
	}
	s.members = slices.DeleteFunc(s.members, func(m *member) bool { return !m.mayHaveSamples(s.from, s.to) })
	s.sort()
	return s, nil
}

// selectAll returns the picked series, in no order.
func (db *Selector) selectAll(ctx context.Context, start, end int64, pick picker) (_ *Selection, err error) {
	s := &Selection{db: db, from: manifest.Clamp(start), to: manifest.Clamp(end) + 1, pick: pick, fetching: semaphore.NewWeighted(1)}
	captures := make([]capture, len(db.set.All()))
	if err := db.set.View(ctx, true, func(p *partition.Partition, v partition.View) { captures[p.Number()].take(p, v, pick) }); err != nil {
		return nil, err
	}
	s.members, err = s.open(ctx, captures)
	return s, err
}

// capture is what a selection takes from a partition while it holds its lock.
type capture struct {
	origin
	manifest  *manifest.Manifest
	members   []member
	extras    map[uint32][]writelog.Extra
	forgotten *manifest.Cold
	shape     uint32

	// All members share these, which are made for the first.
	shared   *origin
	ladderOf func([]byte) manifest.Ladder
}

func (c *capture) take(p *partition.Partition, v partition.View, pick picker) {
	picked := pick.hot(v.Catalog)
	*c = capture{origin: origin{p, v.Version}, manifest: v.Manifest, forgotten: v.Forgotten, shape: v.Shape, members: make([]member, len(picked))}
	var samples []rollup.Sample
	for i, series := range picked {
		if cap(samples)-len(samples) < 64 {
			samples = make([]rollup.Sample, 0, min(4096, 128*(len(picked)-i)))
		}
		var extras []writelog.Extra
		samples, extras = v.Tail.Series(samples, series.ID)
		m := &c.members[i]
		if m.set, m.hot.id, m.logged = series.Set, series.ID, unlogged; len(samples)+len(extras) > 0 {
			m.logged, samples = &writelog.Series{Chunk: codec.Chunk{Run: rollup.Run{Samples: slices.Clip(samples)}}}, samples[len(samples):]
		}
		if len(extras) > 0 {
			if c.extras == nil {
				c.extras = map[uint32][]writelog.Extra{}
			}
			c.extras[series.ID] = extras
		}
	}
}

// captureOf finds a partition among the captures of all, or of it alone.
func captureOf(captures []capture, partition int) *capture {
	return &captures[min(partition, len(captures)-1)]
}

func (s *Selection) history(c *capture) manifest.History {
	if len(c.manifest.History) == 0 { // It was never compacted.
		return manifest.History{s.db.set.Policy().Generation()}
	}
	return c.manifest.History
}

// admit gives a series of a capture its origin and its bands.
func (s *Selection) admit(c *capture, m *member) *member {
	if c.shared == nil {
		c.shared, c.ladderOf = new(c.origin), s.history(c).Resolver()
	}
	m.origin, m.ladder = c.shared, c.ladderOf(m.set)
	return m
}

// recapture takes a partition anew after something that it named has gone. The
// data is still there, elsewhere, unless the manifest is the same.
func (s *Selection) recapture(ctx context.Context, c *capture, gone *fault.GoneError) error {
	was := c.origin
	err := was.p.View(ctx, func(v partition.View) { c.take(was.p, v, s.pick) })
	if err == nil && c.version == was.version {
		return was.p.Missing(gone)
	}
	return err
}

// open makes the members of captures ready to read.
func (s *Selection) open(ctx context.Context, captures []capture) ([]*member, error) {
	for range fault.MaxAttempts {
		members, err := s.tryOpen(ctx, captures)
		gone := fault.Gone(err)
		if gone == nil {
			return members, err
		}
		if err := s.recapture(ctx, captureOf(captures, gone.Partition), gone); err != nil {
			return nil, err
		}
	}
	return nil, fault.Unavailable("the database changed %d times while series were being selected", fault.MaxAttempts)
}

func (s *Selection) tryOpen(ctx context.Context, captures []capture) ([]*member, error) {
	var (
		members  []*member
		segments []*segment.Segment
	)
	for i := range captures {
		c := &captures[i]
		if len(c.members) == 0 {
			continue
		}
		from, to := s.history(c).Current().Widen(s.from-s.db.margin(), s.to+s.db.margin())
		shelves := segment.Shelves{}
		hot := c.manifest
		if hot.Cold != nil && from < hot.Cold.Until {
			hot = hot.InRedis()
		}
		for _, shelf := range hot.Shelves() {
			shelves[shelf] = c.p.Segments(hot.On(shelf, from, to))
			segments = append(segments, shelves[shelf]...)
		}
		for i := range c.members {
			m := &c.members[i]
			if m.logged != unlogged {
				var err error
				if *m.logged, err = writelog.Gather(m.logged.Samples, c.extras[m.hot.id]); err != nil {
					return nil, c.p.Keys().Corrupt(err)
				}
			}
			m.hot.shelves = shelves
			members = append(members, s.admit(c, m))
		}
	}
	if err := s.loadIndexes(ctx, segments); err != nil {
		return nil, err
	}
	return s.openCold(ctx, captures, members)
}
