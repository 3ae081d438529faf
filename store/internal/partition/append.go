package partition

import (
	"cmp"
	"context"
	"slices"

	"github.com/redband-tsdb/redband/store/internal/catalog"
	"github.com/redband-tsdb/redband/store/internal/redisdb"
	"github.com/redband-tsdb/redband/store/internal/writelog"
)

// Ref is a series on its way to the log.
type Ref struct {
	Set   []byte
	Index int32 // The writer's own number for it.
	ID    uint32
	Known bool // The ID is set.
}

// Share is the part of a write that goes to one partition. It keeps its buffers
// from one write to the next.
type Share struct {
	Refs []Ref

	p *Partition
	// The catalogue that the ids are from, and how far it went.
	catalog *catalog.Catalog
	epoch   redisdb.Epoch
	buffer  []byte
	appends []logAppend
}

type logAppend struct {
	entry  writelog.Entry
	sealed []byte
	epoch  redisdb.Epoch
	limit  int64
	call   redisdb.Call
}

// Reset empties the share, for a write to p.
func (s *Share) Reset(p *Partition) {
	clear(s.Refs)
	clear(s.appends)
	*s = Share{p: p, Refs: s.Refs[:0], buffer: s.buffer[:0], appends: s.appends[:0]}
}

// Resolve looks up the ids that the share lacks, and reports whether it has them all.
func (s *Share) Resolve() bool {
	if len(s.Refs) == 0 {
		return true
	}
	s.p.mu.RLock()
	defer s.p.mu.RUnlock()
	v := &s.p.copy
	all, same, cursor := true, s.catalog == v.Catalog, v.Catalog.Cursor()
	if s.catalog, s.epoch = v.Catalog, v.Epoch(); !same {
		s.unqueue()
	}
	for i := range s.Refs {
		if r := &s.Refs[i]; !r.Known || !same {
			r.ID, r.Known = cursor.Lookup(r.Set)
			all = all && r.Known
		}
	}
	return all
}

// Queue adds an entry, with the share's ids, to the next Append. Redis turns it
// down if the log has limit bytes.
func (s *Share) Queue(entry writelog.Entry, limit int64) {
	start := len(s.buffer)
	s.buffer = entry.Append(s.buffer)
	s.appends = append(s.appends, logAppend{entry: entry, sealed: s.buffer[start:], epoch: s.epoch, limit: limit})
}

// Queued reports whether entries wait for the next Append.
func (s *Share) Queued() bool { return len(s.appends) > 0 }

func (s *Share) unqueue() { s.buffer, s.appends = s.buffer[:0], s.appends[:0] }

// Append sends what the shares have queued, in one round trip, and adds what Redis
// takes to the journal.
func (s *Set) Append(ctx context.Context, shares []*Share) error {
	return s.ns.Appending(ctx, func(contact *redisdb.Contact) error {
		var calls []*redisdb.Call
		for _, share := range shares {
			var (
				writer redisdb.Writer
				ahead  int64 // A share's own entries do not fill the log for it.
			)
			if share.Queued() && share.p.tally != nil {
				writer = redisdb.Writer{Name: s.cfg.Book.Writer(), Mark: share.p.tally.Own()}
			}
			for i := range share.appends {
				a := &share.appends[i]
				a.call = cmp.Or(s.cfg.Contact, contact).Append(share.p.keys, writer, a.epoch, a.sealed, a.limit+ahead)
				calls, ahead = append(calls, &a.call), ahead+int64(len(a.sealed))
			}
		}
		if err := s.ns.RunDurably(ctx, calls); err != nil || s.cfg.Book == nil {
			return err
		}
		for _, share := range shares {
			for i := range share.appends {
				if a := &share.appends[i]; a.call.Reply() > 0 {
					share.p.tally.Add(a.call.Mark(), a.sealed, catalogLabels{share.p, share.catalog})
				}
			}
		}
		return nil
	})
}

// catalogLabels is a journal.Labels. The catalogue may still be growing.
type catalogLabels struct {
	p       *Partition
	catalog *catalog.Catalog
}

func (c catalogLabels) Sets(ids []uint32) [][]byte {
	sets := make([][]byte, len(ids))
	c.p.Peek(func(View) {
		for i, id := range ids {
			sets[i] = c.catalog.Set(id)
		}
	})
	return sets
}

// Finish follows Append, and copies the entries that Redis took into the tail. If
// that is all of them, it empties the share and returns 0. If not, it returns a
// refusal. The others then stay queued, unless their ids may be out of date.
func (s *Share) Finish() (refusal int64) {
	p, stale := s.p, false
	if s.Queued() {
		p.mu.Lock()
		s.appends = slices.DeleteFunc(s.appends, func(a logAppend) bool {
			n := a.call.Reply()
			p.appended, refusal, stale = max(p.appended, n), min(refusal, n), stale || n == redisdb.Stale
			if cold := p.copy.Manifest.Cold; n > 0 && cold != nil && len(a.entry.Samples) > 0 && a.entry.Samples[0].T < cold.Until {
				p.lastLate.Store(p.set.Now().UnixMilli())
			}
			if n > 0 && s.catalog == p.copy.Catalog && p.copy.Tail.Add(n, a.entry, a.sealed) != nil {
				p.confirmed.Store(nil) // The next read has to ask Redis.
			}
			return n > 0
		})
		p.mu.Unlock()
	}
	switch {
	case refusal == 0:
		s.Reset(p)
	case stale:
		s.unqueue()
		return redisdb.Stale
	}
	return refusal
}
