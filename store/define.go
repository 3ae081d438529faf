package store

import (
	"context"
	"fmt"
	"math"
	"slices"
	"strconv"

	"github.com/redband-tsdb/redband/store/internal/catalog"
)

// maxDefinitionBytes keeps one definition to a fraction of a millisecond of Redis's time.
const maxDefinitionBytes = 512 << 10

// definition is new series of one partition, on their way to its catalogue.
type definition struct {
	p      *partition
	series []catalog.Series
	call
}

// define makes sure that every target has an id.
//
// Ids are handed out by whoever adds to the catalogue, and Redis accepts an
// addition only from a replica that knows the whole catalogue. So no series gets
// two ids, and no id two series.
func (w *write) define(ctx context.Context) error {
	var lacking []*share
	for i := range w.shares {
		if s := &w.shares[i]; !s.resolve() {
			lacking = append(lacking, s)
		}
	}
	// Always in the order of the partitions, so writers cannot deadlock.
	for _, s := range lacking {
		if err := s.p.syncing.acquire(ctx); err != nil {
			return err
		}
		defer s.p.syncing.release()
	}
	synced := false
	for range maxAttempts {
		if lacking = slices.DeleteFunc(lacking, (*share).resolve); len(lacking) == 0 {
			return nil
		}
		room := w.db.opts.Limits.MaxSeries - w.db.seriesCount()
		var (
			definitions []*definition
			calls       []*call
			stale       []*partition
		)
		for _, s := range lacking {
			fresh, fit := s.newSeries(room)
			if room -= len(fresh); !fit && !synced {
				// Another replica may have defined the series, or removed others.
				stale = append(stale, s.p)
				continue
			}
			if len(fresh) == 0 {
				w.refuseUnknown(s)
			}
			definitions = append(definitions, s.p.announce(fresh)...)
		}
		for _, d := range definitions {
			calls = append(calls, &d.call)
		}
		if err := w.db.run(ctx, calls...); err != nil {
			return err
		}
		for _, d := range definitions {
			if slices.Contains(stale, d.p) {
				continue
			}
			if d.reply == replyStale {
				stale = append(stale, d.p)
			} else {
				d.p.adopt(d.series)
			}
		}
		for _, p := range stale {
			if _, err := p.syncLocked(ctx); err != nil {
				return err
			}
		}
		synced = true
	}
	return unavailable("other replicas keep adding series")
}

// newSeries gives ids to at most room of the unknown targets, and reports
// whether that was all of them. The caller holds syncing.
func (s *share) newSeries(room int) (fresh []catalog.Series, fit bool) {
	room = int(min(int64(room), math.MaxUint32-1-int64(s.p.nextID)))
	seen := map[string]bool{}
	for _, t := range s.targets {
		if t.known || seen[string(t.set)] {
			continue
		}
		if len(fresh) >= room {
			return fresh, false
		}
		seen[string(t.set)] = true
		fresh = append(fresh, catalog.Series{ID: s.p.nextID + uint32(len(fresh)), Set: t.set})
	}
	return fresh, true
}

func (w *write) refuseUnknown(s *share) {
	err := fmt.Errorf("it is new, and the database is at its max-series limit of %d", w.db.opts.Limits.MaxSeries)
	s.targets = slices.DeleteFunc(s.targets, func(t target) bool {
		if !t.known {
			w.refuse(reasonSeriesLimit, t.set, w.data(t.series), err)
		}
		return !t.known
	})
}

// announce returns the definitions that add series. The caller holds syncing.
func (p *partition) announce(series []catalog.Series) []*definition {
	var definitions []*definition
	for sum := p.catalog.Sum(); len(series) > 0; {
		before, n := sum, 0
		for size := 0; n < min(len(series), catalog.MaxBatch) && size < maxDefinitionBytes; n++ {
			size += len(series[n].Set)
			sum += catalog.Fingerprint(series[n])
		}
		number := p.definitions + int64(len(definitions)) + 1
		definitions = append(definitions, &definition{p, series[:n], call{
			script: defineScript,
			keys:   []string{p.keys.head},
			args:   []any{number, strconv.FormatUint(before, 10), strconv.FormatUint(sum, 10), catalog.EncodeDefinition(series[:n])},
		}})
		series = series[n:]
	}
	return definitions
}

// adopt adds the series of the next definition to the replica's catalogue.
func (p *partition) adopt(series []catalog.Series) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, s := range series {
		p.catalog.Add(s)
		p.nextID = s.ID + 1
	}
	p.definitions++
	p.sums[p.definitions] = p.catalog.Sum()
	p.db.metrics.seriesCreated.Add(float64(len(series)))
}
