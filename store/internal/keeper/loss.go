package keeper

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/go-kit/log/level"

	"github.com/redband-tsdb/redband/store/internal/checkpoint"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/journal"
)

// The fields of the roster that hold a checkpoint.Loss.
const (
	lostField     = "lost"
	acceptedField = "accepted"
)

// Lost returns when Redis last lost data that could not be put back, or 0 if it has
// not, or if its owner has accepted that.
func (k *Keeper) Lost() (at int64) {
	k.roster.locked(func() {
		if loss := k.roster.loss; loss.Lost > loss.Accepted {
			at = loss.Lost
		}
	})
	return at
}

// Accept ends the warnings about what has been lost so far.
func (k *Keeper) Accept(ctx context.Context) error {
	if err := k.Confirm(ctx); err != nil {
		return err
	}
	k.noteLoss(checkpoint.Loss{Accepted: k.Lost()})
	return k.poll(ctx)
}

// Inspect is for a Keeper that is not started. It reads what Lost returns, and waits
// a while if a replica says that Redis may lack data.
func (k *Keeper) Inspect(ctx context.Context) error {
	fields, err := k.Scope.Roster().All(ctx)
	if k.started.Load() || err != nil {
		return err
	}
	k.shareLoss(fields, func(string, string) bool { return false })
	for began := time.Now(); err == nil; fields, err = k.Scope.Roster().All(ctx) {
		k.hear(fields, true)
		others, _ := k.roster.others()
		if !slices.ContainsFunc(slices.Collect(maps.Values(others)), func(p peer) bool { return p.Checking && p.silent < 2*beatPeriod }) {
			return nil
		}
		if time.Since(began) > 2*patience {
			return fault.Unavailable("Redis may lack acknowledged data, which the replicas are putting back: try again when they are done")
		}
		if err := fault.Pause(ctx, tick/5); err != nil {
			return err
		}
	}
	return err
}

func (k *Keeper) noteLoss(more checkpoint.Loss) (all checkpoint.Loss) {
	k.roster.locked(func() {
		loss := &k.roster.loss
		loss.Lost, loss.Accepted = max(loss.Lost, more.Lost), max(loss.Accepted, more.Accepted)
		all = *loss
	})
	return all
}

// shareLoss leaves the roster and this replica with the later of what each knows.
func (k *Keeper) shareLoss(fields map[string]string, set func(field, value string) bool) {
	var stored checkpoint.Loss
	stored.Lost, _ = strconv.ParseInt(fields[lostField], 10, 64) // An absent one is 0.
	stored.Accepted, _ = strconv.ParseInt(fields[acceptedField], 10, 64)
	all := k.noteLoss(stored)
	if all.Lost > stored.Lost {
		set(lostField, strconv.FormatInt(all.Lost, 10))
	}
	if all.Accepted > stored.Accepted {
		set(acceptedField, strconv.FormatInt(all.Accepted, 10))
	}
}

// lose records that data is gone for good. It must be in Redis before the marks hide the gap.
func (k *Keeper) lose(ctx context.Context, what error) error {
	level.Error(k.Logger).Log("msg", "Redis has lost acknowledged data that cannot be put back; answers carry a warning until `redband repair --confirm`", "err", what)
	k.noteLoss(checkpoint.Loss{Lost: max(time.Now().UnixMilli(), k.noteLoss(checkpoint.Loss{}).Accepted+1)})
	k.due.Store(true)
	return k.poll(ctx)
}

// settle ends a check. A replica that has answered has seen to its own writes. What
// this one has seen of any other must be there, or else is lost.
func (k *Keeper) settle(ctx context.Context, servers string) error {
	alive, _ := k.roster.others()
	err := each(ctx, k.buffer.Books(), func(ctx context.Context, book *journal.Book) error {
		db := database{Database: book.Database(), book: book}
		if err := k.readHeads(ctx, &db); err != nil || db.damaged {
			return err
		}
		for i, h := range db.heads {
			gone := slices.DeleteFunc(h.Marks.Lacks(db.seen[i]), func(writer string) bool {
				_, answered := alive[writer]
				return answered || writer == k.id || writer == journal.Saved
			})
			if len(gone) == 0 && h.Format != 0 && h.Marks.Of(k.id) >= db.own[i] {
				book.Tally(i).Accept(h.Marks)
				continue
			}
			// It may have been deleted or lost again meanwhile, or its journal may have come.
			if found, err := k.mend(ctx, request{}); err != nil || found.lacked || !book.Current() {
				return errors.Join(err, k.again())
			} else if found.foreign[book] || len(gone) == 0 {
				return nil
			} else if found.blind != nil {
				return found.blind
			}
			// Another replica may have put them back since the heads were read.
			now := database{Database: book.Database(), book: book}
			if err := k.readHeads(ctx, &now); err != nil || now.damaged {
				return err
			} else if slices.ContainsFunc(gone, func(writer string) bool { return now.heads[i].Marks.Of(writer) != h.Marks.Of(writer) }) {
				return k.again()
			}
			if !slices.ContainsFunc(gone, func(writer string) bool { return !strings.HasPrefix(writer, ackColdPrefix) }) {
				book.Tally(i).Accept(h.Marks) // Redis has their journals, so they never acknowledged the rest.
				continue
			}
			k.Metrics.Losses.Inc()
			if err := k.lose(ctx, fmt.Errorf("partition %d of namespace %q lacks writes of a replica that has ended: %s", i, db.Name, strings.Join(gone, ", "))); err != nil {
				return err
			}
			for i, h := range db.heads {
				book.Tally(i).Accept(h.Marks)
			}
			break
		}
		return nil
	})
	if err != nil {
		return err
	}
	var stored string
	if k.roster.locked(func() { stored = k.roster.servers }); stored != servers && !k.Unproven() {
		_, _ = k.Scope.Roster().Swap(ctx, serversField, stored, servers) // It only spares the next replica a roll call.
	}
	return nil
}

// again has the check that is under way followed by another.
func (k *Keeper) again() error {
	k.distrust(errors.New("it has changed during its check"))
	return nil
}
