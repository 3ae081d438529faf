package store

import (
	"bufio"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"slices"
	"strconv"

	"github.com/redband-tsdb/redband/store/internal/catalog"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/wire"
	"github.com/redband-tsdb/redband/store/internal/writelog"
)

// A backup is backupMagic, the format version and a newline, then records. Each
// is a length and a sealed body: kind, partition, name, value.
const backupMagic = "redband backup "

// The kinds of record. The settings come first, and the end last.
const (
	recordSettings = iota + 1
	recordHead     // A field of a partition's head.
	recordBlock    // A block, named by what follows the partition's prefix.
	recordMetadata // A field of the metadata key.
	recordTerms    // A field of the HA key.
	recordEnd      // Its name is the number of records before it.
)

type record struct {
	kind, partition int
	name            string
	value           []byte
}

type backupWriter struct {
	w       *bufio.Writer
	records int
}

// write leaves an error for Flush to report, but returns it too.
func (b *backupWriter) write(r record) error {
	body := wire.Seal(wire.AppendBytes(wire.AppendBytes(wire.AppendUints(nil, r.kind, r.partition), r.name), r.value))
	b.records++
	_, err := b.w.Write(append(binary.AppendUvarint(nil, uint64(len(body))), body...))
	return err
}

// frozen is a partition as it was at one moment.
type frozen struct {
	head     head
	manifest *manifest.Manifest
	log      writelog.Snapshot
	newest   []catalog.Series // The series that are in no chunk.
	sum      uint64           // Of the catalogue with those.
}

// Backup writes the database to w. The backup holds every write that was
// acknowledged before the call, and is consistent although writes and compaction
// go on. Until it ends, Redis keeps the segments that compaction replaces.
func (db *DB) Backup(ctx context.Context, w io.Writer) error {
	m, err := db.readMeta(ctx)
	if err != nil {
		return err
	}
	pins := make([]*lease, len(db.partitions))
	for i, p := range db.partitions {
		if pins[i], err = p.takeLease(ctx, backupLease, true); err != nil {
			return err
		}
		defer pins[i].release()
	}
	if _, err := db.followAll(ctx); err != nil {
		return err
	}
	// One round trip fixes the moment for all partitions.
	heads, err := db.heads(ctx)
	if err != nil {
		return err
	}
	states := make([]frozen, len(db.partitions))
	for i, p := range db.partitions {
		err := p.view(ctx, heads[i], func(h head) {
			states[i] = frozen{h, p.manifest, p.tail.Snapshot(h.logLast), p.catalog.Range(p.manifest.NextID, p.nextID), p.catalog.Sum()}
		})
		if err != nil {
			return err
		}
	}

	b := &backupWriter{w: bufio.NewWriterSize(w, 1<<20)}
	fmt.Fprintf(b.w, "%s%d\n", backupMagic, formatVersion)
	if err := b.write(record{kind: recordSettings, value: []byte(m.sealed)}); err != nil {
		return err
	}
	for i, p := range db.partitions {
		if err := p.backUpBlobs(ctx, b, i, states[i].manifest); err != nil {
			return err
		}
		if err := states[i].backUpHead(b, i); err != nil {
			return err
		}
	}
	for kind, key := range map[int]string{recordMetadata: db.prefix.metadata(), recordTerms: db.prefix.ha()} {
		fields, err := db.scanHash(ctx, key)
		if err != nil {
			return err
		}
		for name, value := range fields {
			_ = b.write(record{kind: kind, name: name, value: []byte(value)})
		}
	}
	_ = b.write(record{kind: recordEnd, name: strconv.Itoa(b.records)})
	return b.w.Flush()
}

// backUpBlobs copies the blobs of m, and checks them on the way: a backup that
// holds damage would be found out too late.
func (p *partition) backUpBlobs(ctx context.Context, b *backupWriter, number int, m *manifest.Manifest) error {
	segments := p.segments(m.Owners())
	err := p.db.loadIndexes(ctx, segments)
	for i := 0; err == nil && i < len(m.Chunks); i++ {
		c := m.Chunks[i]
		err = p.backUpBlob(ctx, b, number, c.Blob, []manifest.Page{{Size: c.Size, Checksum: c.Checksum}})
	}
	for i := 0; err == nil && i < len(segments); i++ {
		s := segments[i]
		index := manifest.Page{Offset: s.Size - s.IndexSize, Size: s.IndexSize, Checksum: s.IndexChecksum}
		err = p.backUpBlob(ctx, b, number, s.Blob, append(slices.Clip(s.index.Pages), index))
	}
	return p.explainGone(ctx, err)
}

// backUpBlob copies a blob that consists of the given parts.
func (p *partition) backUpBlob(ctx context.Context, b *backupWriter, number int, blob manifest.Blob, parts []manifest.Page) error {
	var unchecked []byte
	for offset := int64(0); offset < blob.Size; {
		var blocks []extent
		for len(blocks) < 16 && offset < blob.Size {
			_, start, end := blockAt(blob.Size, offset)
			blocks, offset = append(blocks, extent{p, blob, start, end - start}), end
		}
		data, err := p.db.fetch(ctx, blocks...)
		if err != nil {
			return err
		}
		for i, block := range blocks {
			n, _, _ := blockAt(blob.Size, block.offset)
			if err := b.write(record{recordBlock, number, p.keys.block(blob.ID, n)[len(p.keys.base):], data[i]}); err != nil {
				return err
			}
			unchecked = append(unchecked, data[i]...)
		}
		for ; len(parts) > 0 && parts[0].Size <= int64(len(unchecked)); parts = parts[1:] {
			if err := wire.Check(unchecked[:parts[0].Size], parts[0].Checksum); err != nil {
				return extent{p, blob, parts[0].Offset, parts[0].Size}.corrupt(err)
			}
			unchecked = unchecked[parts[0].Size:]
		}
	}
	return nil
}

// backUpHead writes a head that has the same series and log as the frozen one.
func (f frozen) backUpHead(b *backupWriter, number int) error {
	set := func(name string, value []byte) { _ = b.write(record{recordHead, number, name, value}) }
	setNumber := func(name string, n uint64) { set(name, strconv.AppendUint(nil, n, 10)) }
	setNumber(fieldFormat, formatVersion)
	if f.head.version != "" {
		set(fieldVersion, []byte(f.head.version))
		set(fieldManifest, f.manifest.Encode())
	}
	definitions := f.manifest.DefinitionsDone
	for batch := range slices.Chunk(f.newest, catalog.MaxBatch) {
		definitions++
		set(definitionField(definitions), catalog.EncodeDefinition(batch))
	}
	setNumber(fieldDefinitions, uint64(definitions))
	setNumber(fieldCatalog, f.sum)
	setNumber(sumField(definitions), f.sum)

	last, bytes, sum := f.manifest.LogDone, uint64(0), uint64(0)
	err := f.log.Entries(func(e writelog.Entry) error {
		sealed := e.Append(nil)
		last, bytes, sum = last+1, bytes+uint64(len(sealed)), sum+uint64(wire.Trailer(sealed))
		return b.write(record{recordHead, number, logField(last), sealed})
	})
	setNumber(fieldLogLast, uint64(last))
	setNumber(fieldLogBytes, bytes)
	setNumber(fieldLogSum, sum)
	return err
}
