package bench

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
)

// replicaSeries returns how many series the lines journal, puts and recovery give a replica.
func (s *pass) replicaSeries() int {
	n := 100_000.0
	if s.Quick {
		n = 2000
	}
	return max(1, int(n*s.Scale+0.5))
}

// sender is one connection of a Prometheus, with its requests for each scrape.
type sender struct {
	header  http.Header
	scrapes [][][]byte
}

// senders takes each round for one scrape.
func senders(rounds []round, header http.Header) (all []sender) {
	for connection := range connections {
		one := sender{header: header}
		for _, r := range rounds {
			one.scrapes = append(one.scrapes, r[connection])
		}
		all = append(all, one)
	}
	return all
}

// pace sends each scrape's requests at random moments of its interval, and returns
// how long each took. With no interval, each follows the answer to the one before.
func (s *server) pace(all []sender, interval time.Duration, seed uint64) (times []time.Duration) {
	var mu sync.Mutex
	group, ctx := errgroup.WithContext(s.ctx)
	began := time.Now()
	for n, one := range all {
		group.Go(func() error {
			random := rand.New(rand.NewPCG(seed, uint64(n)))
			for scrape, requests := range one.scrapes {
				moments := make([]float64, len(requests))
				for i := range moments {
					moments[i] = float64(scrape) + random.Float64()
				}
				slices.Sort(moments)
				for i, request := range requests {
					sleepUntil(ctx, began.Add(time.Duration(moments[i]*float64(interval))))
					sent := time.Now()
					if _, err := s.write(ctx, one.header, request); err != nil {
						return err
					}
					took := time.Since(sent)
					mu.Lock()
					times = append(times, took)
					mu.Unlock()
				}
			}
			sleepUntil(ctx, began.Add(time.Duration(len(one.scrapes))*interval))
			return nil
		})
	}
	check(group.Wait())
	return times
}

func sleepUntil(ctx context.Context, t time.Time) {
	select {
	case <-ctx.Done():
	case <-time.After(time.Until(t)):
	}
}

// together runs work for 0 to n-1 at once.
func together(n int, work func(int)) {
	var group errgroup.Group
	for i := range n {
		group.Go(func() error { return attempt(func() { work(i) }) })
	}
	check(group.Wait())
}

const realTime = scrapeInterval * time.Millisecond

// journalLine gives an hour of scrapes to redband and to its last release, some in real time
// and the rest flat out. A third redband gets the first of them with --write.ack=cold.
func (s *pass) journalLine() {
	// The first scrapes fill an object of the journal, so that the series are named before real time begins.
	warm, live, busy, scrapes := 12, 8, 2, hour/scrapeInterval
	if s.Quick {
		live, scrapes = 1, 40
	}
	release, end := s.release(), time.Now().UnixMilli()-minute
	f, l := newFleet(s.long, s.replicaSeries()), &load{limit: requestSamples}
	for n := range scrapes {
		f.scrape(l, n, end-int64(scrapes-n)*scrapeInterval, 0)
		l.closeRound()
	}
	s.say("journal: %d series, %d samples", s.replicaSeries(), l.samples)

	const current, last, ackCold = 0, 1, 2
	var all [3]*deployment
	for i := range all {
		all[i] = s.deploy("")
		defer all[i].close()
	}
	all[current].serve(s.Redband)
	all[last].serve(release)
	all[ackCold].serve(s.Redband, "--write.ack=cold")
	compared := all[:ackCold]
	// spend adds the CPU that each uses meanwhile, on its own work in the background too.
	spend := func(sum *[2]time.Duration, work func()) {
		for i, d := range compared {
			sum[i] -= d.cpu()
		}
		work()
		for i, d := range compared {
			sum[i] += d.cpu()
		}
	}
	// They take turns, so that a change in the machine's speed meets both.
	flatOut := func(rounds []round) (times []time.Duration) {
		for part := range slices.Chunk(rounds, 4) {
			times = append(times, all[current].pace(senders(part, writeHeader), 0, 0)...)
			all[last].pace(senders(part, writeHeader), 0, 0)
		}
		return times
	}
	idle := func() { together(len(compared), func(i int) { compared[i].flush() }) }

	var (
		fast, paced, closing [2]time.Duration
		times                [3][]time.Duration
	)
	must(all[ackCold].send(l.rounds[:1], 0))
	spend(&fast, func() { flatOut(l.rounds[:warm]); idle() })
	began := time.Now()
	spend(&paced, func() {
		all[current].profile("journal, real time", func() {
			together(len(all), func(i int) {
				times[i] = all[i].pace(senders(l.rounds[warm:warm+live], writeHeader), realTime, uint64(i))
			})
		})
	})
	coldPuts := float64(len(all[ackCold].puts.since(began, journalPut))) * day / float64(live*scrapeInterval)
	coldBusy := all[ackCold].pace(senders(l.rounds[warm+live:warm+live+busy], writeHeader), 0, 0)
	counted := all[ackCold].query(`sum(count_over_time(scrape_duration_seconds[2h]))`, end+second).series()
	all[ackCold].close()

	var usualBusy []time.Duration
	all[current].profile("journal, flat out", func() {
		spend(&fast, func() { usualBusy = flatOut(l.rounds[warm+live:]); idle() })
		spend(&closing, func() {
			for _, d := range compared {
				d.compact()
			}
		})
	})

	truth := truths{}
	for _, d := range []*deployment{all[last], all[current]} {
		for _, function := range []string{"count", "sum"} {
			query := fmt.Sprintf("sum(%s_over_time(scrape_duration_seconds[2h]))", function)
			truth.agree(query, redband, d.query(query, end+second), exact)
		}
		if written := d.metric("redband_store_samples_written_total"); written != float64(l.samples) {
			check(fmt.Errorf("%s has taken %.0f samples of %d", d.command[0], written, l.samples))
		}
	}
	if targets := truth[`sum(count_over_time(scrape_duration_seconds[2h]))`][0].v[0] / float64(scrapes); len(counted) != 1 || counted[0].v[0] != targets*float64(1+live+busy) {
		check(fmt.Errorf("with --write.ack=cold, %d scrapes of %.0f targets are counted as %v", 1+live+busy, targets, counted))
	}
	objects, checkpoints := len(all[current].puts.since(time.Time{}, journalPut)), all[current].metric("redband_checkpoints_total")
	if objects == 0 || checkpoints == 0 {
		check(fmt.Errorf("the journal is off: it has %d objects and %.0f checkpoints", objects, checkpoints))
	}

	ratio := func(name, heading string, cpu func(i int) time.Duration) *row {
		r := s.row(name, "times", goal{limit: 1.1}).set(redband, cpu(current).Seconds()/max(cpu(last), cpuTick).Seconds()).summarize("%s", heading)
		r.note = fmt.Sprintf("%.1f and %.1f s", cpu(current).Seconds(), cpu(last).Seconds())
		return r
	}
	const name = "Ingest with the journal: CPU against the last release"
	ratio(name+", flat out", name+", flat out", func(i int) time.Duration { return fast[i] + closing[i] }).note +=
		fmt.Sprintf("; %d series, %d objects, %.0f checkpoints", s.replicaSeries(), objects, checkpoints)
	ratio(name+", an hour in real time", "The same, in real time", func(i int) time.Duration { return paced[i]*time.Duration(scrapes)/time.Duration(live) + closing[i] }).note +=
		fmt.Sprintf(", of which %.1f and %.1f s are the last compaction and checkpoint", closing[current].Seconds(), closing[last].Seconds())

	latency := func(name string, times []time.Duration) {
		s.row(name+": median", "ms", goal{}).set(redband, milliseconds(median(times))).summarize("%s: median", name).note = fmt.Sprintf("%d requests", len(times))
		s.row(name+": 99th percentile", "ms", goal{}).set(redband, milliseconds(quantile(times, 0.99))).summarize("The same: p99")
	}
	latency("A write, in real time", times[current])
	latency("A write with `--write.ack=cold`, in real time", times[ackCold])
	latency("A write, flat out", usualBusy)
	latency("A write with `--write.ack=cold`, flat out", coldBusy)
	s.row("A day of the journal with `--write.ack=cold`", "PUTs", goal{}).set(redband, coldPuts).summarize("A day of the journal with `--write.ack=cold`")
}
