package store

import (
	"bytes"
	"context"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/catalog"
	"github.com/redband-tsdb/redband/store/internal/codec"
	"github.com/redband-tsdb/redband/store/internal/labelset"
	"github.com/redband-tsdb/redband/store/internal/wire"
	"github.com/redband-tsdb/redband/store/internal/writelog"
)

// maxEntrySamples keeps one log append to a fraction of a millisecond of Redis's time.
const maxEntrySamples = 16384

// Written counts what a write accepted. That includes repeats, and what HA
// deduplication left out.
type Written struct {
	Samples, Histograms, Exemplars int
}

// Write stores a batch, and returns once Redis has all of it: the next read on
// any replica sees it. With a *RefusedError, all but the refused part is stored.
// With any other error some part may be, and it is safe to write the batch again.
func (db *DB) Write(ctx context.Context, b *Batch) (Written, error) {
	w := writes.Get().(*write)
	defer w.recycle()
	w.start(db, b)
	w.route()
	if err := w.deduplicate(ctx); err != nil {
		return Written{}, err
	}
	w.admit()
	if err := w.send(ctx); err != nil {
		return Written{}, err
	}
	if err := db.writeMetadata(ctx, b.metadata); err != nil {
		return Written{}, err
	}
	written := Written{
		len(b.data.Samples) - w.refused.Samples,
		len(b.data.Histograms) - w.refused.Histograms,
		len(b.data.Exemplars) - w.refused.Exemplars,
	}
	db.metrics.samples.Add(float64(written.Samples))
	db.metrics.histograms.Add(float64(written.Histograms))
	db.metrics.exemplars.Add(float64(written.Exemplars))
	if len(w.refused.Causes) > 0 {
		refused := w.refused
		return written, &refused
	}
	return written, nil
}

// write is the state of one call of Write. It is pooled, with its buffers.
type write struct {
	db       *DB
	batch    *Batch
	shares   []share // By partition.
	unknown  []int32 // Series of the batch whose bytes no catalogue has.
	parser   labelset.Parser
	sets     []byte
	filtered map[int32]codec.Chunk // Replaces the batch's data of a series.
	senders  map[sender][]int32    // The series that carried a replica label.
	refused  RefusedError
}

var writes = sync.Pool{New: func() any { return new(write) }}

// share is the part of a write that goes to one partition.
type share struct {
	p       *partition
	targets []target
	// The catalogue that the ids are from, and how far it went.
	catalog     *catalog.Catalog
	definitions int64
	sum         uint64

	samples []writelog.Sample
	buffer  []byte
	appends []logAppend
}

// target is a series of the batch, on its way to the log.
type target struct {
	set    []byte // Canonical, once routed.
	series int32
	id     uint32
	known  bool
}

type logAppend struct {
	entry  writelog.Entry
	sealed []byte
	call
}

func (w *write) start(db *DB, b *Batch) {
	w.db, w.batch = db, b
	limits := db.opts.Limits
	w.parser.Limits = labelset.Limits{Labels: limits.MaxLabels, NameLength: limits.MaxLabelNameLength, ValueLength: limits.MaxLabelValueLength}
	w.shares = slices.Grow(w.shares[:0], len(db.partitions))[:len(db.partitions)]
	for i, p := range db.partitions {
		w.shares[i].p = p
	}
}

func (w *write) recycle() {
	for i := range w.shares {
		s := &w.shares[i]
		clear(s.targets)
		clear(s.appends)
		*s = share{targets: s.targets[:0], samples: s.samples[:0], buffer: s.buffer[:0], appends: s.appends[:0]}
	}
	*w = write{shares: w.shares, unknown: w.unknown[:0], sets: w.sets[:0]}
	writes.Put(w)
}

func (w *write) data(series int32) codec.Chunk {
	if w.filtered != nil {
		if c, ok := w.filtered[series]; ok {
			return c
		}
	}
	return w.batch.chunk(int(series))
}

// floats returns the float samples of a series, and whether that is all it has.
// It is the quick way to what data returns.
func (w *write) floats(series int32) ([]rollup.Sample, bool) {
	if w.filtered == nil && w.batch.floatsOnly() {
		return w.batch.samples(int(series)), true
	}
	c := w.data(series)
	return c.Samples, len(c.Histograms)+len(c.Exemplars) == 0
}

func (w *write) shareOf(set []byte) *share {
	return &w.shares[labelset.FamilyHash(set)%uint64(len(w.shares))]
}

// route gives each valid series to its share, with a canonical set. A series
// whose bytes are in the catalogue is both already, and is never parsed.
func (w *write) route() {
	replicaLabel := []byte(w.db.opts.HA.ReplicaLabel)
	for i := range w.batch.series {
		set := w.batch.series[i].set
		if len(replicaLabel) > 0 && bytes.Contains(set, replicaLabel) {
			w.unknown = append(w.unknown, int32(i))
			continue
		}
		s := w.shareOf(set)
		s.targets = append(s.targets, target{set: set, series: int32(i)})
	}
	for i := range w.shares {
		if s := &w.shares[i]; !s.resolve() {
			s.targets = slices.DeleteFunc(s.targets, func(t target) bool {
				if !t.known {
					w.unknown = append(w.unknown, t.series)
				}
				return !t.known
			})
		}
	}
	// New series get their ids in the sender's order, which keeps alike ones together.
	slices.Sort(w.unknown)
	for _, series := range w.unknown {
		if set, ok := w.canonical(series); ok {
			s := w.shareOf(set)
			s.targets = append(s.targets, target{set: set, series: series})
		}
	}
}

// canonical validates a series' labels, and returns them without the replica label.
func (w *write) canonical(series int32) ([]byte, bool) {
	sent := w.batch.series[series].set
	ls, err := w.parser.Parse(sent)
	if err != nil {
		w.refuse(reasonLabels, sent, w.data(series), err)
		return nil, false
	}
	start := len(w.sets)
	var from sender
	for _, l := range ls {
		switch l.Name {
		case w.db.opts.HA.ReplicaLabel:
			from.replica = l.Value
			continue
		case w.db.opts.HA.ClusterLabel:
			from.cluster = l.Value
		}
		w.sets = labelset.Append(w.sets, l.Name, l.Value)
	}
	if from.replica != "" {
		if w.senders == nil {
			w.senders = map[sender][]int32{}
		}
		w.senders[from] = append(w.senders[from], series)
	}
	return w.sets[start:], true
}

// resolve looks up the ids that the share lacks, and reports whether it has them all.
func (s *share) resolve() bool {
	if len(s.targets) == 0 {
		return true
	}
	p := s.p
	p.mu.RLock()
	defer p.mu.RUnlock()
	all, same, cursor := true, s.catalog == p.catalog, p.catalog.Cursor()
	s.catalog, s.definitions, s.sum = p.catalog, p.definitions, p.catalog.Sum()
	for i := range s.targets {
		if t := &s.targets[i]; !t.known || !same {
			t.id, t.known = cursor.Lookup(t.set)
			all = all && t.known
		}
	}
	return all
}

// send appends every share to its log. A share that Redis turns down is tried
// again, for a short while, after whatever stood in its way has been dealt with.
func (w *write) send(ctx context.Context) error {
	deadline := time.Now().Add(w.db.opts.Redis.Timeout)
	for attempt := 0; ; attempt++ {
		var calls []*call
		if err := w.define(ctx); err != nil {
			return w.db.relieve(err)
		}
		for i := range w.shares {
			calls = w.encode(&w.shares[i], calls)
		}
		if err := w.db.runDurably(ctx, calls); err != nil {
			return w.db.relieve(err)
		}
		var obstacle error
		for i := range w.shares {
			refusal, err := w.shares[i].finish(ctx)
			if err != nil {
				return err
			}
			if refusal != nil {
				obstacle = refusal
			}
		}
		if obstacle == nil || attempt > 1 && time.Now().After(deadline) {
			return obstacle
		}
		if err := sleep(ctx, min(time.Duration(attempt*attempt)*time.Millisecond, 200*time.Millisecond)); err != nil {
			return err
		}
	}
}

// encode turns a share into log entries, and appends their calls.
func (w *write) encode(s *share, calls []*call) []*call {
	s.samples, s.buffer, s.appends = s.samples[:0], s.buffer[:0], s.appends[:0]
	var (
		entries []writelog.Entry
		extras  *codec.Writer
		ids     []uint32
	)
	flushExtras := func() {
		entries, ids = append(entries, writelog.Entry{PageIDs: ids, Page: extras.Flush(nil)}), nil
	}
	for _, t := range s.targets {
		floats, only := w.floats(t.series)
		for _, sample := range floats {
			s.samples = append(s.samples, writelog.Sample{T: sample.T, V: sample.V, ID: t.id})
		}
		if only {
			continue
		}
		c := w.data(t.series)
		if extras == nil {
			extras = codec.NewWriter(rollup.Raw)
			extras.SetHasty(true)
		}
		extra := codec.Chunk{Run: rollup.Run{Histograms: slices.Clone(c.Histograms)}, Exemplars: slices.Clone(c.Exemplars)}
		normalizeChunk(&extra)
		extras.Add(extra)
		if ids = append(ids, t.id); extras.Full() {
			flushExtras()
		}
	}
	if len(ids) > 0 {
		flushExtras()
	}
	for i, rest := 0, s.samples; len(rest) > 0; i++ {
		if i == len(entries) {
			entries = append(entries, writelog.Entry{})
		}
		n := min(len(rest), maxEntrySamples)
		entries[i].Samples, rest = rest[:n], rest[n:]
	}
	for _, entry := range entries {
		start := len(s.buffer)
		s.buffer = entry.Append(s.buffer)
		sealed := s.buffer[start:]
		s.appends = append(s.appends, logAppend{entry, sealed, call{
			script: appendScript,
			keys:   []string{s.p.keys.head},
			args:   []any{s.definitions, strconv.FormatUint(s.sum, 10), sealed, wire.Trailer(sealed), w.db.logLimit()},
		}})
	}
	for i := range s.appends {
		calls = append(calls, &s.appends[i].call)
	}
	return calls
}

// logLimit is the bytes at which one partition's log is full.
func (db *DB) logLimit() int64 { return max(1, db.opts.Limits.MaxLogBytes/int64(len(db.partitions))) }

// finish copies the entries that Redis took into the replica's tail. If it took
// them all, the share is done. If not, it returns why.
func (s *share) finish(ctx context.Context) (refusal, err error) {
	p, reply := s.p, int64(0)
	if len(s.appends) > 0 {
		p.mu.Lock()
		for i := range s.appends {
			a := &s.appends[i]
			p.appended = max(p.appended, a.reply)
			if reply = min(reply, a.reply); a.reply > 0 && s.catalog == p.catalog {
				if p.tail.Add(a.reply, a.entry, a.sealed) != nil {
					p.confirmed.Store(nil) // The next read has to ask Redis.
				}
			}
		}
		p.mu.Unlock()
	}
	switch reply {
	case replyStale:
		_, err = p.sync(ctx)
		return unavailable("the catalogue of partition %s keeps changing", p.keys.head), err
	case replyFull:
		p.urgent.Store(true)
		p.db.nudge()
		return unavailable("compaction is behind: the write log is at its max-log-bytes limit of %d", p.db.opts.Limits.MaxLogBytes), nil
	case replyFenced:
		return unavailable("series are being removed from partition %s", p.keys.head), nil
	}
	clear(s.targets)
	s.targets = s.targets[:0]
	return nil, nil
}
