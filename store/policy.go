package store

import (
	"context"
	"fmt"
	"slices"

	"github.com/go-kit/log/level"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/policy"
)

// Policy gives each series its bands: those of the first rule that matches it,
// or else Bands. It is stored in the database, and all replicas follow the one
// that was set last.
type Policy struct {
	Bands rollup.Bands
	Rules []Rule
}

// Rule gives the series that satisfy all its Matchers their own Bands.
type Rule = policy.Rule

// Policy returns the policy in force. The caller must not change it.
func (db *DB) Policy() Policy { return Policy(db.set.Policy()) }

// SetPolicy stores a new policy, which compaction then applies. If that would
// remove data which the present policy keeps, and Options.ConfirmExpiry is not
// set, it changes nothing and returns an error that wraps ErrWouldExpire.
func (db *DB) SetPolicy(ctx context.Context, p Policy) error {
	next := policy.Policy(p)
	if db.opts.Cold.ReadOnly {
		return db.checkStored(next)
	}
	if err := db.keeper.Start(ctx); err != nil {
		return err
	}
	if len(p.Bands) == 0 && db.opts.DefaultBands {
		stored, err := db.set.FollowSettings(ctx)
		if err != nil {
			return err
		}
		next.Bands = db.keptBands(stored.Policy.Bands)
	}
	if err := next.Validate(); err != nil {
		return err
	}
	defer db.keeper.Hasten()
	defer db.compactor.Recheck() // The cold store keeps the policy too.
	return db.set.SetPolicy(ctx, next, func(old policy.Policy) error {
		if db.opts.ConfirmExpiry {
			return nil
		}
		return db.selector.CheckExpiry(ctx, old, next)
	})
}

// checkStored fails if a read-only replica is asked for other bands than the stored ones.
func (db *DB) checkStored(asked policy.Policy) error {
	stored := db.set.Policy()
	if len(asked.Bands) == 0 {
		asked.Bands = stored.Bands
	}
	if len(asked.Rules) == 0 {
		asked.Rules = stored.Rules
	}
	if (policy.Settings{Policy: asked}).Encode() != (policy.Settings{Policy: stored}).Encode() {
		return fmt.Errorf("with --cold.read-only the stored bands (%s) and rules cannot be changed: leave out --bands and the config file's", stored.Bands)
	}
	return nil
}

// The bands of a new database, with and without a cold tier, as rollup.ParseBands
// takes them. Grafana's steps from 10 minutes up are multiples of 10m, and a finer
// band would cost as much as the raw data that it saves reading.
const (
	DefaultBands     = "raw:7d,1m:30d,1h:400d"
	DefaultColdBands = "raw:400d,10m:400d,1h:400d"
	// upgradedBands replace DefaultBands in a database that is given a cold tier.
	upgradedBands = "raw:400d,1m:400d,1h:400d"
)

func mustParseBands(text string) rollup.Bands {
	bands, err := rollup.ParseBands(text)
	if err != nil {
		panic(err)
	}
	return bands
}

// newPolicy returns the policy of a new database.
func (h *host) newPolicy() policy.Policy {
	p := policy.Policy(h.opts.Policy)
	switch {
	case len(p.Bands) > 0:
	case h.cold.Offered() != "":
		p.Bands = mustParseBands(DefaultColdBands)
	default:
		p.Bands = mustParseBands(DefaultBands)
	}
	return p
}

// keptBands returns the bands that stay in force when none are asked for.
func (db *DB) keptBands(stored rollup.Bands) rollup.Bands {
	if db.set.Cold() != nil && slices.Equal(stored, mustParseBands(DefaultBands)) {
		level.Info(db.opts.Logger).Log("msg", "with a cold tier, the default bands are kept longer; --bands sets others", "bands", upgradedBands)
		return mustParseBands(upgradedBands)
	}
	return stored
}
