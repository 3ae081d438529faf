package transfer

import (
	"context"

	"github.com/prometheus/prometheus/model/exemplar"
	"github.com/prometheus/prometheus/model/labels"

	"github.com/redband-tsdb/redband/adapter/transfer/internal/client"
	"github.com/redband-tsdb/redband/adapter/transfer/internal/feed"
)

const (
	// A batch leaves at the first position after batchBytes, or failing one at twice that.
	batchBytes     = 1 << 20
	writesInFlight = 3

	// Rough sizes in a request.
	sampleBytes, bucketBytes, entryBytes = 20, 8, 64
)

// writeFunc stores a batch.
type writeFunc func(context.Context, []client.Entry) (client.Outcome, error)

// receipt is a write that is under way.
type receipt struct {
	finished chan struct{}
	outcome  client.Outcome
	err      error

	// If marked, the write ends at a position in the source.
	marked bool
	next   feed.Position
	done   float64
}

// sender is a feed.Sink that gathers points into batches and writes several at once.
type sender struct {
	ctx    context.Context
	write  writeFunc
	filter feed.Filter
	extra  map[string]string // Labels to set on each series.
	settle func(*receipt)    // Hears of each write that has succeeded, in their order.

	entries []client.Entry
	index   map[*feed.Series]int // Into entries; -1 for a series that is not wanted.
	last    *feed.Series
	lastAt  int
	bytes   int
	pending []*receipt
	calls   int
	midway  bool // The last batch did not end at a position.
}

// entry returns the series' part of the batch, or nil if the series is not wanted.
func (s *sender) entry(series *feed.Series) *client.Entry {
	if series != s.last {
		i, ok := s.index[series]
		if !ok {
			i = s.admit(series)
		}
		s.last, s.lastAt = series, i
	}
	if s.lastAt < 0 {
		return nil
	}
	return &s.entries[s.lastAt]
}

func (s *sender) admit(series *feed.Series) int {
	i := -1
	if s.filter.Matches(series.Labels) {
		e := client.Entry{Series: *series}
		if len(s.extra) > 0 {
			b := labels.NewBuilder(e.Labels)
			for name, value := range s.extra {
				b.Set(name, value)
			}
			e.Labels = b.Labels()
		}
		i, s.entries = len(s.entries), append(s.entries, e)
	}
	if s.index == nil {
		s.index = map[*feed.Series]int{}
	}
	s.index[series] = i
	// Labels count for less than their size because a request names each once.
	s.bytes += entryBytes + int(series.Labels.ByteSize())/4
	return i
}

func (s *sender) Point(series *feed.Series, p feed.Point) error {
	if !s.filter.Covers(p.T) {
		return nil
	}
	if e := s.entry(series); e != nil {
		e.Points = append(e.Points, p)
		s.bytes += sampleBytes
		if p.Int != nil {
			s.bytes += entryBytes + bucketBytes*(len(p.Int.PositiveBuckets)+len(p.Int.NegativeBuckets)+len(p.Int.CustomValues))
		} else if p.Float != nil {
			s.bytes += entryBytes + bucketBytes*(len(p.Float.PositiveBuckets)+len(p.Float.NegativeBuckets)+len(p.Float.CustomValues))
		}
	}
	return s.flushOverfull()
}

func (s *sender) Exemplar(series *feed.Series, ex exemplar.Exemplar) error {
	if !s.filter.Covers(ex.Ts) {
		return nil
	}
	if e := s.entry(series); e != nil {
		e.Exemplars = append(e.Exemplars, ex)
		s.bytes += sampleBytes + int(ex.Labels.ByteSize())
	}
	return s.flushOverfull()
}

func (s *sender) flushOverfull() error {
	if s.bytes < 2*batchBytes {
		return nil
	}
	return s.flush(&receipt{})
}

func (s *sender) Reached(next feed.Position, done float64) error {
	// Counting calls keeps progress and interrupts alive while a filter lets nothing through.
	if s.calls++; s.bytes < batchBytes && s.calls < 1<<16 && !s.midway {
		return s.ctx.Err()
	}
	return s.flush(&receipt{marked: true, next: next, done: done})
}

func (s *sender) flush(r *receipt) error {
	if err := s.wait(writesInFlight - 1); err != nil {
		return err
	}
	entries := s.entries
	s.entries, s.last, s.bytes, s.calls, s.midway = make([]client.Entry, 0, len(entries)), nil, 0, 0, !r.marked
	clear(s.index)
	r.finished = make(chan struct{})
	s.pending = append(s.pending, r)
	go func() {
		defer close(r.finished)
		if len(entries) > 0 {
			r.outcome, r.err = s.write(s.ctx, entries)
		}
	}()
	return nil
}

// wait settles the writes that have finished, and waits until at most limit are left.
func (s *sender) wait(limit int) error {
	for len(s.pending) > 0 {
		r := s.pending[0]
		select {
		case <-r.finished:
		default:
			if len(s.pending) <= limit {
				return nil
			}
			<-r.finished
		}
		if r.err != nil {
			return r.err
		}
		s.settle(r)
		s.pending = s.pending[1:]
	}
	return nil
}

// finish writes what is left, and waits for all writes.
func (s *sender) finish() error {
	if err := s.flush(&receipt{}); err != nil {
		return err
	}
	return s.wait(0)
}
