package transfer_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/prometheus/prometheus/model/labels"
	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
)

func TestImportFillsTheHolesOfAPair(t *testing.T) {
	t.Parallel()
	const step = 15_000
	prometheus, redband := testenv.Prometheus(t, "prometheus", ""), startRedband(t, "--ha.replica-label=replica")
	// The first is in the cold tier when the import comes, the second is compacted, and the third is in the log.
	for i, start := range []int64{hoursAgo(100), hoursAgo(6), hoursAgo(2)} {
		name := fmt.Sprint("hits", i)
		only := labels.MustNewMatcher(labels.MatchEqual, "__name__", name)
		kept, other := ramp(start, step, 100, name, "replica", "b"), ramp(start+4000, step, 100, name)
		kept.T, kept.V = slices.Delete(kept.T, 40, 57), slices.Delete(kept.V, 40, 57)
		if redband.Write(kept); i < 2 {
			redband.Compact()
		}
		prometheus.Write(other)
		want := slices.Concat(dump(t, redband, only), dump(t, prometheus, only)[40:57])
		slices.Sort(want)

		opts := importOptions(t, redband, []string{prometheus.URL, prometheus.Dir, prometheus.Dir}[i])
		if opts.Selection.Selectors = []string{name}; i == 2 {
			opts.Labels = map[string]string{"replica": "a"}
		}
		require.Equal(t, "Stored 17 samples; refused 0 samples.\nLeft out 83 samples that filled no hole in the series of an HA pair.\n", mustImport(t, opts))
		requireSame(t, want, dump(t, redband, only))
		require.Contains(t, mustImport(t, opts), "Stored 0 samples; refused 0 samples.\nLeft out 100 samples")
		redband.Compact()
		requireSame(t, want, dump(t, redband, only))
	}
}

func TestImportTakesBothServersOfAPair(t *testing.T) {
	t.Parallel()
	redband, start := startRedband(t, "--ha.replica-label=replica"), hoursAgo(3)
	// Each has 40 of 60 scrapes.
	lines := func(series string, offset, first int64) string {
		var text strings.Builder
		for n := first; n < first+40; n++ {
			fmt.Fprintf(&text, "%s %d %d\n", series, n, start+n*minute+offset)
		}
		return text.String()
	}
	for name, sources := range map[string][]string{
		"one":  {writeFile(t, "both.prom", lines(`one{replica="a"}`, 0, 0)+lines(`one{replica="b"}`, 9000, 20))},
		"each": {writeFile(t, "a.prom", lines(`each{cluster="c"}`, 0, 0)), writeFile(t, "b.prom", lines(`each{cluster="c"}`, 9000, 20))},
	} {
		require.Contains(t, mustImport(t, importOptions(t, redband, sources...)), "Stored 60 samples; refused 0 samples.\nLeft out 20 samples")
		got := redband.Query(name+"[2h]", start+hour).Series
		require.Len(t, got, 1)
		require.Len(t, got[0].V, 60)
		for n, v := range got[0].V {
			require.EqualValues(t, n, v)
		}
	}
	// A file's other series are of no pair.
	sources := []string{writeFile(t, "a.prom", lines("plain", 0, 0)), writeFile(t, "b.prom", lines("plain", 9000, 20))}
	require.Equal(t, "Stored 80 samples; refused 0 samples.\n", mustImport(t, importOptions(t, redband, sources...)))
}
