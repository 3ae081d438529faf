package partition

import (
	"context"
	"strconv"

	"github.com/redband-tsdb/redband/store/internal/cold"
	"github.com/redband-tsdb/redband/store/internal/journal"
	"github.com/redband-tsdb/redband/store/internal/policy"
	"github.com/redband-tsdb/redband/store/internal/redisdb"
	"github.com/redband-tsdb/redband/store/internal/wire"
)

// Description is what a namespace's meta key says. Without Settings there is no database.
type Description struct {
	journal.Database
	ColdURL             string
	Deleting, Restoring bool
	// Mending is set from Mend until Mended.
	Mending bool
}

// Describe reads the meta key, whatever state it is in.
func Describe(ctx context.Context, ns *redisdb.Namespace) (Description, error) {
	v, err := ns.Meta().Get(ctx, fieldSettings, fieldBorn, fieldChanged, cold.Field, fieldDeleting, fieldRestoring, fieldMending, fieldFormat)
	if err != nil {
		return Description{}, err
	}
	d := Description{Deleting: v[4] != "", Restoring: v[5] != "", Mending: v[6] != ""}
	d.Name, d.Settings, d.Born, d.Changed = ns.Name(), []byte(v[0]), v[1], parseChanged(v[2])
	d.ID, d.Folder, d.ColdURL = cold.ParseField(v[3])
	format, _ := strconv.Atoi(v[7]) // ReadSettings reports damage.
	return d, wire.CheckFormat("the database", format)
}

// Mend gives a database the keys and the settings that Redis has lost, with no data.
// The tier may be nil. Until Mended, Describe tells that the work is not done.
func Mend(ctx context.Context, ns *redisdb.Namespace, db journal.Database, tier *cold.Tier) error {
	settings, err := policy.DecodeSettings(string(db.Settings))
	if err != nil {
		return err
	}
	is, err := Describe(ctx, ns)
	if err == nil {
		err = ns.Use(ctx, settings.Partitions)
	}
	if err == nil {
		_, err = ns.Meta().Swap(ctx, fieldMending, "", "1", fieldFormat, wire.Format)
	}
	if err == nil && tier != nil && is.ID != db.ID {
		err = tier.Record(ctx)
	}
	if err == nil {
		err = ns.CreateHeads(ctx, ns.Partitions(settings.Partitions))
	}
	if err == nil && (len(is.Settings) == 0 || is.Changed < db.Changed) {
		_, err = ns.Meta().Swap(ctx, fieldSettings, string(is.Settings), string(db.Settings), fieldBorn, db.Born, fieldChanged, db.Changed)
	}
	return err
}

// Mended ends what Mend began.
func Mended(ctx context.Context, ns *redisdb.Namespace) error {
	return ns.Meta().Delete(ctx, fieldMending)
}
