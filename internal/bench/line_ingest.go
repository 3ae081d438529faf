package bench

import (
	"fmt"
	"time"
)

// ingestLine sends scrapes as a Prometheus does, and counts the CPU that they cost.
func (s *pass) ingestLine() {
	f, work := newFleet(s.long, s.ingestSeries), &load{limit: requestSamples}
	period := int64(s.ingestScrapes) * scrapeInterval
	end := time.Now().UnixMilli() - minute
	for n := range s.ingestScrapes {
		f.scrape(work, n, end-period+int64(n)*scrapeInterval, s.churn*float64(n)*scrapeInterval/hour)
		// Rounds keep the connections within five minutes of each other.
		if n%20 == 19 || n == s.ingestScrapes-1 {
			work.closeRound()
		}
	}
	s.say("ingest: %d series, %d samples", s.ingestSeries, work.samples)

	truth := truths{}
	measure := func(name string, who system, args ...string) (perCPU, perSecond float64) {
		srv := s.start(who, args...)
		defer srv.discard()
		cpu, began := srv.cpu(), time.Now()
		retries := must(srv.send(work.rounds, 0))
		took := time.Since(began)
		// The peers are spared merges that they would not do by themselves.
		if who == redband {
			srv.compact()
		} else {
			srv.flush()
		}
		cpu = max(srv.cpu()-cpu, cpuTick)
		for _, function := range []string{"count", "sum"} {
			query := fmt.Sprintf("sum(%s_over_time(scrape_duration_seconds[%ds]))", function, (period+minute)/second)
			truth.agree(query, who, srv.query(query, end+second), victoriaDigits)
		}
		if who == redband {
			s.row(name+": redband's own memory", "MB", goal{}).set(who, srv.memory()/1e6)
			s.row(name+": answers of 503", "requests", goal{}).set(who, float64(retries))
			srv.reportSlowest(name)
		}
		return float64(work.samples) / cpu.Seconds() / 1000, float64(work.samples) / took.Seconds() / 1000
	}

	peers := map[system][2]float64{}
	for _, who := range s.systems() {
		if who != redband {
			perCPU, perSecond := measure("", who)
			peers[who] = [2]float64{perCPU, perSecond}
		}
	}
	for _, fsync := range []string{"always", "everysec"} {
		name := "Ingest, appendfsync " + fsync
		cost := s.row(name, "k samples/CPU s", goal{peer: victoria, limit: 1.2, atLeast: true})
		cost.note = fmt.Sprintf("%d series, %d scrapes", s.ingestSeries, s.ingestScrapes)
		rate := s.row(name+": acknowledged", "k samples/s", goal{peer: victoria})
		perCPU, perSecond := measure(name, redband, "--embedded.fsync="+fsync)
		cost.set(redband, perCPU)
		rate.set(redband, perSecond)
		for who, figures := range peers {
			cost.set(who, figures[0])
			rate.set(who, figures[1])
		}
	}
}
