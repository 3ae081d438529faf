package main

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/golang/snappy"
	writev2 "github.com/prometheus/prometheus/prompb/io/prometheus/write/v2"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
)

// peakMiB returns the most memory that a process has had resident, or 0 once it has ended.
func peakMiB(p *testenv.Process) int {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.PID()))
	_, peak, _ := strings.Cut(string(status), "VmHWM:")
	var kib int
	_, _ = fmt.Sscan(peak, &kib)
	return kib >> 10
}

// excess is a request that a limit must refuse.
type excess struct {
	path, contentType string
	body              []byte
	status            int
	flag              string
}

func (e excess) send(base string) (status int, text string, err error) {
	client := http.Client{Timeout: testenv.Patience, Transport: &http.Transport{DisableKeepAlives: true}}
	response, err := client.Post(base+e.path, e.contentType, bytes.NewReader(e.body))
	if err != nil {
		return 0, "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	return response.StatusCode, string(body), err
}

func TestFloodIsRefusedInBoundedMemory(t *testing.T) {
	t.Parallel()
	server := testenv.Redband(t, "--redis.url="+testenv.Redis(t).URL, "--web.max-body-bytes=2MiB", "--web.max-bytes-in-flight=16MiB")

	// One megabyte that stands for 200, because every series refers to the same long name.
	folded, err := (&writev2.Request{
		Symbols: []string{"", "__name__", strings.Repeat("a", 4000)},
		Timeseries: slices.Repeat([]writev2.TimeSeries{{
			LabelsRefs: []uint32{1, 2}, Samples: []writev2.Sample{{Timestamp: time.Now().UnixMilli()}},
		}}, 50_000),
	}).Marshal()
	require.NoError(t, err)
	const protobuf, form = "application/x-protobuf", "application/x-www-form-urlencoded"
	nested := func(depth int) []byte {
		return []byte("query=" + url.QueryEscape(strings.Repeat("(", depth)+"1"+strings.Repeat(")", depth)))
	}
	excesses := []excess{
		{"/api/v1/write", protobuf, snappy.Encode(nil, make([]byte, 2<<20+1)), http.StatusRequestEntityTooLarge, "--web.max-body-bytes"},
		// A header that promises 2 GiB.
		{"/api/v1/write", protobuf, []byte("\xff\xff\xff\xff\x07"), http.StatusRequestEntityTooLarge, "--web.max-body-bytes"},
		{"/api/v1/write", protobuf + ";proto=io.prometheus.write.v2.Request", snappy.Encode(nil, folded), http.StatusRequestEntityTooLarge, "unfold"},
		{"/api/v1/query", form, nested(4000), http.StatusBadRequest, "--query.max-depth"},
		{"/api/v1/query", form, nested(150_000), http.StatusBadRequest, "--query.max-length"},
	}
	check := func(e excess, crowded bool) {
		status, text, err := e.send(server.URL)
		if !assert.NoError(t, err) {
			return
		}
		if crowded && status == http.StatusServiceUnavailable {
			assert.Regexp(t, `--(web|query)\.max-`, text)
			return
		}
		assert.Equal(t, e.status, status, text)
		assert.Contains(t, text, e.flag)
	}
	var flood sync.WaitGroup
	for range 32 {
		flood.Go(func() {
			for _, e := range excesses {
				check(e, true)
			}
		})
	}
	flood.Wait()
	for _, e := range excesses {
		check(e, false)
	}

	series := point("still_here", time.Minute, 1)
	server.Write(series)
	requireStored(t, server, series)
	peak := peakMiB(server.Process)
	t.Logf("peak of %d MiB", peak)
	require.Positive(t, peak)
	require.Less(t, peak, 300)
}

func TestImportMemoryDoesNotFollowTheInput(t *testing.T) {
	t.Parallel()
	server := testenv.Redband(t, "--redis.url="+testenv.Redis(t).URL)
	start := time.Now().Add(-time.Hour).UnixMilli()
	peakFor := func(samples int64) (peak int) {
		var text []byte
		for i := range samples {
			text = fmt.Appendf(text, "of_%d{shard=\"%d\"} 1 %d\n", samples, i%10, start+i)
		}
		file := filepath.Join(t.TempDir(), "samples.prom")
		require.NoError(t, os.WriteFile(file, text, 0o600))
		// Frequent collections keep garbage from hiding what is held.
		p := testenv.Start(t, nil, "/usr/bin/env", "GOGC=25", "XDG_CACHE_HOME="+t.TempDir(), testenv.RedbandBinary(t), "import", "--url="+server.URL, file)
		for ; p.Running(); time.Sleep(time.Millisecond) {
			peak = max(peak, peakMiB(p))
		}
		require.Zero(t, p.Wait(), p.Logs())
		require.Contains(t, p.Logs(), fmt.Sprintf("Stored %d samples", samples))
		require.Positive(t, peak)
		return peak
	}
	// The further samples take 30 MiB as times and values alone, and 70 as text.
	small, large := peakFor(400_000), peakFor(2_400_000)
	t.Logf("peaks of %d and %d MiB", small, large)
	require.Less(t, large-small, 24)
}
