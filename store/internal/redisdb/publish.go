package redisdb

import (
	"context"
	"encoding/json"
	"errors"
	"math/rand/v2"
	"slices"
	"strconv"
)

const (
	// putBatchBytes is how much a compaction writes in one round trip.
	putBatchBytes = 512 << 10
	sweepBatch    = 256 // Slabs, and log entries, that one script deletes.
	sweepScripts  = 64  // The most that one sweep spends on log entries.
)

// Publisher writes blobs and replaces the manifest, under the compaction lease.
// Blobs are trash until a manifest names them, so a crash leaves the old state or
// the new. It is not safe for concurrent use.
type Publisher struct {
	*Lease
	version  string
	puts     []*Call
	putBytes int
	written  int64 // Since the last Publish.
}

// Publisher returns one that starts from the manifest of the given version.
func (l *Lease) Publisher(version string) *Publisher { return &Publisher{Lease: l, version: version} }

// Version returns that of the manifest that the next Publish replaces.
func (w *Publisher) Version() string { return w.version }

// Unpublished returns the bytes of the blobs written since the last Publish.
func (w *Publisher) Unpublished() int64 { return w.written }

// BlobWriter cuts a stream of bytes into slabs.
type BlobWriter struct {
	w      *Publisher
	id     uint64
	size   int64
	buffer []byte // The end of the blob, not yet put.
}

// NewBlob begins a blob.
func (w *Publisher) NewBlob() *BlobWriter { return &BlobWriter{w: w, id: rand.Uint64()} }

// Rewrite begins a blob that has existed before, with the same bytes.
func (w *Publisher) Rewrite(id uint64) *BlobWriter { return &BlobWriter{w: w, id: id} }

// ID returns the name of the blob.
func (b *BlobWriter) ID() uint64 { return b.id }

// Write adds data. Unless it is the last, only full slabs can be put.
func (b *BlobWriter) Write(ctx context.Context, data []byte, last bool) error {
	w, p := b.w, b.w.p
	b.buffer, b.size = append(b.buffer, data...), b.size+int64(len(data))
	w.written += int64(len(data))
	p.c.metrics.CompactedBytes.Add(float64(len(data)))
	for len(b.buffer) >= slabSize || last && len(b.buffer) > 0 {
		n, start, end := slabAt(b.size, b.size-int64(len(b.buffer)))
		w.puts = append(w.puts, &Call{
			script: putScript,
			keys:   []string{p.head.key, p.trash.key, p.base + slabName(b.id, n)},
			args:   []any{w.token, blobName(b.id), n + 1, b.buffer[:end-start], w.version},
		})
		b.buffer, w.putBytes = b.buffer[end-start:], w.putBytes+int(end-start)+1024
	}
	if w.putBytes < putBatchBytes {
		return nil
	}
	return w.Flush(ctx)
}

// Flush sends the slabs that wait, so that they can be read.
func (w *Publisher) Flush(ctx context.Context) error {
	puts := w.puts
	w.puts, w.putBytes = nil, 0
	return w.run(ctx, puts...)
}

// Change is how a manifest differs from the last. publish.lua describes the fields.
type Change struct {
	Log         [2]int64 `json:"log"`
	Bytes       int64    `json:"bytes"`
	Sum         int64    `json:"sum"`
	Checksum    int64    `json:"checksum"`
	Definitions [2]int64 `json:"definitions"`
	Catalog     uint64   `json:"catalog,string"`
	Keep        Sizes    `json:"keep"`
	Discard     Sizes    `json:"discard"`
	Removal     *Removal `json:"removal,omitempty"`
}

// Sizes gives the bytes of blobs, by id.
type Sizes map[uint64]int64

// MarshalJSON gives the script each blob's name and number of slabs.
func (s Sizes) MarshalJSON() ([]byte, error) {
	counts := map[string]int{}
	for id, size := range s {
		counts[blobName(id)] = slabCount(size)
	}
	return json.Marshal(counts)
}

// Removal is the state in which series were found unused, and the catalogue without them.
type Removal struct {
	Last            int64  `json:"last"`
	Definitions     int64  `json:"definitions"`
	Catalog         uint64 `json:"catalog,string"`
	EmptyDefinition []byte `json:"-"`
}

// Publish replaces the manifest. It reports false if there is a removal and
// writers have overtaken it.
func (w *Publisher) Publish(ctx context.Context, manifest []byte, change Change) (bool, error) {
	text, err := json.Marshal(change)
	if err = errors.Join(err, w.Flush(ctx)); err != nil {
		return false, err
	}
	version := NewToken()
	call := &Call{script: publishScript, keys: []string{w.p.head.key, w.p.trash.key}, args: []any{w.token, w.version, version, manifest, text}}
	if change.Removal != nil {
		call.args = append(call.args, change.Removal.EmptyDefinition)
	}
	if err := w.run(ctx, call); err != nil || call.reply == overtaken {
		return false, err
	}
	w.version, w.written = version, 0
	return true, nil
}

// Sweep deletes the log entries that are in segments, and the blobs that no
// manifest names. While the partition is pinned, it leaves the blobs for a later
// compaction. No blob may be waiting to be published.
func (l *Lease) Sweep(ctx context.Context) error {
	p := l.p
	trash, err := p.trash.All(ctx)
	if err != nil {
		return err
	}
	var calls []*Call
	sweep := func(name string, slabs []string, left int) {
		calls = append(calls, &Call{script: sweepScript, keys: append([]string{p.head.key, p.trash.key}, slabs...), args: []any{l.token, name, left, sweepBatch}})
	}
	for name, count := range trash {
		id, idErr := strconv.ParseUint(name, 36, 64)
		left, err := strconv.ParseUint(count, 10, 24)
		if idErr != nil || err != nil {
			return p.trash.Corrupt(errors.New("an entry is not a blob and its number of slabs"))
		}
		for left > 0 {
			var slabs []string
			for ; left > 0 && len(slabs) < sweepBatch; left-- {
				slabs = append(slabs, p.base+slabName(id, int(left)-1))
			}
			sweep(name, slabs, int(left))
		}
	}
	marks, err := p.head.Get(ctx, "log-swept", "log-done")
	if err != nil {
		return err
	}
	swept, _ := parseNumber(marks[0]) // They only size the sweep.
	done, _ := parseNumber(marks[1])
	for len(calls) <= max(0, min((int(done)-int(swept))/sweepBatch, sweepScripts)) {
		sweep("", nil, 0)
	}
	// Redis runs a pipeline without a pause, so writers get their turn between these.
	for batch := range slices.Chunk(calls, 8) {
		if err := l.run(ctx, batch...); err != nil {
			return err
		}
	}
	return nil
}
