package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/redband-tsdb/redband/store/internal/archive"
	"github.com/redband-tsdb/redband/store/internal/checkpoint"
	"github.com/redband-tsdb/redband/store/internal/cold"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/keeper"
	"github.com/redband-tsdb/redband/store/internal/partition"
	"github.com/redband-tsdb/redband/store/internal/redisdb"
)

// VerifyReport says what Verify read, and what it found wrong.
type VerifyReport = archive.VerifyReport

// Backup writes the database, with its cold tier, to w. The backup holds every write that
// was acknowledged before the call. Writes and compaction go on, and Redis keeps nothing
// for it, however slow w is. With ErrIncomplete, w has a backup of all that is whole.
func (db *DB) Backup(ctx context.Context, w io.Writer) error {
	return db.copyOut(ctx, db.keeper, func(steady func() error) error { return archive.Backup(ctx, db.set, w, steady) })
}

// copyOut runs fn once Redis lacks nothing. Steady then fails unless that has held since.
func (h *host) copyOut(ctx context.Context, k *keeper.Keeper, fn func(steady func() error) error) error {
	contact, err := k.Scope.Reach(ctx)
	if err == nil {
		err = k.Inspect(ctx)
	}
	if err != nil {
		return err
	}
	trusted, err := k.Await(ctx)
	if err != nil {
		return err
	}
	return fn(func() error {
		err := h.redis.Probe(ctx)
		if now, _ := k.Trust(); err == nil && (now != trusted || h.redis.Contact() != contact) {
			err = fault.Unavailable("Redis has restarted or failed over during the backup: run it again")
		}
		return err
	})
}

// BackupTo brings the backup in a folder or a bucket (file:///path, s3://bucket/prefix) up
// to date, as Backup would, and returns the namespaces that it has copied: that of opts if
// it names one, and else all. It copies only what the backup lacks, and then removes what
// is no longer needed. A replica with Cold.ReadOnly can serve the backup.
func BackupTo(ctx context.Context, opts Options, url string) ([]string, error) {
	h, remote, err := connectRemote(ctx, opts, url)
	if err != nil {
		return nil, err
	}
	defer h.redis.Close()
	names, all := []string{h.opts.Namespace}, opts.Namespace == ""
	if all {
		if names, err = h.redis.FindNamespaces(ctx); err != nil {
			return nil, err
		}
	}
	var namespaces []*redisdb.Namespace
	slices.Sort(names)
	for _, name := range slices.Compact(names) {
		ns := h.redis.Namespace(name)
		if is, err := partition.Describe(ctx, ns); err != nil {
			return nil, err
		} else if !all || len(is.Settings) > 0 && !is.Deleting && checkName(name) == nil {
			namespaces = append(namespaces, ns)
		}
	}
	if names = nil; len(namespaces) == 0 {
		return nil, fmt.Errorf("%w in this Redis", ErrNoDatabase)
	}
	for _, ns := range namespaces {
		names = append(names, ns.Name())
	}
	// Its replicas serve either tenants, or one database.
	tenants, one := h.newKeeper(h.redis.Namespace(""), nil), h.newKeeper(namespaces[0], nil)
	if err = tenants.Inspect(ctx); err == nil || !all || redisdb.Denied(err) { // An ACL may confine it to its namespace.
		err = h.copyOut(ctx, one, func(steady func() error) error {
			return remote.Backup(ctx, namespaces, all, checkpoint.Loss{Lost: max(tenants.Lost(), one.Lost())}, steady)
		})
	}
	return names, err
}

func connectRemote(ctx context.Context, opts Options, url string) (*host, *archive.Remote, error) {
	h, err := connect(ctx, opts, false)
	if err != nil {
		return nil, nil, err
	}
	// A backup is written although the cold store is read-only, and its failures are its own.
	own := h.opts.Cold
	own.ReadOnly = false
	client, err := cold.NewClient(own, h.metrics, h.opts.Logger)
	var root *cold.Root
	if err == nil {
		root, err = client.Root(url)
	}
	if err != nil {
		return nil, nil, errors.Join(err, h.redis.Close())
	}
	return h, &archive.Remote{Root: root, Client: h.cold, Metrics: h.metrics}, nil
}

// RestoreFrom is Restore for what BackupTo has written, and returns the namespaces that
// it has restored: that of opts if it names one, and else all. A backup of one database
// can be restored under another name.
func RestoreFrom(ctx context.Context, opts Options, url string) (names []string, _ error) {
	h, remote, err := connectRemote(ctx, opts, url)
	if err != nil {
		return nil, err
	}
	defer h.redis.Close()
	index, err := remote.Databases(ctx)
	if err != nil {
		return nil, err
	}
	var failures []error
	for _, db := range index.Databases {
		name := cmp.Or(opts.Namespace, db.Name)
		if name != db.Name && len(index.Databases) > 1 {
			continue
		}
		ns := h.redis.Namespace(name)
		err := checkNamespace(name)
		if err == nil {
			err = checkNotServed(ctx, ns)
		}
		if err == nil {
			err = remote.Restore(ctx, ns, h.opts.partitions(h.redis), index, db)
		}
		if err == nil || errors.Is(err, ErrIncomplete) {
			if names = append(names, name); db.Folder != "" {
				err = errors.Join(err, ns.Register(ctx))
			}
		}
		if err != nil {
			failures = append(failures, fmt.Errorf("namespace %q: %w", name, err))
		}
	}
	if len(names)+len(failures) == 0 {
		return nil, fmt.Errorf("the backup %s has no namespace %q", url, opts.Namespace)
	}
	return names, errors.Join(failures...)
}

// Restore writes a backup into the namespace of opts, in any kind of Redis. The
// namespace must hold no series, or an interrupted restore, and no replica may Run it. The
// database keeps the partitions and the policy of the backup, and opens only once it is whole.
// Data of a cold tier goes to opts.Cold, which no other database may be using.
func Restore(ctx context.Context, opts Options, r io.Reader) error {
	h, err := connect(ctx, opts, false)
	if err != nil {
		return err
	}
	defer h.redis.Close()
	ns := h.redis.Namespace(h.opts.Namespace)
	if err := checkNotServed(ctx, ns); err != nil {
		return err
	}
	return archive.Restore(ctx, ns, h.cold, h.opts.partitions(h.redis), r)
}

// ListNamespaces is Namespaces.List for a caller that opens one database. It writes nothing.
func ListNamespaces(ctx context.Context, opts Options) ([]string, error) {
	h, err := connect(ctx, opts, false)
	if err != nil {
		return nil, err
	}
	defer h.redis.Close()
	return h.redis.Namespaces(ctx)
}

// Verify reads the whole database, in both tiers, past every cache. It checks each
// checksum, decodes each page, and compares each band with the one below it. It
// can run beside writes. Damage is in the report: the error is for a failure to look.
func (db *DB) Verify(ctx context.Context) (VerifyReport, error) {
	report, err := archive.Verify(ctx, db.set, db.ingester.CheckMetadata(ctx))
	if err != nil {
		return report, err
	}
	damage, err := db.keeper.Verify(ctx, db.set.Book().Database().ID)
	report.Problems = append(report.Problems, damage...)
	return report, err
}
