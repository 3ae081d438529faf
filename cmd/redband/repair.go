package main

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	"github.com/alecthomas/kingpin/v2"
	"github.com/go-kit/log"
	"github.com/prometheus/prometheus/model/labels"

	"github.com/redband-tsdb/redband/store"
	"github.com/redband-tsdb/redband/store/embedded"
)

func addRepair(app *kingpin.Application) (*kingpin.CmdClause, action) {
	cmd := app.Command("repair", "List what is damaged in all tenants, and what mending it would lose. With --confirm, mend it, while redband serves.")
	var (
		d    database
		opts store.RepairOptions
	)
	d.addVisitFlags(cmd)
	cmd.Flag("confirm", "Mend the damage, and drop what cannot be had again. Without it nothing is changed.").BoolVar(&opts.Confirm)
	cmd.Flag("backup", "A backup to take whole objects from: a file, a folder or s3://bucket/prefix.").PlaceHolder("FILE-OR-URL").StringVar(&opts.Backup)
	return cmd, func(ctx context.Context, logger log.Logger) error {
		var found, left int
		err := d.visitForRepair(ctx, logger, func(tenant string, db *store.DB) error {
			findings, err := db.Repair(ctx, opts)
			out := bufio.NewWriter(os.Stdout)
			for _, f := range findings {
				printFinding(out, tenant, f, opts.Confirm)
				if found++; f.Remedy == store.NoRemedy {
					left++
				}
			}
			return errors.Join(err, out.Flush())
		})
		switch {
		case err != nil:
			return err
		case found == 0:
			fmt.Println("The database is whole.")
		case !opts.Confirm:
			return fmt.Errorf("the database is damaged (problems found: %d), and nothing was changed: run this again with --confirm to mend it", found)
		case left > 0:
			return fmt.Errorf("the database is still damaged (problems mended: %d, left: %d)", found-left, left)
		default:
			fmt.Printf("The database is repaired (problems mended: %d).\n", found)
		}
		return nil
	}
}

// visitForRepair opens each database in turn, or the one that the user has named. One
// that fails does not keep the others from their repair.
func (d *database) visitForRepair(ctx context.Context, logger log.Logger, use func(tenant string, db *store.DB) error) (err error) {
	if d.nameGiven || d.store.Redis.URL == "" && !embedded.HasData(d.embedded.Dir) {
		return d.visit(ctx, logger, func(db *store.DB) error { return use(d.store.Namespace, db) })
	}
	stop, err := d.borrow(ctx, logger)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, stop()) }()
	tenants, err := store.ListNamespaces(ctx, d.store)
	if err != nil {
		return fmt.Errorf("cannot list the tenants, so name one with --tenant: %w", err)
	}
	var failures []error
	for _, name := range slices.Compact(slices.Sorted(slices.Values(append(tenants, d.store.Namespace)))) {
		opts := d.store
		opts.Namespace = name
		db, err := store.Open(ctx, opts)
		if err == nil {
			err = errors.Join(use(name, db), db.Close())
		} else if errors.Is(err, store.ErrNoDatabase) && len(tenants) > 0 {
			continue
		}
		if err != nil {
			failures = append(failures, fmt.Errorf("tenant %s: %w", name, err))
		}
	}
	return errors.Join(failures...)
}

// printFinding lists the series that lose the same under one heading.
func printFinding(out io.Writer, tenant string, f store.Finding, done bool) {
	lost := "would be lost"
	if done {
		lost = "lost"
	}
	fmt.Fprintf(out, "tenant %s: %v\n  remedy: %s\n", tenant, f.Problem, f.Remedy)
	if len(f.Lost) == 0 && f.Remedy != store.NoRemedy {
		fmt.Fprintf(out, "  %s: nothing\n", lost)
	}
	heading := func(a, b store.Loss) int {
		return cmp.Or(cmp.Compare(a.From, b.From), cmp.Compare(a.To, b.To), cmp.Compare(a.What, b.What))
	}
	slices.SortFunc(f.Lost, func(a, b store.Loss) int { return cmp.Or(heading(a, b), labels.Compare(a.Series, b.Series)) })
	at := func(t int64) string { return time.UnixMilli(t).UTC().Format("2006-01-02T15:04:05.999Z") }
	for i, l := range f.Lost {
		switch {
		case i > 0 && heading(f.Lost[i-1], l) == 0:
		case l.From == 0 && l.To == 0:
			fmt.Fprintf(out, "  %s: %s\n", lost, l.What)
		default:
			fmt.Fprintf(out, "  %s from %s to %s: %s\n", lost, at(l.From), at(l.To), l.What)
		}
		if !l.Series.IsEmpty() {
			fmt.Fprintf(out, "    %s\n", l.Series)
		}
	}
}
