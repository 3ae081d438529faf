package ingest

import (
	"fmt"
	"testing"

	"github.com/prometheus/common/model"
	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/model/relabel"
	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/store/internal/labelset"
)

func TestRelabelerRemembersWithinItsMemory(t *testing.T) {
	rule := relabel.DefaultRelabelConfig
	rule.SourceLabels, rule.TargetLabel = model.LabelNames{"n"}, "copy"
	require.NoError(t, rule.Validate(model.UTF8Validation))
	r := newRelabeler([]*relabel.Config{&rule}, Limits{})
	const maxBytes = 20_000
	// resolve checks the outcomes of 100 series, and returns what finding them allocates.
	resolve := func(from int) float64 {
		var b Batch
		for n := range 100 {
			b.SeriesLabels(labels.FromStrings("__name__", "m", "n", fmt.Sprint(from+n)))
		}
		outcomes := make([]outcome, 0, 100)
		allocations := testing.AllocsPerRun(1, func() { outcomes = r.resolve(outcomes[:0], b.series, func() int { return maxBytes }) })
		for n, o := range outcomes {
			require.Equal(t, fmt.Sprint(from+n), labelset.Get(o.set, "copy"))
		}
		require.LessOrEqual(t, r.seen.Len(), maxBytes/outcomeBytes)
		return allocations
	}
	require.Less(t, resolve(0), 10.0, "series that were seen before are relabelled again")
	for from := 100; from < 2000; from += 100 {
		resolve(from)
	}
	for range 10 {
		resolve(5000)
	}
	require.Less(t, resolve(5000), 10.0, "series that have gone keep out those that have come")
}
