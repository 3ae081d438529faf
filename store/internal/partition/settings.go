package partition

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/redband-tsdb/redband/store/internal/cold"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/journal"
	"github.com/redband-tsdb/redband/store/internal/policy"
	"github.com/redband-tsdb/redband/store/internal/redisdb"
	"github.com/redband-tsdb/redband/store/internal/wire"
)

// The fields of the meta key.
const (
	fieldFormat    = "format"
	fieldSettings  = "settings"
	fieldRestoring = "restoring"
	fieldDeleting  = "deleting"
	fieldBorn      = "born"
	fieldChanged   = "changed"
	fieldMending   = "mending"
)

// The states in which a namespace cannot be used.
var (
	ErrNoDatabase = errors.New("there is no redband database")
	ErrReplaced   = errors.New("the database was replaced by another")
	ErrDeleting   = errors.New("the database is being deleted")
	ErrRestoring  = errors.New("the database is being restored, or its restore was interrupted: run the restore to its end")
)

// ReadSettings returns the stored settings, if the servers are fit for them. If there are
// none, it looks at that many partitions to tell an unused namespace from a database that has lost them.
func ReadSettings(ctx context.Context, ns *redisdb.Namespace, partitions int) (policy.Settings, error) {
	stored, err := readSettings(ctx, ns, partitions, nil)
	return stored.Settings, err
}

// storedSettings has the fields of a journal.Database that go with the settings.
type storedSettings struct {
	policy.Settings
	born    string
	changed int64
}

var errNoSettings = errors.New("the settings are missing, although there are series")

// readSettings also makes sure that the database has the given cold tier, if any.
func readSettings(ctx context.Context, ns *redisdb.Namespace, partitions int, tier *cold.Tier) (none storedSettings, _ error) {
	for used := false; ; used = true {
		values, err := ns.Meta().Get(ctx, fieldFormat, fieldSettings, fieldRestoring, fieldDeleting, cold.Field, fieldBorn, fieldChanged)
		if err != nil {
			return none, err
		}
		if values[3] != "" {
			return none, fmt.Errorf("namespace %q: %w", ns.Name(), ErrDeleting)
		}
		version, err := strconv.Atoi(values[0])
		if err := wire.CheckFormat("the database", version); err != nil {
			return none, err
		}
		switch {
		case values[2] != "":
			return none, ErrRestoring
		case values[1] == "" && used:
			return none, ns.Meta().Corrupt(errNoSettings)
		case values[1] == "":
		case err != nil || version < 1:
			return none, ns.Meta().Corrupt(fmt.Errorf("format version %q", values[0]))
		case tier != nil && !tier.Is(values[4]):
			return none, fmt.Errorf("%w, whose cold tier is not the one in %s: restart redband", ErrReplaced, tier.URL())
		default:
			settings, err := policy.DecodeSettings(values[1])
			if err != nil {
				return none, ns.Meta().Corrupt(err)
			}
			return storedSettings{settings, values[5], parseChanged(values[6])}, ns.Use(ctx, settings.Partitions)
		}
		// If there are series, another replica may have just created the database.
		heads, err := ns.Heads(ctx, ns.Partitions(partitions))
		if err != nil {
			return none, err
		}
		if !slices.ContainsFunc(heads, func(h redisdb.Head) bool { return h.Definitions > 0 }) {
			return none, fmt.Errorf("%w in namespace %q", ErrNoDatabase, ns.Name())
		}
	}
}

// Create writes the settings last, since they declare that the heads exist. Of
// replicas that race, the first one's settings hold, and are returned.
func Create(ctx context.Context, ns *redisdb.Namespace, settings policy.Settings) (policy.Settings, error) {
	err := ns.Use(ctx, settings.Partitions)
	if err == nil {
		err = ns.CreateHeads(ctx, ns.Partitions(settings.Partitions))
	}
	if err == nil {
		_, err = ns.Meta().Swap(ctx, fieldFormat, "", strconv.Itoa(wire.Format))
	}
	if err == nil { // Along with the settings, a replica that has the same would replace them.
		_, err = ns.Meta().Swap(ctx, fieldBorn, "", redisdb.NewToken(), fieldChanged, nextChanged(0))
	}
	if err == nil {
		_, err = ns.Meta().Swap(ctx, fieldSettings, "", settings.Encode())
	}
	if err != nil {
		return settings, err
	}
	return ReadSettings(ctx, ns, settings.Partitions)
}

// Upgrade marks a database as being of this code's format, so that an older
// release refuses it. Nothing that it holds has to change.
func Upgrade(ctx context.Context, ns *redisdb.Namespace) error {
	values, err := ns.Meta().Get(ctx, fieldFormat)
	if format := strconv.Itoa(wire.Format); err == nil && values[0] != format && values[0] != "" {
		_, err = ns.Meta().Swap(ctx, fieldFormat, values[0], format)
	}
	return err
}

// Replace empties a namespace and has fill write a database into it, which opens
// only once it is whole.
func Replace(ctx context.Context, ns *redisdb.Namespace, settings policy.Settings, fill func() error) error {
	err := ns.Use(ctx, settings.Partitions)
	if err == nil {
		err = ns.Meta().Set(ctx, fieldRestoring, 1)
	}
	if err == nil {
		err = ns.Clear(ctx)
	}
	if err == nil {
		err = fill()
	}
	if err == nil {
		err = ns.Meta().Set(ctx, fieldFormat, wire.Format, fieldSettings, settings.Encode(), fieldBorn, redisdb.NewToken(), fieldChanged, nextChanged(0))
	}
	if err != nil {
		return err
	}
	return ns.Meta().Delete(ctx, fieldRestoring)
}

// BeginDelete closes a database to all replicas.
func BeginDelete(ctx context.Context, ns *redisdb.Namespace) error {
	_, err := ns.Meta().Swap(ctx, fieldDeleting, "", "1")
	return err
}

// FinishDelete has remove delete all of a database but its settings, and then frees
// the namespace. One replica does so at a time, and none once another has finished,
// so that a new database of the same name is safe.
func FinishDelete(ctx context.Context, ns *redisdb.Namespace, remove func(context.Context) error) error {
	return ns.Meta().Claims().Hold(ctx, fieldDeleting, func(ctx context.Context) error {
		values, err := ns.Meta().Get(ctx, fieldDeleting, fieldSettings)
		if err != nil || values[0] == "" {
			return err
		}
		// A move that has begun may still write to the cold store. No other can begin.
		if settings, damage := policy.DecodeSettings(values[1]); damage == nil {
			for _, p := range ns.Partitions(settings.Partitions) {
				if lease, err := p.TakeLease(ctx, redisdb.Move, true); lease != nil {
					lease.Release()
				} else if !errors.Is(err, redisdb.ErrNoHead) {
					return err
				}
			}
		}
		if err = remove(ctx); err == nil {
			err = ns.Unregister(ctx)
		}
		if err != nil {
			return err
		}
		return ns.Meta().Drop(ctx)
	})
}

// Policy returns the policy in force. The caller must not change it.
func (s *Set) Policy() policy.Policy { return *s.policy.Load() }

func (s *Set) settings(p policy.Policy) policy.Settings {
	return policy.Settings{Partitions: len(s.partitions), Policy: p}
}

// FollowSettings takes over the stored policy, and returns it with the other settings.
func (s *Set) FollowSettings(ctx context.Context) (policy.Settings, error) {
	stored, err := s.followSettings(ctx)
	return stored.Settings, err
}

func (s *Set) followSettings(ctx context.Context) (storedSettings, error) {
	known, book := s.policy.Load(), s.cfg.Book
	var was journal.Database
	if book != nil {
		was = book.Database()
	}
	stored, err := readSettings(ctx, s.ns, len(s.partitions), s.cfg.Cold)
	switch {
	case errors.Is(err, ErrNoDatabase) || errors.Is(err, errNoSettings):
		err = cmp.Or(s.vanished(ctx), err)
	case err != nil:
	case stored.Partitions != len(s.partitions):
		err = fmt.Errorf("%w, with another number of partitions (%d, not %d): restart redband", ErrReplaced, stored.Partitions, len(s.partitions))
	case book != nil && s.cfg.Tenant && stored.born != was.Born:
		err = ErrReplaced
	case stored.changed < was.Changed && stored.born == was.Born:
		err = s.suspect("the settings in " + s.ns.Meta().Key() + " are older than they were")
	}
	if errors.Is(err, ErrDeleting) || errors.Is(err, ErrReplaced) && s.cfg.Tenant {
		err = fmt.Errorf("%w: %w", ErrNoDatabase, err)
	}
	if err != nil {
		return stored, err
	}
	if stored.changed > was.Changed && book != nil {
		book.Settle(stored.Encode(), stored.changed, false)
	}
	if !s.policy.CompareAndSwap(known, &stored.Policy) && s.settings(s.Policy()).Encode() != stored.Encode() {
		return s.followSettings(ctx) // Someone else got another policy, and either may be the older.
	}
	return stored, nil
}

// SetPolicy stores a new policy, if allow has nothing against its replacing the old.
func (s *Set) SetPolicy(ctx context.Context, next policy.Policy, allow func(old policy.Policy) error) error {
	sealed := s.settings(next).Encode()
	for range fault.MaxAttempts {
		old, err := s.followSettings(ctx)
		if err != nil || old.Encode() == sealed {
			return err
		}
		if err := allow(old.Policy); err != nil {
			return err
		}
		changed := nextChanged(old.changed)
		if ok, err := s.ns.Meta().Swap(ctx, fieldSettings, old.Encode(), sealed, fieldChanged, changed); err != nil {
			return err
		} else if ok {
			if s.policy.Store(&next); s.cfg.Book != nil {
				s.cfg.Book.Settle(sealed, changed, true)
			}
			return nil
		}
	}
	return fault.Unavailable("other replicas keep changing the policy")
}

// nextChanged follows the clock, so that a change which Redis has lost does not share
// its number with a later one.
func nextChanged(last int64) int64 { return max(last+1, time.Now().UnixMilli()) }

func parseChanged(text string) int64 {
	changed, _ := strconv.ParseInt(text, 10, 64) // Older formats have none.
	return changed
}
