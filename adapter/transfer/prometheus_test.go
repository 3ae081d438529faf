package transfer_test

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"io/fs"
	"math"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/golang/snappy"
	"github.com/prometheus/prometheus/model/exemplar"
	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/model/value"
	"github.com/prometheus/prometheus/prompb"
	"github.com/prometheus/prometheus/storage/remote"
	"github.com/prometheus/prometheus/tsdb"
	"github.com/prometheus/prometheus/tsdb/wlog"
	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/adapter/transfer"
	"github.com/redband-tsdb/redband/adapter/transfer/internal/datadir"
	"github.com/redband-tsdb/redband/adapter/transfer/internal/feed"
	"github.com/redband-tsdb/redband/internal/testenv"
)

// askForSamples makes a server answer as one does that cannot stream.
func askForSamples(w http.ResponseWriter, r *http.Request) bool {
	req, err := remote.DecodeReadRequest(r)
	var body []byte
	if err == nil {
		req.AcceptedResponseTypes = nil
		body, err = req.Marshal()
	}
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return true
	}
	body = snappy.Encode(nil, body)
	r.Body, r.ContentLength = io.NopCloser(bytes.NewReader(body)), int64(len(body))
	return false
}

func TestImportFromRealPrometheus(t *testing.T) {
	t.Parallel()
	for _, program := range []string{"prometheus", "prometheus2"} {
		t.Run(program, func(t *testing.T) {
			t.Parallel()
			flags := []string{"--web.enable-admin-api", "--storage.remote.read-sample-limit=200"}
			if program == "prometheus2" {
				flags = append(flags, "--enable-feature=native-histograms")
			}
			prometheus := testenv.Prometheus(t, program, "storage: {tsdb: {out_of_order_time_window: 3h}}", flags...)
			start := hoursAgo(2)
			prometheus.Write(ramp(start, 15_000, 400, "kept", "city", "Köln"), ramp(start, 15_000, 400, "cut"))
			histograms := prompb.TimeSeries{Labels: []prompb.Label{{Name: "__name__", Value: "latency"}}}
			for i := range int64(5) {
				histograms.Histograms = append(histograms.Histograms, prompb.FromIntHistogram(start+hour+i*minute, nativeHistogram(i+1, false)))
			}
			require.NoError(t, prometheus.Send(&prompb.WriteRequest{Timeseries: []prompb.TimeSeries{histograms}}))
			prometheus.Write(ramp(start+1, minute, 50, "kept", "city", "Köln")) // Out of order.
			_, err := prometheus.Post("/api/v1/admin/tsdb/delete_series", url.Values{
				"match[]": {"cut"}, "start": {testenv.Seconds(start + 10*minute)}, "end": {testenv.Seconds(start + 20*minute - 1)},
			})
			require.NoError(t, err)
			want := dump(t, prometheus)
			require.Len(t, want, 400+50+360+5)

			body, err := prometheus.Post("/api/v1/admin/tsdb/snapshot", nil)
			require.NoError(t, err)
			var snapshot struct{ Data struct{ Name string } }
			require.NoError(t, json.Unmarshal(body, &snapshot))

			redband, unstreamed := startRedband(t), proxy(t, prometheus, askForSamples)
			unstreamed.Start()
			for via, source := range map[string]string{
				"endpoint": prometheus.URL, "samples": unstreamed.URL + "/api/v1/read",
				"directory": prometheus.Dir, "snapshot": filepath.Join(prometheus.Dir, "snapshots", snapshot.Data.Name),
			} {
				opts := importOptions(t, redband, source)
				opts.Labels = map[string]string{"via": via}
				if via == "samples" && program == "prometheus2" {
					continue // It sends native histograms in chunks only.
				}
				if via == "samples" {
					opts.Selection.Start = "now-1d"
				}
				out := mustImport(t, opts)
				got := dump(t, redband, labels.MustNewMatcher(labels.MatchEqual, "via", via))
				for i := range got {
					got[i] = strings.Replace(got[i], `, via="`+via+`"`, "", 1)
				}
				slices.Sort(got)
				if via == "snapshot" { // Prometheus leaves what came out of order out of a snapshot.
					require.Len(t, got, len(want)-50)
					require.Subset(t, want, got)
					continue
				}
				require.Equal(t, "Stored 810 samples, 5 native histograms; refused 0 samples.\n", out, via)
				requireSame(t, want, got)
			}
		})
	}
}

// makeDataDir has Prometheus's database write a directory with all that one can
// hold, and returns it with what that database then answers.
func makeDataDir(t *testing.T) (dir string, want []string) {
	dir, start := t.TempDir(), hoursAgo(40)
	opts := tsdb.DefaultOptions()
	opts.MinBlockDuration, opts.MaxBlockDuration, opts.RetentionDuration = 6*hour, 18*hour, 0
	opts.OutOfOrderTimeWindow, opts.WALSegmentSize = 2*day, 32<<10
	opts.EnableExemplarStorage, opts.MaxExemplars, opts.EnableOverlappingCompaction = true, 10, false
	db, err := tsdb.Open(dir, nil, nil, opts, nil)
	require.NoError(t, err)
	db.DisableCompactions()
	name := func(s string) labels.Labels { return labels.FromStrings("__name__", s) }
	scrape := func(from, to, step int64) {
		for at := from; at < to; at += step {
			app, n := db.Appender(t.Context()), (at-start)/minute+1
			for i, v := range []float64{float64(n), math.Copysign(0, -1), math.NaN(), math.Float64frombits(value.StaleNaN), 1 / float64(n)} {
				_, err := app.Append(0, name(fmt.Sprint("séries.", i)), at, v)
				require.NoError(t, err)
			}
			_, err := app.AppendHistogram(0, name("exponential"), at, nativeHistogram(n, false), nil)
			require.NoError(t, err)
			_, err = app.AppendHistogram(0, name("custom"), at, nil, nativeHistogram(n, true).ToFloat(nil))
			require.NoError(t, err)
			require.NoError(t, app.Commit())
		}
	}
	scrape(start, start+36*hour, 2*minute)
	scrape(start+1, start+3*hour, 10*minute) // Becomes a block that overlaps another.
	require.NoError(t, db.Compact(t.Context()))
	scrape(start+36*hour, start+38*hour, 2*minute)
	scrape(start+2, start+38*hour, hour) // Stays in the out-of-order log.
	app := db.Appender(t.Context())
	_, err = app.AppendExemplar(0, name("séries.0"), exemplar.Exemplar{Labels: labels.FromStrings("trace", "7"), Value: 1, Ts: start + 37*hour, HasTs: true})
	require.NoError(t, err)
	require.NoError(t, app.Commit())
	for _, from := range []int64{start + hour + 3, start + 20*hour + 3, start + 37*hour + 3} {
		require.NoError(t, db.Delete(t.Context(), from, from+hour/2, labels.MustNewMatcher(labels.MatchRegexp, "__name__", "séries.0|custom")))
	}
	querier, err := db.Querier(math.MinInt64, math.MaxInt64)
	require.NoError(t, err)
	want = describe(t, querier.Select(t.Context(), false, nil, everything))
	require.NoError(t, querier.Close())
	require.Greater(t, len(db.Blocks()), 2)
	require.NoError(t, db.Close())
	_, _, err = wlog.LastCheckpoint(filepath.Join(dir, "wal"))
	require.NoError(t, err)
	return dir, want
}

func checksums(t *testing.T, dir string) map[string][32]byte {
	sums := map[string][32]byte{}
	require.NoError(t, filepath.WalkDir(dir, func(path string, _ fs.DirEntry, err error) error {
		content, _ := os.ReadFile(path) // Nothing, for a directory.
		sums[path] = sha256.Sum256(content)
		return err
	}))
	return sums
}

// trail is a feed.Sink that notes the times of the points, and how many came before each position.
type trail struct {
	times     []int64
	positions []feed.Position
	before    []int
}

func (s *trail) Point(_ *feed.Series, p feed.Point) error {
	s.times = append(s.times, p.T)
	return nil
}

func (*trail) Exemplar(*feed.Series, exemplar.Exemplar) error { return nil }

func (s *trail) Reached(next feed.Position, _ float64) error {
	s.positions, s.before = append(s.positions, next), append(s.before, len(s.times))
	return nil
}

func TestImportDataDirectory(t *testing.T) {
	t.Parallel()
	dir, want := makeDataDir(t)
	redband := startRedband(t)

	t.Run("whole, twice, and left as it was", func(t *testing.T) {
		before := checksums(t, dir)
		for range 2 {
			var floats, histograms int
			_, err := fmt.Sscanf(mustImport(t, importOptions(t, redband, dir)), "Stored %d samples, %d native histograms, 1 exemplar; refused 0", &floats, &histograms)
			require.NoError(t, err)
			require.Equal(t, len(want), floats+histograms)
			requireSame(t, want, dump(t, redband))
			redband.Compact()
		}
		require.Equal(t, before, checksums(t, dir))
	})

	t.Run("resumes at any position", func(t *testing.T) {
		source := datadir.New(dir, feed.Filter{Start: math.MinInt64, End: math.MaxInt64})
		_, err := source.Check(t.Context(), feed.Observer{Progress: func(float64) {}})
		require.NoError(t, err)
		var whole trail
		require.NoError(t, source.Read(t.Context(), feed.Position{}, &whole))
		for i := 0; i < len(whole.positions); i += 1 + i/3 {
			var rest trail
			require.NoError(t, source.Read(t.Context(), whole.positions[i], &rest))
			require.True(t, slices.Equal(whole.times[whole.before[i]:], rest.times), "from %v", whole.positions[i])
		}
	})

	t.Run("a part", func(t *testing.T) {
		opts := importOptions(t, redband, dir)
		start := hoursAgo(30)
		opts.DryRun, opts.Selection = true, transfer.Selection{Selectors: []string{`{"séries.1"}`}, Start: fmt.Sprint(start + 3), End: fmt.Sprint(start + 3 + 2*hour)}
		require.Equal(t, "Read 62 samples, and stored nothing.\n", mustImport(t, opts))
	})

	t.Run("torn log", func(t *testing.T) {
		_, last, err := wlog.Segments(filepath.Join(dir, "wal"))
		require.NoError(t, err)
		require.NoError(t, os.WriteFile(wlog.SegmentName(filepath.Join(dir, "wal"), last+1), []byte("\x01\x00\x20half a record"), 0o600))
		_, log, err := runImport(t, importOptions(t, redband, dir))
		require.NoError(t, err)
		require.Contains(t, log, "ends in the middle of the record at byte 0")
	})

	t.Run("damaged chunk", func(t *testing.T) {
		paths, err := filepath.Glob(filepath.Join(dir, "*", "chunks", "000001"))
		require.NoError(t, err)
		content, err := os.ReadFile(paths[0])
		require.NoError(t, err)
		content[20]++
		require.NoError(t, os.WriteFile(paths[0], content, 0o600))
		_, _, err = runImport(t, importOptions(t, redband, dir))
		require.ErrorContains(t, err, paths[0]+" is damaged")
	})
}
