package manual_test

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/prometheus/prometheus/model/labels"
	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
)

// openingWords is how much a reader may be made to read before a page's first example.
const openingWords = 120

// TestOpeningExamples runs the first block of each page as a reader would: as a shell script, as queries, or as
// lines for prometheus.yml. A redband with two days of data stands for the reader's.
func TestOpeningExamples(t *testing.T) {
	t.Parallel()
	redband := testenv.Redband(t)
	redband.Write(twoDays()...)
	redband.Compact()

	for name, text := range pages(t, "README.md", "docs/*.md") {
		blocks := fence.FindAllStringSubmatch(text, -1)
		switch name {
		case "docs/benchmarks.md": // Its commands take many minutes, and internal/bench has their test.
			continue
		case "README.md": // It begins with make test, which is running.
			blocks = blocks[1:]
		}
		t.Run(filepath.Base(name), func(t *testing.T) {
			require.NotEmpty(t, blocks, "the page has no example")
			if before, _, _ := strings.Cut(text, "```"); name != "README.md" {
				require.LessOrEqual(t, len(strings.Fields(before)), openingWords, "words before the first example")
			}
			switch language, example := blocks[0][1], blocks[0][2]; language {
			case "sh":
				runScript(t, redband, example)
			case "promql":
				runQueries(t, redband, example)
			case "yaml":
				runPrometheus(t, redband, example)
			default:
				t.Fatalf("the first block is marked %q, and not sh, promql or yaml", language)
			}
		})
	}
}

func twoDays() (all []testenv.Series) {
	const count = 2 * 24 * 240
	end := time.Now().UnixMilli()
	add := func(value func(i int) float64, name string, pairs ...string) {
		s := testenv.Series{Labels: labels.FromStrings(append(pairs, "__name__", name, "job", "node", "instance", "web-1:9100", "site", "lab")...)}
		for i := range count {
			s.T, s.V = append(s.T, end-int64(count-1-i)*15_000), append(s.V, value(i))
		}
		all = append(all, s)
	}
	gauge, counter := func(i int) float64 { return float64(1 + i%7) }, func(i int) float64 { return float64(3 * i) }
	add(func(i int) float64 { return float64(min((count-i)%50, 1)) }, "up")
	add(gauge, "node_load1")
	add(gauge, "node_memory_MemAvailable_bytes")
	for _, mode := range []string{"idle", "user"} {
		add(counter, "node_cpu_seconds_total", "cpu", "0", "mode", mode)
	}
	for _, code := range []string{"200", "500"} {
		add(counter, "http_requests_total", "code", code)
	}
	for _, cluster := range []string{"eu", "us"} {
		add(gauge, "cpu", "host", cluster+"-1", "cluster", cluster)
	}
	return all
}

func runQueries(t *testing.T, redband *testenv.Server, example string) {
	now := time.Now().Truncate(time.Minute)
	for query := range strings.Lines(example) {
		if query = strings.TrimSpace(query); query == "" || query[0] == '#' {
			continue
		}
		answer := redband.QueryRange(query, now.Add(-24*time.Hour).UnixMilli(), now.UnixMilli(), time.Minute)
		require.NotEmpty(t, answer.Series, query)
		require.Empty(t, answer.Warnings, query)
	}
}

func runPrometheus(t *testing.T, redband *testenv.Server, example string) {
	writes, reads := strings.Contains(example, "remote_write:"), strings.Contains(example, "remote_read:")
	require.True(t, writes || reads, "the lines do not connect Prometheus to redband")
	self, job := testenv.Addr(t), filepath.Base(t.Name())
	config := localize(t, example, strings.TrimPrefix(redband.URL, "http://")) +
		fmt.Sprintf("scrape_configs: [{job_name: %q, scrape_interval: 1s, static_configs: [{targets: [%q]}]}]\n", job, self)
	prometheus := testenv.Prometheus(t, "prometheus", config, "--web.listen-address="+self, "--scrape.discovery-reload-interval=100ms")
	if reads {
		require.NotEmpty(t, prometheus.Query("node_load1", time.Now().Add(-time.Hour).UnixMilli()).Series)
	}
	if writes {
		testenv.Eventually(t, func() error {
			if len(redband.Query(fmt.Sprintf("up{job=%q}", job), time.Now().UnixMilli()).Series) == 0 {
				return fmt.Errorf("nothing from %s has reached redband", job)
			}
			return nil
		})
	}
}

// prelude makes `redband serve` return once it is ready, and curl fail on an error's status.
const prelude = `
curl() { command curl --silent --show-error --fail-with-body --noproxy '*' "$@"; }
redband() {
	if [[ $1 != serve ]]; then "$BINARY" "$@"; return; fi
	[[ $* =~ --web.listen-address=([^ ]*) ]] && REDBAND_URL=${BASH_REMATCH[1]} || set -- "$@" --web.listen-address="$REDBAND_URL"
	"$BINARY" "$@" &
	server=$!
	trap 'kill $server; wait' EXIT
	until curl "$REDBAND_URL/-/ready" >/dev/null 2>&1; do kill -0 $server; sleep 0.05; done
}
`

func runScript(t *testing.T, redband *testenv.Server, example string) {
	dir, addr := t.TempDir(), strings.TrimPrefix(redband.URL, "http://")
	if strings.Contains(example, "redband serve") {
		addr, example = testenv.Addr(t), strings.ReplaceAll(example, " &\n", "\n")
	}
	if strings.Contains(example, "--data.dir=data ") || !strings.Contains(example, "redband serve") {
		require.NoError(t, os.Symlink(redband.Dir, filepath.Join(dir, "data")))
	}
	ctx, cancel := context.WithTimeout(t.Context(), testenv.Patience)
	defer cancel()
	script := exec.CommandContext(ctx, "bash", "-e", "-o", "pipefail", "-c", prelude+localize(t, example, addr))
	script.Dir = dir
	script.Env = append(append(os.Environ(), testenv.RedbandEnv(t)...), "BINARY="+testenv.RedbandBinary(t), "REDBAND_URL="+addr, "XDG_CACHE_HOME="+t.TempDir())
	script.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	script.Cancel = func() error { return syscall.Kill(-script.Process.Pid, syscall.SIGKILL) }
	output, err := script.CombinedOutput()
	require.NoError(t, err, "%s", output)
}

// localize replaces each address in an example by one that belongs to the test. Port 9090 gets a Prometheus
// that has a sample.
func localize(t *testing.T, example, redbandAddr string) string {
	addrs := map[string]string{"9201": redbandAddr}
	example = regexp.MustCompile(`(127\.0\.0\.1|localhost):\d+`).ReplaceAllStringFunc(example, func(addr string) string {
		_, port, _ := strings.Cut(addr, ":")
		if addrs[port] == "" {
			addrs[port] = testenv.Addr(t)
			if port == "9090" {
				testenv.Prometheus(t, "prometheus", "", "--web.listen-address="+addrs[port]).
					Write(testenv.Series{Labels: labels.FromStrings("__name__", "old"), T: []int64{time.Now().UnixMilli()}, V: []float64{1}})
			}
		}
		return addrs[port]
	})
	for _, m := range regexp.MustCompile(`(?:https?|rediss?|s3)://[^\s/:]*`).FindAllString(example, -1) {
		require.Regexp(t, `//127\.0\.0\.1$`, m, "an example that is run may name only this machine")
	}
	return example
}
