package repair

import (
	"context"
	"fmt"
	"iter"
	"slices"

	"github.com/redband-tsdb/redband/store/internal/blob"
	"github.com/redband-tsdb/redband/store/internal/compact"
	"github.com/redband-tsdb/redband/store/internal/compact/plan"
	"github.com/redband-tsdb/redband/store/internal/compact/rewrite"
	"github.com/redband-tsdb/redband/store/internal/labelset"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/segment"
)

// inRedis returns the partition's blobs in Redis. Only with apply are any put back.
func (w *work) inRedis(apply bool) *source {
	s := &source{Source: w.p.Blob(manifest.Blob{}, 0).Source, w: w}
	if apply {
		s.put = w.p.Keys().PutBlob
	}
	return s
}

// mendRedis looks again under the lease, where nothing can change, and mends what it finds.
func (w *work) mendRedis(ctx context.Context, r *compact.Repair) error {
	mended, err := w.mendHead(ctx)
	if err != nil {
		return err
	}
	w.findings = append(w.findings, mended.findings...)
	var findings []*Finding
	err = r.MendSegments(ctx, func() (damage rewrite.Damage, _ error) {
		h, err := w.readHead(ctx, false)
		if err == nil {
			findings, damage, err = w.segments(ctx, h, mended.namesLost, true)
		}
		return damage, err
	})
	if err == nil {
		w.findings = append(w.findings, findings...)
	}
	return err
}

// segments examines those in Redis. With namesLost, a finding has told of the series
// that the catalogue lacks.
func (w *work) segments(ctx context.Context, h *head, namesLost, apply bool) ([]*Finding, rewrite.Damage, error) {
	live := w.inRedis(apply)
	open := func(ctx context.Context, from blob.Source, s manifest.Segment) (*segment.Segment, error) {
		opened := segment.At(s, blob.Range{Source: from, Partition: w.p.Number(), Blob: s.Blob}, nil)
		return opened, segment.LoadIndexes(ctx, nil, []*segment.Segment{opened})
	}
	v := newSurvey(h.manifest.InRedis(), h.labels, func(ctx context.Context, s manifest.Segment) (*segment.Segment, error) { return open(ctx, live, s) })
	var unnamed []manifest.Segment
	for _, s := range v.manifest.Owners() {
		f, err := live.examine(ctx, s.Blob, func(from blob.Source) error {
			opened, err := open(ctx, from, s)
			if err == nil {
				_, err = blob.Fetch(ctx, opened.PageRanges()...)
			}
			return err
		})
		if err == nil {
			err = v.note(ctx, f, s)
		}
		if err != nil {
			return nil, nil, err
		}
		if v.damage[s.ID][rewrite.NoIndex] {
			continue
		}
		opened, err := v.open(ctx, s)
		if err != nil {
			return nil, nil, err
		}
		for id := range opened.Index.IDs() {
			if h.labels(id) == nil {
				unnamed = append(unnamed, s)
				v.rewrite(s)
				break
			}
		}
	}
	if from, to := manifest.Hull(unnamed); len(unnamed) > 0 && !namesLost {
		f := &Finding{Problem: asDamage(w.p.Keys().Corrupt(fmt.Errorf("%d segments have series that are not in the catalogue", len(unnamed))))}
		f.lose(Loss{What: "the samples of series that have no name", From: from, To: to - 1})
		v.findings = append(v.findings, f)
	}
	err := v.count(ctx, func(yield func(uint32) bool) {
		for _, s := range h.catalog.Range(0, h.nextID) {
			if !yield(s.ID) {
				return
			}
		}
	})
	return v.findings, v.damage, err
}

// survey is the damage in the segments of Redis, or of one block.
type survey struct {
	manifest *manifest.Manifest
	labels   func(id uint32) []byte
	open     func(context.Context, manifest.Segment) (*segment.Segment, error)

	findings []*Finding
	damage   rewrite.Damage
	blame    map[uint64]*Finding // By the id of a segment's blob.
}

func newSurvey(m *manifest.Manifest, labels func(uint32) []byte, open func(context.Context, manifest.Segment) (*segment.Segment, error)) *survey {
	return &survey{manifest: m, labels: labels, open: open, damage: rewrite.Damage{}, blame: map[uint64]*Finding{}}
}

// Open, NewBlob and Labels make a survey a rewrite.Medium that is only read.
func (v *survey) Open(ctx context.Context, described []manifest.Segment) (segments []*segment.Segment, _ error) {
	for _, s := range described {
		opened, err := v.open(ctx, s)
		if err != nil {
			return nil, err
		}
		segments = append(segments, opened)
	}
	return segments, nil
}

func (v *survey) NewBlob() segment.Sink { return nil }

func (v *survey) Labels(id uint32) []byte { return v.labels(id) }

// rewrite has a segment written again, and returns its damaged pages.
func (v *survey) rewrite(s manifest.Segment) rewrite.Pages {
	if v.damage[s.ID] == nil {
		v.damage[s.ID] = rewrite.Pages{}
	}
	return v.damage[s.ID]
}

// note adds a finding, which may be nil, about the blob that holds some segments. It
// reads each page once more, so that none is dropped for a fault on the way here.
func (v *survey) note(ctx context.Context, f *Finding, segments ...manifest.Segment) error {
	if f == nil {
		return nil
	}
	if v.findings = append(v.findings, f); f.Remedy == FromBackup {
		return nil
	}
	for _, s := range segments {
		v.blame[s.ID] = f
		opened, err := v.open(ctx, s)
		if unreadable(err) {
			v.rewrite(s)[rewrite.NoIndex] = true
			continue
		} else if err != nil {
			return err
		}
		for n, page := range opened.PageRanges() {
			if _, err := blob.Fetch(ctx, page); unreadable(err) {
				v.rewrite(s)[n] = true
			} else if err != nil {
				return err
			}
		}
	}
	return nil
}

// count gives the findings their losses. All is the series that there are.
func (v *survey) count(ctx context.Context, all iter.Seq[uint32]) error {
	// A series' losses in one segment after another are told as one.
	type key struct {
		*Finding
		id uint32
	}
	type told struct{ loss, segment int }
	last, at := map[key]told{}, 0
	return rewrite.New(v.manifest, plan.Schedule{}, v).Losses(ctx, v.damage, all, func(l rewrite.Loss) {
		at += slices.Index(v.manifest.Segments[at:], l.Segment)
		k := key{v.blame[l.Segment.ID], l.ID}
		before, ok := last[k]
		if ok && before.segment == at-1 && v.manifest.Segments[at-1].Shelf == l.Segment.Shelf && l.Segment.Kind == manifest.Settled {
			k.Lost[before.loss].To, last[k] = l.To-1, told{before.loss, at}
			return
		}
		what := map[manifest.Kind]string{manifest.Settled: Samples, manifest.Pending: SomeSamples, manifest.Exemplars: Exemplars}[l.Segment.Kind]
		last[k] = told{len(k.Lost), at}
		k.lose(Loss{labelset.Labels(v.labels(l.ID)), what, l.From, l.To - 1})
	})
}
