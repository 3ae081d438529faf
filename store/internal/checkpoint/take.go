package checkpoint

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"time"

	"github.com/redband-tsdb/redband/store/internal/blob"
	"github.com/redband-tsdb/redband/store/internal/cold"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/journal"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/metrics"
	"github.com/redband-tsdb/redband/store/internal/policy"
	"github.com/redband-tsdb/redband/store/internal/redisdb"
	"github.com/redband-tsdb/redband/store/internal/wire"
)

// Source is a database in Redis.
type Source struct {
	Namespace *redisdb.Namespace
	journal.Database
	Hot bool
	// Blocks, if set, is Copy.Blocks for each partition, whether or not that has changed.
	Blocks func(partition int, m *manifest.Manifest, damaged func(error) error) error
	// Damage is set to what Take could not copy, and Unread if that is a whole partition.
	Damage error
	Unread bool

	keys    []*redisdb.Partition
	heads   []redisdb.Head
	was, is *Database
}

// Job says what a checkpoint is of.
type Job struct {
	Root     *cold.Root
	Previous *Index
	Sources  []*Source
	// Carried are databases of Previous that stay as they are.
	Carried []*Database
	Deleted []string
	Loss    Loss
	// Purge keeps no pack that has anything which Redis no longer does.
	Purge bool
	// Fresh keeps none at all.
	Fresh bool
	// Before, if set, is called before a partition that has changed is copied.
	Before  func(context.Context, *redisdb.Partition, redisdb.Head) error
	Metrics *metrics.Metrics

	index *Index
	kept  map[string]bool // The packs of Previous that are worth keeping.
	// Heads and notes are soon out of date, and would take the blobs' packs with them.
	blobs, rest packWriter
}

// Take writes the packs of a new checkpoint, and returns its index for Commit. It
// returns Previous if nothing has changed.
func (j *Job) Take(ctx context.Context) (*Index, error) {
	j.index = &Index{wire.Format, j.Previous.Revision + 1, time.Now().UnixMilli(), j.Loss, j.Deleted, map[string]int64{}, slices.Clone(j.Carried)}
	j.blobs, j.rest = packWriter{root: j.Root, index: j.index}, packWriter{root: j.Root, index: j.index}
	err := j.plan(ctx)
	for i := 0; err == nil && i < len(j.Sources); i++ {
		err = j.database(ctx, j.Sources[i])
	}
	if err == nil {
		err = errors.Join(j.blobs.flush(ctx), j.rest.flush(ctx))
	}
	if err != nil {
		// A checkpoint that keeps failing must not fill the store.
		var names []string
		for name := range j.index.Packs {
			names = append(names, packFolder+name)
		}
		_ = j.Root.Delete(ctx, names...)
		return nil, err
	}
	for _, db := range j.index.Databases {
		for _, e := range slices.Concat(db.values()...) {
			j.index.Packs[e.Pack] = max(j.index.Packs[e.Pack], j.Previous.Packs[e.Pack])
		}
	}
	if x, old := j.index, j.Previous; x.Loss == old.Loss && slices.Equal(x.Deleted, old.Deleted) && maps.Equal(x.Packs, old.Packs) && reflect.DeepEqual(x.Databases, old.Databases) {
		return old, nil
	}
	return j.index, nil
}

func state(version string, logLast, definitions int64) string {
	return fmt.Sprint(version, " ", logLast, " ", definitions)
}

func (p *Partition) is(h redisdb.Head) bool {
	return p != nil && p.Marks == h.Marks && p.State == state(h.Version, h.LogLast, h.Definitions)
}

// plan finds the packs that are still mostly of use. The rest of the others is copied anew.
func (j *Job) plan(ctx context.Context) error {
	live := map[string]int64{}
	count := func(values ...Value) {
		for _, e := range slices.Concat(values...) {
			live[e.Pack] += e.Size
		}
	}
	before := map[string]*Database{}
	for _, db := range j.Previous.Databases {
		before[db.ID] = db
	}
	for _, s := range j.Sources {
		settings, err := policy.DecodeSettings(string(s.Settings))
		if err != nil {
			return s.Namespace.Meta().Corrupt(err)
		}
		s.keys, s.was = s.Namespace.Partitions(settings.Partitions), before[s.ID]
		s.is = &Database{Database: s.Database, Hot: s.Hot, Partitions: make([]*Partition, len(s.keys))}
		if s.heads, err = s.Namespace.Heads(ctx, s.keys); fault.Damaged(err) {
			s.heads = make([]redisdb.Head, len(s.keys)) // The copy finds out which.
		} else if err != nil {
			return err
		}
		notes, err := s.notes(ctx)
		if err != nil {
			return err
		}
		if s.was != nil && s.was.NotesSum == sum(notes) {
			count(s.was.Notes)
		}
		for i, p := range s.keys {
			was := s.was.Partition(i)
			if was == nil || was.is(s.heads[i]) {
				count(was.values()...)
				continue
			}
			_, sealed, err := p.Manifest(ctx)
			if err != nil && !fault.Damaged(err) {
				return err
			}
			m, _ := manifest.Decode([]byte(sealed)) // The copy reports damage.
			for id := range m.Blobs() {
				count(was.Blobs[id])
			}
		}
	}
	j.kept = map[string]bool{}
	for name, size := range j.Previous.Packs {
		j.kept[name] = !j.Fresh && (live[name] == size || !j.Purge && 2*live[name] >= size)
	}
	// One that has gone, or was cut short, is made again while Redis has its content.
	objects, err := j.Root.List(ctx, packFolder)
	sizes := map[string]int64{}
	for _, o := range objects {
		sizes[o.Name] = o.Size
	}
	maps.DeleteFunc(j.kept, func(name string, _ bool) bool { return sizes[packFolder+name] != j.Previous.Packs[name] })
	return err
}

func (j *Job) keeps(values ...Value) bool {
	return !slices.ContainsFunc(slices.Concat(values...), func(e Extent) bool { return !j.kept[e.Pack] })
}

func (s *Source) notes(ctx context.Context) ([]byte, error) {
	notes, err := ReadNotes(ctx, s.Namespace)
	if fault.Damaged(err) {
		s.Damage, err = err, nil
	}
	if len(notes) == 0 {
		return nil, err
	}
	return journal.AppendNotes(nil, notes), err
}

func sum(data []byte) string { return fmt.Sprintf("%.12x", sha256.Sum256(data)) }

func (j *Job) database(ctx context.Context, s *Source) error {
	notes, err := s.notes(ctx)
	if s.is.NotesSum = sum(notes); s.was != nil && s.was.NotesSum == s.is.NotesSum && j.keeps(s.was.Notes) {
		s.is.Notes = s.was.Notes
	} else if len(notes) > 0 {
		s.is.Notes, err = j.rest.add(ctx, nil, packer.EncodeAll(notes, nil))
	}
	j.index.Databases = append(j.index.Databases, s.is)
	source := blob.InRedis(s.Namespace.Client, s.keys, nil, j.Metrics)
	for i := 0; err == nil && i < len(s.keys); i++ {
		if s.is.Partitions[i], err = j.partition(ctx, s, i, source); fault.Damaged(err) {
			s.is.Partitions[i], s.Damage, s.Unread, err = s.was.Partition(i), errors.Join(s.Damage, err), true, nil
		}
	}
	return err
}

func (j *Job) partition(ctx context.Context, s *Source, number int, source blob.Source) (*Partition, error) {
	was, written := s.was.Partition(number), map[uint64]Value{}
	same := was.is(s.heads[number]) && j.keeps(was.values()...)
	if same && s.Blocks == nil {
		return was, nil
	}
	if j.Before != nil {
		if err := j.Before(ctx, s.keys[number], s.heads[number]); err != nil {
			return nil, err
		}
	}
	blobs := map[uint64]Value{}
	if was != nil {
		maps.Copy(blobs, was.Blobs)
		maps.DeleteFunc(blobs, func(_ uint64, v Value) bool { return !j.keeps(v) })
	}
	c := Copy{Keys: s.keys[number], Number: number, Blobs: source, Has: func(id uint64) bool { return blobs[id] != nil }}
	c.Write = func(b manifest.Blob, offset int64, data []byte) (err error) {
		if offset == 0 {
			written[b.ID] = nil
		}
		if written[b.ID], err = j.blobs.add(ctx, written[b.ID], data); offset+int64(len(data)) == b.Size {
			blobs[b.ID] = written[b.ID]
		}
		return err
	}
	if s.Blocks != nil {
		c.Blocks = func(m *manifest.Manifest, damaged func(error) error) error { return s.Blocks(number, m, damaged) }
	}
	im, damage, err := c.Run(ctx)
	if s.Damage = errors.Join(s.Damage, damage); err != nil {
		return nil, err
	}
	m := im.Manifest
	p := &Partition{Marks: im.Marks, State: state(im.Version, m.LogDone+int64(len(im.Log)), m.DefinitionsDone+int64(len(im.Definitions)))}
	for id := range m.Blobs() {
		if p.Blobs == nil {
			p.Blobs = map[uint64]Value{}
		}
		if blobs[id] != nil {
			p.Blobs[id] = blobs[id]
		} else if was != nil && was.Blobs[id] != nil {
			p.Blobs[id] = was.Blobs[id] // Redis has spoilt it since.
		}
	}
	if same && p.Marks == was.Marks && p.State == was.State {
		p.Head = was.Head
		return p, nil
	}
	p.Head, err = j.rest.add(ctx, nil, im.Encode())
	return p, err
}
