package archive

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/redband-tsdb/redband/store/internal/blob"
	"github.com/redband-tsdb/redband/store/internal/checkpoint"
	"github.com/redband-tsdb/redband/store/internal/cold"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/journal"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/metrics"
	"github.com/redband-tsdb/redband/store/internal/objstore"
	"github.com/redband-tsdb/redband/store/internal/partition"
	"github.com/redband-tsdb/redband/store/internal/policy"
	"github.com/redband-tsdb/redband/store/internal/redisdb"
)

// A backup in a folder or a bucket is a cold store with a checkpoint and no journal,
// and this object, without which nothing in it is ever deleted.
const backupName = "backup.txt"

// Remote is a backup in a folder or a bucket.
type Remote struct {
	Root    *cold.Root
	Client  *cold.Client
	Metrics *metrics.Metrics

	sizes  map[string]int64 // Of the objects that it has.
	needed map[string][]string
}

// Backup brings the backup up to date with some databases. Unless those are all, it
// keeps the others that it has. Loss is what they are known to lack. The new state
// replaces the last only if steady succeeds.
func (r *Remote) Backup(ctx context.Context, namespaces []*redisdb.Namespace, all bool, loss checkpoint.Loss, steady func() error) error {
	previous, err := r.open(ctx)
	if err != nil {
		return err
	}
	job := &checkpoint.Job{Root: r.Root, Previous: previous, Loss: loss, Purge: true, Metrics: r.Metrics}
	folders := map[string]bool{}
	for _, ns := range namespaces {
		source, err := r.source(ctx, ns, folders)
		if err != nil {
			return err
		}
		job.Sources = append(job.Sources, source)
	}
	kept, known := map[string]bool{}, len(previous.Databases) == 0
	for _, db := range previous.Databases {
		same := slices.ContainsFunc(job.Sources, func(s *checkpoint.Source) bool { return s.ID == db.ID || s.Born == db.Born && db.Born != "" })
		if known = known || same || !all && !folders[db.Folder]; !all && !same && !folders[db.Folder] {
			job.Carried, kept[db.Folder] = append(job.Carried, db), true
		} else if !all && !same {
			known = false
			break
		}
	}
	if !known {
		return fmt.Errorf("%s holds the backup of another database, which this one would replace: give another place", r.Root.URL(""))
	}
	for _, s := range job.Sources {
		if err := r.mark(ctx, s); err != nil {
			return err
		}
	}
	index, err := job.Take(ctx)
	if err == nil {
		err = steady()
	}
	if err != nil {
		return err
	}
	var damage error
	for _, s := range job.Sources {
		if damage = errors.Join(damage, s.Damage); s.Unread {
			kept[s.Folder], index.Lost = true, max(time.Now().UnixMilli(), index.Accepted+1)
		}
	}
	if index != previous {
		if err := index.Commit(ctx, r.Root); err != nil {
			return err
		}
	}
	return cmp.Or(index.Sweep(ctx, r.Root), r.sweep(ctx, kept), incomplete(damage))
}

// open makes sure that the place is empty or a backup, and returns its index.
func (r *Remote) open(ctx context.Context) (*checkpoint.Index, error) {
	objects, err := r.Root.List(ctx, "")
	r.sizes, r.needed = map[string]int64{}, map[string][]string{}
	served, used := false, false
	for _, o := range objects {
		_, ours := cold.FolderOf(o.Name)
		r.sizes[o.Name], served, used = o.Size, served || strings.HasPrefix(o.Name, "owners/"), used || ours
	}
	if served || used && r.sizes[backupName] == 0 {
		return nil, fmt.Errorf("%s is a cold store that is or was in use, and not a backup: give another place", r.Root.URL(""))
	}
	if r.sizes[backupName] == 0 {
		// This makes a folder that is not there. If one was, it must be seen to be empty.
		if failed := r.Root.Create(ctx, backupName, []byte("This is a backup of redband. `redband restore` loads it, and `redband serve --cold.read-only` serves it.\n")); failed != nil {
			return nil, failed
		}
		if err != nil {
			objects, err = r.Root.List(ctx, "")
			if len(objects) > 1 {
				return nil, errors.Join(fault.Unavailable("%s could not be listed at first", r.Root.URL("")), r.Root.Delete(ctx, backupName))
			}
		}
	}
	if err != nil {
		return nil, err
	}
	return checkpoint.Latest(ctx, r.Root, nil)
}

func (r *Remote) source(ctx context.Context, ns *redisdb.Namespace, folders map[string]bool) (*checkpoint.Source, error) {
	if _, err := partition.ReadSettings(ctx, ns, 1); err != nil {
		return nil, err
	}
	tier, err := r.Client.Attach(ctx, ns, cold.Use{})
	if err != nil {
		return nil, err
	}
	is, err := partition.Describe(ctx, ns)
	if err != nil {
		return nil, err
	}
	s := &checkpoint.Source{Namespace: ns, Database: is.Database, Hot: tier == nil}
	if s.Hot {
		s.ID = cmp.Or(s.Born, "of-"+s.Name)
	}
	if s.Hot && s.Name != "default" || folders[s.Folder] {
		s.Folder = cold.TenantFolder(s.Name)
	}
	folders[s.Folder] = true
	mirror, err := r.Root.Tier(ctx, ns, s.Database)
	s.Blocks = func(number int, m *manifest.Manifest, damaged func(error) error) error {
		name := func(id uint64) string { return s.Folder + blob.ObjectName(number, id) }
		err := copyBlocks(ctx, tier, number, m, func(o manifest.Blob) bool { return r.sizes[name(o.ID)] != o.Size }, func(id uint64, data []byte, whole bool) error {
			if r.sizes[name(id)] = int64(len(data)); !whole {
				// With another size, it is copied again once it has been repaired.
				data = append(slices.Clip(data), 0)
			}
			return mirror.Put(ctx, number, id, data)
		}, damaged)
		names := mirror.Names(number, m)
		if r.needed[name(0)] = names; err == nil && m.Revision() > 0 && r.sizes[names[0]] == 0 {
			err = mirror.Mirror(ctx, number, m)
		}
		return err
	}
	return s, err
}

func (r *Remote) mark(ctx context.Context, s *checkpoint.Source) error {
	settings, err := policy.DecodeSettings(string(s.Settings))
	if err != nil {
		return err
	}
	mirror, err := r.Root.Tier(ctx, s.Namespace, s.Database)
	if err == nil {
		r.needed[s.Folder] = []string{s.Folder + cold.MarkerName}
		err = mirror.UpdateMarker(ctx, settings)
	}
	return err
}

// sweep deletes what the last backup needed and this one does not, but in some folders.
func (r *Remote) sweep(ctx context.Context, kept map[string]bool) error {
	for _, names := range r.needed {
		for _, name := range names {
			delete(r.sizes, name)
		}
	}
	var names []string
	for name := range r.sizes {
		if folder, ours := cold.FolderOf(name); ours && !kept[folder] {
			names = append(names, name)
		}
	}
	return r.Root.Delete(ctx, names...)
}

// Databases returns what the backup has.
func (r *Remote) Databases(ctx context.Context) (*checkpoint.Index, error) {
	if _, err := r.Root.Get(ctx, backupName, 0, 1); errors.Is(err, objstore.ErrNotFound) {
		return nil, fmt.Errorf("%s is not a backup, since it has no %s: for a cold store, run `redband rebuild`", r.Root.URL(""), backupName)
	} else if err != nil {
		return nil, err
	}
	index, err := checkpoint.Latest(ctx, r.Root, nil)
	if err == nil && len(index.Databases) == 0 {
		err = fmt.Errorf("no backup to %s has been finished", r.Root.URL(""))
	}
	return index, err
}

// Restore writes one of the index's databases into a namespace that holds no series.
func (r *Remote) Restore(ctx context.Context, ns *redisdb.Namespace, usualPartitions int, index *checkpoint.Index, db *checkpoint.Database) error {
	settings, err := policy.DecodeSettings(string(db.Settings))
	if err != nil {
		return err
	}
	var damage error
	next, stop := iter.Pull2(func(yield func(record, error) bool) {
		stopped := errors.New("stopped")
		err := r.emit(ctx, ns, index, db, &emitter{emit: func(next record) error {
			if !yield(next, nil) {
				return stopped
			}
			return nil
		}}, func(err error) error {
			if gone := fault.Gone(err); gone != nil && !fault.Damaged(err) {
				err = &fault.CorruptError{Key: gone.Key, Err: gone}
			}
			if fault.Damaged(err) {
				damage, err = errors.Join(damage, err), nil
			}
			return err
		})
		if err != nil && !errors.Is(err, stopped) {
			yield(record{}, err)
		}
	})
	defer stop()
	err = restore(ctx, ns, r.Client, usualPartitions, settings, func() (record, error) {
		record, err, _ := next()
		return record, err
	})
	return cmp.Or(err, incomplete(damage))
}

// emit gives the records that a backup file of the database would have.
func (r *Remote) emit(ctx context.Context, ns *redisdb.Namespace, index *checkpoint.Index, db *checkpoint.Database, e *emitter, damaged func(error) error) error {
	reader, images := checkpoint.NewReader(r.Root, index), make([]redisdb.Image, len(db.Partitions))
	tier, err := r.Root.Tier(ctx, ns, db.Database)
	for i := 0; err == nil && i < len(images); i++ {
		if db.Partitions[i] == nil {
			err = r.Root.Corrupt(checkpoint.Folder, errors.New("it lacks partition "+strconv.Itoa(i)+", which was damaged when the backup was taken"))
		} else {
			images[i], err = reader.Image(ctx, db.Partitions[i])
		}
		if err != nil {
			images[i], err = redisdb.Image{Manifest: &manifest.Manifest{}}, damaged(err)
		}
	}
	if err == nil && !db.Hot {
		err = e.emit(coldRecord(slices.ContainsFunc(images, func(im redisdb.Image) bool { return im.Manifest.Cold != nil }), db.Folder != ""))
	}
	for i := 0; err == nil && i < len(images); i++ {
		sizes := images[i].Manifest.Blobs()
		for _, id := range db.Partitions[i].InOrder() {
			offset := int64(0)
			if err == nil && sizes[id] > 0 {
				err = damaged(reader.Each(ctx, db.Partitions[i].Blobs[id], func(data []byte, _ bool) error {
					offset += int64(len(data))
					return e.slabs(i, manifest.Blob{ID: id, Size: sizes[id]}, offset-int64(len(data)), data)
				}))
			}
		}
		if err == nil {
			err = copyBlocks(ctx, tier, i, images[i].Manifest, func(manifest.Blob) bool { return true }, func(id uint64, data []byte, _ bool) error { return e.object(i, id, data) }, damaged)
		}
		if err == nil {
			err = e.head(i, images[i])
		}
	}
	var notes []journal.Note
	if err == nil {
		notes, err = reader.Notes(ctx, db)
	}
	if err = damaged(err); err != nil {
		return err
	}
	return cmp.Or(e.notes(notes), e.emit(record{kind: recordEnd}))
}
