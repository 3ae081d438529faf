package partition

import (
	"context"

	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/journal"
)

// Guard knows whether Redis has all that was acknowledged, and sees to it if not.
type Guard interface {
	// Trust fails while Redis may lack data. The number is another after each such time.
	Trust() (uint64, error)
	// Await is Trust that waits a while for it to succeed.
	Await(context.Context) (uint64, error)
	// Suspect tells of a sign that Redis has lost data.
	Suspect(sign string)
	// Confirm looks whether Redis has been emptied or replaced.
	Confirm(context.Context) error
}

// Book returns what this replica has written and seen, or nil.
func (s *Set) Book() *journal.Book { return s.cfg.Book }

// Trusted fails while Redis may lack data.
func (s *Set) Trusted() (err error) {
	if s.cfg.Guard != nil {
		_, err = s.cfg.Guard.Trust()
	}
	return err
}

// Trust returns a number that is another once Redis may have lost data.
func (s *Set) Trust() (number uint64) {
	if s.cfg.Guard != nil {
		number, _ = s.cfg.Guard.Trust()
	}
	return number
}

// Guarded calls fn until it has run from start to end on a Redis that lacks nothing.
func (s *Set) Guarded(ctx context.Context, fn func() error) error {
	return Guarded(ctx, s.cfg.Guard, fn)
}

// Guarded is Set.Guarded for a Guard, which may be nil.
func Guarded(ctx context.Context, g Guard, fn func() error) error {
	if g == nil {
		return fn()
	}
	for range fault.MaxAttempts {
		before, err := g.Await(ctx)
		if err != nil {
			return err
		}
		err = fn()
		if after, _ := g.Trust(); after == before {
			return err
		}
	}
	return fault.Unavailable("Redis keeps losing data, or failing over")
}

// suspect returns nil if nobody will look into it.
func (s *Set) suspect(sign string) error {
	if s.cfg.Guard == nil || !s.cfg.Book.Current() {
		return nil
	}
	s.cfg.Guard.Suspect(sign)
	return s.Trusted()
}

// vanished fails unless a database that Redis lacks is gone for good.
func (s *Set) vanished(ctx context.Context) error {
	if s.cfg.Tenant && s.cfg.Guard != nil {
		return s.cfg.Guard.Confirm(ctx)
	}
	return s.suspect("the key " + s.ns.Meta().Key() + " is missing")
}

// observe compares a head with those before. One that is missing may be a deleted
// tenant's, which is for syncLocked to find out.
func (p *Partition) observe(h head) {
	if p.tally != nil && h.Format != 0 && !p.tally.Observe(h.seen, h.Marks) {
		_ = p.set.suspect("partition " + p.keys.String() + " is older than it was") // Those who care ask.
	}
}

// Behind follows an append that was refused with redisdb.Behind. It fails if another try is useless.
func (p *Partition) Behind(ctx context.Context) error {
	_, err := p.set.FollowSettings(ctx)
	if err == nil {
		_ = p.set.suspect("partition " + p.keys.String() + " lacks writes that it had taken")
	}
	return err
}
