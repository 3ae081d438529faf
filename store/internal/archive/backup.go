package archive

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"

	"github.com/redband-tsdb/redband/store/internal/checkpoint"
	"github.com/redband-tsdb/redband/store/internal/journal"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/partition"
	"github.com/redband-tsdb/redband/store/internal/redisdb"
	"github.com/redband-tsdb/redband/store/internal/wire"
)

// ErrIncomplete marks a backup or a restore that has gone to its end, and has all but
// what is damaged.
var ErrIncomplete = errors.New("all that is whole has been copied, but some is damaged (see `redband repair`)")

func incomplete(damage error) error {
	if damage == nil {
		return nil
	}
	return fmt.Errorf("%w: %w", ErrIncomplete, damage)
}

// noteRecords gives the kind of record for each kind of note.
var noteRecords = [journal.Kinds]int{journal.Metadata: recordMetadata, journal.Terms: recordTerms, journal.LeaseValues: recordLeaseValue}

// emitter turns a database into the records of a backup file.
type emitter struct {
	emit      func(record) error
	unwritten []byte // Of the blob that is being cut into slabs.
}

// slabs takes the pieces of a blob in order.
func (e *emitter) slabs(partition int, b manifest.Blob, offset int64, data []byte) error {
	if offset == 0 {
		e.unwritten = nil
	}
	offset -= int64(len(e.unwritten))
	for e.unwritten = append(e.unwritten, data...); len(e.unwritten) > 0; {
		name, end := redisdb.Slab(b.ID, b.Size, offset)
		if end-offset > int64(len(e.unwritten)) {
			break
		}
		if err := e.emit(record{recordSlab, partition, name, e.unwritten[:end-offset]}); err != nil {
			return err
		}
		e.unwritten, offset = e.unwritten[end-offset:], end
	}
	return nil
}

// head follows the partition's slabs. The marks are of another database's journal.
func (e *emitter) head(partition int, im redisdb.Image) (err error) {
	im.Marks = ""
	im.EachField(func(name string, value []byte) {
		if err == nil {
			err = e.emit(record{recordHead, partition, name, value})
		}
	})
	return err
}

func (e *emitter) notes(notes []journal.Note) error {
	for _, n := range notes {
		if err := e.emit(record{kind: noteRecords[n.Kind], name: n.Field, value: []byte(n.Value)}); err != nil {
			return err
		}
	}
	return nil
}

// Backup writes a database to w, each partition as it was at one moment after the call.
// It gets its end only if steady succeeds.
func Backup(ctx context.Context, set *partition.Set, w io.Writer, steady func() error) error {
	ns := set.Namespace()
	settings, err := partition.ReadSettings(ctx, ns, len(set.All()))
	if err != nil {
		return err
	}
	b := &backupWriter{w: bufio.NewWriterSize(w, 1<<20)}
	e := &emitter{emit: b.write}
	fmt.Fprintf(b.w, "%s%d\n", backupMagic, wire.Format)
	_ = b.write(record{kind: recordSettings, value: []byte(settings.Encode())})
	if tier := set.Cold(); tier != nil {
		needed, err := hasMoved(ctx, set)
		if err != nil {
			return err
		}
		_ = b.write(coldRecord(needed, tier.Tenant()))
	}
	var damage error
	for i, p := range set.All() {
		copied := map[uint64]bool{}
		c := checkpoint.Copy{
			Keys: p.Keys(), Number: i, Blobs: p.Blob(manifest.Blob{}, 0).Source, Has: func(uint64) bool { return false },
			Write: func(b manifest.Blob, offset int64, data []byte) error { return e.slabs(i, b, offset, data) },
			Blocks: func(m *manifest.Manifest, damaged func(error) error) error {
				return copyBlocks(ctx, set.Cold(), i, m, func(o manifest.Blob) bool { return !copied[o.ID] }, func(id uint64, data []byte, _ bool) error {
					copied[id] = true
					return e.object(i, id, data)
				}, damaged)
			},
		}
		im, met, err := c.Run(ctx)
		if damage = errors.Join(damage, met); err == nil {
			err = e.head(i, im)
		}
		if err != nil {
			return err
		}
	}
	notes, err := checkpoint.ReadNotes(ctx, ns)
	if err == nil {
		err = steady()
	}
	if err != nil {
		return err
	}
	_ = e.notes(notes)
	_ = b.write(record{kind: recordEnd, name: strconv.Itoa(b.records)})
	if err := b.w.Flush(); err != nil {
		return err
	}
	return incomplete(damage)
}

// hasMoved reports whether any data has left, or is leaving, for the cold tier.
func hasMoved(ctx context.Context, set *partition.Set) (bool, error) {
	for _, p := range set.All() {
		_, sealed, err := p.Keys().Manifest(ctx)
		if m, _ := manifest.Decode([]byte(sealed)); err != nil || m.Cold != nil {
			return true, err
		}
	}
	return false, nil
}
