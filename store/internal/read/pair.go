package read

import (
	"cmp"
	"context"
	"slices"

	"github.com/prometheus/prometheus/model/labels"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/pair"
	"github.com/redband-tsdb/redband/store/internal/segment"
)

// WithoutReplica makes the matchers on the replica label hold for the series that lack
// it, as those of a pair do. A series that was pushed with the label must satisfy them.
func (db *Selector) WithoutReplica(sets [][]*labels.Matcher) [][]*labels.Matcher {
	if db.replicaLabel == "" {
		return sets
	}
	all := slices.Clip(sets)
	for _, matchers := range sets {
		if others := slices.DeleteFunc(slices.Clone(matchers), func(m *labels.Matcher) bool { return m.Name == db.replicaLabel }); len(others) < len(matchers) {
			all = append(all, append(others, &labels.Matcher{Type: labels.MatchEqual, Name: db.replicaLabel}))
		}
	}
	return all
}

// margin is how far beyond its range a selection must be able to read.
func (db *Selector) margin() int64 {
	if db.replicaLabel == "" {
		return 0
	}
	return pair.MaxReach
}

// reach returns how far around the samples of its pair a series must be read to merge
// them. It is 0 if they are all settled, or there is no pair.
func (m *member) reach() (reach int64) {
	type sent struct {
		server               pair.Server
		first, last, samples int64
	}
	all := make([]sent, 0, 4)
	add := func(s sent) {
		if i := slices.IndexFunc(all, func(o sent) bool { return o.server == s.server }); i >= 0 {
			all[i] = sent{s.server, min(s.first, all[i].first), max(s.last, all[i].last), s.samples + all[i].samples}
		} else {
			all = append(all, s)
		}
	}
	m.eachSegment(manifest.PendingShelf, manifest.Never, manifest.Forever, func(s *segment.Segment, at manifest.Location) bool {
		if first, last := s.Bounds(at.Fill); at.Server != 0 {
			add(sent{at.Server, first, last, at.Samples})
		}
		return true
	})
	for _, c := range m.logged.Copies {
		first, last := c.Bounds()
		add(sent{c.Server, first, last, int64(c.Len())})
	}
	for _, s := range all {
		reach = max(reach, pair.Reach(s.first, s.last, s.samples))
	}
	return reach
}

// pairBuffers is the part of a Reader's memory that merges a pair.
type pairBuffers struct {
	merger pair.Merger
	copies pair.Copies
	base   rollup.Run
	added  rollup.Run // Backs late.
	voided []int64
}

// mergePair adds to late what the servers of a pair add to the series in [from, to), and
// notes the stale markers that they void. The planner has found where they have samples.
func (r *Reader) mergePair(ctx context.Context, from, to int64) error {
	b, reach, ranges := &r.pair, r.planner.reach, r.planner.paired
	slices.SortFunc(ranges, func(a, b timeRange) int { return cmp.Compare(a.from, b.from) })
	b.added.Reset()
	for len(ranges) > 0 {
		joined := ranges[0]
		for ranges = ranges[1:]; len(ranges) > 0 && ranges[0].from <= joined.to; ranges = ranges[1:] {
			joined.to = max(joined.to, ranges[0].to)
		}
		if joined.from >= to || joined.to <= from {
			continue
		}
		if err := r.gather(ctx, max(joined.from, from-reach), min(joined.to, to+reach)); err != nil {
			return err
		}
		result := b.merger.Merge(b.base, b.copies, pair.Everything)
		b.added.Append(result.Added)
		b.voided = append(b.voided, result.Voided...)
	}
	slices.Sort(b.voided)
	b.added.Append(r.late)
	b.added.Normalize()
	r.late = b.added
	return nil
}

// gather sets the base and the copies to all that the series has in [from, to).
func (r *Reader) gather(ctx context.Context, from, to int64) (err error) {
	m, b := r.member, &r.pair
	b.base.Reset()
	b.copies = b.copies[:0]
	take := func(from, to int64) visitor {
		return func(s *segment.Segment, at manifest.Location) bool {
			if err = r.decode(ctx, &r.scratch, hit{s, at}); at.Server == 0 {
				b.base.Append(r.scratch.Slice(from, to))
			} else {
				b.copies.Of(at.Server).Append(r.scratch.Slice(from, to))
			}
			return err == nil
		}
	}
	for pc := range m.ladder.Finest(from, to) {
		first, end := rollup.AlignDown(pc.From, pc.Interval), rollup.AlignUp(pc.To, pc.Interval)
		if !m.eachSegment(manifest.Band(pc.Interval), first, end, take(first, end)) {
			return err
		}
	}
	if !m.eachSegment(manifest.PendingShelf, from, to, take(from, to)) {
		return err
	}
	b.base.Append(m.logged.Slice(from, to))
	for _, c := range m.logged.Copies {
		b.copies.Of(c.Server).Append(c.Slice(from, to))
	}
	b.base.Normalize()
	b.copies.Normalize()
	return nil
}

// withoutVoided returns a run of the series without the stale markers that its pair has voided.
func (r *Reader) withoutVoided(run rollup.Run) rollup.Run {
	b := &r.pair
	if len(b.voided) == 0 {
		return run
	}
	b.base.Reset()
	b.base.Append(run)
	pair.Void(&b.base, b.voided)
	return b.base
}
