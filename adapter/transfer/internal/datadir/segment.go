package datadir

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/prometheus/prometheus/tsdb/record"
	"github.com/prometheus/prometheus/tsdb/wlog"
)

// segment is one file of a log.
type segment struct {
	path string
	// size is how much of it counts: a running Prometheus appends to the last one.
	size       int64
	last       bool
	outOfOrder bool
}

// listLogs returns the segments of the newest checkpoint, of the write-ahead log
// after it, and of the out-of-order log.
func listLogs(dir string) ([]segment, error) {
	wal := filepath.Join(dir, walDir)
	var checkpointed []segment
	checkpoint, upTo, err := wlog.LastCheckpoint(wal)
	switch {
	case errors.Is(err, record.ErrNotFound), errors.Is(err, fs.ErrNotExist):
		upTo = -1
	case err != nil:
		return nil, err
	default:
		if checkpointed, err = listSegments(checkpoint, 0, segment{}); err != nil {
			return nil, err
		}
	}
	inOrder, err := listSegments(wal, upTo+1, segment{last: true})
	if err != nil {
		return nil, err
	}
	outOfOrder, err := listSegments(filepath.Join(dir, wblDir), 0, segment{last: true, outOfOrder: true})
	return slices.Concat(checkpointed, inOrder, outOfOrder), err
}

// listSegments returns those numbered from or higher. They are like kind, but only one can be last.
func listSegments(dir string, from int, kind segment) (segments []segment, err error) {
	first, last, err := wlog.Segments(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", dir, err)
	}
	for i := max(first, from); i <= last; i++ {
		path := wlog.SegmentName(dir, i)
		info, err := os.Stat(path)
		if err != nil {
			return nil, err
		}
		segments = append(segments, segment{path: path, size: info.Size(), last: kind.last && i == last, outOfOrder: kind.outOfOrder})
	}
	return segments, nil
}

// tornError says that a segment ends inside a record, as it does after a crash
// or while Prometheus writes. All that comes before is sound.
type tornError struct{ sound int64 }

func (e *tornError) Error() string {
	return fmt.Sprintf("it ends in the middle of the record at byte %d", e.sound)
}

// records calls fn with each record and the offset at which it ends.
func (s segment) records(ctx context.Context, fn func(rec []byte, end int64) error) error {
	f, err := os.Open(s.path)
	if err != nil {
		return err
	}
	defer f.Close()
	in := &endWatcher{Reader: bufio.NewReaderSize(io.LimitReader(f, s.size), 256<<10)}
	r := wlog.NewReader(in)
	var sound int64
	for r.Next() {
		if ctx.Err() != nil {
			return ctx.Err()
		}
		sound = r.Offset()
		if err := fn(r.Record(), sound); err != nil {
			return err
		}
	}
	switch err := r.Err(); {
	case err == nil:
		return nil
	case in.ended:
		return fmt.Errorf("%s: %w", s.path, &tornError{sound})
	default:
		return fmt.Errorf("%s is damaged: %w; Prometheus repairs its log when it starts, and the blocks can be imported without it", s.path, err)
	}
}

// endWatcher notes whether a read has met the end of the data.
type endWatcher struct {
	io.Reader
	ended bool
}

func (w *endWatcher) Read(p []byte) (int, error) {
	n, err := w.Reader.Read(p)
	w.ended = w.ended || errors.Is(err, io.EOF)
	return n, err
}
