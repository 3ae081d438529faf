package store

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"sync"

	"github.com/go-kit/log/level"
	"github.com/prometheus/prometheus/model/labels"

	"github.com/redband-tsdb/redband/store/internal/codec"
	"github.com/redband-tsdb/redband/store/internal/wire"
)

// maxTerms bounds how many failovers of one cluster are remembered.
const maxTerms = 256

// sender is one Prometheus of an HA group.
type sender struct {
	cluster, replica string
}

// term gives the timestamps [from, to] of a cluster to one replica, for good.
//
// Terms are in the time of the samples and not of their arrival. So the samples
// of two replicas never interleave, however late or often either sends them, and
// no clock is involved.
type term struct {
	from, to int64
	replica  string
}

// terms are ascending and disjoint.
type terms []term

// owner returns the replica that has time t, or "".
func (ts terms) owner(t int64) string {
	for _, term := range slices.Backward(ts) {
		if term.from <= t && t <= term.to {
			return term.replica
		}
	}
	return ""
}

// claim returns ts with the free parts of [from, to] given to replica.
func (ts terms) claim(replica string, from, to int64) terms {
	all := slices.Clone(ts)
	for _, t := range ts {
		if t.from > from && from <= to {
			all = append(all, term{from, min(to, t.from-1), replica})
		}
		from = max(from, t.to+1)
	}
	if from <= to {
		all = append(all, term{from, to, replica})
	}
	slices.SortFunc(all, func(a, b term) int { return cmp.Compare(a.from, b.from) })
	var joined terms
	for _, t := range all {
		if n := len(joined) - 1; n >= 0 && joined[n].replica == t.replica && joined[n].to+1 == t.from {
			joined[n].to = t.to
		} else {
			joined = append(joined, t)
		}
	}
	return joined
}

func (ts terms) encode() []byte {
	b := wire.AppendUints(nil, len(ts))
	for _, t := range ts {
		b = wire.AppendBytes(wire.AppendInts(b, t.from, t.to), t.replica)
	}
	return wire.Seal(b)
}

func decodeTerms(sealed string) (terms, error) {
	if sealed == "" {
		return nil, nil
	}
	r := wire.Unseal([]byte(sealed))
	ts := make(terms, r.Count())
	for i := range ts {
		ts[i] = term{r.Int(), r.Int(), r.Text()}
	}
	return ts, r.Close()
}

// termCache maps a cluster to its stored terms. Terms only grow, so an old copy
// is never wrong.
type termCache struct{ sync.Map }

// deduplicate removes the data that falls in another replica's term.
func (w *write) deduplicate(ctx context.Context) error {
	if len(w.senders) == 0 {
		return nil
	}
	now := w.db.Now().UnixMilli()
	oldest, newest := now-w.db.Policy().longestRetention(), now+w.db.opts.Limits.MaxFuture.Milliseconds()
	for from, series := range w.senders {
		var times []int64
		for _, i := range series {
			c := w.data(i)
			for _, s := range c.Samples {
				times = append(times, s.T)
			}
			for _, h := range c.Histograms {
				times = append(times, h.T)
			}
			for _, e := range c.Exemplars {
				times = append(times, e.Ts)
			}
		}
		// Timestamps that will be refused must not claim anything.
		times = slices.DeleteFunc(slices.Compact(times), func(t int64) bool { return t < oldest || t > newest })
		ts, err := w.db.termsFor(ctx, from, times)
		if err != nil {
			return err
		}
		foreign := func(t int64) bool { return cmp.Or(ts.owner(t), from.replica) != from.replica }
		if !slices.ContainsFunc(times, foreign) {
			continue
		}
		dropped := 0
		for _, i := range series {
			w.filter(i, func(item codec.Chunk) bool {
				t, _ := chunkBounds(item)
				if foreign(t) {
					dropped++
				}
				return !foreign(t)
			})
		}
		w.db.metrics.deduplicated.Add(float64(dropped))
	}
	return nil
}

// termsFor returns terms in which all of times have an owner. The sender claims
// those that have none. If it owns the newest, it keeps its term well ahead of it.
func (db *DB) termsFor(ctx context.Context, from sender, times []int64) (terms, error) {
	if len(times) == 0 {
		return nil, nil
	}
	key, timeout := db.prefix.ha(), db.opts.HA.FailoverTimeout.Milliseconds()
	first, last := slices.Min(times), slices.Max(times)
	cached, _ := db.terms.Load(from.cluster)
	sealed, _ := cached.(string)
	for range maxAttempts {
		ts, err := decodeTerms(sealed)
		if err != nil {
			return nil, db.corrupt(key, err)
		}
		free := slices.ContainsFunc(times, func(t int64) bool { return ts.owner(t) == "" })
		if !free && (ts.owner(last) != from.replica || ts.owner(last+timeout*5/6) != "") {
			return ts, nil
		}
		end := last
		if cmp.Or(ts.owner(last), from.replica) == from.replica {
			end += timeout
		}
		claimed := ts.claim(from.replica, first-timeout, end)
		next := claimed[max(0, len(claimed)-maxTerms):].encode()
		ok, err := db.swap(ctx, key, from.cluster, sealed, next)
		if err != nil {
			return nil, err
		}
		if ok {
			db.terms.Store(strings.Clone(from.cluster), string(next))
			if n := len(ts); n > 0 && ts[n-1].replica != claimed[len(claimed)-1].replica {
				db.metrics.failovers.Inc()
				level.Info(db.opts.Logger).Log("msg", "HA replica took over", "cluster", from.cluster, "replica", from.replica, "previous", ts[n-1].replica)
			}
			return claimed, nil
		}
		values, err := db.fields(ctx, key, from.cluster)
		if err != nil {
			return nil, err
		}
		sealed = values[0]
		db.terms.Store(strings.Clone(from.cluster), sealed)
	}
	return nil, unavailable("the HA terms of cluster %q keep changing", from.cluster)
}

// withoutReplica drops the matchers on the replica label, which no series has.
func (db *DB) withoutReplica(sets [][]*labels.Matcher) [][]*labels.Matcher {
	if db.opts.HA.ReplicaLabel == "" {
		return sets
	}
	stripped := make([][]*labels.Matcher, len(sets))
	for i, matchers := range sets {
		stripped[i] = slices.DeleteFunc(slices.Clone(matchers), func(m *labels.Matcher) bool { return m.Name == db.opts.HA.ReplicaLabel })
	}
	return stripped
}
