package bench

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"time"
)

// bandsLine weighs real scrapes in the cold tier, with the default bands and without.
func (s *pass) bandsLine() {
	weigh := func(name string, rec recording, peer bool) (ratio, size *row) {
		rec = rec.recent(s.copies).moved(-3 * day)
		first, last := rec.bounds()
		all, _ := s.store(rec, redband)
		raw, _ := s.store(rec, redband, "--bands=raw:400d")
		ratio = s.row(name+": all bands", "times raw alone", goal{limit: 1.6}).set(redband, all/raw)
		ratio.note = fmt.Sprintf("%d series, %d minutes", len(rec), (last-first)/minute)
		size = s.row(name+": all bands, in both tiers", "bytes/sample", goal{}).set(redband, all/float64(rec.samples()))
		if peer && s.peers {
			stored, _ := s.store(rec, victoria)
			size.set(victoria, stored/float64(rec.samples())).goal = goal{peer: victoria, limit: 0.7}
		}
		return ratio, size
	}
	weigh("Short recording", s.short, true)
	if !s.Quick {
		weigh("Long recording", s.long, true)
		ratio, size := weigh("Long recording at 15 s", s.long.thinned(scrapeInterval), true)
		size.summarize("Real scrapes at 15 s, all bands")
		ratio.summarize("The same")
	}
	stretched := s.long.thinned(scrapeInterval).stretched(s.stretchHours)
	weigh("Stretched recording at 15 s", stretched, false)
	if !s.Quick {
		for _, interval := range []int64{30 * second, minute} {
			ratio, _ := weigh(fmt.Sprintf("Stretched recording at %d s", interval/second), stretched.thinned(interval), false)
			ratio.summarize("The same, a stretched day at %d s", interval/second)
		}
	}
}

const noColdTier = "--cold.url=none"

// sizeLine stores real scrapes in Redis alone, and weighs them after compaction.
func (s *pass) sizeLine() {
	s.weighRaw("Short recording", s.short.recent(s.copies))
	if !s.Quick {
		long := s.long.recent(s.copies)
		s.weighBands("Long recording", long, s.weighRaw("Long recording", long))
		s.weighRaw("Long recording at 15 s", s.long.thinned(scrapeInterval).recent(s.copies))
	}

	// What a band costs in the long run shows only over many whole buckets.
	name := fmt.Sprintf("Stretched to %d hours at 15 s", s.stretchHours)
	rec := s.long.thinned(scrapeInterval).stretched(s.stretchHours).recent(s.copies)
	raw, _ := s.store(rec, redband, noColdTier, "--bands=raw:7d")
	s.row(name+", raw only", "bytes/sample", goal{}).set(redband, raw/float64(rec.samples()))
	minutes, hours := s.weighBands(name, rec, raw)

	// The 1m band borrows raw data while there is any, so its own size shows only afterwards.
	alone, _ := s.store(rec.moved(-9*day), redband, noColdTier, "--bands=raw:7d,1m:30d")
	s.row(name+": the 1m band once raw has expired", "of raw", goal{limit: 1}).set(redband, alone/raw)
	perSeries := (7*(raw+minutes) + 23*alone + 365*hours) * 24 / float64(s.stretchHours*len(rec))
	s.row("A year of 100,000 series at 15 s, with no cold tier", "GB", goal{}).set(redband, 100_000*perSeries/1e9).note = "from the four rows above"
}

// store returns the bytes that a system takes for a recording and, for redband,
// by how much all of Redis's memory grew.
func (s *pass) store(rec recording, who system, args ...string) (stored, grown float64) {
	s.say("size: %d samples into %s %s", rec.samples(), who, strings.Join(args, " "))
	srv := s.start(who, args...)
	defer srv.discard()
	if who == redband {
		grown = -srv.redisUsedBytes()
	}
	must(srv.send(backfill(rec).rounds, 0))
	srv.compact()
	if who == redband {
		srv.redisForget()
		grown += srv.redisUsedBytes()
	}
	if _, last := rec.bounds(); last < time.Now().UnixMilli()-7*day {
		srv.countBack(rec)
	} else {
		srv.readBack(rec)
	}
	return srv.storedBytes(), grown
}

// weighRaw returns redband's bytes for raw data with its index.
func (s *pass) weighRaw(name string, rec recording) float64 {
	first, last := rec.bounds()
	samples := float64(rec.samples())
	perSample := s.row(name+", raw only", "bytes/sample", goal{peer: victoria, limit: 0.6})
	perSample.note = fmt.Sprintf("%d series, %d minutes", len(rec), (last-first)/minute)
	used := s.row(name+", raw only: growth of used_memory", "bytes/sample", perSample.goal)
	for _, who := range s.systems() {
		if who != redband {
			stored, _ := s.store(rec, who)
			perSample.set(who, stored/samples)
			used.set(who, stored/samples)
		}
	}
	raw, grown := s.store(rec, redband, noColdTier, "--bands=raw:7d")
	perSample.set(redband, raw/samples)
	used.set(redband, grown/samples)
	return raw
}

// weighBands returns the bytes that each default band adds.
func (s *pass) weighBands(name string, rec recording, raw float64) (minutes, hours float64) {
	two, _ := s.store(rec, redband, noColdTier, "--bands=raw:7d,1m:30d")
	three, _ := s.store(rec, redband, noColdTier, "--bands=raw:7d,1m:30d,1h:400d")
	s.row(name+": what the 1m band adds", "of raw", goal{limit: 1}).set(redband, (two-raw)/raw)
	s.row(name+": what the 1h band adds", "of raw", goal{limit: 0.1}).set(redband, (three-two)/raw)
	return two - raw, three - two
}

// readBack checks that the server has the recording: all of it, or of a large one a metric from each target.
func (s *server) readBack(rec recording) {
	first, last := rec.bounds()
	selector, want, tolerance := `{__name__=~".+"}`, sorted(rec), 0.0
	if rec.samples() > 2_000_000 {
		selector = "scrape_duration_seconds"
		want = slices.DeleteFunc(want, func(s series) bool { return s.labels.Get("__name__") != selector })
	}
	got := s.query(fmt.Sprintf("%s[%ds]", selector, (last-first)/second+3), last+second).series()
	if s.system == victoria {
		want, got, tolerance = withoutNaN(want), withoutNaN(got), victoriaDigits
	}
	if err := differ(want, got, tolerance); err != nil {
		check(fmt.Errorf("what %s read back: %w", s.system, err))
	}
}

// countBack is readBack for data that is only in bands: it checks how many samples one metric has.
func (s *server) countBack(rec recording) {
	first, last := rec.bounds()
	end, count := (last/hour+1)*hour, 0
	for _, r := range rec {
		if r.labels.Get("__name__") == "scrape_duration_seconds" {
			count += len(r.t)
		}
	}
	got := s.query(fmt.Sprintf("sum(count_over_time(scrape_duration_seconds[%dh]))", (end-first)/hour+1), end).series()
	if err := differ([]series{{t: []int64{end}, v: []float64{float64(count)}}}, got, 0); err != nil {
		check(fmt.Errorf("what %s counted: %w", s.system, err))
	}
}

// withoutNaN leaves out the samples that VictoriaMetrics does not store.
func withoutNaN(all []series) (kept []series) {
	for _, s := range all {
		k := series{labels: s.labels}
		for i, v := range s.v {
			if !math.IsNaN(v) {
				k.t, k.v = append(k.t, s.t[i]), append(k.v, v)
			}
		}
		if len(k.t) > 0 {
			kept = append(kept, k)
		}
	}
	return kept
}
