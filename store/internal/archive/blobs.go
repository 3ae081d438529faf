package archive

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"sync"

	"github.com/redband-tsdb/redband/store/internal/blob"
	"github.com/redband-tsdb/redband/store/internal/fault"
)

// maxBadRecords is how many damaged records a search passes over. After more, a
// length was damaged, and what follows cannot be told apart.
const maxBadRecords = 16

// Blobs returns the blobs of both tiers in a backup file. The file is read through
// once, when the first is asked for. Of a damaged one, what can be read is used.
func Blobs(file *os.File) (blob.Source, error) {
	backup := &backupReader{r: bufio.NewReaderSize(file, 1<<20)}
	if _, err := backup.start(); err != nil {
		return nil, err
	}
	f := &fileBlobs{file: file}
	f.extents = sync.OnceValues(func() (map[uint64][]extent, error) { return f.locate(backup) })
	return f, nil
}

type fileBlobs struct {
	file    *os.File
	extents func() (map[uint64][]extent, error) // By the id of their blob.
}

// extent is where the file has the next piece of a blob.
type extent struct{ offset, size int64 }

func (f *fileBlobs) locate(backup *backupReader) (map[uint64][]extent, error) {
	const sealSize = 4
	extents, last := map[uint64][]extent{}, uint64(0)
	for bad := 0; bad < maxBadRecords; {
		r, err := backup.next()
		if err != nil {
			if _, err := backup.r.Peek(1); err != nil && err != io.EOF {
				return nil, err
			}
			bad++
			continue
		}
		var id uint64
		switch name, _, _ := strings.Cut(r.name, ":"); r.kind {
		case recordEnd:
			return extents, nil
		case recordSlab:
			id, _ = strconv.ParseUint(name, 36, 64) // No blob has the id 0.
		case recordObject:
			id, _ = strconv.ParseUint(name, 16, 64)
		}
		if len(r.value) == 0 || id == 0 {
			last = 0
			continue
		}
		end, err := f.file.Seek(0, io.SeekCurrent)
		if err != nil {
			return nil, err
		}
		if id != last {
			extents[id], last = nil, id
		}
		size := int64(len(r.value))
		extents[id] = append(extents[id], extent{end - int64(backup.r.Buffered()) - sealSize - size, size})
	}
	return extents, nil
}

func (f *fileBlobs) Read(_ context.Context, ranges []blob.Range) ([][]byte, error) {
	extents, err := f.extents()
	if err != nil {
		return nil, err
	}
	data := make([][]byte, len(ranges))
	for i, r := range ranges {
		data[i] = make([]byte, r.Size)
		rest, skip := data[i], r.Offset
		for _, e := range extents[r.Blob.ID] {
			n := max(0, min(e.size-skip, int64(len(rest))))
			if _, err := f.file.ReadAt(rest[:n], e.offset+skip); err != nil {
				return nil, err
			}
			rest, skip = rest[n:], max(0, skip-e.size)
		}
		if len(rest) > 0 {
			return nil, &fault.GoneError{Partition: r.Partition, Blob: r.Blob.ID, Key: f.file.Name(), What: "the blob"}
		}
	}
	return data, nil
}

func (f *fileBlobs) Corrupt(r blob.Range, err error) error {
	return &fault.CorruptError{Key: f.file.Name(), Err: fmt.Errorf("blob %x: %w", r.Blob.ID, err)}
}

func (f *fileBlobs) Cache() *blob.Cache { return nil }
func (f *fileBlobs) Cold() bool         { return false }
