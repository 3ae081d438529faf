package main

import (
	"cmp"
	"context"
	"errors"
	"io"
	"os"
	"strings"

	"github.com/alecthomas/kingpin/v2"
	"github.com/go-kit/log"
	"github.com/go-kit/log/level"

	"github.com/redband-tsdb/redband/adapter/transfer"
	"github.com/redband-tsdb/redband/store"
)

// isStream reports whether a file argument was "-", which kingpin may pass on as "".
func isStream(path string) bool { return path == "-" || path == "" }

// placeOf returns the URL of a backup that is in a bucket or a folder, and "" for a file.
func placeOf(path string) (string, error) {
	if strings.Contains(path, "://") {
		return path, nil
	}
	if info, err := os.Stat(path); isStream(path) || !strings.HasSuffix(path, "/") && (err != nil || !info.IsDir()) {
		return "", nil
	}
	return folderURL(path)
}

// onAllTenants calls one of the store's functions that take all tenants unless the user has named one.
func (d *database) onAllTenants(ctx context.Context, logger log.Logger, url, done string, run func(context.Context, store.Options, string) ([]string, error)) error {
	stop, err := d.borrow(ctx, logger)
	if err != nil {
		return err
	}
	if !d.nameGiven {
		d.store.Namespace = ""
	}
	names, err := run(ctx, d.store, url)
	if err == nil || errors.Is(err, store.ErrIncomplete) {
		level.Info(logger).Log("msg", done, "url", url, "tenants", len(names))
	}
	return errors.Join(err, stop())
}

func addBackup(app *kingpin.Application) (*kingpin.CmdClause, action) {
	cmd := app.Command("backup", "Copy all tenants to a folder or a bucket, or one to a file, while writes go on.")
	var d database
	d.addVisitFlags(cmd)
	path := cmd.Arg("file", "A folder (it exists, or ends in /) or s3://bucket/prefix, which gets only what it lacks; a file; or - for standard output.").Required().String()
	return cmd, func(ctx context.Context, logger log.Logger) error {
		url, err := placeOf(*path)
		if err == nil {
			err = d.checkHasData()
		}
		if err != nil {
			return err
		} else if url != "" {
			return d.onAllTenants(ctx, logger, url, "Backup written", store.BackupTo)
		}
		var damage error
		err = d.visit(ctx, logger, func(db *store.DB) error {
			return transfer.WriteWhole(*path, func(w io.Writer) (err error) {
				if err = db.Backup(ctx, w); errors.Is(err, store.ErrIncomplete) {
					damage, err = err, nil
				}
				return err
			})
		})
		if err == nil {
			level.Info(logger).Log("msg", "Backup written", "file", *path)
		}
		return cmp.Or(err, damage)
	}
}

func addRestore(app *kingpin.Application) (*kingpin.CmdClause, action) {
	cmd := app.Command("restore", "Load a backup into an empty database, in any kind of Redis.")
	var d database
	d.addVisitFlags(cmd)
	path := cmd.Arg("file", "The backup: a folder, s3://bucket/prefix, a file, or - for standard input.").Required().String()
	return cmd, func(ctx context.Context, logger log.Logger) error {
		url, err := placeOf(*path)
		if err != nil {
			return err
		} else if url != "" {
			return d.onAllTenants(ctx, logger, url, "Backup restored", store.RestoreFrom)
		}
		file := os.Stdin
		if !isStream(*path) {
			if file, err = os.Open(*path); err != nil {
				return err
			}
			defer file.Close()
		}
		stop, err := d.borrow(ctx, logger)
		if err != nil {
			return err
		}
		if err := errors.Join(store.Restore(ctx, d.store, file), stop()); err != nil {
			return err
		}
		level.Info(logger).Log("msg", "Backup restored", "file", *path)
		return nil
	}
}
