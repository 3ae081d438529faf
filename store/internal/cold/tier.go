package cold

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/redband-tsdb/redband/store/internal/blob"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/objstore"
	"github.com/redband-tsdb/redband/store/internal/redisdb"
)

// Tier is one database's place in the cold store. It is safe for concurrent use.
type Tier struct {
	*Client
	ns      *redisdb.Namespace
	record  record
	claimed atomic.Bool
	bucket  objstore.Bucket
	source  blob.Source
	scope   uint64
	health  health
}

// URL returns where the place is.
func (t *Tier) URL() string { return strings.TrimSuffix(t.record.URL+"/"+t.record.Folder, "/") }

// Tenant reports whether the place is a folder among those of other databases.
func (t *Tier) Tenant() bool { return t.record.Folder != "" }

// Source returns the Source of its blobs.
func (t *Tier) Source() blob.Source { return t.source }

// Scope returns a number that no other Tier has.
func (t *Tier) Scope() uint64 { return t.scope }

// Put stores a blob that consists of parts.
func (t *Tier) Put(ctx context.Context, partition int, id uint64, parts ...[]byte) error {
	for _, part := range parts {
		t.metrics.ColdWrittenBytes.Add(float64(len(part)))
	}
	return t.bucket.Put(ctx, blob.ObjectName(partition, id), parts...)
}

func manifests(partition int) string { return blob.Folder(partition) + "manifests/" }

func manifestName(partition int, revision int64) string {
	return revisionName(manifests(partition), revision)
}

func revisionName(folder string, revision int64) string {
	return fmt.Sprintf("%s%012d", folder, revision)
}

// revisionIn returns the revision that an object of a folder is, or 0.
func revisionIn(folder, name string) int64 {
	revision, _ := strconv.ParseInt(strings.TrimPrefix(name, folder), 10, 64)
	return revision
}

// Commit stores data as a revision in a folder, whose name ends in "/". It returns
// objstore.ErrExists if that revision or a higher one exists, so old revisions may be
// deleted as long as the highest stays.
//
// No error proves that nobody has seen the data: the higher revision may be built on it.
func Commit(ctx context.Context, bucket objstore.Bucket, folder string, revision int64, data []byte) error {
	name := revisionName(folder, revision)
	if err := bucket.Create(ctx, name, data); err != nil {
		return err
	}
	// The name is also free once others have gone past it and deleted it.
	objects, err := bucket.ListAll(ctx, folder)
	var unused []string
	for _, o := range objects {
		if of, ok := objstore.BallotOf(o.Name); ok && revisionIn(folder, of) <= revision {
			unused = append(unused, o.Name)
		} else if err == nil && revisionIn(folder, o.Name) > revision {
			unused, err = append(unused, name), objstore.ErrExists
		}
	}
	_ = bucket.Delete(ctx, unused...) // If they stay, they do no harm.
	return err
}

func encodeSaved(m *manifest.Manifest) []byte {
	return (&manifest.Manifest{History: m.History, Cold: &manifest.Cold{Until: m.Cold.Until, Revision: m.Cold.Revision, Blocks: m.Cold.Blocks}}).Encode()
}

// Save stores what a manifest says of the cold tier, or returns objstore.ErrExists
// if its revision is taken or passed.
func (t *Tier) Save(ctx context.Context, partition int, m *manifest.Manifest) error {
	if err := Commit(ctx, t.bucket, manifests(partition), m.Revision(), encodeSaved(m)); err != nil || m.Revision() == 1 {
		return err
	}
	_ = t.bucket.Delete(ctx, manifestName(partition, m.Revision()-1)) // Or else it is collected with the garbage.
	return nil
}

// Revision returns the highest revision that was saved, or 0. The first is saved
// before any block, so blocks without one are damage.
func (t *Tier) Revision(ctx context.Context, partition int) (highest int64, _ error) {
	for _, prefix := range []string{manifests(partition), blob.Folder(partition)} {
		objects, err := t.bucket.List(ctx, prefix)
		for _, o := range objects {
			highest = max(highest, revisionIn(manifests(partition), o.Name))
		}
		if err != nil || highest > 0 {
			return highest, err
		}
		if slices.ContainsFunc(objects, isBlob) {
			return 0, t.NoManifest(partition)
		}
	}
	return 0, nil
}

var blobName = regexp.MustCompile(`^p\d{4}/[0-9a-f]{16}$`)

func isBlob(o objstore.Object) bool { return blobName.MatchString(o.Name) }

// NoManifest returns the error for a partition whose manifest has no copy.
func (t *Tier) NoManifest(partition int) error {
	return t.metrics.Corrupt(t.bucket.URL(manifests(partition)), errors.New("the list of the partition's blocks is missing"))
}

// CheckEmpty fails if the place holds data.
func (t *Tier) CheckEmpty(ctx context.Context) error {
	objects, err := t.bucket.List(ctx, "")
	if slices.ContainsFunc(objects, isBlob) {
		return fmt.Errorf("the cold store %s holds data: give an empty one, or run `redband rebuild` to get that data back", t.URL())
	}
	return err
}

// Manifest returns what was saved under a revision.
func (t *Tier) Manifest(ctx context.Context, partition int, revision int64) (*manifest.Manifest, error) {
	name := manifestName(partition, revision)
	sealed, err := t.bucket.Get(ctx, name, 0, -1)
	if errors.Is(err, objstore.ErrNotFound) {
		return nil, &fault.GoneError{Partition: partition, Key: t.bucket.URL(name), What: "the object"}
	} else if err != nil {
		return nil, err
	}
	m, err := manifest.Decode(sealed)
	if err == nil && (m.Revision() != revision || len(m.History) == 0) {
		err = errors.New("it is not the manifest of its name")
	}
	if err != nil {
		return nil, t.metrics.Corrupt(t.bucket.URL(name), err)
	}
	return m, nil
}

// Unused returns the objects of a partition that m does not need.
func (t *Tier) Unused(ctx context.Context, partition int, m *manifest.Manifest) (names []string, _ error) {
	needed := map[string]bool{manifestName(partition, m.Revision()): true}
	for _, b := range m.Blocks() {
		for _, o := range b.Blobs() {
			needed[blob.ObjectName(partition, o.ID)] = true
		}
	}
	objects, err := t.bucket.List(ctx, blob.Folder(partition))
	for _, o := range objects {
		// A later revision is a move that has ended, and is about to be adopted.
		if revisionIn(manifests(partition), o.Name) > m.Revision() {
			return nil, fault.Unavailable("the cold store %s is ahead of Redis", t.URL())
		}
		if !needed[o.Name] && ours.MatchString(o.Name) {
			names = append(names, o.Name)
		}
	}
	return names, err
}

// ours matches what a database may delete. Others may keep things beside it.
var ours = regexp.MustCompile(`^p\d{4}/(manifests/)?[^/]+$`)

// Delete removes objects that Unused returned.
func (t *Tier) Delete(ctx context.Context, names []string) error {
	return t.bucket.Delete(ctx, names...)
}

// Clear removes the objects of all partitions. A ballot that stayed would become a
// manifest of the next database in this place.
func (t *Tier) Clear(ctx context.Context) error {
	objects, err := t.bucket.ListAll(ctx, "")
	if err != nil {
		return err
	}
	var names []string
	for _, o := range objects {
		if ours.MatchString(o.Name) {
			names = append(names, o.Name)
		}
	}
	return t.Delete(ctx, names)
}
