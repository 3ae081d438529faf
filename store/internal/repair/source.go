package repair

import (
	"context"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"

	"github.com/redband-tsdb/redband/store/internal/archive"
	"github.com/redband-tsdb/redband/store/internal/blob"
	"github.com/redband-tsdb/redband/store/internal/cold"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/manifest"
)

// OpenBackup opens a backup file, or a copy of the cold store by its URL or folder.
// An empty name is no backup.
func OpenBackup(ctx context.Context, client *cold.Client, name, namespace string) (_ []blob.Source, done func(), err error) {
	if done = func() {}; name == "" {
		return nil, done, nil
	}
	if info, err := os.Stat(name); err == nil && info.IsDir() {
		if name, err = filepath.Abs(name); err != nil {
			return nil, nil, err
		}
		name = (&url.URL{Scheme: "file", Path: name}).String()
	} else if err == nil && !info.Mode().IsRegular() {
		return nil, nil, fmt.Errorf("the backup %s must be a file or a folder, since parts of it are read twice", name)
	}
	if strings.Contains(name, "://") {
		sources, err := client.OpenCopy(ctx, name, namespace)
		return sources, done, err
	}
	file, err := os.Open(name)
	if err != nil {
		return nil, nil, err
	}
	blobs, err := archive.Blobs(file)
	if err != nil {
		_ = file.Close()
		return nil, nil, fmt.Errorf("%s: %w", name, err)
	}
	return []blob.Source{blobs}, func() { _ = file.Close() }, nil
}

// source is one tier of a partition, as it is once blobs have been taken from the backup.
type source struct {
	blob.Source
	w *work
	// put writes a blob back. Where it is nil, the blob is read from the backup.
	put   func(ctx context.Context, id uint64, data []byte) error
	taken map[uint64]blob.Source
}

func (s *source) Read(ctx context.Context, ranges []blob.Range) (data [][]byte, _ error) {
	if len(s.taken) == 0 {
		return s.Source.Read(ctx, ranges)
	}
	for i, r := range ranges {
		from := s.taken[r.Blob.ID]
		if from == nil {
			from = s.Source
		}
		read, err := from.Read(ctx, ranges[i:i+1])
		if err != nil {
			return nil, err
		}
		data = append(data, read[0])
	}
	return data, nil
}

func unreadable(err error) bool { return fault.Damaged(err) || fault.Gone(err) != nil }

// examine returns nil if a blob passes a check. Else it takes a copy from the backup
// that does, if there is one. If not, the caller has yet to say what is lost.
func (s *source) examine(ctx context.Context, b manifest.Blob, check func(blob.Source) error) (*Finding, error) {
	err := check(s.Source)
	if gone := fault.Gone(err); gone != nil {
		err = s.w.p.Missing(gone)
	}
	f := &Finding{Problem: asDamage(err), Remedy: Derive}
	if f.Problem == nil {
		return nil, err
	}
	for _, backup := range s.w.Backups {
		data, err := backup.Read(ctx, []blob.Range{{Source: backup, Partition: s.w.p.Number(), Blob: b, Size: b.Size}})
		if err == nil {
			err = check(&inMemory{backup, data[0]})
		}
		if unreadable(err) {
			continue
		} else if err != nil {
			return nil, err
		}
		if f.Remedy = FromBackup; s.put != nil {
			return f, s.put(ctx, b.ID, data[0])
		}
		if s.taken == nil {
			s.taken = map[uint64]blob.Source{}
		}
		s.taken[b.ID] = backup
		break
	}
	return f, nil
}

// inMemory is one blob of a Source, so that the bytes that are checked are those that are put.
type inMemory struct {
	blob.Source
	data []byte
}

func (m *inMemory) Read(_ context.Context, ranges []blob.Range) (data [][]byte, _ error) {
	for _, r := range ranges {
		data = append(data, m.data[r.Offset:][:r.Size])
	}
	return data, nil
}
