package store

import (
	"context"
	"encoding/json"
	"errors"
	"slices"
	"strconv"
	"time"

	"github.com/redband-tsdb/redband/store/internal/catalog"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/writelog"
)

const (
	// putBatchBytes is how much a compaction writes in one round trip.
	putBatchBytes = 512 << 10
	sweepBatch    = 256 // Blocks, and log entries, that one script deletes.
)

// compaction is one replica's turn at a partition. Each step writes new blobs,
// changes next, and publishes it, so a crash leaves the old state or the new.
type compaction struct {
	schedule
	p     *partition
	lease *lease

	version   string
	published *manifest.Manifest
	next      *manifest.Manifest
	flushed   writelog.Totals // The log entries that next has and published has not.
	// The checksum of next's last log entry, and the sum of its chunks.
	lastChecksum int64
	catalogSum   uint64

	puts     []*call
	putBytes int
}

// compact runs a job under the partition's lease. The caller holds compacting.
// Unless forced, it does nothing if another replica has the lease.
func (p *partition) compact(ctx context.Context, force bool, job func(*compaction) error) error {
	db := p.db
	if err := db.workers.acquire(ctx); err != nil {
		return err
	}
	defer db.workers.release()
	l, err := p.takeLease(ctx, compactionLease, force)
	if l == nil {
		return err
	}
	defer l.release()

	start := time.Now()
	// The last holder may have applied a policy that this replica has not seen.
	if _, err = db.followMeta(ctx); err == nil {
		_, err = p.sync(ctx)
	}
	c := &compaction{schedule: db.schedule(force), p: p, lease: l}
	if err == nil {
		p.mu.RLock()
		c.version, c.published, c.next = p.version, p.manifest, p.manifest.Clone()
		p.mu.RUnlock()
		err = job(c)
	}
	var gone *goneError
	if errors.As(err, &gone) {
		// Only the lease's holder removes blobs.
		if err = c.check(ctx, l.call("renew")); err == nil {
			err = db.corrupt(gone.key, gone)
		}
	}
	// A step that failed leaves trash too.
	if sweepErr := c.sweep(ctx); err == nil {
		err = sweepErr
	}
	db.metrics.compactions.Inc()
	db.metrics.compactionSeconds.Add(time.Since(start).Seconds())
	if err != nil && ctx.Err() == nil {
		db.metrics.compactionFailures.Inc()
	}
	return err
}

// maintain does what is due.
func (c *compaction) maintain(ctx context.Context, flush bool) error {
	// Samples still in the log must be seen before buckets are closed or expired.
	if flush || c.replanDue(c.next) || len(c.ripe(c.next)) > 0 || c.floors(c.next) != nil {
		if err := c.drain(ctx); err != nil {
			return err
		}
	}
	return c.organize(ctx)
}

// finalize does everything that can be done.
func (c *compaction) finalize(ctx context.Context) error {
	if err := c.drain(ctx); err != nil {
		return err
	}
	return c.organize(ctx)
}

// drain applies the policy in force, and empties the log of what it holds now.
func (c *compaction) drain(ctx context.Context) error {
	if c.replanDue(c.next) {
		if err := c.replan(ctx); err != nil {
			return err
		}
	}
	return c.flush(ctx)
}

func (c *compaction) organize(ctx context.Context) error {
	for _, job := range c.ripe(c.next) {
		if err := c.settle(ctx, job); err != nil {
			return err
		}
	}
	expired, err := c.expire(ctx)
	if err != nil {
		return err
	}
	for _, group := range c.merges(c.next) {
		if err := c.merge(ctx, group); err != nil {
			return err
		}
		if err := c.publishLarge(ctx); err != nil {
			return err
		}
	}
	if err := c.publish(ctx); err != nil || !expired && !c.force {
		return err
	}
	return c.removeUnused(ctx)
}

// check runs calls that need the lease.
func (c *compaction) check(ctx context.Context, calls ...*call) error {
	if err := c.p.db.run(ctx, calls...); err != nil {
		return err
	}
	for _, call := range calls {
		switch call.reply {
		case replyLeaseHeld:
			return unavailable("the lease on partition %s has passed to another replica", c.p.keys.head)
		case replyStale:
			return unavailable("partition %s changed during its compaction", c.p.keys.head)
		}
	}
	return nil
}

// put queues block n of a blob. It keeps content.
func (c *compaction) put(ctx context.Context, blob uint64, n int, content []byte) error {
	keys := c.p.keys
	c.puts = append(c.puts, &call{
		script: putScript,
		keys:   []string{keys.head, keys.trash, keys.block(blob, n)},
		args:   []any{c.lease.token, blobName(blob), n + 1, content, c.version},
	})
	c.p.db.metrics.compactedBytes.Add(float64(len(content)))
	if c.putBytes += len(content) + 1024; c.putBytes < putBatchBytes {
		return nil
	}
	return c.sendPuts(ctx)
}

func (c *compaction) sendPuts(ctx context.Context) error {
	puts := c.puts
	c.puts, c.putBytes = nil, 0
	return c.check(ctx, puts...)
}

// publication is the argument of publish.lua, which describes it.
type publication struct {
	Log         [2]int64       `json:"log"`
	Bytes       int64          `json:"bytes"`
	Sum         int64          `json:"sum"`
	Checksum    int64          `json:"checksum"`
	Definitions [2]int64       `json:"definitions"`
	Catalog     uint64         `json:"catalog,string"`
	Keep        map[string]int `json:"keep"`
	Discard     map[string]int `json:"discard"`
	Removal     *removal       `json:"removal,omitempty"`
}

type removal struct {
	Last        int64  `json:"last"`
	Definitions int64  `json:"definitions"`
	Catalog     uint64 `json:"catalog,string"`
}

// publishLarge publishes if enough has been written for its originals to matter.
func (c *compaction) publishLarge(ctx context.Context) error {
	size, blobs := int64(0), blobsMissing(c.next, c.published)
	for _, b := range blobs {
		size += b.Size
	}
	if size < 4*putBatchBytes && len(blobs) < 64 {
		return nil
	}
	return c.publish(ctx)
}

// publish makes next the partition's manifest, if it differs.
func (c *compaction) publish(ctx context.Context) error {
	_, err := c.publishRemoval(ctx, nil)
	return err
}

// publishRemoval reports false if a removal is given and writers have overtaken it.
func (c *compaction) publishRemoval(ctx context.Context, r *removal) (bool, error) {
	sealed := c.next.Encode()
	if r == nil && string(sealed) == string(c.published.Encode()) {
		return true, nil
	}
	if err := c.sendPuts(ctx); err != nil {
		return false, err
	}
	change, err := json.Marshal(publication{
		Log: [2]int64{c.published.LogDone, c.next.LogDone}, Bytes: c.flushed.Bytes, Sum: c.flushed.Checksums,
		Checksum: c.lastChecksum, Catalog: c.catalogSum,
		Definitions: [2]int64{c.published.DefinitionsDone, c.next.DefinitionsDone},
		Keep:        blockCounts(blobsMissing(c.next, c.published)),
		Discard:     blockCounts(blobsMissing(c.published, c.next)),
		Removal:     r,
	})
	if err != nil {
		return false, err
	}
	version := newToken()
	publish := &call{
		script: publishScript,
		keys:   []string{c.p.keys.head, c.p.keys.trash},
		args:   []any{c.lease.token, c.version, version, sealed, change, catalog.EncodeDefinition(nil)},
	}
	if err := c.check(ctx, publish); err != nil || publish.reply == replyMoved {
		return false, err
	}
	c.version, c.published, c.next, c.flushed = version, c.next, c.next.Clone(), writelog.Totals{}
	if _, err := c.p.sync(ctx); err != nil {
		return false, err
	}
	return true, c.sweep(ctx)
}

func blockCounts(blobs map[uint64]manifest.Blob) map[string]int {
	counts := map[string]int{}
	for _, b := range blobs {
		counts[blobName(b.ID)] = blockCount(b)
	}
	return counts
}

// sweep deletes the log entries that are in segments, and the blobs that no
// manifest names. While a backup is reading, it leaves the blobs for a later
// compaction. No blob may be waiting to be published.
func (c *compaction) sweep(ctx context.Context) error {
	keys := c.p.keys
	trash, err := c.p.db.scanHash(ctx, keys.trash)
	if err != nil {
		return err
	}
	sweep := func(name string, blocks []string, left int) *call {
		return &call{script: sweepScript, keys: append([]string{keys.head, keys.trash}, blocks...), args: []any{c.lease.token, name, left, sweepBatch}}
	}
	var calls []*call
	for name, count := range trash {
		id, idErr := strconv.ParseUint(name, 36, 64)
		left, err := strconv.ParseUint(count, 10, 24)
		if idErr != nil || err != nil {
			return c.p.db.corrupt(keys.trash, errors.New("an entry is not a blob and its number of blocks"))
		}
		for left > 0 {
			var blocks []string
			for ; left > 0 && len(blocks) < sweepBatch; left-- {
				blocks = append(blocks, keys.block(id, int(left)-1))
			}
			calls = append(calls, sweep(name, blocks, int(left)))
		}
	}
	marks, err := c.p.db.fields(ctx, keys.head, "log-swept", "log-done")
	if err != nil {
		return err
	}
	swept, _ := strconv.Atoi(marks[0]) // An absent mark is zero.
	done, _ := strconv.Atoi(marks[1])
	for len(calls) <= max(0, min(done-swept, 4*flushEntries))/sweepBatch {
		calls = append(calls, sweep("", nil, 0))
	}
	// Redis runs a pipeline without a pause, so writers get their turn between these.
	for batch := range slices.Chunk(calls, 8) {
		if err := c.check(ctx, batch...); err != nil {
			return err
		}
	}
	return nil
}
