// Package repair finds what is damaged in a database, works out what that costs, and
// has package compact publish what is left. It does not know how segments are written.
package repair

import (
	"context"
	"errors"
	"slices"

	"github.com/prometheus/prometheus/model/labels"

	"github.com/redband-tsdb/redband/store/internal/blob"
	"github.com/redband-tsdb/redband/store/internal/compact"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/partition"
	"github.com/redband-tsdb/redband/store/internal/redisdb"
)

// Finding is one damaged object or Redis value.
type Finding struct {
	Problem *fault.CorruptError
	Remedy  Remedy
	Lost    []Loss
}

// Remedy is what a repair does about a Finding.
type Remedy string

// The remedies.
const (
	FromBackup Remedy = "take it from the backup"
	Derive     Remedy = "write it again from what is whole"
	Drop       Remedy = "keep what is whole, and drop the rest"
	Accept     Remedy = "stop warning of it in answers; to get the data back, send it again or restore a backup"
	Restore    Remedy = "none: restore a backup, or rebuild an empty Redis from the cold tier"
)

// Loss is data that a repair drops.
type Loss struct {
	// Series is empty if the names went with the damage. What then says what is known.
	Series labels.Labels
	What   string
	// From and To are inclusive milliseconds. Both are 0 if the times are not known.
	From, To int64
}

// What a series can lose.
const (
	Samples     = "samples and their summaries" // All that its bands have in the range.
	SomeSamples = "some samples"                // Those of some writes, which no band had yet.
	Exemplars   = "exemplars"
)

func (f *Finding) lose(l Loss) { f.Remedy, f.Lost = Drop, append(f.Lost, l) }

// Job is the repair of one database.
type Job struct {
	Set       *partition.Set
	Compactor *compact.Compactor
	// Backups may have copies of blobs.
	Backups []blob.Source
	// Without Confirm nothing is changed.
	Confirm bool
	// Metadata is the result of checking that key.
	Metadata error
}

// Run returns the damage, and with Confirm has mended it. After an error, it returns
// what it had got through.
func (j Job) Run(ctx context.Context) (all []Finding, err error) {
	whole := &work{Job: j}
	parts := make([]*work, len(j.Set.All()))
	if err = whole.marker(ctx); err == nil {
		err = whole.hashes(ctx)
	}
	if err == nil {
		err = j.Set.Each(ctx, func(ctx context.Context, p *partition.Partition) error {
			w := &work{Job: j, p: p}
			parts[p.Number()] = w
			err := w.partition(ctx)
			if problem := asDamage(err); problem != nil {
				w.findings, err = append(w.findings, &Finding{Problem: problem, Remedy: Restore}), nil
			}
			return err
		})
	}
	for _, w := range slices.Insert(parts, 0, whole) {
		for i := 0; w != nil && i < len(w.findings); i++ {
			all = append(all, *w.findings[i])
		}
	}
	return all, err
}

func asDamage(err error) *fault.CorruptError {
	problem, _ := errors.AsType[*fault.CorruptError](err)
	return problem
}

// work is a Job's part in one partition, or in what no partition holds.
type work struct {
	Job
	p        *partition.Partition
	findings []*Finding
}

// partition goes in the order in which the parts are needed to read each other.
func (w *work) partition(ctx context.Context) error {
	pin, err := w.p.TakeLease(ctx, redisdb.Pin, true)
	if err != nil {
		return err
	}
	// This look holds up no flush, however long it takes.
	h, err := w.readHead(ctx, false)
	var segments []*Finding
	if err == nil {
		segments, _, err = w.segments(ctx, h, h.namesLost, false)
	}
	if err == nil && !w.Confirm {
		w.findings = slices.Concat(h.findings, segments)
		err = w.cold(ctx, nil)
	}
	if pin.Release(); err != nil || !w.Confirm {
		return err
	}
	return w.Compactor.Repair(ctx, w.p, func(r *compact.Repair) error {
		if len(h.findings)+len(segments) > 0 {
			if err := w.mendRedis(ctx, r); err != nil {
				return err
			}
		}
		return w.cold(ctx, r)
	})
}

// LostByRedis returns the Finding for data that Redis lost at some time, and that no journal had.
func LostByRedis(key string, at int64) Finding {
	return Finding{
		Problem: &fault.CorruptError{Key: key, Err: errors.New("Redis had lost acknowledged data by " + manifest.FormatTime(at))},
		Remedy:  Accept, Lost: []Loss{{What: "writes that came before then; the log of the replica that found out says where"}},
	}
}
