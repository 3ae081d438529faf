// Package keeper makes Redis replaceable. It writes a replica's journal and the
// checkpoints to the cold store, notices when Redis lacks acknowledged data, holds
// answers back until that has been put back, and keeps a second Redis from the store.
//
// Redis is trusted only after a check, which follows the start and each sign of loss:
//
//  1. mend compares Redis's marks with the checkpoint, the journal and this replica's
//     memory, and puts back what is missing.
//  2. A roll call waits until every other replica has done the same for its own writes.
//  3. settle records a loss if Redis still lacks something that this replica has seen.
package keeper

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/go-kit/log"
	"github.com/go-kit/log/level"
	"golang.org/x/sync/semaphore"

	"github.com/redband-tsdb/redband/store/internal/cold"
	"github.com/redband-tsdb/redband/store/internal/compact"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/journal"
	"github.com/redband-tsdb/redband/store/internal/metrics"
	"github.com/redband-tsdb/redband/store/internal/partition"
	"github.com/redband-tsdb/redband/store/internal/policy"
	"github.com/redband-tsdb/redband/store/internal/redisdb"
)

const (
	// patience is how long a replica may be silent before it counts as gone.
	patience = 10 * time.Second
	tick     = 250 * time.Millisecond
	// retryPause follows work in the background that has failed.
	retryPause = 2 * time.Second
	// followPeriod is how often a read-only replica looks for what is new in the cold store.
	followPeriod = 30 * time.Second
	// ackColdPrefix begins the name of a replica that acknowledges nothing which the journal lacks. No token has it.
	ackColdPrefix = "C"
)

// Config says what a Keeper looks after.
type Config struct {
	// Scope has the roster: the namespace of the only database, or "" among tenants.
	Scope *redisdb.Namespace
	// Root is the cold store, or nil.
	Root *cold.Root
	// Journal writes the journal to Root. Without it, only the last minutes are kept, in memory.
	Journal bool
	// AckCold makes Stored wait for that.
	AckCold bool
	// Exclusive promises that there is no other replica, and that Redis has a disk of its own.
	Exclusive bool
	// ReadOnly fills Redis from Root, which it never changes.
	ReadOnly bool
	// Serving is unset for a command that visits, and may know less than the replicas.
	Serving bool
	// Name, if set, is the namespace for the database at the top of Root.
	Name string
	// Timeout bounds what a request waits for a check.
	Timeout time.Duration
	// Open returns a picture of a database for putting data back, with no Guard and no Book.
	Open    func(*redisdb.Namespace, policy.Settings, *cold.Tier, *redisdb.Contact) (*partition.Set, *compact.Compactor)
	Metrics *metrics.Metrics
	Logger  log.Logger
}

// Keeper is one replica's, for all its databases. It is a partition.Guard that trusts
// any Redis until it is started, and is safe for concurrent use.
type Keeper struct {
	Config
	id     string
	buffer *journal.Buffer
	roster roster
	owner  owner
	upload uploader
	store  storeCache

	starting sync.Mutex
	started  atomic.Bool
	stop     context.CancelFunc
	running  sync.WaitGroup
	mending  *semaphore.Weighted // It guards alarmed, and changes to emptied.
	alarmed  bool                // A loss has been reported, and is not put back yet.
	emptied  atomic.Int64        // The roster's count at the last mend.
	saving   *semaphore.Weighted
	wake     chan struct{}
	review   atomic.Bool // Mend again, although nothing speaks of a loss.
	due      atomic.Bool // Take a checkpoint soon.
	unproven atomic.Bool
	// suspected has the damage that mends have met since the last one that succeeded.
	suspected sync.Map

	trust   atomic.Pointer[trust]
	mu      sync.Mutex
	signs   uint64 // Counts the signs of loss.
	reason  error  // Why Redis is not trusted.
	checked chan struct{}
}

// trust is the outcome of a check.
type trust struct {
	number  uint64
	contact *redisdb.Contact
}

// New returns a Keeper that does nothing until it is started.
func New(cfg Config) *Keeper {
	k := &Keeper{Config: cfg, id: redisdb.NewToken(), wake: make(chan struct{}, 1), checked: make(chan struct{})}
	k.mending, k.saving = semaphore.NewWeighted(1), semaphore.NewWeighted(1)
	if cfg.AckCold {
		k.id = ackColdPrefix + k.id
	}
	limit := memoryBytes
	if cfg.Journal {
		limit = unwrittenBytes
	} else if cfg.Exclusive {
		limit = 0
	}
	k.buffer = journal.NewBuffer(k.id, limit)
	k.roster.init()
	k.roster.own.ReadOnly = cfg.ReadOnly
	k.upload.init()
	return k
}

// Book returns that of a database.
func (k *Keeper) Book(db journal.Database, partitions int) *journal.Book {
	return k.buffer.Book(db, partitions)
}

// Start makes the first check, and begins the work in the background. It fails if
// another Redis owns the cold store, and does nothing once it has succeeded.
func (k *Keeper) Start(ctx context.Context) error {
	if k.started.Load() {
		return nil
	}
	k.starting.Lock()
	defer k.starting.Unlock()
	if k.started.Load() {
		return nil
	}
	if err := k.begin(ctx); err != nil {
		return err
	}
	if k.ReadOnly {
		if err := k.checkUnshared(ctx); err != nil {
			return err
		}
	}
	if err := k.check(ctx, true); err != nil {
		return err
	}
	k.started.Store(true)
	return nil
}

// begin starts the work in the background, unless that is running.
func (k *Keeper) begin(ctx context.Context) error {
	if k.stop != nil {
		return nil
	}
	if err := k.join(ctx); err != nil {
		return err
	}
	ctx, k.stop = context.WithCancel(context.WithoutCancel(ctx))
	for _, loop := range []func(context.Context){k.pollLoop, k.answerLoop, k.cutLoop, k.uploadLoop, k.knockLoop, k.checkLoop, k.checkpointLoop} {
		k.running.Go(func() { loop(ctx) })
	}
	return nil
}

// Close writes the rest of the journal, and tells the other replicas not to wait for this one.
func (k *Keeper) Close() {
	if k.stop == nil {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), patience/2)
	defer cancel()
	var err error
	if k.Journal {
		err = k.flush(ctx)
	}
	k.Abandon()
	if err != nil {
		// Whoever finds that this replica has gone silent takes a checkpoint.
		level.Error(k.Logger).Log("msg", "the last writes are in Redis only, since the cold store did not take the journal", "err", err)
		return
	}
	ctx, cancel = context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_ = errors.Join(k.leave(ctx), k.withdraw(ctx)) // The others notice silence too.
}

// Abandon ends the work in the background as a crash would.
func (k *Keeper) Abandon() {
	if k.stop != nil {
		k.stop()
		k.running.Wait()
		k.stop = nil
	}
}

// Trust fails while Redis may lack data.
func (k *Keeper) Trust() (uint64, error) {
	if t := k.trust.Load(); t != nil && t.contact == k.Scope.Contact() {
		return t.number, nil
	} else if !k.started.Load() {
		return 1, nil
	}
	poke(k.wake)
	k.mu.Lock()
	defer k.mu.Unlock()
	err := fault.Unavailable("Redis may lack acknowledged data: %v", cmp.Or(k.reason, errors.New("it has restarted or failed over, and is being checked")))
	if k.owner.refusal.Load() == nil {
		err = redisdb.Passing(err)
	}
	return 0, err
}

// Await is Trust that waits a while for it to succeed.
func (k *Keeper) Await(ctx context.Context) (uint64, error) {
	if number, err := k.Trust(); err == nil {
		return number, nil
	}
	for timeout := time.After(k.Timeout); ; {
		k.mu.Lock()
		checked := k.checked
		k.mu.Unlock()
		number, err := k.Trust()
		if err == nil || k.owner.refusal.Load() != nil {
			return number, err
		}
		select {
		case <-checked:
		case <-timeout:
			return k.Trust()
		case <-ctx.Done():
			return 0, errors.Join(ctx.Err(), err)
		}
	}
}

// Suspect tells of a sign in a database. A check that is under way meets it too.
func (k *Keeper) Suspect(sign string) {
	if k.trust.Load() != nil {
		k.distrust(errors.New(sign))
	}
}

// distrust calls for a check that begins after now.
func (k *Keeper) distrust(reason error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.signs, k.reason = k.signs+1, reason
	k.trust.Store(nil)
	poke(k.wake)
}

// explain says what a check is at.
func (k *Keeper) explain(reason error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if _, trusted := k.trusted(); !trusted {
		k.reason = reason
	}
}

func (k *Keeper) trusted() (*trust, bool) {
	t := k.trust.Load()
	return t, t != nil && t.contact == k.Scope.Contact()
}

// Confirm looks whether Redis has been emptied or replaced.
func (k *Keeper) Confirm(ctx context.Context) error {
	if !k.started.Load() {
		return nil
	}
	born, err := k.Scope.Roster().Get(ctx, bornField)
	if err == nil {
		err = k.Scope.Probe(ctx)
	}
	same := false
	if k.roster.locked(func() { same = err == nil && born[0] == k.roster.born }); err == nil && !same {
		err = k.poll(ctx)
	}
	if err == nil {
		_, err = k.Trust()
	}
	return err
}

// Unproven reports whether Redis has restarted or failed over before this replica
// started, and the cold store, which would show a loss, has been unreadable since.
func (k *Keeper) Unproven() bool { return k.unproven.Load() }

// Review has Redis compared with the cold store soon, while answers go on.
func (k *Keeper) Review() {
	k.review.Store(true)
	poke(k.wake)
}

func (k *Keeper) checkLoop(ctx context.Context) {
	failing := ""
	for reviewed := time.Now(); wait(ctx, k.wake, time.Second); {
		var err error
		switch _, trusted := k.trusted(); {
		case !k.started.Load():
			continue
		case !trusted:
			err = k.check(ctx, false)
		case time.Since(reviewed) >= retryPause && k.review.Swap(false) || k.ReadOnly && time.Since(reviewed) >= followPeriod:
			_, err = k.mend(ctx, request{})
			reviewed = time.Now()
		default:
			continue
		}
		if err == nil || ctx.Err() != nil {
			failing = ""
			continue
		}
		if k.explain(err); err.Error() != failing {
			failing = err.Error()
			level.Warn(k.Logger).Log("msg", "cannot make sure that Redis has all acknowledged data; trying again until it works", "err", err)
		}
		k.Review()
		_ = fault.Pause(ctx, 2*tick)
	}
}

// check leaves Redis trusted, unless another sign has come meanwhile.
func (k *Keeper) check(ctx context.Context, first bool) error {
	k.mu.Lock()
	signs := k.signs
	k.mu.Unlock()
	found, err := k.mend(ctx, request{hasty: true})
	if err != nil {
		return err
	}
	servers, err := k.Scope.Servers(ctx, found.contact)
	if err != nil {
		return err
	}
	k.roster.tell(func(e *entry) { e.Servers = servers })
	// One that has just started has seen nothing that could stand in for the cold store.
	if first && found.unread && k.Journal && !k.Exclusive && !k.roster.settled(servers) {
		k.unproven.Store(true)
	}
	// A replica that joins a Redis which the others trust has nothing to ask them.
	if !first || found.lacked || !k.roster.settled(servers) {
		k.explain(errors.New("waiting for the other replicas to put back what it may have lost"))
		call := ctx
		if first { // The start goes on without, and the first answers wait.
			var cancel context.CancelFunc
			call, cancel = context.WithTimeout(ctx, 2*patience)
			defer cancel()
		}
		if err := k.callRoll(call, checkCall); err != nil || k.Scope.Contact() != found.contact {
			return cmp.Or(ctx.Err(), unless(first, err))
		}
	}
	if err := k.settle(ctx, servers); err != nil {
		return err
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.signs == signs {
		k.signs, k.reason = signs+1, nil
		k.trust.Store(&trust{signs + 2, found.contact})
		close(k.checked)
		k.checked = make(chan struct{})
	}
	poke(k.wake)
	poke(k.roster.wake)
	return nil
}

func unless(ignore bool, err error) error {
	if ignore {
		return nil
	}
	return err
}

func poke(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// wait returns after a poke or a time, and reports whether ctx is still alive.
func wait(ctx context.Context, poked <-chan struct{}, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-poked:
	case <-timer.C:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}
