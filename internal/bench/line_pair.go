package bench

import (
	"fmt"
	"time"

	"github.com/prometheus/prometheus/model/labels"
)

// pairLine sends the same targets' scrapes from one server and from an HA pair, and
// compares the CPU up to the end of compaction and the bytes after it.
func (s *pass) pairLine() {
	period := int64(s.ingestScrapes) * scrapeInterval
	start := time.Now().UnixMilli() - period - 2*minute
	// The scrapes of each server, which are some seconds apart. The nth of a server may be missing.
	measure := func(missing func(server, n int) bool, replicas ...string) (cpu, bytes float64) {
		work, fleets := &load{limit: requestSamples}, make([]*fleet, len(replicas))
		for i, replica := range replicas {
			fleets[i] = newFleet(s.long.withLabel("replica", replica), s.ingestSeries)
		}
		for n := range s.ingestScrapes {
			for i, f := range fleets {
				if !missing(i, n) {
					f.scrape(work, n, start+int64(n)*scrapeInterval+int64(i)*4*second, 0)
				}
				// No request has samples of both.
				for connection := range connections {
					work.closeRequest(connection)
				}
			}
			if n%20 == 19 || n == s.ingestScrapes-1 {
				work.closeRound()
			}
		}
		s.say("pair: %d samples from %d servers", work.samples, len(replicas))
		args := []string{noColdTier}
		if len(replicas) > 1 {
			args = append(args, "--ha.replica-label=replica")
		}
		srv := s.start(redband, args...)
		defer srv.discard()
		before := srv.cpu()
		srv.profile(fmt.Sprintf("pair of %d", len(replicas)), func() {
			must(srv.send(work.rounds, 0))
			srv.compact()
		})
		cpu = max(srv.cpu()-before, cpuTick).Seconds()
		query := fmt.Sprintf("count_over_time(scrape_duration_seconds[%ds])", (period+5*minute)/second)
		for _, count := range srv.query(query, start+period+minute).series() {
			if int(count.v[0]) != s.ingestScrapes {
				check(fmt.Errorf("%s has %v samples of %d scrapes", count.labels, count.v[0], s.ingestScrapes))
			}
		}
		return cpu, srv.storedBytes()
	}
	never := func(int, int) bool { return false }
	cpu, bytes := measure(never, "")
	pairCPU, pairBytes := measure(never, "a", "b")
	// Each is down for a tenth of the time, so whichever is kept has a hole.
	_, filledBytes := measure(func(server, n int) bool { return 10*n/s.ingestScrapes == 3+3*server }, "a", "b")

	const unit = "of one server"
	s.row("An HA pair: bytes once compacted", unit, goal{limit: 1.1}).set(redband, pairBytes/bytes).note = fmt.Sprintf("%d series, %d scrapes", s.ingestSeries, s.ingestScrapes)
	s.row("An HA pair: bytes if each server is down for a while", unit, goal{limit: 1.1}).set(redband, filledBytes/bytes)
	s.row("An HA pair: ingest CPU", unit, goal{}).set(redband, pairCPU/cpu).note = "for twice the samples"
}

// withLabel returns the recording with a label set on each series. An empty value sets none.
func (r recording) withLabel(name, value string) (labelled recording) {
	for _, s := range r {
		labelled = append(labelled, series{labels.NewBuilder(s.labels).Set(name, value).Labels(), s.t, s.v})
	}
	return labelled
}
