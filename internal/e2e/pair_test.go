package e2e

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
)

const pairConfig = `
global:
  scrape_interval: 200ms
  scrape_native_histograms: true
  external_labels: {cluster: lab, replica: %s}
scrape_configs:
  - {job_name: app, static_configs: [{targets: [%q]}]}
remote_write:
  - {url: %s/api/v1/write, send_native_histograms: true, queue_config: {batch_send_deadline: 50ms}}
`

// The oracle is what each server has in its own database, so a busy machine that makes them miss scrapes fails nothing.
func TestTwoPrometheusServersLeaveNoHole(t *testing.T) {
	t.Parallel()
	const interval = 200
	redband, app := testenv.Redband(t, "--ha.replica-label=replica", "--ha.failover-timeout=1s"), target(t)
	var servers []*testenv.Server
	for _, replica := range []string{"a", "b"} {
		servers = append(servers, testenv.Prometheus(t, "prometheus", fmt.Sprintf(pairConfig, replica, app, redband.URL),
			"--storage.remote.flush-deadline=1s", "--scrape.discovery-reload-interval=100ms"))
	}
	counter := func(s *testenv.Server, end int64) (found testenv.Series) {
		for _, found = range s.Query("requests_total[10m]", end).Series {
			require.False(t, found.Labels.Has("replica"))
		}
		return found
	}
	awaitScrapes := func(s *testenv.Server, after int64) {
		testenv.Eventually(t, func() error {
			if times := counter(s, time.Now().UnixMilli()).T; len(times) < 12 || times[len(times)-12] < after {
				return fmt.Errorf("only %v has come", times)
			}
			return nil
		})
	}
	awaitScrapes(servers[1], 0)
	awaitScrapes(servers[0], 0)
	// Server a is the one that is kept.
	killed := time.Now().UnixMilli()
	kept := counter(servers[0], killed)
	servers[0].Kill()
	awaitScrapes(redband, time.Now().UnixMilli())
	times := counter(redband, time.Now().UnixMilli()).T
	end := times[len(times)-3]
	spare := counter(servers[1], end)

	for range 2 {
		got := counter(redband, end)
		require.Equal(t, spare.T[len(spare.T)-5:], got.T[len(got.T)-5:])
		require.True(t, slices.ContainsFunc(got.T, func(at int64) bool { return slices.Contains(kept.T, at) }))
		require.True(t, slices.IsSorted(got.V), "the counter falls: %v", got.V)
		for i := 1; i < len(got.T); i++ {
			between := slices.DeleteFunc(slices.Clone(spare.T), func(at int64) bool { return at <= got.T[i-1] || at >= got.T[i] })
			// A slow scrape reads the counter late, which may cost one sample more than the change of servers does.
			require.LessOrEqual(t, len(between), 3, "a hole after %d in %v, where b has %v", got.T[i-1], got.T, spare.T)
		}
		require.LessOrEqual(t, len(got.T), int(end-got.T[0])/interval*5/4+3, "doubles in %v", got.T)
		require.Equal(t, []float64{0}, redband.Query("resets(latency_seconds[10m])", end).Series[0].V)
		redband.Compact()
	}
	metrics, err := redband.Get("/metrics", nil)
	require.NoError(t, err)
	require.Regexp(t, `\nredband_store_samples_deduplicated_total [1-9]`, string(metrics))
	require.Regexp(t, `\nredband_store_ha_failovers_total [1-9]`, string(metrics))
}

func TestTextPushIsNoPair(t *testing.T) {
	t.Parallel()
	redband := testenv.Redband(t, "--ha.replica-label=replica")
	response, err := http.Post(redband.URL+"/api/v1/import/prometheus", "text/plain", strings.NewReader("db_lag{replica=\"1\"} 4\ndb_lag{replica=\"2\"} 9\n"))
	require.NoError(t, err)
	require.NoError(t, response.Body.Close())
	require.Equal(t, http.StatusNoContent, response.StatusCode)
	for query, want := range map[string][]float64{`db_lag`: {4, 9}, `db_lag{replica="2"}`: {9}, `db_lag{replica!="2"}`: {4}} {
		var got []float64
		for _, s := range redband.Query(query, time.Now().UnixMilli()+second).Series {
			got = append(got, s.V...)
		}
		require.Equal(t, want, got, query)
	}
}
