// Package checkpoint copies what Redis holds into a cold store or a backup, and back.
// It does not know when that is due.
//
// A checkpoint is an index, and packs with the bytes of all databases. Blobs never
// change, so an index also names the packs of those before it.
package checkpoint

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"path"
	"slices"
	"strconv"
	"strings"

	"github.com/klauspost/compress/zstd"

	"github.com/redband-tsdb/redband/store/internal/cold"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/journal"
	"github.com/redband-tsdb/redband/store/internal/objstore"
	"github.com/redband-tsdb/redband/store/internal/wire"
)

// The folders of a checkpoint's objects, each of whose names begins with a revision.
const (
	Folder      = "checkpoints/"
	indexFolder = Folder + "index/"
	copyFolder  = Folder + "copy/" // The index again, since nothing else leads to the packs.
	packFolder  = Folder + "packs/"
)

// Index describes a checkpoint. That of revision 0 stands for none.
type Index struct {
	Format   int   `json:"format"`
	Revision int64 `json:"revision"`
	Taken    int64 `json:"takenMs"`
	Loss
	// Deleted has the ids of the databases that must not come back.
	Deleted   []string         `json:"deleted,omitempty"`
	Packs     map[string]int64 `json:"packs"` // Their sizes, by name.
	Databases []*Database      `json:"databases"`
}

// Loss says when Redis last lost data for good, and which such time its owner has
// accepted. Both only rise.
type Loss struct {
	Lost     int64 `json:"lostMs,omitempty"`
	Accepted int64 `json:"acceptedMs,omitempty"`
}

// Database is what a checkpoint has of one.
type Database struct {
	journal.Database
	// Hot is set in a backup for one that has no cold tier. Its ID and Folder are the backup's.
	Hot      bool   `json:"hot,omitempty"`
	Notes    Value  `json:"notes,omitempty"`
	NotesSum string `json:"notesSum"`
	// Partitions has nil for one that could not be read.
	Partitions []*Partition `json:"partitions"`
}

// Partition is a redisdb.Image, and the blobs that it names.
type Partition struct {
	Marks journal.Marks    `json:"marks"`
	State string           `json:"state"` // With Marks, it tells whether the head is still the same.
	Head  Value            `json:"head"`
	Blobs map[uint64]Value `json:"blobs,omitempty"`
}

// Value is bytes that lie in packs.
type Value []Extent

// Extent is a part of a pack.
type Extent struct {
	Pack     string `json:"p"`
	Offset   int64  `json:"o"`
	Size     int64  `json:"n"`
	Checksum uint32 `json:"c"`
}

// Find returns the database with an id, or nil.
func (x *Index) Find(id string) *Database {
	if i := slices.IndexFunc(x.Databases, func(db *Database) bool { return db.ID == id }); i >= 0 {
		return x.Databases[i]
	}
	return nil
}

// Partition returns that with a number, or nil. The Database may be nil.
func (db *Database) Partition(number int) *Partition {
	if db == nil || number >= len(db.Partitions) {
		return nil
	}
	return db.Partitions[number]
}

func (db *Database) values() (values []Value) {
	if db == nil {
		return nil
	}
	for _, p := range db.Partitions {
		values = append(values, p.values()...)
	}
	return append(values, db.Notes)
}

func (p *Partition) values() (values []Value) {
	if p == nil {
		return nil
	}
	for _, v := range p.Blobs {
		values = append(values, v)
	}
	return append(values, p.Head)
}

var (
	// Neither can fail with these options.
	packer, _   = zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderConcurrency(1), zstd.WithWindowSize(1<<20))
	unpacker, _ = zstd.NewReader(nil, zstd.WithDecoderMaxMemory(4<<30), zstd.WithDecoderConcurrency(1))
)

func revisionName(revision int64) string { return fmt.Sprintf("%012d", revision) }

func revisionOf(name string) int64 {
	text, _, _ := strings.Cut(path.Base(name), "-")
	revision, _ := strconv.ParseInt(text, 10, 64) // Any other object has 0.
	return revision
}

// Latest returns the newest index, which is known if that has its revision. If that is
// damaged, it returns an empty one of its revision, and the error.
func Latest(ctx context.Context, root *cold.Root, known *Index) (*Index, error) {
	var (
		damage error
		tried  int64
	)
	for range fault.MaxAttempts {
		objects, err := root.List(ctx, Folder)
		if err != nil {
			return nil, err
		}
		x := &Index{}
		for _, o := range objects {
			if !strings.HasPrefix(o.Name, packFolder) {
				x.Revision = max(x.Revision, revisionOf(o.Name))
			}
		}
		switch {
		case x.Revision == 0:
			return x, nil
		case known != nil && known.Revision == x.Revision && known.Format != 0:
			return known, nil
		case x.Revision == tried:
			return x, root.Corrupt(indexFolder+revisionName(tried), damage)
		}
		tried = x.Revision
		for _, folder := range []string{indexFolder, copyFolder} {
			data, err := root.Get(ctx, folder+revisionName(tried), 0, -1)
			if err != nil && !errors.Is(err, objstore.ErrNotFound) {
				return nil, err
			}
			if damage = err; err == nil {
				x, damage = decodeIndex(data)
			}
			if damage == nil {
				return x, wire.CheckFormat(root.URL(folder+revisionName(tried)), x.Format)
			}
		}
	}
	return nil, fault.Unavailable("the checkpoints in %s keep changing", root.URL(""))
}

func decodeIndex(packed []byte) (*Index, error) {
	x := new(Index)
	text, err := unpacker.DecodeAll(packed, nil)
	if err == nil {
		err = json.Unmarshal(text, x)
	}
	return x, err
}

// Commit makes the index the newest, unless another has got there first.
func (x *Index) Commit(ctx context.Context, root *cold.Root) error {
	text, err := json.Marshal(x)
	if err != nil {
		return err
	}
	data := packer.EncodeAll(text, nil)
	if err := cold.Commit(ctx, root, indexFolder, x.Revision, data); errors.Is(err, objstore.ErrExists) {
		return fault.Unavailable("another process has written a checkpoint to %s at the same time", root.URL(""))
	} else if err != nil {
		return err
	}
	return root.Put(ctx, copyFolder+revisionName(x.Revision), data)
}

// Sweep deletes what the index, which has been committed, makes redundant. It spares
// the packs of a later one, which may be on its way.
func (x *Index) Sweep(ctx context.Context, root *cold.Root) error {
	objects, err := root.List(ctx, Folder)
	if err != nil {
		return err
	}
	var names []string
	for _, o := range objects {
		pack, isPack := strings.CutPrefix(o.Name, packFolder)
		if revision := revisionOf(o.Name); revision > 0 && x.Packs[pack] == 0 && (revision < x.Revision || isPack && revision == x.Revision) {
			names = append(names, o.Name)
		}
	}
	return root.Delete(ctx, names...)
}
