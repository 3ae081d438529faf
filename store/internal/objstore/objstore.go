// Package objstore keeps objects in a folder or an S3 bucket. It knows no Redis,
// and not what the objects mean.
package objstore

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/redband-tsdb/redband/store/internal/fault"
)

// The errors of a store that works. Any other, but for that of the caller's
// context, wraps fault.ErrUnavailable and names the URL.
var (
	ErrNotFound = errors.New("the object does not exist")
	ErrExists   = errors.New("the object exists already")
)

// Object describes a stored object.
type Object struct {
	Name     string
	Size     int64
	Modified time.Time
}

// Bucket is objects by name. Names are paths with "/", and none may be the folder
// of another. A bucket or root folder that is missing is an error, and not
// ErrNotFound. It is safe for concurrent use.
type Bucket interface {
	// Put stores the concatenation of data, durably, and whole or not at all.
	Put(ctx context.Context, name string, data ...[]byte) error
	// Create is Put that returns ErrExists if there is such an object. It alone makes a root folder.
	// Of calls that race with different data, one succeeds. A call that failed otherwise may
	// still take effect. Where the store is not Conditional, that includes a call that
	// stalled: it may write the data that won once more, over a later Put or Delete.
	Create(ctx context.Context, name string, data []byte) error
	// Conditional reports whether the store itself can refuse to overwrite. If not,
	// Create uses ballots. On S3 the first call, or the first Create, writes an object to find out.
	Conditional(ctx context.Context) (bool, error)
	// Get reads length bytes from off, or with length -1 all that follow. It returns
	// fewer only if the object ends before.
	Get(ctx context.Context, name string, off, length int64) ([]byte, error)
	// List returns, sorted, all objects under a prefix that is "" or ends in "/". In
	// a folder that includes the files of unfinished writes, named ".tmp-" and more.
	List(ctx context.Context, prefix string) ([]Object, error)
	// ListAll is List with the ballots of Creates that have not ended. See BallotOf.
	ListAll(ctx context.Context, prefix string) ([]Object, error)
	// Delete removes objects, which need not exist.
	Delete(ctx context.Context, names ...string) error
	// URL says where an object is, or with "" the Bucket. It holds no secret.
	URL(name string) string
}

// backend is a Bucket that gets valid names, and leaves its errors as they are.
type backend interface {
	put(ctx context.Context, name string, data [][]byte) error
	create(ctx context.Context, name string, data []byte) error
	get(ctx context.Context, name string, off, length int64) ([]byte, error)
	list(ctx context.Context, prefix string) ([]Object, error)
	delete(ctx context.Context, names []string) error
}

// Open returns the Bucket at file:///path or s3://bucket/prefix, without asking
// it anything. If observe is not nil, it gets the result of each put (Create is
// one), get, list and delete.
func Open(url string, s3 S3Options, observe func(operation string, err error)) (Bucket, error) {
	u, err := parse(url)
	if err != nil {
		return nil, err
	}
	b := &bucket{url: u.String(), observe: observe, probing: semaphore.NewWeighted(1)}
	if u.Scheme == "file" {
		if s3.SSE != "" || s3.SSEKMSKeyID != "" {
			return nil, fmt.Errorf("server-side encryption is asked for, but %s is a folder and not in S3", b.url)
		}
		b.backend = newFolder(u.Path)
	} else if b.backend, err = newS3(u.Host, strings.TrimPrefix(u.Path+"/", "/"), s3); err != nil {
		return nil, fmt.Errorf("%s: %w", b.url, err)
	}
	return b, nil
}

type bucket struct {
	backend
	url     string
	observe func(string, error)

	probing     *semaphore.Weighted
	conditional atomic.Pointer[bool] // Nil until it is known.
}

func (b *bucket) URL(name string) string {
	if name == "" {
		return b.url
	}
	return strings.TrimSuffix(b.url, "/") + "/" + name
}

// do runs an operation on names, of which the error gives the first.
func (b *bucket) do(ctx context.Context, operation string, names []string, fn func() error) error {
	for _, name := range names {
		if name == "." || !fs.ValidPath(name) {
			return fmt.Errorf("%q cannot be the name of an object in %s", name, b.url)
		}
	}
	err := ctx.Err()
	if err == nil {
		err = fn()
	}
	switch {
	case err == nil || errors.Is(err, ErrNotFound) || errors.Is(err, ErrExists):
	case ctx.Err() != nil:
		err = fmt.Errorf("%s %s: %w", operation, b.url, ctx.Err())
	case len(names) == 1:
		err = fault.Unavailable("%s %s: %w", operation, b.URL(names[0]), err)
	default:
		err = fault.Unavailable("%s %s: %w", operation, b.url, err)
	}
	if b.observe != nil {
		b.observe(operation, err)
	}
	return err
}

func (b *bucket) Put(ctx context.Context, name string, data ...[]byte) error {
	return b.do(ctx, "put", []string{name}, func() error { return b.put(ctx, name, data) })
}

func (b *bucket) Get(ctx context.Context, name string, off, length int64) (data []byte, err error) {
	if off < 0 || length < -1 || length > 0 && off+length < 0 {
		return nil, fmt.Errorf("%d bytes from %d are no range of %s", length, off, b.URL(name))
	}
	err = b.do(ctx, "get", []string{name}, func() (err error) {
		data, err = b.get(ctx, name, off, length)
		return err
	})
	return data, err
}

func (b *bucket) List(ctx context.Context, prefix string) ([]Object, error) {
	objects, err := b.ListAll(ctx, prefix)
	return slices.DeleteFunc(objects, isBallot), err
}

func (b *bucket) ListAll(ctx context.Context, prefix string) (objects []Object, err error) {
	var names []string
	if dir, ok := strings.CutSuffix(prefix, "/"); ok {
		names = []string{dir}
	} else if prefix != "" {
		return nil, fmt.Errorf("the prefix %q in %s does not end in a slash", prefix, b.url)
	}
	err = b.do(ctx, "list", names, func() (err error) {
		objects, err = b.list(ctx, prefix)
		return err
	})
	if err != nil {
		return nil, err
	}
	slices.SortFunc(objects, func(a, b Object) int { return strings.Compare(a.Name, b.Name) })
	return objects, nil
}

func (b *bucket) Delete(ctx context.Context, names ...string) error {
	if len(names) == 0 {
		return nil
	}
	return b.do(ctx, "delete", names, func() error { return b.delete(ctx, names) })
}

// Sub returns the objects of b that are in a folder, named from there.
func Sub(b Bucket, prefix string) Bucket {
	if prefix = strings.TrimSuffix(prefix, "/"); prefix == "" {
		return b
	}
	return sub{b, prefix + "/"}
}

type sub struct {
	b      Bucket
	prefix string
}

func (s sub) URL(name string) string { return s.b.URL(strings.TrimSuffix(s.prefix+name, "/")) }

func (s sub) Put(ctx context.Context, name string, data ...[]byte) error {
	return s.b.Put(ctx, s.prefix+name, data...)
}

func (s sub) Create(ctx context.Context, name string, data []byte) error {
	return s.b.Create(ctx, s.prefix+name, data)
}

func (s sub) Get(ctx context.Context, name string, off, length int64) ([]byte, error) {
	return s.b.Get(ctx, s.prefix+name, off, length)
}

func (s sub) Conditional(ctx context.Context) (bool, error) { return s.b.Conditional(ctx) }

func (s sub) List(ctx context.Context, prefix string) ([]Object, error) {
	objects, err := s.ListAll(ctx, prefix)
	return slices.DeleteFunc(objects, isBallot), err
}

func (s sub) ListAll(ctx context.Context, prefix string) ([]Object, error) {
	objects, err := s.b.ListAll(ctx, s.prefix+prefix)
	for i := range objects {
		objects[i].Name = strings.TrimPrefix(objects[i].Name, s.prefix)
	}
	return objects, err
}

func (s sub) Delete(ctx context.Context, names ...string) error {
	full := make([]string, len(names))
	for i, name := range names {
		full[i] = s.prefix + name
	}
	return s.b.Delete(ctx, full...)
}
