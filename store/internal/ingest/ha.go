package ingest

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/go-kit/log/level"

	"github.com/redband-tsdb/redband/store/internal/chunk"
	"github.com/redband-tsdb/redband/store/internal/codec"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/journal"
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

func (ts terms) encode() string {
	b := wire.AppendUints(nil, len(ts))
	for _, t := range ts {
		b = wire.AppendBytes(wire.AppendInts(b, t.from, t.to), t.replica)
	}
	return string(wire.Seal(b))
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

// deduplicate removes the data that falls in another replica's term.
func (w *write) deduplicate(ctx context.Context) error {
	if len(w.senders) == 0 {
		return nil
	}
	now := w.set.Times()
	oldest, newest := now.Earliest.UnixMilli()-w.set.Policy().LongestRetention(), now.Latest.Add(w.limits.MaxFuture).UnixMilli()
	undisputed := now.Earliest.Add(w.limits.MaxFuture).UnixMilli()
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
		// One term from the present to the time of a wrong clock would rule out any failover between them.
		last := times
		if len(times) > 0 && slices.Max(times) > undisputed {
			last = slices.DeleteFunc(slices.Clone(times), func(t int64) bool { return t <= undisputed })
			if _, err := w.termsFor(ctx, from, slices.DeleteFunc(slices.Clone(times), func(t int64) bool { return t > undisputed })); err != nil {
				return err
			}
		}
		ts, err := w.termsFor(ctx, from, last)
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
				t, _ := chunk.Bounds(item)
				if foreign(t) {
					dropped++
				}
				return !foreign(t)
			})
		}
		w.metrics.Deduplicated.Add(float64(dropped))
	}
	return nil
}

// termsFor returns terms in which all of times have an owner. The sender claims
// those that have none. If it owns the newest, it keeps its term well ahead of it.
func (in *Ingester) termsFor(ctx context.Context, from sender, times []int64) (terms, error) {
	if len(times) == 0 {
		return nil, nil
	}
	key, timeout := in.set.Namespace().HA(), in.ha.FailoverTimeout.Milliseconds()
	first, last := slices.Min(times), slices.Max(times)
	cached, _ := in.terms.Load(from.cluster)
	sealed, _ := cached.(string)
	for range fault.MaxAttempts {
		ts, err := decodeTerms(sealed)
		if err != nil {
			return nil, key.Corrupt(err)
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
		ok, err := key.Swap(ctx, from.cluster, sealed, next)
		if err != nil {
			return nil, err
		}
		if ok {
			in.terms.Store(strings.Clone(from.cluster), next)
			in.set.Book().Note(journal.Note{Kind: journal.Terms, Field: strings.Clone(from.cluster), Value: next})
			if n := len(ts); n > 0 && ts[n-1].replica != claimed[len(claimed)-1].replica {
				in.metrics.Failovers.Inc()
				level.Info(in.logger).Log("msg", "HA replica took over", "cluster", from.cluster, "replica", from.replica, "previous", ts[n-1].replica)
			}
			return claimed, nil
		}
		values, err := key.Get(ctx, from.cluster)
		if err != nil {
			return nil, err
		}
		sealed = values[0]
		in.terms.Store(strings.Clone(from.cluster), sealed)
	}
	return nil, fault.Unavailable("the HA terms of cluster %q keep changing", from.cluster)
}

// CheckTerms reports damage in the stored terms.
func (in *Ingester) CheckTerms(ctx context.Context) error {
	key := in.set.Namespace().HA()
	clusters, err := key.All(ctx)
	for _, sealed := range clusters {
		if _, err := decodeTerms(sealed); err != nil {
			return key.Corrupt(err)
		}
	}
	return err
}

// TermsEnd returns the last time that the stored terms of a cluster give away, or 0.
func TermsEnd(sealed string) int64 {
	if ts, err := decodeTerms(sealed); err == nil && len(ts) > 0 {
		return ts[len(ts)-1].to
	}
	return 0
}
