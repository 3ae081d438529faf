package keeper

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/redband-tsdb/redband/store/internal/compact"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/journal"
	"github.com/redband-tsdb/redband/store/internal/objstore"
	"github.com/redband-tsdb/redband/store/internal/pair"
	"github.com/redband-tsdb/redband/store/internal/partition"
	"github.com/redband-tsdb/redband/store/internal/redisdb"
	"github.com/redband-tsdb/redband/store/internal/writelog"
)

const (
	// batchBytes is how much of the journal is gathered before it goes to Redis.
	batchBytes = 16 << 20
	// entrySamples keeps one append to a fraction of a millisecond of Redis's time.
	entrySamples = 16384
)

var errFailover = redisdb.Passing(fault.Unavailable("Redis has changed again while its data was being put back"))

// target is a database that is being put back.
type target struct {
	*database
	set       *partition.Set
	compactor *compact.Compactor
	// partial is set if it lacks only writes, and needsStore unless those are this replica's latest.
	partial, needsStore bool
	queues              map[queueKey]*queue
	notes               [journal.Kinds]map[string]journal.Note
}

type queueKey struct {
	partition int
	writer    string
}

// queue is one writer's records on their way to one partition.
type queue struct {
	*target
	p      *partition.Partition
	writer string
	// mark is the writer's in Redis, and through what it is once Redis has the records.
	mark, through int64
	records       []journal.Record
}

func (t *target) queue(number int, writer string) *queue {
	key := queueKey{number, writer}
	if t.queues[key] == nil {
		if t.queues == nil {
			t.queues = map[queueKey]*queue{}
		}
		mark := t.heads[number].Marks.Of(writer)
		t.queues[key] = &queue{target: t, p: t.set.All()[number], writer: writer, mark: mark, through: mark}
	}
	return t.queues[key]
}

// replayStore sends the journal in the cold store, writer by writer.
func (r *restoration) replayStore(ctx context.Context) error {
	for _, run := range r.runs {
		if slices.ContainsFunc(run.reaches, func(reach journal.Reach) bool { return r.targets[reach.Database.ID] != nil }) {
			if err := r.replayRun(ctx, run); err != nil {
				return err
			}
		}
	}
	return nil
}

func (r *restoration) replayRun(ctx context.Context, run *run) error {
	type download struct {
		object []byte
		err    error
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	ahead := make(chan chan download, atOnce)
	go func() {
		defer close(ahead)
		for _, o := range run.objects {
			done := make(chan download, 1)
			select {
			case ahead <- done:
			case <-ctx.Done():
				return
			}
			go func() {
				object, err := r.Root.Get(ctx, o.Name, 0, -1)
				done <- download{object, err}
			}()
		}
	}()
	var (
		decoder journal.Decoder
		parts   []journal.Part
		bytes   int
	)
	for _, o := range run.objects {
		done, ok := <-ahead
		if !ok {
			return ctx.Err()
		}
		got := <-done
		if errors.Is(got.err, objstore.ErrNotFound) {
			return fault.Unavailable("a checkpoint has replaced the journal that was being read")
		} else if got.err != nil {
			return got.err
		}
		object, err := decoder.Decode(got.object)
		if err != nil {
			// If Redis lacks what it held, that shows as a gap.
			r.unread = errors.Join(r.unread, r.Root.Corrupt(o.Name, err))
			continue
		}
		if parts, bytes = append(parts, object.Parts...), bytes+len(got.object); bytes >= batchBytes {
			if err := r.replay(ctx, run.writer, parts); err != nil {
				return err
			}
			parts, bytes = nil, 0
		}
	}
	return r.replay(ctx, run.writer, parts)
}

// replay sends those of a writer's records, which are in order, that Redis lacks.
func (r *restoration) replay(ctx context.Context, writer string, parts []journal.Part) error {
	var queues []*queue
	for _, part := range parts {
		t := r.targets[key(part.Database)]
		if t == nil {
			continue
		}
		t.note(part.Notes)
		for _, s := range part.Sections {
			if s.Partition >= len(t.heads) {
				continue
			}
			q := t.queue(s.Partition, writer)
			if s.Through <= q.through {
				continue
			}
			if s.After > q.through {
				if err := r.gap(ctx, q); err != nil {
					return err
				}
			}
			if q.through == q.mark {
				queues = append(queues, q)
			}
			for _, record := range s.Records {
				if record.Mark > q.through {
					q.records = append(q.records, record)
				}
			}
			q.through = s.Through
		}
	}
	return each(ctx, queues, r.apply)
}

// apply sends a queue's records, and then raises the mark. A crash between the two
// has them sent again, which does no harm.
func (r *restoration) apply(ctx context.Context, q *queue) error {
	var share partition.Share
	entries, sets, err := gather(q.records)
	if errors.Is(err, errUnnamed) {
		err = r.gap(ctx, q)
	}
	if err == nil && len(entries) > 0 {
		share.Reset(q.p)
		for _, set := range sets {
			share.Refs = append(share.Refs, partition.Ref{Set: set})
		}
		err = r.send(ctx, q, &share, entries)
	}
	if fault.Damaged(err) { // It holds up no other partition.
		err = r.spoilt(ctx, err)
	}
	if err != nil {
		return err
	}
	raise := r.contact.Raise(q.p.Keys(), redisdb.Writer{Name: q.writer, Mark: q.mark}, q.through)
	if err := r.Scope.RunDurably(ctx, []*redisdb.Call{raise}); err != nil {
		return err
	} else if raise.Reply() != 0 {
		return errFailover
	}
	q.mark, q.records = q.through, nil
	if err := q.compactor.Relieve(ctx, q.p); !fault.Damaged(err) {
		return err
	}
	return nil
}

var errUnnamed = errors.New("the journal does not name a series")

// gather joins records into long entries, whose ids are places in sets. With
// errUnnamed, they still have all that could be read.
func gather(records []journal.Record) (entries []writelog.Entry, sets [][]byte, failure error) {
	const unnamed = math.MaxUint32
	samples := map[pair.Server][]writelog.Sample{}
	places := map[journal.Labels]map[uint32]uint32{}
	for _, record := range records {
		entry, err := writelog.Decode(record.Entry)
		if err != nil {
			failure = fmt.Errorf("%w: %w", errUnnamed, err)
			continue
		}
		known := places[record.Labels]
		if known == nil {
			known = map[uint32]uint32{}
			places[record.Labels] = known
		}
		place := func(id uint32) uint32 {
			at, ok := known[id]
			if !ok {
				if set := record.Labels.Sets([]uint32{id})[0]; set != nil {
					at, sets = uint32(len(sets)), append(sets, set)
				} else {
					at, failure = unnamed, errUnnamed
				}
				known[id] = at
			}
			return at
		}
		joined := samples[entry.Server]
		for _, s := range entry.Samples {
			if s.ID = place(s.ID); s.ID != unnamed {
				joined = append(joined, s)
			}
		}
		samples[entry.Server] = joined
		for i, id := range entry.PageIDs {
			entry.PageIDs[i] = place(id)
		}
		if len(entry.PageIDs) > 0 && !slices.Contains(entry.PageIDs, unnamed) {
			entries = append(entries, writelog.Entry{PageIDs: entry.PageIDs, Page: entry.Page, Server: entry.Server})
		}
	}
	for server, joined := range samples {
		for part := range slices.Chunk(joined, entrySamples) {
			entries = append(entries, writelog.Entry{Samples: part, Server: server})
		}
	}
	return entries, sets, failure
}

// send appends entries whose ids are places among the share's series. No limit applies
// to what has been acknowledged.
func (r *restoration) send(ctx context.Context, q *queue, share *partition.Share, entries []writelog.Entry) error {
	shares := []*partition.Share{share}
	for attempt := range 4 * fault.MaxAttempts {
		if !share.Queued() {
			err := q.p.Sync(ctx)
			if err == nil {
				err = q.set.Define(ctx, shares, math.MaxInt)
			}
			if err != nil {
				return err
			}
			for _, e := range entries {
				e.Samples, e.PageIDs = slices.Clone(e.Samples), slices.Clone(e.PageIDs)
				for i := range e.Samples {
					e.Samples[i].ID = share.Refs[e.Samples[i].ID].ID
				}
				for i, at := range e.PageIDs {
					e.PageIDs[i] = share.Refs[at].ID
				}
				share.Queue(e, math.MaxInt64/2)
			}
		}
		if err := q.set.Append(ctx, shares); err != nil {
			return err
		}
		switch share.Finish() {
		case 0:
			for _, e := range entries {
				r.Metrics.Replayed.Add(float64(len(e.Samples)))
			}
			return nil
		case redisdb.Stranger:
			return errFailover
		}
		if err := fault.Pause(ctx, time.Duration(attempt)*time.Millisecond); err != nil {
			return err
		}
	}
	return fault.Unavailable("the catalogue of partition %s keeps changing", q.p.Keys())
}
