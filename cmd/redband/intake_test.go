package main

import (
	"encoding/json"
	"fmt"
	"net/http"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/prometheus/prometheus/model/labels"
	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
	"github.com/redband-tsdb/redband/store"
)

const dropDebug = "write_relabel_configs: [{action: drop, source_labels: [__name__], regex: 'debug.*'}]\n"

// discarded returns the counts by reason, and all examples as one text.
func (c caller) discarded() (counts map[store.Reason]int64, examples string) {
	c.t.Helper()
	_, text := c.call("/api/v1/status/discarded", "")
	var answer struct{ Data []store.Discarded }
	require.NoError(c.t, json.Unmarshal([]byte(text), &answer), text)
	counts = map[store.Reason]int64{}
	for _, d := range answer.Data {
		counts[d.Reason] = d.Samples
	}
	return counts, fmt.Sprint(answer.Data)
}

func (c caller) reload(want int) string {
	c.t.Helper()
	status, answer := c.call("/-/reload", "")
	require.Equal(c.t, want, status, answer)
	return answer
}

func TestEveryWayInIsRelabelledAndCounted(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	file := writeText(t, filepath.Join(dir, "redband.yml"), dropDebug)
	server := testenv.Redband(t, "--config.file="+file, "--web.enable-lifecycle")
	c, now := caller{t: t, url: server.URL}, time.Now()

	server.Write(point("debug_write", 0, 1), point("write", 0, 1))
	c.push("debug_text 1\ntext 1\n", http.StatusNoContent)
	summary := requireSuccess(t, "import", "--url="+server.URL, "--state.dir="+dir,
		writeText(t, filepath.Join(dir, "old.txt"), fmt.Sprintf("debug_import 1 %[1]d\nimport 1 %[1]d\n", now.Unix())))
	require.Contains(t, summary, "Stored 1 sample; refused 0 samples.\nLeft out 1 sample that the server's write_relabel_configs drop.")
	points := fmt.Sprintf(`"dataPoints":[{"asInt":4,"timeUnixNano":%d}]`, now.UnixNano())
	response, err := http.Post(server.URL+"/api/v1/otlp/v1/metrics", "application/json", strings.NewReader(`{"resourceMetrics":[{"scopeMetrics":[{"metrics":[
		{"name":"debug.otlp","gauge":{`+points+`}}, {"name":"otlp","gauge":{`+points+`}},
		{"name":"sales","sum":{"aggregationTemporality":1,"dataPoints":[{"asInt":4},{"asInt":4},{"asInt":4}]}}]}]}]}`))
	require.NoError(t, err)
	require.NoError(t, response.Body.Close())
	require.Equal(t, http.StatusBadRequest, response.StatusCode)
	c.push("# Three are lost.\na 1\nb one\nc 1\n", http.StatusBadRequest)
	c.push("old 1 1000000000\nold 2 1000000001\n", http.StatusBadRequest)

	c.hasMetrics(`"import","otlp","text","write"`)
	counts, examples := c.discarded()
	require.Equal(t, map[store.Reason]int64{"relabelled": 4, "unsupported": 3, "unreadable": 3, "too_old": 2}, counts)
	for _, want := range []string{`{__name__="debug_otlp"} dropped by rule 1`, `"sales" has delta temporality`, `line 3: value "one"`} {
		require.Contains(t, examples, want)
	}
	awaitLog(t, server.Process, `msg="Samples not stored" reason=unsupported`, 1)
	require.Equal(t, 1, strings.Count(server.Logs(), "reason=too_old"))

	writeText(t, file, "write_relabel_configs: [{action: dorp}]")
	require.Contains(t, c.reload(http.StatusInternalServerError), `line 1: write_relabel_configs: unknown relabel action "dorp"`)
	c.push("debug_still 1\n", http.StatusNoContent)
	writeText(t, file, "max_series_per_metric: 1")
	c.reload(http.StatusOK)
	c.push("debug_text 1\ntext{id=\"2\"} 1\n", http.StatusBadRequest)
	c.hasMetrics(`"debug_text","import","otlp","text","write"`)
}

func TestTenantsHaveTheirOwnRulesLimitsAndAccounts(t *testing.T) {
	t.Parallel()
	const limits = "metrics: [{match: orders, max_series: 1}]\n"
	file := writeText(t, filepath.Join(t.TempDir(), "redband.yml"), dropDebug+limits+"tenants: {bank: {write_relabel_configs: [], metrics: []}}")
	server := testenv.Redband(t, "--config.file="+file, "--tenants.enable", "--tenants.default=pair", "--ha.replica-label=replica")
	shop, bank := caller{t: t, url: server.URL, tenant: "shop"}, caller{t: t, url: server.URL, tenant: "bank"}

	const text = "debug 1\norders{id=\"1\"} 1\norders{id=\"2\"} 1\nup 1\n"
	shop.push(text, http.StatusBadRequest)
	bank.push(text, http.StatusNoContent)
	shop.hasMetrics(`"orders","up"`)
	bank.hasMetrics(`"debug","orders","up"`)
	counts, examples := shop.discarded()
	require.Equal(t, map[store.Reason]int64{"relabelled": 1, "metric_limit": 1}, counts)
	require.Contains(t, examples, `its label "id" has the most values (2)`)
	counts, _ = bank.discarded()
	require.Empty(t, counts)

	sample := point("up", time.Minute, 1)
	for _, replica := range []string{"a", "b"} {
		sample.Labels = labels.FromStrings("__name__", "up", "replica", replica)
		server.Write(sample)
	}
	server.Compact()
	metrics, err := server.Get("/metrics", nil)
	require.NoError(t, err)
	require.Contains(t, string(metrics), `redband_store_samples_discarded_total{reason="duplicate",tenant="pair"} 1`)
	require.Contains(t, string(metrics), `redband_store_samples_discarded_total{reason="metric_limit",tenant="shop"} 1`)

	writeText(t, file, dropDebug)
	require.Contains(t, shop.reload(http.StatusForbidden), "--web.enable-lifecycle")
	server.Signal(syscall.SIGHUP)
	awaitLog(t, server.Process, "Tenants reloaded", 1)
	shop.push(text, http.StatusNoContent)
	bank.push(text, http.StatusNoContent)
	counts, _ = bank.discarded()
	require.Equal(t, map[store.Reason]int64{"relabelled": 1}, counts)
}

func TestCheckConfig(t *testing.T) {
	t.Parallel()
	file := writeText(t, filepath.Join(t.TempDir(), "redband.yml"), `write_relabel_configs:
  - {action: drop, source_labels: [__name__], regex: debug}
  - {action: labeldrop, regex: id}
metrics: [{match: '{job="app"}', max_series: 10, consolidate: max}]
tenants: {bank: {write_relabel_configs: [], max_series_per_metric: 3, bands: 'raw:2d'}}`)
	require.Equal(t, file+` is valid.

{__name__="up", id="1", job="app"}
  rule 2 (labeldrop) makes it {__name__="up", job="app"}
  stored as:   {__name__="up", job="app"}
  max_series:  10, for all of {job="app"} together
  bands:       those of --bands
  consolidate: max, by {job="app"}

{__name__="debug"}
  dropped by rule 1 (drop)
`, requireSuccess(t, "check", "config", file, `up{job="app",id="1"}`, "debug"))
	require.Contains(t, requireSuccess(t, "check", "config", file, "--tenant=bank", "debug"), "3, by max_series_per_metric\n  bands:       raw:2d")
	requireRefusal(t, `"up{job=app}" is not a series`, "check", "config", file, "up{job=app}")
	writeText(t, filepath.Join(filepath.Dir(file), "rules.yml"), "groups: [{name: g, rules: [{record: r, expr: 'sum('}]}]")
	requireRefusal(t, `tenant "bank"`, "check", "config", writeText(t, file, "tenants: {bank: {rule_files: rules.yml}}"))
	requireRefusal(t, `line 1: unknown key "relabel_configs"`, "check", "config", writeText(t, file, "relabel_configs: []"))
}
