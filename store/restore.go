package store

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/redband-tsdb/redband/store/internal/wire"
)

// maxRecordBytes is far above any value that the store writes.
const maxRecordBytes = 256 << 20

// Restore writes a backup into the namespace of opts, in any kind of Redis. The
// namespace must hold no series, or an interrupted restore. The database keeps
// the partitions and the policy of the backup, and opens only once it is whole.
func Restore(ctx context.Context, opts Options, r io.Reader) error {
	backup := &backupReader{r: bufio.NewReaderSize(r, 1<<20)}
	settings, err := backup.start()
	if err != nil {
		return err
	}
	db, err := connect(ctx, opts)
	if err != nil {
		return err
	}
	defer db.Close()
	if err := db.clearForRestore(ctx); err != nil {
		return err
	}
	db.usePartitions(settings.partitions)
	for done := false; !done; {
		var batch []record
		for size := 0; size < putBatchBytes && !done; {
			next, err := backup.next()
			if err != nil {
				return err
			}
			if next.partition >= settings.partitions {
				return backup.damaged(fmt.Errorf("partition %d of %d", next.partition, settings.partitions))
			}
			batch, size, done = append(batch, next), size+len(next.value)+512, next.kind == recordEnd
		}
		if err := db.pipeline(ctx, func(pipe redis.Pipeliner) { db.restoreRecords(ctx, pipe, batch) }); err != nil {
			return err
		}
	}
	return db.pipeline(ctx, func(pipe redis.Pipeliner) {
		pipe.HSet(ctx, db.prefix.meta(), fieldFormat, formatVersion, fieldSettings, settings.sealed)
		pipe.HDel(ctx, db.prefix.meta(), fieldRestoring)
	})
}

func (db *DB) restoreRecords(ctx context.Context, pipe redis.Pipeliner, records []record) {
	for _, r := range records {
		switch keys := db.partitions[r.partition].keys; r.kind {
		case recordHead:
			pipe.HSet(ctx, keys.head, r.name, r.value)
		case recordBlock:
			pipe.Set(ctx, keys.base+r.name, r.value, 0)
		case recordMetadata:
			pipe.HSet(ctx, db.prefix.metadata(), r.name, r.value)
		case recordTerms:
			pipe.HSet(ctx, db.prefix.ha(), r.name, r.value)
		}
	}
}

// clearForRestore marks the namespace as being restored, and empties it.
func (db *DB) clearForRestore(ctx context.Context) error {
	m, err := db.readMeta(ctx)
	if err == nil {
		db.usePartitions(m.partitions)
		var heads []head
		heads, err = db.heads(ctx)
		for _, h := range heads {
			if h.catalogSum != 0 {
				return fmt.Errorf("namespace %q already holds series: restore into an empty Redis or another namespace", db.opts.Namespace)
			}
		}
	}
	if err != nil && !errors.Is(err, errNoDatabase) && !errors.Is(err, errRestoring) {
		return err
	}
	if err := db.pipeline(ctx, func(pipe redis.Pipeliner) { pipe.HSet(ctx, db.prefix.meta(), fieldRestoring, 1) }); err != nil {
		return err
	}
	return db.redisError(ctx, "", db.eachMaster(ctx, func(client *redis.Client) error {
		// A namespace has no character that is special in a pattern.
		keys := client.Scan(ctx, 0, string(db.prefix)+"*", 1000).Iterator()
		for key := range keys.Vals(ctx) {
			if key != db.prefix.meta() {
				if err := client.Unlink(ctx, key).Err(); err != nil {
					return err
				}
			}
		}
		return keys.Err()
	}))
}

type backupReader struct {
	r       *bufio.Reader
	records int
}

func (b *backupReader) damaged(err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return fmt.Errorf("the backup is cut short after %d records", b.records)
	}
	return fmt.Errorf("the backup is damaged at record %d: %w", b.records+1, err)
}

// start reads the header and the settings.
func (b *backupReader) start() (meta, error) {
	line, err := b.r.ReadSlice('\n')
	if err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, bufio.ErrBufferFull) {
		return meta{}, err
	}
	text, ok := strings.CutPrefix(strings.TrimSuffix(string(line), "\n"), backupMagic)
	version, err := strconv.Atoi(text)
	if !ok || err != nil {
		return meta{}, fmt.Errorf("this is not a redband backup: it starts with %q", line[:min(len(line), len(backupMagic))])
	}
	if err := checkFormat("the backup", version); err != nil {
		return meta{}, err
	}
	first, err := b.next()
	if err != nil {
		return meta{}, err
	}
	m, err := decodeMeta(string(first.value))
	if err != nil {
		return m, b.damaged(err)
	}
	return m, nil
}

func (b *backupReader) next() (record, error) {
	size, err := binary.ReadUvarint(b.r)
	if err != nil {
		return record{}, b.damaged(err)
	}
	if size > maxRecordBytes {
		return record{}, b.damaged(fmt.Errorf("it claims %d bytes", size))
	}
	body := make([]byte, size)
	if _, err := io.ReadFull(b.r, body); err != nil {
		return record{}, b.damaged(err)
	}
	r := wire.Unseal(body)
	next := record{int(r.Uint32()), int(r.Uint32()), r.Text(), r.Bytes()}
	if next.kind < recordSettings || next.kind > recordEnd {
		r.Fail(fmt.Errorf("unknown kind %d", next.kind))
	}
	if next.kind == recordEnd && next.name != strconv.Itoa(b.records) {
		r.Fail(fmt.Errorf("the end counts %s records", next.name))
	}
	if err := r.Close(); err != nil {
		return record{}, b.damaged(err)
	}
	b.records++
	return next, nil
}
