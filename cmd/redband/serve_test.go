package main

import (
	"bufio"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/golang/snappy"
	"github.com/prometheus/prometheus/model/labels"
	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
	"github.com/redband-tsdb/redband/store"
)

// point returns a series of one sample, age ago.
func point(name string, age time.Duration, v float64) testenv.Series {
	return testenv.Series{Labels: labels.FromStrings("__name__", name), T: []int64{time.Now().Add(-age).UnixMilli()}, V: []float64{v}}
}

func requireStored(t *testing.T, server *testenv.Server, s testenv.Series) {
	t.Helper()
	got := server.Query(s.Labels.Get("__name__"), s.T[0]).Series
	require.Len(t, got, 1)
	require.Equal(t, s.V, got[0].V)
}

func awaitLog(t *testing.T, p *testenv.Process, text string, times int) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if logs := p.Logs(); strings.Count(logs, text) < times {
			return fmt.Errorf("%q is not %d times in:\n%s", text, times, logs)
		}
		return nil
	})
}

func requireRefusal(t *testing.T, cause string, args ...string) string {
	t.Helper()
	output, status := testenv.RunRedband(t, args...)
	require.NotZero(t, status, output)
	require.Contains(t, output, cause)
	return output
}

func requireSuccess(t *testing.T, args ...string) string {
	t.Helper()
	output, status := testenv.RunRedband(t, args...)
	require.Zero(t, status, output)
	return output
}

func writeText(t *testing.T, path, text string) string {
	require.NoError(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func TestHelpAndVersion(t *testing.T) {
	t.Parallel()
	require.Contains(t, requireSuccess(t, "serve", "--help"), "127.0.0.1:9201")
	require.Regexp(t, `^redband, version \d+\.\d+\.\d+`, requireSuccess(t, "--version"))
}

func TestVersionIsSemantic(t *testing.T) {
	for name, want := range map[string]string{
		"": "0.0.0-devel", "(devel)": "0.0.0-devel", "dev": "0.0.0+dev", "096230c": "0.0.0+096230c", "1234567-dirty": "0.0.0+1234567-dirty",
		"v1.2.3": "1.2.3", "1.2.3-4-g096230c": "1.2.3-4-g096230c",
	} {
		require.Equal(t, want, semantic(name), name)
	}
}

func TestWastefulBandsGetAWarning(t *testing.T) {
	t.Parallel()
	const warning = `level=warn .*only 2x as coarse`
	for bands, check := range map[string]func(require.TestingT, any, any, ...any){
		"raw:7d,1m:30d,2m:400d": require.Regexp, store.DefaultBands: require.NotRegexp,
	} {
		server := testenv.Redband(t, "--redis.url="+testenv.Redis(t).URL, "--bands="+bands)
		awaitLog(t, server.Process, "msg=Ready", 1)
		check(t, warning, server.Logs())
	}
}

func TestBadSettingsAreRefusedBeforeAnythingIsCreated(t *testing.T) {
	t.Parallel()
	dir := filepath.Join(t.TempDir(), "data")
	bad := writeText(t, filepath.Join(t.TempDir(), "bad.yml"), "typo: 1\n")
	tenants := writeText(t, filepath.Join(t.TempDir(), "tenants.yml"), "tenants: {a: {users: [ann]}}\n")
	for flag, cause := range map[string]string{
		"--bands=raw:7d,1h:30d,1m:400d":     "not in ascending order",
		"--bands=raw:7d,1m:30d,90s:400d":    "not a multiple",
		"--bands=raw:7d,1m:1d":              "shorter retention",
		"--write.max-labels=0":              "--write.max-labels=0: must be above zero",
		"--web.max-body-bytes=lots":         "--web.max-body-bytes=lots: not a size",
		"--query.consolidate=mean":          "--query.consolidate=mean",
		"--redis.wait-replicas=1":           "no --redis.url",
		"--redis.tls.server-name=redis":     "no --redis.url",
		"--config.file=" + bad:              `line 1: unknown key "typo"`,
		"--config.file=" + tenants:          "no --tenants.enable",
		"--rules.file=" + bad:               "line 1: field typo not found",
		"--alertmanager.url=localhost:9093": "not a URL",
		"--tenants.default=a/b":             "--tenants.default=a/b: ",
		"--tenants.default=a":               "need --tenants.enable",
		"--web.external-url='x'":            "not a URL",
		"--web.config.file=" + bad:          "typo",
	} {
		requireRefusal(t, cause, "serve", "--web.listen-address=127.0.0.1:0", "--data.dir="+dir, flag)
		require.NoDirExists(t, dir)
	}
}

func TestShutdownFinishesRequestsInFlight(t *testing.T) {
	t.Parallel()
	server, series := testenv.Redband(t, "--log.format=json"), point("last_words", time.Minute, 7)
	requireRefusal(t, "in use", "serve", "--web.listen-address=127.0.0.1:0", "--data.dir="+server.Dir)

	message, err := testenv.WriteRequest(series).Marshal()
	require.NoError(t, err)
	body := snappy.Encode(nil, message)
	conn, err := net.Dial("tcp", strings.TrimPrefix(server.URL, "http://"))
	require.NoError(t, err)
	defer conn.Close()
	answers := bufio.NewReader(conn)
	send := func(text string, want int) {
		_, err := conn.Write([]byte(text))
		require.NoError(t, err)
		response, err := http.ReadResponse(answers, nil)
		require.NoError(t, err)
		require.NoError(t, response.Body.Close())
		require.Equal(t, want, response.StatusCode)
	}
	send(fmt.Sprintf("POST /api/v1/write HTTP/1.1\r\nHost: test\r\nExpect: 100-continue\r\nContent-Length: %d\r\n\r\n", len(body)), http.StatusContinue)
	server.Signal(syscall.SIGTERM)
	awaitLog(t, server.Process, `"msg":"Shutting down"`, 1)
	send(string(body), http.StatusNoContent)
	require.Zero(t, server.Wait())

	server.Restart()
	requireStored(t, server, series)
}

func TestPrintedLinesSuitPrometheus(t *testing.T) {
	t.Parallel()
	server := testenv.Redband(t, "--redis.url="+testenv.Redis(t).URL)
	awaitLog(t, server.Process, server.URL+"/api/v1/read", 1)
	_, lines, _ := strings.Cut(server.Logs(), "\n# Add these lines")
	lines, _, _ = strings.Cut(lines, "\n\n")
	require.Contains(t, lines, server.URL+"/api/v1/write")
	file := writeText(t, filepath.Join(t.TempDir(), "prometheus.yml"), "#"+lines)
	output, err := exec.Command(testenv.Program(t, "promtool"), "check", "config", file).CombinedOutput()
	require.NoError(t, err, string(output))
}

func TestReloadIsWholeOrNothing(t *testing.T) {
	t.Parallel()
	file := writeText(t, filepath.Join(t.TempDir(), "rules.yml"), "")
	server := testenv.Redband(t, "--redis.url="+testenv.Redis(t).URL, "--bands=raw:2d", "--config.file="+file)
	reload := func(text, outcome string, times, gauge int) {
		t.Helper()
		writeText(t, file, "metrics:\n"+text)
		server.Signal(syscall.SIGHUP)
		awaitLog(t, server.Process, outcome, times)
		metrics, err := server.Get("/metrics", nil)
		require.NoError(t, err)
		require.Contains(t, string(metrics), fmt.Sprintf("\nredband_config_last_reload_successful %d\n", gauge))
	}
	// More points than a bare selector returns as they are, of which one stands out.
	end := time.Now().Truncate(time.Hour).UnixMilli()
	spiky := testenv.Series{Labels: labels.FromStrings("__name__", "spiky"), V: make([]float64, 1200)}
	for i := range int64(len(spiky.V)) {
		spiky.T = append(spiky.T, end-1199_000+i*1000)
	}
	spiky.V[900] = 600
	server.Write(spiky)
	peak := func() float64 { return server.QueryRange("spiky", end-1200_000, end, 10*time.Minute).Series[0].V[1] }
	old := point("kept", 20*24*time.Hour, 1)
	require.Error(t, server.Send(testenv.WriteRequest(old)))
	require.InDelta(t, 1, peak(), 1e-9)

	reload("- {match: kept, bands: 'raw:30d'}\n- {match: spiky, consolidate: max}", "Config reloaded", 1, 1)
	server.Write(old)
	server.Compact()
	require.InDelta(t, 600, peak(), 0)

	reload("- {match: spiky, consolidate: min}\n- {match: kept, bands: 'raw:month'}", "Config not reloaded", 1, 0)
	reload("- {match: spiky, consolidate: min}\n- {match: kept, bands: 'raw:3d'}", "Config not reloaded", 2, 0)
	require.Contains(t, server.Logs(), "line 3")
	require.Contains(t, server.Logs(), "--bands.confirm-expiry")
	server.Compact()
	require.InDelta(t, 600, peak(), 0)
	requireStored(t, server, old)
}

func TestShorterBandsNeedConfirming(t *testing.T) {
	t.Parallel()
	redis, old := "--redis.url="+testenv.Redis(t).URL, point("old", 48*time.Hour, 1)
	server := testenv.Redband(t, redis)
	server.Write(old)
	server.Compact()
	server.Stop()
	requireRefusal(t, "--bands.confirm-expiry", "serve", "--web.listen-address=127.0.0.1:0", redis, "--bands=raw:1d")

	server = testenv.Redband(t, redis, "--bands=raw:1d", "--bands.confirm-expiry")
	server.Compact()
	require.Empty(t, server.Query("old", old.T[0]).Series)
}
