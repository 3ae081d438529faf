package store

import (
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"

	"github.com/prometheus/prometheus/model/labels"
	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/rollup"
)

// Where both have a series, the first one's samples are kept. Marks are stored, so that cannot change.
const keptServer, spareServer = "a", "b"

func paired(o *Options) { o.HA.ReplicaLabel = "replica" }

func from(server string, ls labels.Labels) labels.Labels {
	return labels.NewBuilder(ls).Set("replica", server).Labels()
}

// scraped is what the two servers of a pair have of one series.
type scraped struct {
	labels   labels.Labels
	interval int64
	counter  bool
	sent     [2]rollup.Run
}

type pairData []scraped

const jitter = 20

// scrapePair has two servers scrape counters, gauges and histograms over [start, end), each at
// an offset of its own. Either may miss scrapes, with a stale marker or without, and some targets
// go away before the end. A counter is read up to 0.8 scrapes before its timestamp.
func scrapePair(rng *rand.Rand, count int, start, end int64) (data pairData) {
	for n := range count {
		s := scraped{labels: metric("m", "n", strconv.Itoa(n)), interval: []int64{15 * second, 30 * second, minute}[rng.IntN(3)], counter: n%3 != 1}
		gone := end - rng.Int64N(2)*rng.Int64N((end-start)/4)
		for server := range s.sent {
			run, skew, down := &s.sent[server], rng.Int64N(2)*rng.Int64N(s.interval*4/5), 0
			for t := start + rng.Int64N(s.interval-jitter); t < end; t += s.interval {
				stamp, alive := t+rng.Int64N(jitter), down == 0 && run.Len() > 0
				if down = max(0, down-1); alive && t >= gone {
					run.Samples = append(run.Samples, at(stamp, stale))
				}
				switch {
				case t >= gone:
					t = end
				case down > 0:
				case alive && t > start+10*s.interval && t < gone-40*s.interval && rng.IntN(60) == 0:
					if down = 1 + rng.IntN(2)*rng.IntN(25); rng.IntN(2) == 0 {
						run.Samples = append(run.Samples, at(stamp, stale))
					}
				case n%3 == 0:
					run.Samples = append(run.Samples, at(stamp, float64(t-skew-start)))
				case n%3 == 1:
					run.Samples = append(run.Samples, at(stamp, rng.NormFloat64()))
				default:
					run.Histograms = append(run.Histograms, histogramAt(stamp, t-skew-start+minute))
				}
			}
		}
		data = append(data, s)
	}
	return data
}

// batch returns what a server has sent in [start, end).
func (d pairData) batch(server int, start, end int64) *Batch {
	var b Batch
	for _, s := range d {
		addRun(&b, from([]string{keptServer, spareServer}[server], s.labels), s.sent[server].Slice(start, end))
	}
	return &b
}

// flat returns the samples of a run in time order, with the count in place of each histogram.
func flat(run rollup.Run) []rollup.Sample {
	all := rollup.Run{Samples: slices.Clone(run.Samples)}
	for _, h := range run.Histograms {
		all.Samples = append(all.Samples, at(h.T, float64(h.Int.Count)))
	}
	all.Normalize()
	return all.Samples
}

// requirePromises judges what a replica reads by what was sent, at every band.
func (f *fixture) requirePromises(d pairData, context string) map[string]reading {
	f.t.Helper()
	raw, hourly := f.read(rollup.Raw), f.read(hour)
	require.Len(f.t, raw, len(d), context)
	for _, s := range d {
		got := raw[s.labels.String()].Run
		s.requirePromises(f.t, flat(got), context+" "+s.labels.String())
		requireSame(f.t, rolledUp(got, hour), rolledUp(hourly[s.labels.String()].Run, hour), true, context, s.labels)
	}
	return raw
}

func (s scraped) requirePromises(t *testing.T, got []rollup.Sample, context string) {
	t.Helper()
	sent := [2][]rollup.Sample{flat(s.sent[0]), flat(s.sent[1])}
	within := func(samples []rollup.Sample, after, before int64) (n int) {
		for _, p := range samples {
			if p.T > after && p.T < before && !p.Stale() {
				n++
			}
		}
		return n
	}
	bits := map[[2]uint64]bool{}
	for _, p := range slices.Concat(sent[:]...) {
		bits[[2]uint64{uint64(p.T), math.Float64bits(p.V)}] = true
	}
	var values []rollup.Sample
	marked := false
	for _, p := range got {
		if !bits[[2]uint64{uint64(p.T), math.Float64bits(p.V)}] {
			t.Fatalf("%s: nobody sent %v", context, p)
		}
		if p.Stale() {
			marked = true
			continue
		}
		if n := len(values); n > 0 {
			last := values[n-1]
			// A server had the series all through the gap if it has every scrape in it and next to it.
			had := slices.ContainsFunc(sent[:], func(own []rollup.Sample) bool {
				own = slices.DeleteFunc(slices.Clone(rollup.Run{Samples: own}.Slice(last.T-s.interval-jitter, p.T+s.interval+jitter).Samples), rollup.Sample.Stale)
				return len(own) > 0 && own[0].T <= last.T && own[len(own)-1].T >= p.T && own[len(own)-1].T-own[0].T < int64(len(own)-1)*s.interval+jitter
			})
			switch gap := p.T - last.T; {
			case had && gap > 2*s.interval+jitter:
				t.Fatalf("%s: a gap of %d ms after %v, with scrapes every %d", context, gap, last, s.interval)
			case had && marked && gap < s.interval*5/4:
				t.Fatalf("%s: stale between %v and %v", context, last, p)
			case gap < s.interval*2/5:
				t.Fatalf("%s: %v and %v are one scrape", context, last, p)
			case had && s.counter && p.V < last.V:
				t.Fatalf("%s: the counter falls from %v to %v", context, last, p)
			}
		}
		values, marked = append(values, p), false
	}
	first, last := values[0].T, values[len(values)-1].T
	ended := true
	for _, own := range sent {
		require.Zero(t, within(own, math.MinInt64, first-2*s.interval)+within(own, last+2*s.interval, math.MaxInt64), context)
		ended = ended && own[len(own)-1].Stale()
	}
	require.True(t, marked || !ended, "%s: it does not end", context)
	require.LessOrEqual(t, len(values), int((last-first)/s.interval*11/10), context)
}
