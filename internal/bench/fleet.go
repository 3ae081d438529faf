package bench

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/prometheus/prometheus/model/labels"
)

// fleet plays a recording's targets many times over. Each copy has its own
// instance and scrape times, and starts from its own moment of the recording.
type fleet struct {
	targets []*fleetTarget
	length  int   // Of every series that is played.
	step    int64 // The recording's scrape interval.
}

type fleetTarget struct {
	series     []series
	labels     []encodedLabels
	copy       int
	generation int // How often it was replaced.
	start      int
	phase      int64
}

func newFleet(rec recording, size int) *fleet {
	f := &fleet{length: len(rec.longest().t) * 9 / 10, step: rec.interval()}
	random := rand.New(rand.NewPCG(1, 1))
	for c := 0; size > 0; c++ {
		var t *fleetTarget
		for _, s := range rec {
			if len(s.t) < f.length || size == 0 {
				continue
			}
			if t == nil || target(s.labels) != target(t.series[0].labels) {
				t = &fleetTarget{copy: c, generation: -1, start: random.IntN(f.length), phase: random.Int64N(scrapeInterval)}
				f.targets = append(f.targets, t)
			}
			t.series = append(t.series, series{s.labels, s.t[len(s.t)-f.length:], s.v[len(s.v)-f.length:]})
			size--
		}
	}
	return f
}

// scrape adds to l the nth scrape of every target, in the 15 s from the given time.
// By then the given share of the targets has been replaced, in turn.
func (f *fleet) scrape(l *load, n int, at int64, replaced float64) {
	for i, t := range f.targets {
		if generation := int(replaced + float64(i)/float64(len(f.targets))); generation != t.generation {
			t.generation, t.labels = generation, t.labels[:0]
			for _, s := range t.series {
				t.labels = append(t.labels, encodeLabels(withInstance(s.labels, fmt.Sprintf("%d-%d", t.copy, generation))))
			}
		}
		// Where the recording starts over, its counters reset as after a restart.
		j := (t.start + n*max(1, int(scrapeInterval/f.step))) % f.length
		when := []int64{at + t.phase + lateness(t.series[0].t, j, f.step)}
		for k, s := range t.series {
			l.add(t.labels[k], when, s.v[j:j+1])
		}
	}
}

// resampler makes an endless series at 15 s from short pieces of a real one,
// drawn at random, so that it has no period that a store could exploit.
type resampler struct {
	labels encodedLabels
	source []float64
	random *rand.Rand
	at     int
	left   int // Of the current piece.

	counter bool
	total   float64
}

// newResamplers returns n series of a metric from the recording's busy whole-number counters, or busy gauges.
func newResamplers(rec recording, metric string, n int, counters bool) (all []*resampler) {
	var sources [][]float64
	for _, s := range rec.thinned(scrapeInterval) {
		usable := len(s.v) >= 16 && !slices.ContainsFunc(s.v, func(v float64) bool { return !(math.Abs(v) < 1e12) || counters && v != math.Trunc(v) })
		if usable && slices.IsSorted(s.v) == counters && strings.HasSuffix(s.labels.Get("__name__"), "_total") == counters &&
			2*len(slices.Compact(slices.Clone(s.v))) > len(s.v) {
			sources = append(sources, s.v)
		}
	}
	if len(sources) == 0 {
		check(errors.New("the long recording needs a counter and a gauge that change at most scrapes"))
	}
	for i := range n {
		all = append(all, &resampler{
			labels: encodeLabels(labels.FromStrings("__name__", metric, "job", "history", "instance", fmt.Sprintf("instance-%d", i))),
			source: sources[i%len(sources)], random: rand.New(rand.NewPCG(uint64(i), uint64(len(metric)))), counter: counters,
		})
	}
	return all
}

func (r *resampler) next() float64 {
	if r.left == 0 || r.at == len(r.source)-1 {
		r.at, r.left = r.random.IntN(len(r.source)-1), 1+r.random.IntN(8)
	}
	r.at, r.left = r.at+1, r.left-1
	if !r.counter {
		return r.source[r.at]
	}
	r.total += r.source[r.at] - r.source[r.at-1]
	return r.total
}

// resample returns the series' samples in [from, to), in rounds of half an hour.
func resample(all []*resampler, from, to int64) *load {
	l := &load{limit: backfillSamples}
	const n = hour / 2 / scrapeInterval
	t, v := make([]int64, n), make([]float64, n)
	for ; from < to; from += hour / 2 {
		for i, r := range all {
			phase := 1 + int64(i)*7919%(scrapeInterval-1)
			for j := range t {
				t[j], v[j] = from+int64(j)*scrapeInterval+phase, r.next()
			}
			l.add(r.labels, t, v)
		}
		l.closeRound()
	}
	return l
}
