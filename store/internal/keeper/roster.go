package keeper

import (
	"context"
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/go-kit/log/level"
	"golang.org/x/sync/semaphore"

	"github.com/redband-tsdb/redband/store/internal/checkpoint"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/redisdb"
)

// The fields of the roster, beside those of a lease and of a checkpoint.Loss.
const (
	replicaField = "replica:" // And its name. Only that replica writes it.
	bornField    = "born"     // Another value means that Redis has been emptied.
	serversField = "servers"  // The Redis that was last checked.
)

const beatPeriod = 2 * time.Second

// A roll call asks each replica to do one of these.
const (
	checkCall = iota // Put back its own writes.
	flushCall        // Empty its memory into the journal, and close its run.
	calls
)

// entry is what a replica tells the others.
type entry struct {
	Beat int64 `json:"beat"`
	// Calls counts its roll calls, and Answered has those of others that it has obeyed.
	Calls    [calls]int64            `json:"calls"`
	Answered map[string][calls]int64 `json:"answered,omitempty"`
	Closed   int64                   `json:"closed"` // Its runs up to this one are complete.
	Losses   int                     `json:"losses"` // How often it has found Redis lacking.
	Checking bool                    `json:"checking,omitempty"`
	// Servers are those in which it has last found its own writes.
	Servers  string `json:"servers,omitempty"`
	ReadOnly bool   `json:"readOnly,omitempty"`
}

type peer struct {
	entry
	stored string // Empty while the roster lacks it.
	// silent is for how long it has not been heard of while Redis answered.
	silent time.Duration
	heard  int // How often it has been.
}

type roster struct {
	polling        *semaphore.Weighted
	wake, called   chan struct{}
	polled, beaten time.Time
	contact        *redisdb.Contact // At the last poll.

	mu      sync.Mutex
	own     entry
	changed bool // Since it was last written.
	peers   map[string]*peer
	reaped  map[string]bool  // Until the cold store has forgotten them too.
	last    map[string]int64 // The last beat of each replica that has left or was reaped.
	born    string
	emptied int64 // Counts the times that born was another.
	servers string
	loss    checkpoint.Loss
	fresh   chan struct{} // Closed after the next poll.
}

func (r *roster) init() {
	r.polling, r.peers, r.fresh = semaphore.NewWeighted(1), map[string]*peer{}, make(chan struct{})
	r.wake, r.called = make(chan struct{}, 1), make(chan struct{}, 1)
	r.last = map[string]int64{}
	r.own.Answered, r.changed, r.reaped = map[string][calls]int64{}, true, map[string]bool{}
}

func (r *roster) locked(fn func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	fn()
}

// tell changes the replica's entry.
func (r *roster) tell(change func(*entry)) {
	r.locked(func() { change(&r.own); r.changed = true })
	poke(r.wake)
}

// ended returns the replicas that were reaped, and have not come back.
func (r *roster) ended() (names []string) {
	r.locked(func() {
		maps.DeleteFunc(r.reaped, func(name string, _ bool) bool { return r.peers[name] != nil })
		names = slices.Collect(maps.Keys(r.reaped))
	})
	return names
}

// others returns a copy of the peers, and a channel that is closed once that is out of date.
func (r *roster) others() (all map[string]peer, fresh <-chan struct{}) {
	all = map[string]peer{}
	r.locked(func() {
		for name, p := range r.peers {
			all[name] = *p
		}
		fresh = r.fresh
	})
	return all, fresh
}

// settled reports whether these servers were the last to be checked, and nobody has doubts.
func (r *roster) settled(servers string) (ok bool) {
	r.locked(func() {
		ok = r.servers == servers
		for _, p := range r.peers {
			ok = ok && !p.Checking
		}
	})
	return ok
}

// join makes the first poll. What an exclusive replica finds was left by one that has ended.
func (k *Keeper) join(ctx context.Context) error {
	err := k.poll(ctx)
	if others, _ := k.roster.others(); k.Exclusive {
		for name := range others {
			k.reap(ctx, name)
		}
	}
	return err
}

func (k *Keeper) leave(ctx context.Context) error {
	return k.Scope.Roster().Delete(ctx, replicaField+k.id)
}

func (k *Keeper) pollLoop(ctx context.Context) {
	for counted := time.Now(); wait(ctx, k.roster.wake, tick); {
		if time.Since(counted) >= patience/2 {
			k.Scope.Recount(ctx)
			counted = time.Now()
		}
		_ = k.poll(ctx) // Whoever needs Redis reports that it is down.
		if _, trusted := k.trusted(); !trusted {
			poke(k.wake)
		}
	}
}

// poll reads the roster, and writes this replica's entry if it is due.
func (k *Keeper) poll(ctx context.Context) error {
	r, key := &k.roster, k.Scope.Roster()
	if err := r.polling.Acquire(ctx, 1); err != nil {
		return err
	}
	defer r.polling.Release(1)
	fields, err := key.All(ctx)
	if err == nil {
		err = k.Scope.Probe(ctx)
	}
	if err != nil {
		r.polled = time.Time{}
		return err
	}
	// A Redis that refuses writes can still be read, so their failure stops nothing here.
	var refused error
	set := func(field, value string) bool {
		ok, err := key.Swap(ctx, field, fields[field], value)
		if refused = errors.Join(refused, err); ok && err == nil {
			fields[field] = value
		}
		return ok && err == nil
	}
	k.noticeEmptied(fields)
	if fields[bornField] == "" && set(bornField, redisdb.NewToken()) {
		k.noticeEmptied(fields)
	}
	k.shareLoss(fields, set)
	if text, due := k.nextEntry(fields); due && set(replicaField+k.id, text) {
		r.beaten = time.Now()
	} else if due {
		r.locked(func() { r.changed = true })
	}
	for _, name := range k.hear(fields, refused == nil) {
		level.Warn(k.Logger).Log("msg", "another replica has ended without a word, or is cut off", "replica", name)
		k.reap(ctx, name)
	}
	return nil
}

func (k *Keeper) noticeEmptied(fields map[string]string) {
	r, emptied := &k.roster, false
	r.locked(func() {
		if emptied = r.born != "" && r.born != fields[bornField]; emptied {
			r.emptied++
			r.contact = nil
		}
		r.born, r.servers = fields[bornField], fields[serversField]
	})
	if emptied {
		k.distrust(errors.New("it has been emptied"))
	}
}

func (k *Keeper) nextEntry(fields map[string]string) (text string, due bool) {
	r := &k.roster
	missing := fields[replicaField+k.id] == ""
	if missing && !r.beaten.IsZero() {
		// Its run may have been taken for closed, and its name in the cold store removed.
		r.beaten = time.Time{}
		k.upload.renew.Store(true)
		k.owner.present.Store(false)
		k.distrust(errors.New("it no longer knew of this replica"))
	}
	_, trusted := k.trusted()
	r.locked(func() {
		// The only replica of an embedded Redis leaves its disk alone.
		watched := !k.Exclusive || len(r.peers) > 0
		if due = missing || r.changed || r.own.Checking == trusted || watched && time.Since(r.beaten) >= beatPeriod; due {
			r.own.Beat, r.own.Checking, r.changed = r.own.Beat+1, !trusted, false
			encoded, _ := json.Marshal(r.own) // Numbers cannot fail.
			text = string(encoded)
		}
	})
	return text, due
}

// hear takes in the others' entries, and returns those who have been silent for too long.
func (k *Keeper) hear(fields map[string]string, writable bool) (silent []string) {
	r, lacking := &k.roster, false
	var elapsed time.Duration
	if !r.polled.IsZero() && writable {
		elapsed = min(time.Since(r.polled), 4*tick) // This replica may have been paused itself.
	}
	contact := k.Scope.Contact()
	r.mu.Lock()
	// The same Redis lacks an entry because its replica has left. Another may have lost it.
	same := contact != nil && contact == r.contact
	r.polled, r.contact = time.Now(), contact
	for field := range fields {
		if name, ok := strings.CutPrefix(field, replicaField); ok && name != k.id && r.peers[name] == nil {
			r.peers[name] = &peer{}
		}
	}
	for name, p := range r.peers {
		stored := fields[replicaField+name]
		var next entry
		switch {
		case stored == "" && p.stored != "" && same:
			r.last[name] = p.Beat
			delete(r.peers, name)
		case stored == p.stored:
			if p.silent += elapsed; p.silent >= patience {
				silent = append(silent, name)
			}
		case json.Unmarshal([]byte(stored), &next) == nil && next.Beat > p.Beat:
			lacking = lacking || p.heard > 0 && next.Losses > p.Losses
			if p.entry, p.silent, p.heard = next, 0, p.heard+1; next.Beat <= r.last[name] {
				p.silent = patience // An older Redis has brought its entry back.
			}
		}
		if p.stored = stored; p.Calls != r.own.Answered[name] {
			poke(r.called)
		}
	}
	maps.DeleteFunc(r.own.Answered, func(name string, _ [calls]int64) bool { return r.peers[name] == nil })
	close(r.fresh)
	r.fresh = make(chan struct{})
	r.mu.Unlock()
	if lacking {
		k.distrust(errors.New("another replica has found that it does"))
	}
	return silent
}

// reap forgets a replica. Only Redis has its last writes, until a checkpoint has them too.
func (k *Keeper) reap(ctx context.Context, name string) {
	k.roster.locked(func() {
		if p := k.roster.peers[name]; p != nil {
			k.roster.last[name] = p.Beat
		}
		delete(k.roster.peers, name)
		if k.Root != nil && !k.ReadOnly {
			k.roster.reaped[name] = true
		}
	})
	_ = k.Scope.Roster().Delete(ctx, replicaField+name) // Or else it is heard of and reaped again.
	k.Review()
}

// checkUnshared fails if a replica that is not read-only uses this Redis. The entries in a copy of one fall silent.
func (k *Keeper) checkUnshared(ctx context.Context) error {
	for {
		others, fresh := k.roster.others()
		if maps.DeleteFunc(others, func(_ string, p peer) bool { return p.ReadOnly }); len(others) == 0 {
			return nil
		}
		for _, p := range others {
			if p.heard > 1 {
				return errors.New("--cold.read-only needs a Redis of its own, and another replica is writing to this one")
			}
		}
		if !wait(ctx, fresh, patience) {
			return ctx.Err()
		}
	}
}

// callRoll returns once every other replica has obeyed, or is gone. In a Cluster, one
// may share the roster and still write to a master that has been replaced.
func (k *Keeper) callRoll(ctx context.Context, kind int) error {
	var own entry
	k.roster.tell(func(e *entry) { e.Calls[kind]++; own = *e })
	contact := k.Scope.Contact()
	if err := k.poll(ctx); err != nil {
		return err
	}
	for {
		others, fresh := k.roster.others()
		maps.DeleteFunc(others, func(_ string, p peer) bool {
			return p.Answered[k.id][kind] >= own.Calls[kind] && (kind != checkCall || p.Servers == own.Servers)
		})
		if len(others) == 0 || kind == checkCall && (contact == nil || contact != k.Scope.Contact()) {
			return nil // Another check follows one whose Contact is broken.
		}
		select {
		case <-fresh:
		case <-ctx.Done():
			return fault.Unavailable("%d other replicas have not answered: %v", len(others), ctx.Err())
		}
	}
}

// answerLoop obeys roll calls. One that fails is still open at the next poll.
func (k *Keeper) answerLoop(ctx context.Context) {
	var busy [calls]sync.Mutex // A cold store that is down must not hold up a check.
	for wait(ctx, k.roster.called, time.Hour) {
		others, _ := k.roster.others()
		k.roster.locked(func() {
			for kind, obey := range [calls]func(context.Context) error{k.mendOwn, k.flush} {
				open := maps.Clone(others)
				maps.DeleteFunc(open, func(name string, p peer) bool { return p.Calls[kind] <= k.roster.own.Answered[name][kind] })
				if len(open) > 0 && busy[kind].TryLock() {
					k.running.Go(func() {
						defer busy[kind].Unlock()
						k.answer(ctx, kind, open, obey)
					})
				}
			}
		})
	}
}

func (k *Keeper) answer(ctx context.Context, kind int, callers map[string]peer, obey func(context.Context) error) {
	if obey(ctx) != nil {
		_ = fault.Pause(ctx, 2*tick)
		return
	}
	k.roster.tell(func(e *entry) {
		for name, p := range callers {
			answered := e.Answered[name]
			answered[kind] = p.Calls[kind]
			e.Answered[name] = answered
		}
	})
}

// Served reports whether a roster has ever been in use.
func Served(ctx context.Context, scope *redisdb.Namespace) (bool, error) {
	values, err := scope.Roster().Get(ctx, bornField)
	return err == nil && values[0] != "", err
}

// Alive reports whether a roster names a replica.
func Alive(ctx context.Context, scope *redisdb.Namespace) (bool, error) {
	fields, err := scope.Roster().All(ctx)
	return slices.ContainsFunc(slices.Collect(maps.Keys(fields)), func(field string) bool { return strings.HasPrefix(field, replicaField) }), err
}
