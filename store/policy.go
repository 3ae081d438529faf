package store

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/prometheus/prometheus/model/labels"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/labelset"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/wire"
)

// Policy gives each series its bands: those of the first rule that matches it,
// or else Bands. It is stored in the database, and all replicas follow the one
// that was set last.
type Policy struct {
	Bands rollup.Bands
	Rules []Rule
}

// Rule gives the series that satisfy all its matchers their own bands.
type Rule struct {
	Matchers []*labels.Matcher
	Bands    rollup.Bands
}

// all returns the rules, followed by the default as a rule without matchers.
func (p Policy) all() []Rule { return append(slices.Clip(p.Rules), Rule{Bands: p.Bands}) }

func (p Policy) validate() error {
	for i, r := range p.Rules {
		if len(r.Matchers) == 0 {
			return fmt.Errorf("rule %d has no matchers", i+1)
		}
		if err := r.Bands.Validate(); err != nil {
			return fmt.Errorf("rule %d, for %v: %w", i+1, r.Matchers, err)
		}
	}
	return p.Bands.Validate()
}

// bandsOf returns the bands of a canonical label set.
func (p Policy) bandsOf(set []byte) rollup.Bands {
	for _, r := range p.Rules {
		if labelset.Matches(set, r.Matchers) {
			return r.Bands
		}
	}
	return p.Bands
}

// retentions returns the shortest and longest retention of a band, or zeros.
func (p Policy) retentions(interval int64) (shortest, longest int64) {
	for _, r := range p.all() {
		for _, b := range r.Bands {
			if b.Interval == interval {
				if longest = max(longest, b.Retention); shortest == 0 || b.Retention < shortest {
					shortest = b.Retention
				}
			}
		}
	}
	return shortest, longest
}

func (p Policy) longestRetention() (longest int64) {
	for _, r := range p.all() {
		longest = max(longest, r.Bands[len(r.Bands)-1].Retention)
	}
	return longest
}

// generation returns the policy as one under which nothing has expired yet.
func (p Policy) generation() manifest.Generation {
	return p.shape(func(rollup.Band) int64 { return manifest.Never })
}

func (p Policy) shape(time func(rollup.Band) int64) manifest.Generation {
	var g manifest.Generation
	for _, r := range p.all() {
		rule := manifest.Rule{Matchers: r.Matchers}
		for _, b := range r.Bands {
			rule.Bands = append(rule.Bands, manifest.Floor{Interval: b.Interval, Time: time(b)})
		}
		g = append(g, rule)
	}
	return g
}

// append encodes the policy as a generation with retentions in place of floors.
func (p Policy) append(b []byte) []byte {
	return p.shape(func(b rollup.Band) int64 { return b.Retention }).Append(b)
}

func readPolicy(r *wire.Reader) Policy {
	var p Policy
	for _, rule := range manifest.ReadGeneration(r) {
		p.Bands = nil
		for _, b := range rule.Bands {
			p.Bands = append(p.Bands, rollup.Band{Interval: b.Interval, Retention: b.Time})
		}
		if len(rule.Matchers) > 0 {
			p.Rules = append(p.Rules, Rule{rule.Matchers, p.Bands})
		}
	}
	r.Fail(p.validate())
	return p
}

// Policy returns the policy in force. The caller must not change it.
func (db *DB) Policy() Policy { return *db.policy.Load() }

// SetPolicy stores a new policy, which compaction then applies. If that would
// remove data which the present policy keeps, and Options.ConfirmExpiry is not
// set, it changes nothing and returns an error that wraps ErrWouldExpire.
func (db *DB) SetPolicy(ctx context.Context, policy Policy) error {
	if err := policy.validate(); err != nil {
		return err
	}
	next := meta{partitions: len(db.partitions), policy: policy}.encode()
	for range maxAttempts {
		m, err := db.followMeta(ctx)
		if err != nil || m.sealed == string(next) {
			return err
		}
		if !db.opts.ConfirmExpiry {
			if err := db.checkExpiry(ctx, m.policy, policy); err != nil {
				return err
			}
		}
		if ok, err := db.swap(ctx, db.prefix.meta(), fieldSettings, m.sealed, next); err != nil {
			return err
		} else if ok {
			db.policy.Store(&policy)
			db.nudge()
			return nil
		}
	}
	return unavailable("other replicas keep changing the policy")
}

// checkExpiry looks for a stored item that old keeps in some band and next does not.
func (db *DB) checkExpiry(ctx context.Context, old, next Policy) error {
	selection, err := db.selectAll(ctx, manifest.Never, manifest.Forever, matching(nil))
	if err != nil {
		return err
	}
	now := db.Now().UnixMilli()
	reader := selection.NewReader(nil, 0)
	for i, s := range selection.members {
		bands := next.bandsOf(s.Set)
		for _, was := range old.bandsOf(s.Set) {
			change, until := "is dropped", manifest.Forever
			if j := slices.IndexFunc(bands, func(b rollup.Band) bool { return b.Interval == was.Interval }); j >= 0 {
				change, until = "is shortened to "+bands[j].String(), now-bands[j].Retention
			}
			from := now - was.Retention
			if from >= until {
				continue
			}
			reader.plan = []Stretch{{from, until, was.Interval}}
			oldest, err := reader.oldest(ctx, i, from, until, was.Interval)
			if err != nil {
				return err
			}
			if oldest < until {
				return fmt.Errorf("%w: band %s %s, and it holds data of %s from %s", ErrWouldExpire,
					was, change, labelset.Describe(s.Set), formatTime(oldest))
			}
		}
	}
	return nil
}

var errFound = errors.New("found")

// oldest returns the first time in [from, to) at which series i has data in a
// band no coarser than interval, or to. The reader's plan must cover that range.
func (r *Reader) oldest(ctx context.Context, i int, from, to, interval int64) (int64, error) {
	found := to
	err := r.Read(ctx, i, func(band int64, run rollup.Run) error {
		if band > interval {
			return nil
		}
		before, rest := run.Cut(from)
		first, _ := rest.Bounds()
		if _, last := before.Bounds(); last >= from || len(rest.Histograms) > 0 && rest.Histograms[0].Skipped > 0 {
			first = from // A span straddles the start.
		}
		if found = min(found, first); found < to {
			return errFound
		}
		return nil
	})
	if errors.Is(err, errFound) {
		err = nil
	}
	return found, err
}

func formatTime(t int64) string { return time.UnixMilli(t).UTC().Format("2006-01-02T15:04:05.999Z") }
