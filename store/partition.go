package store

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/redis/go-redis/v9"

	"github.com/redband-tsdb/redband/store/internal/catalog"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/writelog"
)

// maxAttempts bounds the loops that start over when Redis changed under them.
const maxAttempts = 32

// partition is a replica's copy of one partition's manifest, catalogue and log.
//
// The copy is checked against the head before every read, by content and not by
// counters alone: after a failover Redis may have gone back in time, and then
// given the same numbers to other series and entries.
type partition struct {
	db   *DB
	keys partitionKeys

	syncing    semaphore   // Held to change the manifest or the catalogue.
	compacting semaphore   // Held while this replica has, or seeks, the lease.
	urgent     atomic.Bool // The log should be flushed now.
	watch      logWatch
	confirmed  atomic.Pointer[confirmation]

	mu          sync.RWMutex
	version     string
	manifest    *manifest.Manifest
	catalog     *catalog.Catalog
	nextID      uint32
	definitions int64
	sums        map[int64]uint64 // The catalogue's sum after recent definitions.
	tail        *writelog.Tail
	appended    int64 // The newest log entry that this replica wrote.
}

func newPartition(db *DB, keys partitionKeys) *partition {
	return &partition{
		db: db, keys: keys,
		syncing: make(semaphore, 1), compacting: make(semaphore, 1),
		manifest: &manifest.Manifest{}, catalog: catalog.New(), sums: map[int64]uint64{0: 0}, tail: writelog.NewTail(0),
	}
}

// head is the small fields of a partition's head key, as they were at one moment.
type head struct {
	exists                    bool
	version                   string
	logLast, logBytes, logSum int64
	definitions               int64
	catalogSum                uint64
	trash                     bool
	// cached is the newest entry that the replica had before it asked. If that is
	// past logLast, Redis has lost it.
	cached int64
}

// The fields of the head key. The scripts name them too.
const (
	fieldVersion     = "version"
	fieldManifest    = "manifest"
	fieldLogLast     = "log-last"
	fieldLogBytes    = "log-bytes"
	fieldLogSum      = "log-sum"
	fieldDefinitions = "definitions"
	fieldCatalog     = "catalog"
	fieldTrash       = "trash"
)

var headFields = []string{fieldFormat, fieldVersion, fieldLogLast, fieldLogBytes, fieldLogSum, fieldDefinitions, fieldCatalog, fieldTrash}

func logField(n int64) string        { return "l" + strconv.FormatInt(n, 10) }
func definitionField(n int64) string { return "d" + strconv.FormatInt(n, 10) }
func sumField(n int64) string        { return "c" + strconv.FormatInt(n, 10) }

func (p *partition) lastCached() int64 {
	p.mu.RLock()
	defer p.mu.RUnlock()
	return p.tail.Last()
}

func (p *partition) parseHead(values []string, cached int64) (head, error) {
	var bad error
	number := func(i int) uint64 {
		n, err := strconv.ParseUint(values[i], 10, 64)
		if err != nil && values[i] != "" {
			bad = p.db.corrupt(p.keys.head, fmt.Errorf("field %s is not a number", headFields[i]))
		}
		return n
	}
	h := head{values[0] != "", values[1], int64(number(2)), int64(number(3)), int64(number(4)), int64(number(5)), number(6), values[7] != "", cached}
	if err := checkFormat("partition "+p.keys.head, int(number(0))); err != nil {
		return h, err
	}
	return h, bad
}

// heads reads the head of every partition in one round trip.
func (db *DB) heads(ctx context.Context) ([]head, error) {
	cmds, cached := make([]*redis.SliceCmd, len(db.partitions)), make([]int64, len(db.partitions))
	err := db.pipeline(ctx, func(pipe redis.Pipeliner) {
		for i, p := range db.partitions {
			cmds[i], cached[i] = pipe.HMGet(ctx, p.keys.head, headFields...), p.lastCached()
		}
	})
	if err != nil {
		return nil, err
	}
	heads := make([]head, len(cmds))
	for i, p := range db.partitions {
		if heads[i], err = p.parseHead(texts(cmds[i]), cached[i]); err != nil {
			return nil, err
		}
	}
	return heads, nil
}

// knows reports whether the manifest is h's and the catalogue includes h's. The
// caller holds mu or syncing.
func (p *partition) knows(h head) bool {
	sum, ok := p.sums[h.definitions]
	return h.exists && p.version == h.version && ok && sum == h.catalogSum
}

// hasLog reports whether the tail has h's entries, and none that Redis has lost.
// The caller holds mu.
func (p *partition) hasLog(h head) bool {
	return h.cached <= h.logLast && p.tail.Totals(h.logLast) == writelog.Totals{Entries: h.logLast - p.manifest.LogDone, Bytes: h.logBytes, Checksums: h.logSum}
}

// follow is sync that does nothing if the copy is already as new as h.
func (p *partition) follow(ctx context.Context, h head) (head, error) {
	p.mu.RLock()
	known := p.knows(h)
	p.mu.RUnlock()
	if known {
		return h, nil
	}
	return p.sync(ctx)
}

// sync brings the manifest and the catalogue up to date, and returns their head.
func (p *partition) sync(ctx context.Context) (head, error) {
	if err := p.syncing.acquire(ctx); err != nil {
		return head{}, err
	}
	defer p.syncing.release()
	return p.syncLocked(ctx)
}

func (p *partition) syncLocked(ctx context.Context) (head, error) {
	var (
		gone    *goneError
		before  head
		checked bool
	)
	for range maxAttempts {
		h, m, err := p.readManifest(ctx)
		switch {
		case err != nil:
			return h, err
		case !h.exists && checked:
			return h, p.db.corrupt(p.keys.head, errors.New("the key is missing"))
		case !h.exists:
			if _, err := p.db.followMeta(ctx); err != nil {
				return h, err
			}
			checked = true
			continue
		case gone != nil && h.version == before.version && h.definitions >= before.definitions:
			return h, p.db.corrupt(gone.key, gone)
		}
		if err = p.install(ctx, h, m); !errors.As(err, &gone) {
			return h, err
		}
		before = h
	}
	return head{}, p.tooBusy()
}

func (p *partition) tooBusy() error {
	return unavailable("partition %s changed %d times while it was being read", p.keys.head, maxAttempts)
}

func (p *partition) readManifest(ctx context.Context) (head, *manifest.Manifest, error) {
	cached := p.lastCached()
	values, err := p.db.fields(ctx, p.keys.head, append([]string{fieldManifest}, headFields...)...)
	if err != nil {
		return head{}, nil, err
	}
	h, err := p.parseHead(values[1:], cached)
	switch {
	case err != nil:
		return h, nil, err
	case h.version == "" && values[0] == "":
		return h, &manifest.Manifest{}, nil
	case h.version == p.version && h.version != "":
		return h, p.manifest, nil
	}
	m, err := manifest.Decode([]byte(values[0]))
	if err != nil {
		return h, nil, p.db.corrupt(p.keys.head, fmt.Errorf("field %s: %w", fieldManifest, err))
	}
	return h, m, nil
}

// install makes m and its catalogue the replica's.
func (p *partition) install(ctx context.Context, h head, m *manifest.Manifest) error {
	update, err := p.loadCatalog(ctx, h, m)
	if err != nil {
		return err
	}
	p.mu.Lock()
	old := p.manifest
	p.version, p.manifest, p.tail = h.version, m, p.tail.After(m.LogDone)
	if update.rebuilt != nil {
		// The ids in the log may have meant other series.
		p.catalog, p.tail = update.rebuilt, writelog.NewTail(m.LogDone)
		clear(p.sums)
	}
	for _, s := range update.added {
		p.catalog.Add(s)
	}
	p.nextID, p.definitions = update.nextID, h.definitions
	maps.DeleteFunc(p.sums, func(n int64, _ uint64) bool { return n < m.DefinitionsDone || n > h.definitions })
	p.sums[h.definitions] = h.catalogSum
	p.mu.Unlock()
	if old != m {
		p.db.cache.remove(blobsMissing(old, m))
	}
	return nil
}

// blobsMissing returns the blobs of a that b does not have.
func blobsMissing(a, b *manifest.Manifest) map[uint64]manifest.Blob {
	missing := map[uint64]manifest.Blob{}
	for _, blob := range a.Blobs() {
		missing[blob.ID] = blob
	}
	for _, blob := range b.Blobs() {
		delete(missing, blob.ID)
	}
	return missing
}

// labelsOf returns the label set of a series, or nil.
func (p *partition) labelsOf(id uint32) []byte {
	p.mu.RLock()
	defer p.mu.RUnlock()
	if found := p.catalog.Range(id, id+1); len(found) > 0 {
		return found[0].Set
	}
	return nil
}

// seriesCount returns the number of series in all catalogues, as last seen.
func (db *DB) seriesCount() int {
	total := 0
	for _, p := range db.partitions {
		p.mu.RLock()
		total += p.catalog.Len()
		p.mu.RUnlock()
	}
	return total
}
