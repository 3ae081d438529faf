package adapter

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/prometheus/common/version"

	"github.com/redband-tsdb/redband/store"
)

// The number of rows in each list of status/tsdb, as in Prometheus.
const (
	defaultCardinalityRows = 10
	maxCardinalityRows     = 10_000
)

// buildInfo must not have a key named features, by which Grafana tells Mimir.
func buildInfo(context.Context, *params) (answer, error) {
	return small(map[string]string{
		"version":   version.Version,
		"revision":  version.GetRevision(),
		"branch":    version.Branch,
		"buildUser": version.BuildUser,
		"buildDate": version.BuildDate,
		"goVersion": version.GoVersion,
	}), nil
}

func cardinality(ctx context.Context, p *params) (answer, error) {
	limit, err := p.integer("limit", defaultCardinalityRows)
	if err != nil || limit < 1 {
		return answer{}, badData(errors.New("limit must be a positive number"))
	}
	if limit > maxCardinalityRows {
		return answer{}, badData(fmt.Errorf("limit must not exceed %d", maxCardinalityRows))
	}
	c := store.Cardinality{MinT: math.MaxInt64, MaxT: math.MinInt64}
	if len(p.tenants) > 0 {
		if c, err = p.tenants[0].DB().Cardinality(ctx, limit); err != nil {
			return answer{}, ours(err)
		}
	}
	rows := func(counts []store.Count) []store.Count { return append([]store.Count{}, counts...) } // Never null.
	return small(map[string]any{
		// There are no chunks, but clients expect the key.
		"headStats":                   map[string]any{"numSeries": c.Series, "numLabelPairs": c.LabelPairs, "chunkCount": 0, "minTime": c.MinT, "maxTime": c.MaxT},
		"seriesCountByMetricName":     rows(c.SeriesByMetricName),
		"labelValueCountByLabelName":  rows(c.ValuesByLabelName),
		"memoryInBytesByLabelName":    rows(c.BytesByLabelName),
		"seriesCountByLabelValuePair": rows(c.SeriesByLabelPair),
	}), nil
}

func storage(ctx context.Context, p *params) (answer, error) {
	if len(p.tenants) == 0 {
		return small(store.Stats{Bands: []store.BandStats{}}), nil
	}
	stats, err := p.tenants[0].Stats(ctx)
	if err != nil {
		return answer{}, ours(err)
	}
	return small(stats), nil
}

// discarded lists the reasons for which this replica has left samples of a tenant out.
func discarded(_ context.Context, p *params) (answer, error) {
	all := []store.Discarded{}
	if len(p.tenants) > 0 {
		all = slices.DeleteFunc(p.tenants[0].DB().Discarded(), func(d store.Discarded) bool { return d.Samples == 0 })
	}
	return small(all), nil
}
