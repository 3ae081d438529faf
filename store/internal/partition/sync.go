package partition

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"

	"github.com/redband-tsdb/redband/store/internal/blob"
	"github.com/redband-tsdb/redband/store/internal/catalog"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/journal"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/redisdb"
	"github.com/redband-tsdb/redband/store/internal/writelog"
)

type head struct {
	redisdb.Head
	// cached is the newest entry that the replica had before it asked. If that is
	// past LogLast, Redis has lost it.
	cached int64
	seen   *journal.Marks // The marks that it had seen by then.
}

// beforeHead returns what the replica knows before it asks for the head.
func (p *Partition) beforeHead() (h head) {
	p.Peek(func(v View) { h.cached = v.Tail.Last() })
	if p.tally != nil {
		h.seen = p.tally.Seen()
	}
	return h
}

// knows reports whether the manifest is h's and the catalogue includes h's. The
// caller holds mu or syncing.
func (p *Partition) knows(h head) bool {
	sum, ok := p.sums[h.Definitions]
	return h.Format != 0 && p.copy.Version == h.Version && ok && sum == h.CatalogSum
}

// follow is Sync that does nothing if the copy is already as new as h.
func (p *Partition) follow(ctx context.Context, h head) (_ head, err error) {
	known := false
	if p.Peek(func(View) { known = p.knows(h) }); !known {
		h, err = p.sync(ctx)
	}
	if err == nil && p.set.cfg.Exclusive && !p.tryView(h, func(View) {}) {
		p.confirmed.Store(nil)
	}
	return h, err
}

// Sync brings the manifest and the catalogue up to date.
func (p *Partition) Sync(ctx context.Context) error {
	_, err := p.sync(ctx)
	return err
}

func (p *Partition) sync(ctx context.Context) (head, error) {
	if err := p.syncing.Acquire(ctx, 1); err != nil {
		return head{}, err
	}
	defer p.syncing.Release(1)
	return p.syncLocked(ctx)
}

func (p *Partition) syncLocked(ctx context.Context) (head, error) {
	var (
		gone    *fault.GoneError
		before  head
		checked bool
	)
	for range fault.MaxAttempts {
		h, m, err := p.readManifest(ctx)
		switch {
		case err != nil:
			return h, err
		case h.Format == 0 && checked:
			if err := p.set.suspect("the key " + p.keys.String() + " is missing"); err != nil {
				return h, err
			}
			return h, p.keys.Corrupt(errors.New("the key is missing"))
		case h.Format == 0:
			if _, err := p.set.FollowSettings(ctx); err != nil {
				return h, err
			}
			checked = true
			continue
		case gone != nil && h.Version == before.Version && h.Definitions >= before.Definitions:
			return h, p.Missing(gone)
		}
		err = p.install(ctx, h, m)
		if gone, before = fault.Gone(err), h; gone == nil {
			return h, err
		}
	}
	return head{}, p.tooBusy()
}

func (p *Partition) readManifest(ctx context.Context) (head, *manifest.Manifest, error) {
	h := p.beforeHead()
	read, sealed, err := p.keys.Manifest(ctx)
	if err != nil {
		return h, nil, err
	}
	h.Head = read
	switch p.observe(h); {
	case h.Version == "" && sealed == "":
		return h, &manifest.Manifest{}, nil
	case h.Version == p.copy.Version && h.Version != "":
		return h, p.copy.Manifest, nil
	}
	m, err := manifest.Decode([]byte(sealed))
	if err != nil {
		return h, nil, p.keys.Corrupt(fmt.Errorf("field manifest: %w", err))
	}
	return h, m, nil
}

// install makes m and its catalogue the replica's. It first tries the series newer
// than the last known one, which is right unless series were removed or Redis went
// back in time.
func (p *Partition) install(ctx context.Context, h head, m *manifest.Manifest) (err error) {
	c := &p.copy
	var (
		added   []catalog.Series
		rebuilt *catalog.Catalog
		nextID  uint32
	)
	sum, extend := c.Catalog.Sum(), c.Definitions > 0 || h.Definitions == 0
	if extend {
		nextID, err = p.readSeries(ctx, h, m, c.NextID, c.Definitions, func(s catalog.Series) {
			added, sum = append(added, catalog.Series{ID: s.ID, Set: bytes.Clone(s.Set)}), sum+catalog.Fingerprint(s)
		})
	}
	if err == nil && (!extend || sum != h.CatalogSum) {
		// Another catalogue may mean another database.
		if _, err := p.set.FollowSettings(ctx); errors.Is(err, ErrReplaced) || errors.Is(err, ErrRestoring) || errors.Is(err, ErrNoDatabase) {
			return fault.Unavailable("%w", err)
		}
		added, rebuilt = nil, catalog.New()
		if nextID, err = p.readSeries(ctx, h, m, 0, 0, rebuilt.Add); err == nil && rebuilt.Sum() != h.CatalogSum {
			err = p.keys.Corrupt(errors.New("the catalogue does not add up to its recorded sum"))
		}
	}
	if err != nil {
		return err
	}
	p.mu.Lock()
	old := c.Manifest
	if c.Forgotten == nil && m.Revision() < old.Revision() {
		c.Forgotten = old.Cold
		p.Doubt()
	} else if c.Forgotten != nil && m.Revision() >= c.Forgotten.Revision {
		c.Forgotten = nil
	}
	if old != m && m.Cold != nil && len(m.History) > 0 {
		c.Shape = m.History.Current().Shape()
	}
	c.Version, c.Manifest, c.Tail = h.Version, m, c.Tail.After(m.LogDone)
	if rebuilt != nil {
		// The ids in the log may have meant other series.
		c.Catalog, c.Tail = rebuilt, writelog.NewTail(m.LogDone)
		clear(p.sums)
	}
	for _, s := range added {
		c.Catalog.Add(s)
	}
	c.NextID, c.Definitions = nextID, h.Definitions
	maps.DeleteFunc(p.sums, func(n int64, _ uint64) bool { return n < m.DefinitionsDone || n > h.Definitions })
	p.sums[h.Definitions] = h.CatalogSum
	p.mu.Unlock()
	if old != m {
		p.backlog.Store(backlog(m))
		_, lost := m.Diff(old)
		p.set.cfg.Cache.Forget(lost)
	}
	return nil
}

// readSeries calls fn, ascending, for the stored series from id next on, given
// that the definitions up to known hold none. It returns the next free id.
func (p *Partition) readSeries(ctx context.Context, h head, m *manifest.Manifest, next uint32, known int64, fn func(catalog.Series)) (uint32, error) {
	add := func(s catalog.Series) {
		if s.ID >= next {
			fn(s)
			next = s.ID + 1
		}
	}
	for _, c := range m.Chunks {
		if c.To <= next {
			continue
		}
		whole := p.Blob(c.Blob, c.Checksum)
		data, err := blob.Fetch(ctx, whole)
		if err != nil {
			return 0, err
		}
		if err := catalog.DecodeChunk(data[0], add); err != nil {
			return 0, whole.Corrupt(err)
		}
	}
	next = max(next, m.NextID)
	err := p.keys.Definitions(ctx, max(known, m.DefinitionsDone), h.Definitions, func(_ int64, field string, record []byte) error {
		if len(record) == 0 {
			return &fault.GoneError{Partition: p.number, Key: p.keys.String(), What: "field " + field}
		}
		series, err := catalog.DecodeDefinition(record)
		if err != nil {
			return p.keys.Corrupt(fmt.Errorf("field %s: %w", field, err))
		}
		for _, s := range series {
			add(s)
		}
		return nil
	})
	return next, err
}
