package keeper

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/go-kit/log/level"

	"github.com/redband-tsdb/redband/store/internal/cold"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/objstore"
	"github.com/redband-tsdb/redband/store/internal/redisdb"
)

// One Redis owns a cold store. A failover and a copy look alike from Redis. What
// differs is where the replicas of the last owner are: they come along to its successor,
// or have ended, but go on beside a copy. So another Redis knocks, and takes over unless
// a replica answers that is not in its own roster.
const (
	ownersFolder   = "owners/"   // By epoch. The highest names the owner.
	replicasFolder = "replicas/" // One for each replica of the owner, which it rewrites after a knock.
	knockName      = "knock"
	knockPeriod    = 2 * time.Second
)

// ErrNotOwner marks a Redis that must leave a cold store alone, since another is using it.
var ErrNotOwner = errors.New("another Redis owns the cold store")

type owner struct {
	epoch   atomic.Int64 // The last in which this replica's Redis was the owner, or 0.
	present atomic.Bool  // The cold store names this replica.
	refusal atomic.Pointer[error]
}

type ownerRecord struct {
	Redis string    `json:"redis"`
	Since time.Time `json:"since"`
}

// Writable fails while another Redis owns the cold store, and if a write could not be
// acknowledged. It is for sparing Redis the write.
func (k *Keeper) Writable() error {
	if refusal := k.owner.refusal.Load(); refusal != nil {
		return fault.Unavailable("%w", *refusal)
	}
	if failure := k.upload.failure.Load(); failure != nil && k.AckCold {
		return errUnstored(*failure)
	}
	return nil
}

// Engaged reports whether the cold store is known to be that of this Redis.
func (k *Keeper) Engaged() bool { return k.owner.epoch.Load() > 0 && k.owner.refusal.Load() == nil }

// Engage is for a database that has just been given its place in the cold store.
func (k *Keeper) Engage(ctx context.Context) (err error) {
	if k.started.Load() && k.Root != nil && !k.ReadOnly && !k.Engaged() {
		_, err = k.mend(ctx, request{hasty: true})
	}
	return err
}

// Fence fails if another Redis has taken the cold store over.
func (k *Keeper) Fence(ctx context.Context) error {
	if k.Root == nil || k.ReadOnly {
		return nil
	}
	epoch, err := k.lastEpoch(ctx)
	if err != nil || epoch == 0 || epoch == k.owner.epoch.Load() {
		return err
	}
	// Another replica of this Redis may have been the first to follow a failover.
	contact, err := k.Scope.Reach(ctx)
	if err != nil {
		return err
	}
	if ours, _, err := k.ownedBy(ctx, contact, epoch); ours || err != nil {
		return err
	}
	k.Review()
	return fault.Unavailable("%w %s", ErrNotOwner, k.Root.URL(""))
}

func (k *Keeper) lastEpoch(ctx context.Context) (last int64, _ error) {
	objects, err := k.Root.List(ctx, ownersFolder)
	for _, o := range objects {
		epoch, _ := strconv.ParseInt(strings.TrimPrefix(o.Name, ownersFolder), 10, 64) // Any other object has 0.
		last = max(last, epoch)
	}
	return last, err
}

func epochName(epoch int64) string { return fmt.Sprintf("%s%012d", ownersFolder, epoch) }

// ownedBy reports whether an epoch is that of the Contact's servers. A damaged one is nobody's.
func (k *Keeper) ownedBy(ctx context.Context, contact *redisdb.Contact, epoch int64) (_ bool, servers string, _ error) {
	servers, err := k.Scope.Servers(ctx, contact)
	if err != nil || epoch == 0 {
		return false, servers, err
	}
	text, err := k.Root.Get(ctx, epochName(epoch), 0, -1)
	var record ownerRecord
	return err == nil && json.Unmarshal(text, &record) == nil && record.Redis == servers, servers, unless(errors.Is(err, objstore.ErrNotFound), err)
}

// own makes the Contact's servers the owner, and reports whether they were not before.
// With knock, it makes sure that nobody is alive elsewhere even if they were.
func (k *Keeper) own(ctx context.Context, contact *redisdb.Contact, knock bool) (tookOver bool, _ error) {
	for range fault.MaxAttempts {
		epoch, err := k.lastEpoch(ctx)
		if err != nil {
			return false, err
		}
		ours, servers, err := k.ownedBy(ctx, contact, epoch)
		if err != nil {
			return false, err
		}
		if ours && !knock {
			return tookOver, k.engage(ctx, epoch, tookOver)
		}
		// A copy of the embedded Redis's directory has a cold folder of its own, so who used this one has ended.
		if k.Exclusive && k.Root.Default() {
			if err := k.dismissEnded(ctx); err != nil {
				return false, err
			}
		}
		if answered, err := k.knock(ctx, true); err != nil {
			return false, err
		} else if answered > 0 {
			return false, k.refuse(ctx)
		}
		if knock, tookOver = false, true; ours {
			continue
		}
		text, _ := json.Marshal(ownerRecord{servers, time.Now().UTC()}) // It cannot fail.
		if err := cold.Commit(ctx, k.Root, ownersFolder, epoch+1, append(text, '\n')); errors.Is(err, objstore.ErrExists) {
			continue
		} else if err != nil {
			return false, err
		}
		if epoch > 0 {
			_ = k.Root.Delete(ctx, epochName(epoch)) // If it stays, nobody reads it.
		}
	}
	return false, fault.Unavailable("the owner of the cold store %s keeps changing", k.Root.URL(""))
}

func (k *Keeper) engage(ctx context.Context, epoch int64, announce bool) error {
	if !k.owner.present.Load() {
		if err := k.appear(ctx); err != nil {
			return err
		}
	}
	if k.owner.epoch.Swap(epoch) == 0 {
		poke(k.upload.wake)
		if conditional, err := k.Root.Conditional(ctx); err == nil && !conditional {
			level.Info(k.Logger).Log("msg", "the cold store does not honour If-None-Match, so each commit takes a few more requests", "url", k.Root.URL(""))
		}
	}
	if k.owner.refusal.Swap(nil) != nil {
		level.Info(k.Logger).Log("msg", "this Redis owns the cold store again")
	}
	if announce { // A replica of the last owner that was only slow finds out.
		return k.Root.Put(ctx, knockName, []byte(redisdb.NewToken()))
	}
	return nil
}

func (k *Keeper) appear(ctx context.Context) error {
	err := k.Root.Put(ctx, replicasFolder+k.id, []byte(redisdb.NewToken()))
	if err == nil {
		k.owner.present.Store(true)
	}
	return err
}

func (k *Keeper) withdraw(ctx context.Context) error {
	if !k.owner.present.Swap(false) {
		return nil
	}
	return k.Root.Delete(ctx, replicasFolder+k.id)
}

// present returns the other replicas that the cold store names.
func (k *Keeper) present(ctx context.Context) (names []string, _ error) {
	objects, err := k.Root.List(ctx, replicasFolder)
	for _, o := range objects {
		if name := strings.TrimPrefix(o.Name, replicasFolder); name != k.id && !strings.HasPrefix(name, ".") {
			names = append(names, name)
		}
	}
	return names, err
}

// answers returns what each of those last wrote.
func (k *Keeper) answers(ctx context.Context) (map[string]string, error) {
	names, err := k.present(ctx)
	all := map[string]string{}
	for _, name := range names {
		if text, err := k.Root.Get(ctx, replicasFolder+name, 0, -1); err == nil {
			all[name] = string(text)
		} else if !errors.Is(err, objstore.ErrNotFound) {
			return nil, err
		}
	}
	return all, err
}

// knock asks after the replicas that the cold store names and the roster does not. It
// dismisses those that stay silent, and returns how many have answered.
//
// A new owner goes by its roster only for replicas that it has heard of since, as a copy
// of Redis has the entries of the original. It also gives those that answer time to show up.
func (k *Keeper) knock(ctx context.Context, newOwner bool) (answered int, _ error) {
	known, _ := k.roster.others()
	elsewhere := func() (map[string]string, error) {
		all, err := k.answers(ctx)
		others, _ := k.roster.others()
		maps.DeleteFunc(all, func(name, _ string) bool {
			p, listed := others[name]
			return listed && (!newOwner || p.heard > max(1, known[name].heard))
		})
		return all, err
	}
	before, err := elsewhere()
	if err != nil || len(before) == 0 {
		return 0, err
	}
	level.Info(k.Logger).Log("msg", "waiting to see whether the replicas that have used the cold store are alive", "replicas", len(before), "at_most", patience)
	k.explain(errors.New("waiting to see whether the last owner of the cold store is alive"))
	err = k.Root.Put(ctx, knockName, []byte(redisdb.NewToken()))
	for began := time.Now(); err == nil; err = fault.Pause(ctx, 2*tick) {
		over := time.Since(began) >= patience
		silent, err := elsewhere()
		if err != nil {
			return 0, err
		}
		all := len(silent)
		maps.DeleteFunc(silent, func(name, answer string) bool { return answer != before[name] })
		if answered = all - len(silent); over && (answered == 0 || !newOwner) {
			return answered, k.dismiss(ctx, slices.Collect(maps.Keys(silent)))
		} else if over || all == 0 || len(silent) == 0 && !newOwner {
			return answered, nil
		}
	}
	return 0, err
}

// dismissEnded dismisses the replicas that have fallen silent in Redis.
func (k *Keeper) dismissEnded(ctx context.Context) error {
	if ended := k.roster.ended(); len(ended) > 0 {
		return k.dismiss(ctx, ended)
	}
	return nil
}

// dismiss takes replicas that have gone out of the cold store.
func (k *Keeper) dismiss(ctx context.Context, names []string) error {
	objects := make([]string, len(names))
	for i, name := range names {
		objects[i] = replicasFolder + name
		k.reap(ctx, name)
	}
	err := k.Root.Delete(ctx, objects...)
	k.roster.locked(func() {
		maps.DeleteFunc(k.roster.reaped, func(name string, _ bool) bool { return err == nil && slices.Contains(names, name) })
	})
	return err
}

func (k *Keeper) refuse(ctx context.Context) error {
	refusal := fmt.Errorf("%w %s, and a replica that uses it is alive: stop that first or, for a drill or staging, start with an empty Redis and --cold.read-only", ErrNotOwner, k.Root.URL(""))
	k.owner.refusal.Store(&refusal)
	k.distrust(refusal)
	_ = k.withdraw(ctx) // If it stays, it answers no knock.
	return refusal
}

// knockLoop answers knocks, and notices a cold store that has been emptied or unmounted.
func (k *Keeper) knockLoop(ctx context.Context) {
	for last := "?"; k.Root != nil && !k.ReadOnly && fault.Pause(ctx, knockPeriod) == nil; {
		if !k.Engaged() {
			continue
		}
		knock, err := k.Root.Watch.Get(ctx, knockName, 0, -1)
		if err != nil && !errors.Is(err, objstore.ErrNotFound) || string(knock) == last {
			continue
		}
		if err != nil || k.appear(ctx) == nil {
			last = string(knock)
			k.Review()
		}
	}
}
