package repair

import (
	"context"
	"fmt"
	"slices"
	"strconv"

	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/redisdb"
	"github.com/redband-tsdb/redband/store/internal/wire"
)

// marker examines the object that says whose the cold store is.
func (w *work) marker(ctx context.Context) error {
	settings, err := w.Set.FollowSettings(ctx)
	tier := w.Set.Cold()
	if err != nil || tier == nil {
		return err
	}
	err = tier.CheckMarker(ctx)
	problem := asDamage(err)
	if problem == nil {
		return err
	}
	if err = w.checkPlace(ctx, problem.Key); err == nil && w.Confirm {
		err = tier.WriteMarker(ctx, settings)
	}
	if err == nil {
		w.findings = append(w.findings, &Finding{Problem: problem, Remedy: Derive})
	}
	return err
}

// checkPlace keeps a volume that is not mounted, or another's, from passing for a
// cold store that has lost everything.
func (w *work) checkPlace(ctx context.Context, marker string) error {
	tier := w.Set.Cold()
	if has, err := tier.HasMarker(ctx); err != nil || has {
		return err
	}
	doubtful := false
	for _, p := range w.Set.All() {
		objects, err := tier.Blobs(ctx, p.Number())
		if err != nil {
			return err
		}
		_, m, err := (&work{p: p}).readManifest(ctx)
		if asDamage(err) != nil {
			continue
		} else if err != nil {
			return err
		}
		if slices.ContainsFunc(objects, func(o manifest.Blob) bool { return m.Names(o.ID) }) {
			return nil
		}
		doubtful = doubtful || len(objects) > 0 || len(m.Blocks()) > 0 && len(w.Backups) == 0
	}
	if doubtful {
		return fmt.Errorf("the cold store %s has neither the marker nor any object of this database: check that it is the right one, and is mounted; "+
			"if its data is gone for good, give --backup, or create %s as an empty file to have that data dropped", tier.URL(), marker)
	}
	return nil
}

// hashes drops the damaged fields of the metadata. Senders bring them back.
func (w *work) hashes(ctx context.Context) error {
	const version = "version"
	ns := w.Set.Namespace()
	err := w.hash(ctx, ns.Metadata(), w.Metadata, "descriptions of metrics, until they are sent again", func(field, value string) bool {
		_, err := strconv.ParseInt(value, 10, 64)
		return field == version || err == nil && sealed(field)
	})
	if err == nil && w.Metadata != nil && w.Confirm {
		err = ns.Metadata().Set(ctx, version, redisdb.NewToken())
	}
	return err
}

func sealed(value string) bool {
	const sealSize = 4
	return len(value) >= sealSize && wire.Checksum([]byte(value[:len(value)-sealSize])) == wire.Trailer([]byte(value))
}

func (w *work) hash(ctx context.Context, key redisdb.Hash, checked error, what string, whole func(field, value string) bool) error {
	f := &Finding{Problem: asDamage(checked), Remedy: Restore}
	if f.Problem == nil {
		return checked
	}
	fields, err := key.All(ctx)
	var bad []string
	for field, value := range fields {
		if !whole(field, value) {
			bad = append(bad, field)
		}
	}
	if len(bad) > 0 {
		if f.lose(Loss{What: fmt.Sprintf("%d of the %s", len(bad), what)}); w.Confirm {
			err = key.Delete(ctx, bad...)
		}
	}
	if err == nil {
		w.findings = append(w.findings, f)
	}
	return err
}
