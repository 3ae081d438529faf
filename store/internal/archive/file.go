// Package archive backs up, restores and verifies a database. It does not know
// how data is compacted.
package archive

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/redband-tsdb/redband/store/internal/policy"
	"github.com/redband-tsdb/redband/store/internal/wire"
)

// A backup is backupMagic, the format version and a newline, then records. Each
// is a length and a sealed body: kind, partition, name, value.
const backupMagic = "redband backup "

// The kinds of record. The settings come first, and the end last.
const (
	recordSettings   = iota + 1
	recordHead       // A field of a partition's head.
	recordSlab       // A slab, named by what follows the partition's prefix.
	recordMetadata   // A field of the metadata key.
	recordTerms      // A field of the HA key.
	recordEnd        // Its name is the number of records before it.
	recordCold       // The database has a cold tier. It follows the settings.
	recordObject     // A piece of an object in the cold tier. An empty one ends the object.
	recordLeaseValue // A value that was left with a lease.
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

// maxRecordBytes is far above any value that the store writes.
const maxRecordBytes = 256 << 20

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
func (b *backupReader) start() (none policy.Settings, _ error) {
	line, err := b.r.ReadSlice('\n')
	if err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, bufio.ErrBufferFull) {
		return none, err
	}
	text, ok := strings.CutPrefix(strings.TrimSuffix(string(line), "\n"), backupMagic)
	version, err := strconv.Atoi(text)
	if !ok || err != nil {
		return none, fmt.Errorf("this is not a redband backup: it starts with %q", line[:min(len(line), len(backupMagic))])
	}
	if err := wire.CheckFormat("the backup", version); err != nil {
		return none, err
	}
	first, err := b.next()
	if err != nil {
		return none, err
	}
	m, err := policy.DecodeSettings(string(first.value))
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
	if next.kind < recordSettings || next.kind > recordLeaseValue {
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
