package bench

import (
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestPutsAreCountedByKind(t *testing.T) {
	l := &putLog{next: http.NotFoundHandler()}
	for _, name := range []string{
		"journal/a/00000001-00000001", "checkpoints/packs/1-a", "checkpoints/index/1",
		"p0000/00ff", "p0007/manifests/2", "tenants/a/p1023/00ff", "knock", "owners/1", "replicas/a", "redband.json",
	} {
		for _, method := range []string{http.MethodPut, http.MethodGet} {
			l.ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(method, "/"+s3Bucket+"/bench/"+name, nil))
		}
	}
	for kind, n := range map[putKind]int{journalPut: 1, checkpointPut: 2, blockPut: 3, otherPut: 4} {
		require.Len(t, l.since(time.Time{}, kind), n, "kind %d", kind)
	}
	require.InDelta(t, 3600, perDay([]time.Time{time.Unix(0, 0), time.Unix(20, 0), time.Unix(48, 0)}), 1e-9)
	require.Error(t, attempt(func() { perDay([]time.Time{{}}) }))
}

func TestTotalsCatchAShortAnswer(t *testing.T) {
	rec, err := readRecording("testdata/long.jsonl.gz")
	require.NoError(t, err)
	require.Len(t, nodes(rec, 1234, 0, hour).series, 1234)

	sums := newTotals(newHosts(rec.only("node_load1"), 1, 0, hour, scrapeInterval))
	sums.extend(hour / 2)
	sums.extend(hour)
	counted := func(n, rest string) error {
		return sums.compare("count", "node_load1", answer(`{"data":{"result":[{"metric":{"instance":"host-0"},"value":[3600,"`+n+`"]}]}`+rest+`}`))
	}
	require.NoError(t, counted("240", ""))
	require.Error(t, counted("239", ""))
	require.ErrorContains(t, counted("240", `,"warnings":["data may be missing"]`), "may be missing")
}
