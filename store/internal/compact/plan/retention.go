package plan

import (
	"slices"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/manifest"
)

// floors returns the current generation with its floors raised as far as
// retention allows, or nil if none can rise.
//
// Only settled data expires, and settling writes all bands at once, so retention
// cannot outrun rollup. A floor rises only over data that it removes: until then,
// samples of any age can still be taken raw.
func (s Schedule) floors(m *manifest.Manifest) manifest.Generation {
	if s.bandsChanged(m) {
		return nil
	}
	g, raised := m.History.Clone().Current(), false
	m = m.Whole()
	for i, rule := range s.Policy.All() {
		for j, band := range rule.Bands {
			floor := &g[i].Bands[j]
			// A floor splits no bucket of the band that answers below it.
			unit := rule.Bands[min(j+1, len(rule.Bands)-1)].Interval
			limit := s.Earliest() - band.Retention
			if j+1 < len(rule.Bands) {
				limit = min(limit, s.filling(m, floor.Time, rule.Bands[0].Retention))
			}
			limit = rollup.AlignDown(limit, unit)
			if limit <= floor.Time {
				continue
			}
			for _, seg := range m.On(manifest.Band(band.Interval), floor.Time, limit) {
				// In the background whole segments go, which spares rewriting them.
				if s.Force || seg.End() <= limit {
					floor.Time, raised = min(limit, rollup.AlignUp(seg.End(), unit)), true
				}
			}
		}
	}
	if !raised {
		return nil
	}
	return g
}

// filling returns the first time, from a floor on, whose buckets may still be
// filling: it has pending samples, or backfill that is in its grace period.
func (s Schedule) filling(m *manifest.Manifest, floor, rawRetention int64) int64 {
	first := manifest.Forever
	for _, seg := range m.Segments {
		inGrace := !s.Force && seg.Shelf == manifest.Band(rollup.Raw) && seg.Written > seg.MinT+rawRetention && s.inGrace(seg.Written)
		if seg.MaxT >= floor && (inGrace || seg.Shelf == manifest.PendingShelf) {
			first = min(first, seg.MinT)
		}
	}
	return first
}

func (s Schedule) expiredExemplars(m *manifest.Manifest) []manifest.Segment {
	cutoff := s.Earliest() - s.ExemplarRetention
	return slices.DeleteFunc(m.On(manifest.ExemplarShelf, manifest.Never, cutoff), func(seg manifest.Segment) bool { return !s.Force && seg.End() > cutoff })
}
