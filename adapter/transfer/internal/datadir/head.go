package datadir

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"

	"github.com/prometheus/prometheus/model/exemplar"
	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/model/metadata"
	"github.com/prometheus/prometheus/tsdb/chunks"
	"github.com/prometheus/prometheus/tsdb/record"
	"github.com/prometheus/prometheus/tsdb/tombstones"

	"github.com/redband-tsdb/redband/adapter/transfer/internal/feed"
)

// head is the data that is in the logs and not yet in a block. A tombstone comes
// after the samples that it deletes, so the logs are read twice: first for the
// series and tombstones, which are kept in memory, then for the samples.
type head struct {
	segments []segment
	bytes    int64
	series   map[chunks.HeadSeriesRef]*headSeries
	byLabels map[string]*headSeries // After a restart a series can have a second reference.
	// validFrom is where the blocks end. They have the samples before it, and know which were deleted.
	validFrom int64
	samples   int64

	decoder record.Decoder
	floats  []record.RefSample
}

type headSeries struct {
	feed.Series
	deleted tombstones.Intervals
	lastT   int64
}

func readHead(ctx context.Context, dir string, validFrom int64, observer feed.Observer) (*head, error) {
	h := &head{
		series: map[chunks.HeadSeriesRef]*headSeries{}, byLabels: map[string]*headSeries{}, validFrom: validFrom,
		decoder: record.NewDecoder(labels.NewSymbolTable(), slog.New(slog.DiscardHandler)),
	}
	var err error
	if h.segments, err = listLogs(dir); err != nil {
		return nil, err
	}
	for _, s := range h.segments {
		h.bytes += s.size
	}
	var done, orphans, unknown int64
	for i, s := range h.segments {
		err := s.records(ctx, func(rec []byte, end int64) error {
			observer.Progress(float64(done+end) / float64(h.bytes))
			if h.decoder.Type(rec) == record.Unknown {
				unknown++
			}
			err := errors.Join(h.learn(rec), h.points(rec, func(ref chunks.HeadSeriesRef, p feed.Point) error {
				switch {
				case p.T < h.validFrom && !s.outOfOrder:
				case h.series[ref] == nil:
					orphans++
				default:
					h.samples++
				}
				return nil
			}))
			if err != nil {
				return fmt.Errorf("%s: the record that ends at byte %d: %w", s.path, end, err)
			}
			return nil
		})
		if torn, ok := errors.AsType[*tornError](err); ok && s.last {
			observer.Note("%v, which is left out", err)
			h.segments[i].size, err = torn.sound, nil
		}
		if err != nil {
			return nil, err
		}
		done += s.size
	}
	if orphans > 0 {
		observer.Note("%d samples in the log belong to no series and are left out, as Prometheus leaves them out", orphans)
	}
	if unknown > 0 {
		observer.Note("%d records in the log are of a kind that a newer Prometheus writes, and are left out", unknown)
	}
	h.byLabels = nil
	return h, nil
}

// fingerprint leaves out the sizes, since appending to a log moves nothing in it.
func (h *head) fingerprint() string {
	if len(h.segments) == 0 {
		return ""
	}
	return fmt.Sprint(h.segments[0].path, len(h.segments))
}

// learn takes in a record that is about series and not samples.
func (h *head) learn(rec []byte) error {
	switch h.decoder.Type(rec) {
	case record.Series:
		list, err := h.decoder.Series(rec, nil)
		for _, s := range list {
			key := string(s.Labels.Bytes(nil))
			if h.byLabels[key] == nil {
				h.byLabels[key] = &headSeries{Series: feed.Series{Labels: s.Labels}}
			}
			h.series[s.Ref] = h.byLabels[key]
		}
		return err
	case record.Tombstones:
		stones, err := h.decoder.Tombstones(rec, nil)
		for _, stone := range stones {
			h.delete(stone)
		}
		return err
	case record.Metadata:
		list, err := h.decoder.Metadata(rec, nil)
		for _, m := range list {
			if s := h.series[m.Ref]; s != nil {
				s.Metadata = metadata.Metadata{Type: record.ToMetricType(m.Type), Unit: m.Unit, Help: m.Help}
			}
		}
		return err
	case record.MinValidTime:
		t, err := h.decoder.MinValidTime(rec)
		h.validFrom = max(h.validFrom, t)
		return err
	default:
		return nil
	}
}

func (h *head) delete(stone tombstones.Stone) {
	s := h.series[chunks.HeadSeriesRef(stone.Ref)]
	if s == nil {
		return
	}
	for _, interval := range stone.Intervals {
		s.deleted = s.deleted.Add(interval)
		// This says that the series has moved to a block. If it comes back, it is a new one.
		if interval == (tombstones.Interval{Mint: math.MinInt64, Maxt: math.MaxInt64}) {
			delete(h.byLabels, string(s.Labels.Bytes(nil)))
		}
	}
}

// points calls fn with each sample in a record.
func (h *head) points(rec []byte, fn func(chunks.HeadSeriesRef, feed.Point) error) (err error) {
	switch h.decoder.Type(rec) {
	case record.Samples, record.SamplesV2:
		h.floats, err = h.decoder.Samples(rec, h.floats[:0])
		for i := 0; i < len(h.floats) && err == nil; i++ {
			err = fn(h.floats[i].Ref, feed.Point{T: h.floats[i].T, V: h.floats[i].V})
		}
	case record.HistogramSamples, record.CustomBucketsHistogramSamples, record.HistogramSamplesV2:
		var list []record.RefHistogramSample
		list, err = h.decoder.HistogramSamples(rec, nil)
		for i := 0; i < len(list) && err == nil; i++ {
			err = fn(list[i].Ref, feed.Point{T: list[i].T, Int: list[i].H})
		}
	case record.FloatHistogramSamples, record.CustomBucketsFloatHistogramSamples, record.FloatHistogramSamplesV2:
		var list []record.RefFloatHistogramSample
		list, err = h.decoder.FloatHistogramSamples(rec, nil)
		for i := 0; i < len(list) && err == nil; i++ {
			err = fn(list[i].Ref, feed.Point{T: list[i].T, Float: list[i].FH})
		}
	default:
	}
	return err
}

// read passes on the samples. Each segment is a part, numbered from firstPart,
// and an item is an offset in it.
func (h *head) read(ctx context.Context, firstPart int64, from feed.Position, sink feed.Sink) error {
	for _, s := range h.series {
		s.lastT = math.MinInt64
	}
	var done int64
	for i, s := range h.segments {
		if err := s.records(ctx, func(rec []byte, end int64) error {
			next := feed.Position{Part: firstPart + int64(i), Item: end}
			wanted := from.Before(next)
			err := h.points(rec, func(ref chunks.HeadSeriesRef, p feed.Point) error {
				if series := h.series[ref]; series != nil && h.admit(series, p.T, s.outOfOrder) && wanted {
					return sink.Point(&series.Series, p)
				}
				return nil
			})
			if err != nil || !wanted {
				return err
			}
			if err := h.exemplars(rec, sink); err != nil {
				return err
			}
			return sink.Reached(next, float64(done+end)/float64(h.bytes))
		}); err != nil {
			return err
		}
		done += s.size
	}
	return nil
}

// admit reports whether Prometheus would answer with the sample. It logs samples
// before it looks at their order: of the late ones, it then drops some and logs
// the others again in the out-of-order log.
func (h *head) admit(s *headSeries, t int64, outOfOrder bool) bool {
	if !outOfOrder {
		if t < h.validFrom || t <= s.lastT {
			return false
		}
		s.lastT = t
	}
	return !isDeleted(s.deleted, t)
}

func (h *head) exemplars(rec []byte, sink feed.Sink) error {
	if h.decoder.Type(rec) != record.Exemplars {
		return nil
	}
	list, err := h.decoder.Exemplars(rec, nil)
	for i := 0; i < len(list) && err == nil; i++ {
		e := list[i]
		if s := h.series[e.Ref]; s != nil && !isDeleted(s.deleted, e.T) {
			err = sink.Exemplar(&s.Series, exemplar.Exemplar{Labels: e.Labels, Value: e.V, Ts: e.T, HasTs: true})
		}
	}
	return err
}
