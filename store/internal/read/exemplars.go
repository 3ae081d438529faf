package read

import (
	"context"

	"github.com/prometheus/prometheus/model/exemplar"
	"github.com/prometheus/prometheus/model/labels"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/chunk"
	"github.com/redband-tsdb/redband/store/internal/codec"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/pair"
	"github.com/redband-tsdb/redband/store/internal/segment"
)

// Exemplars returns the exemplars in [start, end] of the series that satisfy all
// matchers of any set, sorted by labels and then by time.
func (db *Selector) Exemplars(ctx context.Context, start, end int64, sets ...[]*labels.Matcher) ([]exemplar.QueryResult, error) {
	s, err := db.selectAll(ctx, start, end, picker{hot: matching(db.WithoutReplica(sets)).hot})
	if err != nil {
		return nil, err
	}
	s.sort()
	var results []exemplar.QueryResult
	reader := s.NewReader(nil, rollup.AllFields)
	for i := range s.members {
		var all codec.Chunk
		err := reader.withMember(ctx, i, func(m *member) (err error) {
			all.Exemplars = append(all.Exemplars[:0], m.logged.Exemplars...)
			m.eachSegment(manifest.ExemplarShelf, s.from, s.to, func(seg *segment.Segment, at manifest.Location) bool {
				err = reader.decode(ctx, &reader.scratch, hit{seg, at})
				chunk.Append(&all, reader.scratch)
				return err == nil
			})
			return err
		})
		if err != nil {
			return nil, err
		}
		if chunk.Normalize(&all); db.replicaLabel != "" {
			all.Exemplars = pair.Exemplars(all.Exemplars)
		}
		all, _ = chunk.Cut(all, s.to)
		if _, all = chunk.Cut(all, s.from); len(all.Exemplars) > 0 {
			for i := range all.Exemplars {
				all.Exemplars[i].HasTs = true
			}
			results = append(results, exemplar.QueryResult{SeriesLabels: s.Labels(i), Exemplars: all.Exemplars})
		}
	}
	return results, nil
}
