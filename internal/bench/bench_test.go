package bench

import (
	"encoding/xml"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/golang/snappy"
	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/prompb"
	"github.com/stretchr/testify/require"
)

// received returns what a load's requests hold, as Prometheus's own decoder reads them.
func received(t *testing.T, l *load) (all []series) {
	index := map[string]int{}
	for _, r := range l.rounds {
		for _, compressed := range slices.Concat(r[:]...) {
			message, err := snappy.Decode(nil, compressed)
			require.NoError(t, err)
			var request prompb.WriteRequest
			require.NoError(t, request.Unmarshal(message))
			for _, ts := range request.Timeseries {
				ls := ts.ToLabels(new(labels.ScratchBuilder), nil)
				i, ok := index[ls.String()]
				if !ok {
					i, index[ls.String()], all = len(all), len(all), append(all, series{labels: ls})
				}
				for _, s := range ts.Samples {
					all[i].t, all[i].v = append(all[i].t, s.Timestamp), append(all[i].v, s.Value)
				}
			}
		}
	}
	return sorted(all)
}

func TestTheWorkIsWhatItClaims(t *testing.T) {
	rec, err := readRecording("testdata/long.jsonl.gz")
	require.NoError(t, err)
	thin := rec.thinned(scrapeInterval)
	require.EqualValues(t, scrapeInterval, thin.interval())
	require.NoError(t, differ(sorted(thin), received(t, backfill(thin)), 0))

	for _, s := range thin.stretched(2) {
		require.Len(t, s.t, 480)
		require.True(t, s.t[0] > 0 && s.t[479] < 2*hour && slices.IsSorted(s.t), "times of %s", s.labels)
		if s.labels.Get("__name__") == "node_context_switches_total" {
			require.True(t, slices.IsSorted(s.v))
		}
	}

	f, l := newFleet(rec, 2500), &load{limit: requestSamples}
	f.scrape(l, 0, hour, 0)
	f.scrape(l, 1, hour+scrapeInterval, 0)
	f.scrape(l, 2, hour+2*scrapeInterval, 1)
	l.closeRound()
	require.Equal(t, 7500, l.samples)
	require.Len(t, received(t, l), 5000, "every series was replaced once")

	counters := received(t, resample(newResamplers(rec, "c", 3, true), 0, hour))
	require.Len(t, counters, 3)
	for _, s := range counters {
		require.True(t, len(s.v) == 240 && slices.IsSorted(s.v) && s.v[239] > 0)
	}
}

func TestAnswersThatDifferAreCaught(t *testing.T) {
	of := func(name, points string) []series {
		return answer(`{"data":{"result":[{"metric":{"a":"` + name + `"},"values":[` + points + `]}]}}`).series()
	}
	want := of("x", `[1.5,"100"],[2,"NaN"],[3,"+Inf"]`)
	require.Equal(t, []int64{1500, 2000, 3000}, want[0].t)
	require.NoError(t, differ(want, of("x", `[1.5,"100.00000001"],[2,"NaN"],[3,"+Inf"]`), exact))
	for _, got := range [][]series{
		of("x", `[1.5,"100.001"],[2,"NaN"],[3,"+Inf"]`),
		of("x", `[1.5,"NaN"],[2,"NaN"],[3,"+Inf"]`),
		of("x", `[1.5,"100"],[2,"NaN"],[3,"5"]`),
		of("x", `[1.5,"100"],[2,"NaN"]`),
		of("y", `[1.5,"100"],[2,"NaN"],[3,"+Inf"]`),
		nil,
	} {
		require.Error(t, differ(want, got, exact))
	}
	require.Error(t, differ(nil, nil, exact))
}

func TestVerdicts(t *testing.T) {
	var s pass
	s.row("small", "B", goal{peer: victoria, limit: 0.6}).set(redband, 0.25).set(victoria, 1)
	s.row("slow", "k/s", goal{peer: victoria, limit: 1.2, atLeast: true}).set(redband, 1100).set(victoria, 1000)
	s.row("alone", "ms", goal{peer: prometheus, limit: 1}).set(redband, 3)
	s.row("failed", "s", goal{limit: 10}).set(prometheus, math.Pi)
	var table strings.Builder
	writeComparison(&table, s.rows)
	require.Contains(t, table.String(), `| small | B | 0.250 | 1.00 |  | 0.250x VictoriaMetrics | at most 0.6x: met |
| slow | k/s | 1100 | 1000 |  | 1.10x VictoriaMetrics | at least 1.2x: **missed** |
| alone | ms | 3.00 |  |  |  | at most 1x: not measured |
| failed | s |  |  | 3.14 |  | at most 10: not measured |
`)
}

func TestPlot(t *testing.T) {
	var svg struct {
		Lines []struct {
			Points string `xml:"points,attr"`
		} `xml:"polyline"`
	}
	require.NoError(t, xml.Unmarshal(plot("a < b", []system{redband}, map[system][]point{redband: {{1, 1}, {10, 10}, {100, 100}}}), &svg))
	require.Equal(t, "70.0,345.0 330.0,245.0 590.0,145.0 ", svg.Lines[0].Points)
}
