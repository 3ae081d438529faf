package partition

import (
	"context"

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
	s.catalog, s.epoch = v.Catalog, v.Epoch()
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
	s.appends = append(s.appends, logAppend{entry, s.buffer[start:], s.p.keys.Append(s.epoch, s.buffer[start:], limit)})
}

// Append sends what the shares have queued, in one round trip.
func (s *Set) Append(ctx context.Context, shares []*Share) error {
	var calls []*redisdb.Call
	for _, share := range shares {
		for i := range share.appends {
			calls = append(calls, &share.appends[i].call)
		}
	}
	return s.ns.RunDurably(ctx, calls)
}

// Finish follows Append, and copies the entries that Redis took into the tail. If
// that is all of them, it empties the share and
// returns 0. If not, it returns the refusal, and the share can be queued again.
func (s *Share) Finish() (refusal int64) {
	p := s.p
	if len(s.appends) > 0 {
		p.mu.Lock()
		for i := range s.appends {
			a := &s.appends[i]
			n := a.call.Reply()
			p.appended, refusal = max(p.appended, n), min(refusal, n)
			if cold := p.copy.Manifest.Cold; n > 0 && cold != nil && len(a.entry.Samples) > 0 && a.entry.Samples[0].T < cold.Until {
				p.lastLate.Store(p.set.Now().UnixMilli())
			}
			if n > 0 && s.catalog == p.copy.Catalog && p.copy.Tail.Add(n, a.entry, a.sealed) != nil {
				p.confirmed.Store(nil) // The next read has to ask Redis.
			}
		}
		p.mu.Unlock()
	}
	if s.buffer, s.appends = s.buffer[:0], s.appends[:0]; refusal == 0 {
		s.Reset(p)
	}
	return refusal
}
