package checkpoint

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/redband-tsdb/redband/store/internal/cold"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/objstore"
	"github.com/redband-tsdb/redband/store/internal/redisdb"
	"github.com/redband-tsdb/redband/store/internal/wire"
)

const (
	packBytes = 32 << 20
	// A Reader fetches packs in windows, so that small neighbours share a request.
	windowBytes   = 1 << 20
	cachedWindows = 128
)

// packWriter fills one pack after another.
type packWriter struct {
	root  *cold.Root
	index *Index
	name  string
	parts [][]byte
	size  int64
}

// add keeps data until the pack is stored.
func (w *packWriter) add(ctx context.Context, v Value, data []byte) (Value, error) {
	for piece := range slices.Chunk(data, windowBytes) {
		if w.name == "" {
			w.name = revisionName(w.index.Revision) + "-" + redisdb.NewToken()
		}
		v = append(v, Extent{w.name, w.size, int64(len(piece)), wire.Checksum(piece)})
		if w.parts, w.size = append(w.parts, piece), w.size+int64(len(piece)); w.size >= packBytes {
			if err := w.flush(ctx); err != nil {
				return nil, err
			}
		}
	}
	return v, nil
}

func (w *packWriter) flush(ctx context.Context) error {
	if w.size == 0 {
		return nil
	}
	name, parts := w.name, w.parts
	w.index.Packs[name], w.name, w.parts, w.size = w.size, "", nil, 0
	return w.root.Put(ctx, packFolder+name, parts...)
}

// ErrReplaced is what a Reader meets if a later checkpoint has taken an object away.
var ErrReplaced = fault.Unavailable("a later checkpoint has replaced the one that was being read")

// Reader reads the values of one checkpoint. It is safe for concurrent use.
type Reader struct {
	root    *cold.Root
	index   *Index
	windows *lru.Cache[Extent, []byte]
}

// NewReader returns a Reader of the index's values.
func NewReader(root *cold.Root, index *Index) *Reader {
	windows, _ := lru.New[Extent, []byte](cachedWindows) // It fails only for a size below one.
	return &Reader{root, index, windows}
}

// Each calls fn with the pieces of a value, once it has checked them.
func (r *Reader) Each(ctx context.Context, v Value, fn func(data []byte, last bool) error) error {
	for i, e := range v {
		data, err := r.read(ctx, e)
		if err == nil {
			err = fn(data, i == len(v)-1)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Read returns a whole value.
func (r *Reader) Read(ctx context.Context, v Value) (whole []byte, _ error) {
	err := r.Each(ctx, v, func(data []byte, _ bool) error {
		whole = append(whole, data...)
		return nil
	})
	return whole, err
}

func (r *Reader) read(ctx context.Context, e Extent) (data []byte, _ error) {
	for at := e.Offset - e.Offset%windowBytes; at < e.Offset+e.Size; at += windowBytes {
		key := Extent{Pack: e.Pack, Offset: at}
		window, known := r.windows.Get(key)
		if !known {
			var err error
			if window, err = r.root.Get(ctx, packFolder+e.Pack, at, windowBytes); errors.Is(err, objstore.ErrNotFound) {
				return nil, r.missing(ctx, packFolder+e.Pack)
			} else if err != nil {
				return nil, err
			}
			r.windows.Add(key, window)
		}
		size := int64(len(window))
		data = append(data, window[min(size, max(0, e.Offset-at)):min(size, e.Offset+e.Size-at)]...)
	}
	if err := wire.Check(data, e.Checksum); err != nil {
		return nil, r.root.Corrupt(packFolder+e.Pack, fmt.Errorf("at offset %d: %w", e.Offset, err))
	}
	return data, nil
}

func (r *Reader) missing(ctx context.Context, name string) error {
	latest, err := Latest(ctx, r.root, r.index)
	if err != nil {
		return err
	}
	if latest != r.index {
		return ErrReplaced
	}
	return r.root.Corrupt(name, errors.New("the object is missing"))
}

// Check reads all of a database, which may be nil. It goes on unless failed fails.
func (r *Reader) Check(ctx context.Context, db *Database, failed func(error) error) error {
	extents := slices.Concat(db.values()...)
	slices.SortFunc(extents, func(a, b Extent) int { return cmp.Or(cmp.Compare(a.Pack, b.Pack), cmp.Compare(a.Offset, b.Offset)) })
	for _, e := range extents {
		if _, err := r.read(ctx, e); err != nil && failed(err) != nil {
			return err
		}
	}
	return nil
}

// CheckIndex reads the index and its copy, if either is whole. It goes on unless failed fails.
func (r *Reader) CheckIndex(ctx context.Context, failed func(error) error) error {
	for _, folder := range []string{indexFolder, copyFolder} {
		if r.index.Format == 0 {
			break
		}
		name := folder + revisionName(r.index.Revision)
		data, err := r.root.Get(ctx, name, 0, -1)
		if errors.Is(err, objstore.ErrNotFound) && folder == copyFolder {
			break // It is on its way, or its writer has ended before it.
		} else if errors.Is(err, objstore.ErrNotFound) {
			err = r.missing(ctx, name)
		} else if _, damage := decodeIndex(data); err == nil && damage != nil {
			err = r.root.Corrupt(name, damage)
		}
		if err != nil && failed(err) != nil {
			return err
		}
	}
	return nil
}
