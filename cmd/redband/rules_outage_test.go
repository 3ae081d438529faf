package main

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
)

func TestAlertFiresOnThroughOutages(t *testing.T) {
	t.Parallel()
	const lookback = 5 * time.Second
	file := writeText(t, filepath.Join(t.TempDir(), "rules.yml"), `
groups:
- name: g
  interval: 500ms
  query_offset: 500ms
  rules:
  - {alert: Lasting, expr: up, for: 1s}
  - {alert: Cured, expr: broken == 1}`)
	pager, redis := newPager(t), testenv.Redis(t)
	s := testenv.Redband(t, "--redis.url="+redis.URL, "--rules.file="+file, "--alertmanager.url=http://"+pager.addr, fmt.Sprint("--query.lookback-delta=", lookback))

	// Prometheus scrapes this, and writes through it, so that its backlog comes when the test says.
	address, err := url.Parse(s.URL)
	require.NoError(t, err)
	var cutOff atomic.Bool
	var broken atomic.Int64
	broken.Store(1)
	between := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case r.URL.Path == "/metrics":
			w.Header().Set("Content-Type", "text/plain; version=0.0.4")
			fmt.Fprintln(w, "broken", broken.Load())
		case cutOff.Load():
			_, _ = io.Copy(io.Discard, r.Body)
			w.WriteHeader(http.StatusBadGateway)
		default:
			httputil.NewSingleHostReverseProxy(address).ServeHTTP(w, r)
		}
	}))
	t.Cleanup(between.Close)
	testenv.Prometheus(t, "prometheus", fmt.Sprintf(`
scrape_configs: [{job_name: j, scrape_interval: 250ms, static_configs: [{targets: [%q]}]}]
remote_write: [{url: %s/api/v1/write, queue_config: {batch_send_deadline: 100ms, max_backoff: 200ms}}]`, strings.TrimPrefix(between.URL, "http://"), between.URL))

	pager.await(t, 2, "firing")
	lasting := func() string {
		body := awaitAnswer(t, s, "/api/v1/rules", url.Values{"rule_name[]": {"Lasting"}}, "Lasting")
		return regexp.MustCompile(`"state":"firing","activeAt":"[^"]+"`).FindString(body)
	}
	before := lasting()
	require.NotEmpty(t, before)
	requireLasting := func() {
		awaitQuery(t, s, "timestamp(ALERTS{alertname='Lasting'}) > "+testenv.Seconds(time.Now().UnixMilli()))
		require.Equal(t, before, lasting())
	}

	cutOff.Store(true)
	s.Stop()
	broken.Store(0)
	time.Sleep(lookback)
	s.Restart()
	awaitAnswer(t, s, "/api/v1/rules", nil, `"held":"the samples of`)
	awaitAnswer(t, s, "/metrics", nil, "redband_rules_held_evaluations_total [1-9]")
	awaitLog(t, s.Process, "Rule group is held after an outage", 1)
	cutOff.Store(false)
	pager.await(t, 1, "Cured", "resolved")
	requireLasting()

	// Redis is full, and rules could run on.
	require.NoError(t, redis.Client.ConfigSet(t.Context(), "maxmemory", "1").Err())
	awaitAnswer(t, s, "/api/v1/rules", nil, `"held":"the samples of`)
	require.NoError(t, redis.Client.ConfigSet(t.Context(), "maxmemory", "0").Err())
	requireLasting()
	require.Len(t, pager.await(t, 1, "Lasting"), 1)
}

func TestReadOnlyRefusesRules(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	file := writeText(t, filepath.Join(dir, "rules.yml"), "groups: []")
	config := writeText(t, filepath.Join(dir, "config.yml"), fmt.Sprintf("tenants: {a: {rule_files: [%q]}}", file))
	serve := []string{"serve", "--web.listen-address=" + testenv.Addr(t), "--data.dir=" + dir, "--cold.read-only", "--cold.url=file://" + dir}
	requireRefusal(t, "leave out --rules.file", append(serve, "--rules.file="+file)...)
	requireRefusal(t, "take rule_files out", append(serve, "--tenants.enable", "--config.file="+config)...)
}
