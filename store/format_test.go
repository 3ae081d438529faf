package store

import (
	"bytes"
	"compress/gzip"
	"encoding/gob"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/prometheus/model/exemplar"
	"github.com/prometheus/prometheus/model/histogram"
	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/prompb"
	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/wire"
)

var writeSpecimen = flag.Bool("write-specimen", false, "create the specimen of the current format version, if there is none")

// specimen is a small database that a release stored, and what was written to it.
// A specimen is never changed: a new format version gets a new one.
type specimen struct {
	Strings map[string]string
	Hashes  map[string]map[string]string
	Objects map[string][]byte // Of the cold tier.
	Backup  []byte
	Written []byte // A prompb.WriteRequest.
}

func specimenPath(version int) string {
	return filepath.Join("testdata", fmt.Sprintf("format-%d.gob.gz", version))
}

func TestEveryFormatVersionOpensWhole(t *testing.T) {
	t.Parallel()
	if *writeSpecimen {
		createSpecimen(t)
	}
	for version := 1; version <= wire.Format; version++ {
		file, err := os.ReadFile(specimenPath(version))
		require.NoError(t, err)
		unzipped, err := gzip.NewReader(bytes.NewReader(file))
		require.NoError(t, err)
		var s specimen
		require.NoError(t, gob.NewDecoder(unzipped).Decode(&s))
		var written prompb.WriteRequest
		require.NoError(t, written.Unmarshal(s.Written))

		f := newFixture(t, defaultBands, inNamespace("scratch"))
		for key, value := range s.Strings {
			require.NoError(t, f.client().Set(f.ctx, key, value, 0).Err())
		}
		for key, fields := range s.Hashes {
			require.NoError(t, f.client().HSet(f.ctx, key, fields).Err())
		}
		places := map[string]place{DefaultNamespace: folderPlace(t), "restored": folderPlace(t)}
		s.putObjects(t, places[DefaultNamespace])
		restored := f.opts
		restored.Namespace, restored.Cold = "restored", places["restored"].ColdOptions
		require.NoError(t, Restore(f.ctx, restored, bytes.NewReader(s.Backup)))
		for _, namespace := range []string{DefaultNamespace, restored.Namespace} {
			db := f.replica(inNamespace(namespace), places[namespace].use, withPolicy(Policy{}, false), func(o *Options) { o.Partitions, o.HA.ReplicaLabel = 0, "replica" })
			require.Equal(t, version > 1, len(db.blocks()) > 0)
			requireSpecimen(db, &written)
			// Its series are found again where they were put, and a pair's other server doubles nothing.
			db.writeBatch(requestBatch(&written))
			db.write(metric("paired", "replica", "b"), at(epoch-1, 2))
			db.finalize()
			requireSpecimen(db, &written)
			// It is as whole once a server has moved all of it to a cold tier.
			db = db.replica(withPolicy(db.Policy(), false), func(o *Options) { o.Cold.After = time.Minute })
			db.finalize()
			require.NotEmpty(t, db.blocks())
			requireSpecimen(db, &written)
		}
		// Since there is a journal, the cold store alone has all of it.
		if version >= 3 {
			p, g := folderPlace(t), f.elsewhere()
			s.putObjects(t, p)
			g.opts.Namespace, g.opts.Cold, g.opts.Partitions, g.opts.DefaultBands = DefaultNamespace, p.ColdOptions, 0, false
			_, err := Rebuild(g.ctx, g.opts)
			require.NoError(t, err)
			requireSpecimen(g.replica(withPolicy(Policy{}, false)), &written)
		}
	}
}

func (s specimen) putObjects(t *testing.T, p place) {
	for name, content := range s.Objects {
		file := filepath.Join(p.dir, name)
		require.NoError(t, errors.Join(os.MkdirAll(filepath.Dir(file), 0o700), os.WriteFile(file, content, 0o600)))
	}
}

func seriesOfRequest(s prompb.TimeSeries) truth {
	var b labels.ScratchBuilder
	series := truth{labels: s.ToLabels(&b, nil)}
	for _, sample := range s.Samples {
		series.run.Samples = append(series.run.Samples, at(sample.Timestamp, sample.Value))
	}
	for _, h := range s.Histograms {
		if h.IsFloatHistogram() {
			series.run.Histograms = append(series.run.Histograms, rollup.Histogram{T: h.Timestamp, Float: h.ToFloatHistogram()})
		} else {
			series.run.Histograms = append(series.run.Histograms, rollup.Histogram{T: h.Timestamp, Int: h.ToIntHistogram()})
		}
	}
	return series
}

func requestBatch(request *prompb.WriteRequest) *Batch {
	var data dataset
	for _, s := range request.Timeseries {
		data = append(data, seriesOfRequest(s))
	}
	return data.all()
}

func requireSpecimen(f *fixture, written *prompb.WriteRequest) {
	f.requireWhole()
	require.Equal(f.t, len(written.Timeseries), len(f.read(hour)))
	for interval, from := range map[int64]int64{rollup.Raw: epoch - 6*hour, minute: epoch - day, hour: 0} {
		got := f.read(interval)
		for _, s := range written.Timeseries {
			want := seriesOfRequest(s)
			requireSame(f.t, rolledUp(want.run.Slice(from, epoch+1), interval), rolledUp(got[want.labels.String()].Slice(from, epoch+1), interval), true, interval, want.labels)
		}
	}
	exemplars, err := f.Exemplars(f.ctx, 0, epoch)
	require.NoError(f.t, err)
	require.Len(f.t, exemplars, 1)
	require.Len(f.t, exemplars[0].Exemplars, 2)
	require.Equal(f.t, "abc", exemplars[0].Exemplars[1].Labels.Get("trace_id"))
	metadata, err := f.Metadata(f.ctx)
	require.NoError(f.t, err)
	require.Equal(f.t, map[string][]Metadata{"m0": {{Metric: "m0", Type: "counter", Help: "Help.", Unit: "bytes"}}}, metadata)
}

// specimenData has every kind of series that the codec tells apart.
func specimenData(t *testing.T) dataset {
	rng := rand.New(rand.NewPCG(10, 10))
	data := awkward(rng, 8, epoch-2*day, epoch)
	for i, s := range testenv.Scrapes(t) {
		if i/40%4 != 0 {
			continue
		}
		series := truth{labels: s.Labels}
		for j := range s.T {
			// The first half is old enough to be left in the 1h band only.
			series.run.Samples = append(series.run.Samples, at(s.T[j]-s.T[0]+epoch-[]int64{30 * hour, 3 * hour}[2*j/len(s.T)], s.V[j]))
		}
		data = append(data, series)
	}
	custom, dense := truth{labels: metric("custom")}, truth{labels: metric("dense")}
	for _, s := range every(epoch-27*hour, epoch, 10*minute/3) {
		custom.run.Histograms = append(custom.run.Histograms, rollup.Histogram{T: s.T, Float: &histogram.FloatHistogram{
			Schema: histogram.CustomBucketsSchema, CustomValues: []float64{0.1, 2.5}, Count: s.V * 1.5, Sum: s.V / 3,
			PositiveSpans: []histogram.Span{{Length: 2}}, PositiveBuckets: []float64{s.V, s.V / 2},
		}})
	}
	for _, s := range every(epoch-7*hour, epoch-5*hour, 2*second) {
		dense.run.Samples = append(dense.run.Samples, at(s.T, float64(rng.IntN(1000))/10))
	}
	return append(data, custom, dense)
}

func createSpecimen(t *testing.T) {
	file, err := os.OpenFile(specimenPath(wire.Format), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	require.NoError(t, err)
	p := folderPlace(t)
	p.After = 2 * time.Hour
	f := newFixture(t, "raw:6h,1m:1d,1h:30d", p.use, func(o *Options) { o.Partitions, o.HA.ReplicaLabel, o.ConfirmExpiry = 3, "replica", true })
	data := specimenData(t)
	trace := func(b *Batch, ts int64) *Batch {
		b.SeriesLabels(data[0].labels)
		b.Exemplar(exemplar.Exemplar{Labels: labels.FromStrings("trace_id", "abc"), Value: 0.25, Ts: ts, HasTs: true})
		return b
	}
	f.writeBatch(trace(data.batch(0, epoch-hour), epoch-hour))
	f.finalize()
	// One late sample has a block, another is leaving, and the blocks have the old bands.
	late := truth{metric("late"), rollup.Run{Samples: []rollup.Sample{at(epoch-4*hour, 1), at(epoch-3*hour, 2)}}}
	f.write(late.labels, late.run.Samples[0])
	pairs := truth{labels: metric("pairs")}
	writePair := func(from int64) {
		both := every(from, from+5*minute, minute)
		f.write(metric("pairs", "replica", keptServer), both[:3]...)
		f.write(metric("pairs", "replica", spareServer), at(both[0].T+second, 0), at(both[1].T+second, 1), at(both[2].T+second, 2), both[3], both[4])
		pairs.run.Samples = append(pairs.run.Samples, both...)
	}
	writePair(epoch - 4*hour)
	f.advance(30 * second)
	f.advance(10 * second)
	f.write(late.labels, late.run.Samples[1])
	require.NoError(t, f.SetPolicy(f.ctx, policyOf(t, "raw:6h,1m:1d,1h:30d", ruleFor(t, "m1", "raw:6h,1m:1d,5m:2d,1h:60d"))))
	f.writeBatch(data.batch(epoch-hour, epoch-30*minute))
	writePair(epoch - hour)
	f.tick()
	require.Positive(t, f.lateSamples())
	require.Positive(t, f.stats().Cold.BacklogBytes)
	b := trace(data.batch(epoch-30*minute, epoch), epoch)
	b.Metadata(Metadata{Metric: "m0", Type: "counter", Help: "Help.", Unit: "bytes"})
	f.writeBatch(b)
	f.write(metric("paired", "replica", "a"), at(epoch, 1))
	writePair(epoch - 10*minute)
	// The servers of a pair take turns in a late block, in pending segments and in the log.
	data = append(data, late, pairs, truth{metric("paired"), rollup.Run{Samples: []rollup.Sample{at(epoch, 1)}}})

	var request prompb.WriteRequest
	for _, s := range data {
		series := prompb.TimeSeries{Labels: prompb.FromLabels(s.labels, nil)}
		for _, sample := range s.run.Samples {
			series.Samples = append(series.Samples, prompb.Sample{Timestamp: sample.T, Value: sample.V})
		}
		for _, h := range s.run.Histograms {
			if h.Int != nil {
				series.Histograms = append(series.Histograms, prompb.FromIntHistogram(h.T, h.Int))
			} else {
				series.Histograms = append(series.Histograms, prompb.FromFloatHistogram(h.T, h.Float))
			}
		}
		request.Timeseries = append(request.Timeseries, series)
	}
	s := specimen{Strings: map[string]string{}, Hashes: map[string]map[string]string{}, Objects: map[string][]byte{}}
	s.Written, err = request.Marshal()
	require.NoError(t, err)
	var backup bytes.Buffer
	require.NoError(t, f.Backup(f.ctx, &backup))
	s.Backup = backup.Bytes()
	f.stopAll()
	for _, key := range f.client().Keys(f.ctx, "*").Val() {
		if value, err := f.client().Get(f.ctx, key).Result(); err == nil {
			s.Strings[key] = value
		} else {
			s.Hashes[key] = f.client().HGetAll(f.ctx, key).Val()
		}
	}
	meta := s.Hashes["redband:default:meta"]
	meta["cold"] = strings.ReplaceAll(meta["cold"], p.URL, "file:///cold")
	require.NoError(t, fs.WalkDir(os.DirFS(p.dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			s.Objects[name], err = os.ReadFile(filepath.Join(p.dir, name))
		}
		return err
	}))
	zipped := gzip.NewWriter(file)
	require.NoError(t, gob.NewEncoder(zipped).Encode(s))
	require.NoError(t, zipped.Close())
	require.NoError(t, file.Close())
}
