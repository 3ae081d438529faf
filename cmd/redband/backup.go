package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/alecthomas/kingpin/v2"
	"github.com/go-kit/log"
	"github.com/go-kit/log/level"

	"github.com/redband-tsdb/redband/store"
)

// isStream reports whether a file argument was "-", which kingpin may pass on as "".
func isStream(path string) bool { return path == "-" || path == "" }

func addBackup(app *kingpin.Application) (*kingpin.CmdClause, action) {
	cmd := app.Command("backup", "Write a consistent copy of a database to a file, while writes go on.")
	var d database
	d.addFlags(cmd)
	path := cmd.Arg("file", "The file to write, or - for standard output.").Required().String()
	return cmd, func(ctx context.Context, logger log.Logger) error {
		err := d.visit(ctx, logger, func(db *store.DB) error {
			return writeWhole(*path, func(w io.Writer) error { return db.Backup(ctx, w) })
		})
		if err == nil {
			level.Info(logger).Log("msg", "Backup written", "file", *path)
		}
		return err
	}
}

func addRestore(app *kingpin.Application) (*kingpin.CmdClause, action) {
	cmd := app.Command("restore", "Load a backup into an empty database, in any kind of Redis.")
	var d database
	d.addFlags(cmd)
	path := cmd.Arg("file", "The backup, or - for standard input.").Required().String()
	return cmd, func(ctx context.Context, logger log.Logger) (err error) {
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

// writeWhole makes a file appear at path only once write has succeeded and the
// file is on disk. Until then an older one stays as it is.
func writeWhole(path string, write func(io.Writer) error) error {
	if isStream(path) {
		return write(os.Stdout)
	}
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		// A pipe or a device, which a rename would replace.
		file, err := os.OpenFile(path, os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		return errors.Join(write(file), file.Close())
	}
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return fmt.Errorf("write %s: %w", path, err)
	}
	defer dir.Close()
	file, err := os.CreateTemp(dir.Name(), "."+filepath.Base(path)+".*.partial")
	if err != nil {
		return fmt.Errorf("write %s: %w", path, err)
	}
	defer os.Remove(file.Name())
	if err := errors.Join(write(file), file.Sync(), file.Close()); err != nil {
		return err
	}
	if err := os.Rename(file.Name(), path); err != nil {
		return err
	}
	return dir.Sync()
}
