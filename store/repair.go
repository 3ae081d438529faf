package store

import (
	"context"

	"github.com/redband-tsdb/redband/store/internal/keeper"
	"github.com/redband-tsdb/redband/store/internal/repair"
)

type (
	// Finding is one damaged object or Redis value, what Repair does about it, and what that costs.
	Finding = repair.Finding
	// Loss is data that Repair drops.
	Loss = repair.Loss
)

// NoRemedy is the Remedy of a Finding that Repair cannot mend.
const NoRemedy = repair.Restore

// RepairOptions say how to repair.
type RepairOptions struct {
	// Without Confirm, nothing is changed.
	Confirm bool
	// Backup, if set, is a backup file, or the URL or folder of a copy of the cold store.
	Backup string
}

// Repair checks every checksum in both tiers, and returns the damage. With Confirm it
// takes what it can from the backup, derives again what it can, and drops the rest.
// It can run beside replicas that serve. With an error it returns what it got through,
// and can be run again.
func (db *DB) Repair(ctx context.Context, opts RepairOptions) ([]Finding, error) {
	backups, done, err := repair.OpenBackup(ctx, db.cold, opts.Backup, db.opts.Namespace)
	if err != nil {
		return nil, err
	}
	defer done()
	var findings []Finding
	run := func() error {
		found, err := repair.Job{
			Set: db.set, Compactor: db.compactor, Backups: backups, Confirm: opts.Confirm,
			Metadata: db.ingester.CheckMetadata(ctx),
		}.Run(ctx)
		if findings = append(findings, found...); err != nil {
			return err
		}
		found, err = db.repairRecord(ctx, opts.Confirm)
		findings = append(findings, found...)
		return err
	}
	if opts.Confirm {
		err = db.change(ctx, keeper.Erase, run)
	} else if err = db.keeper.Inspect(ctx); err == nil {
		err = run()
	}
	return findings, err
}

// repairRecord sees to the journal and the checkpoint, which hold nothing that Redis does not.
func (db *DB) repairRecord(ctx context.Context, confirm bool) (findings []Finding, _ error) {
	damage, err := db.keeper.Verify(ctx, db.set.Book().Database().ID)
	for _, problem := range damage {
		findings = append(findings, Finding{Problem: problem, Remedy: repair.Derive})
	}
	if lost := db.keeper.Lost(); err == nil && lost > 0 {
		if findings = append(findings, repair.LostByRedis(db.keeper.Scope.Roster().Key(), lost)); confirm {
			err = db.keeper.Accept(ctx)
		}
	}
	if err == nil && confirm && len(damage) > 0 {
		err = db.keeper.Checkpoint(ctx, keeper.Renew)
	}
	return findings, err
}
