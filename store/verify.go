package store

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"sync"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/codec"
	"github.com/redband-tsdb/redband/store/internal/labelset"
	"github.com/redband-tsdb/redband/store/internal/manifest"
)

// VerifyReport says what Verify read, and what it found wrong.
type VerifyReport struct {
	Partitions, Series, Segments int
	LogEntries, Bytes            int64
	// Samples counts the raw samples that were decoded.
	Samples int64
	// Problems is empty if the database is whole.
	Problems []*CorruptError
}

// Verify reads the whole database from Redis, past every cache. It checks each
// checksum, decodes each page, and compares each band with the one below it. It
// can run beside writes. Damage is in the report: the error is for a failure to look.
func (db *DB) Verify(ctx context.Context) (VerifyReport, error) {
	v := &verification{report: VerifyReport{Partitions: len(db.partitions)}}
	_, err := db.readMeta(ctx)
	_, _, metadataErr := db.loadMetadata(ctx)
	if err := errors.Join(v.note(err), v.note(metadataErr), v.note(db.checkTerms(ctx))); err != nil {
		return v.report, err
	}
	err = db.eachPartition(ctx, func(ctx context.Context, p *partition) error {
		return v.note(v.partition(ctx, newPartition(db, p.keys)))
	})
	return v.report, err
}

func (db *DB) checkTerms(ctx context.Context) error {
	clusters, err := db.scanHash(ctx, db.prefix.ha())
	for _, sealed := range clusters {
		if _, err := decodeTerms(sealed); err != nil {
			return db.corrupt(db.prefix.ha(), err)
		}
	}
	return err
}

type verification struct {
	mu     sync.Mutex
	report VerifyReport
}

func (v *verification) update(fn func(*VerifyReport)) {
	v.mu.Lock()
	defer v.mu.Unlock()
	fn(&v.report)
}

// note records err if it is damage, and returns it if it is anything else.
func (v *verification) note(err error) error {
	var corrupt *CorruptError
	if !errors.As(err, &corrupt) {
		return err
	}
	v.update(func(r *VerifyReport) { r.Problems = append(r.Problems, corrupt) })
	return nil
}

// partition checks a partition of which the replica has no copy yet.
func (v *verification) partition(ctx context.Context, p *partition) error {
	pin, err := p.takeLease(ctx, backupLease, true)
	if err != nil {
		return err
	}
	defer pin.release()
	err = p.view(ctx, head{}, func(h head) {
		v.update(func(r *VerifyReport) {
			r.Series += p.catalog.Len()
			r.Segments += len(p.manifest.Segments)
			r.LogEntries += h.logLast - p.manifest.LogDone
			r.Bytes += h.logBytes
			for _, b := range p.manifest.Blobs() {
				r.Bytes += b.Size
			}
		})
	})
	if err != nil {
		return err
	}
	// Without this field nothing can be written.
	sum, err := p.db.fields(ctx, p.keys.head, sumField(p.definitions), fieldDefinitions)
	if err != nil {
		return err
	}
	if p.definitions > 0 && sum[1] == strconv.FormatInt(p.definitions, 10) && sum[0] != strconv.FormatUint(p.catalog.Sum(), 10) {
		return p.db.corrupt(p.keys.head, fmt.Errorf("field %s is not the catalogue's sum", sumField(p.definitions)))
	}
	whole := true
	for _, s := range p.segments(p.manifest.Owners()) {
		err := p.explainGone(ctx, v.segment(ctx, s))
		if whole = whole && err == nil; v.note(err) != nil {
			return err
		}
	}
	if !whole || len(p.manifest.History) == 0 {
		return nil
	}
	return p.explainGone(ctx, compareBands(ctx, p))
}

func (v *verification) segment(ctx context.Context, s *segment) error {
	if err := s.p.db.fetchIndexes(ctx, []*segment{s}); err != nil {
		return err
	}
	in := &input{cursors: []cursor{{segment: s}}}
	var chunk codec.Chunk
	for id := range s.index.IDs() {
		chunk.Reset()
		if err := in.read(ctx, &chunk, id, manifest.Never, manifest.Forever); err != nil {
			return err
		}
		at, _ := s.index.Find(id)
		first, last := chunkBounds(chunk)
		switch {
		case s.p.labelsOf(id) == nil:
			return s.indexExtent().corrupt(fmt.Errorf("series %d is not in the catalogue", id))
		case first < s.MinT || last > s.MaxT || s.Interval == rollup.Raw && chunkSamples(chunk) != at.Samples:
			return pageRef{s, at.Page}.extent().corrupt(fmt.Errorf("series %d does not match the segment's index", id))
		}
	}
	if s.Interval == rollup.Raw && s.Kind != manifest.Exemplars {
		v.update(func(r *VerifyReport) { r.Samples += s.Samples })
	}
	return nil
}

// compareBands checks that each band summarises the same samples as the next
// finer one, wherever both are kept.
func compareBands(ctx context.Context, p *partition) error {
	inputs, err := p.newBandInputs(ctx, p.manifest, manifest.Never, manifest.Forever)
	if err != nil {
		return err
	}
	ladderOf := p.ladders(p.manifest.History)
	var fine, coarse codec.Chunk
	for id := range seriesOf(slices.Collect(maps.Values(inputs))...) {
		ladder := ladderOf(id)
		for i := 1; i < len(ladder); i++ {
			from := max(ladder[i-1].Keep, ladder[i].Keep)
			fine.Reset()
			coarse.Reset()
			if err := inputs[ladder[i-1].Interval].read(ctx, &fine, id, from, manifest.Forever); err != nil {
				return err
			}
			if err := inputs[ladder[i].Interval].read(ctx, &coarse, id, from, manifest.Forever); err != nil {
				return err
			}
			if a, b := digest(fine.Run), digest(coarse.Run); a != b {
				return p.db.corrupt(p.keys.head, fmt.Errorf("bands %s and %s of %s disagree: %+v and %+v",
					rollup.BandName(ladder[i-1].Interval), rollup.BandName(ladder[i].Interval), labelset.Describe(p.labelsOf(id)), a, b))
			}
		}
	}
	return nil
}

// runDigest is the facts about a run that rolling it up keeps exactly.
type runDigest struct {
	Count, FirstT, LastT, Resets, Changes, Histograms int64
	MinBits, MaxBits                                  uint64
}

func digest(run rollup.Run) runDigest {
	var (
		all        rollup.Span
		histograms int64
	)
	for part := run.Leading(math.MaxInt64); part.Len() > 0; part = run.Leading(math.MaxInt64) {
		all.Merge(rollup.Summarize(part.Samples))
		for _, span := range part.Spans {
			all.Merge(span)
		}
		for _, h := range part.Histograms {
			if !h.Stale() {
				histograms += 1 + h.Skipped
			}
		}
	}
	return runDigest{all.Count, all.FirstT, all.LastT, all.Resets, all.Changes, histograms, math.Float64bits(all.Min), math.Float64bits(all.Max)}
}
