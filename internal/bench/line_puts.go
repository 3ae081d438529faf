package bench

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"
)

const (
	// A database gets so many partitions by default, and a tenant on a single Redis gets one.
	defaultPartitions = 8
	// checkpointsPerDay is the most that the clock calls for: one every 54 to 60 minutes.
	checkpointsPerDay = 27
	// Data leaves Redis in blocks of this width, and four blocks of a width are merged into one.
	blockWidth, blocksMerged = 8 * hour, 4
)

// layout is a way to spread a replica's series.
type layout struct {
	name                string
	tenants, partitions int // Each tenant has that many.
}

// putsLine adds up the PUTs of a day from its parts, for several layouts.
func (s *pass) putsLine() {
	layouts := []layout{{"default flags", 1, defaultPartitions}}
	for _, n := range []int{s.tenants / 50, s.tenants / 10, s.tenants} {
		if n > 1 {
			layouts = append(layouts, layout{fmt.Sprintf("%d tenants", n), n, 1})
		}
	}
	many := 1024
	if s.Quick {
		many = 32
	}
	layouts = append(layouts, layout{fmt.Sprintf("%d partitions", many), 1, many})

	journal, checkpoints, other := s.livePuts(layouts)
	for i, l := range layouts {
		partitions := l.tenants * l.partitions
		each := s.blockPuts(max(1, s.replicaSeries()/partitions))
		blocks := each * float64(partitions)
		name := fmt.Sprintf("A day of %d series, %s", s.replicaSeries(), l.name)
		s.row(name, "PUTs", goal{limit: 6000}).set(redband, journal[i]+checkpoints[i]+other[i]+blocks).summarize("%s", name).note =
			fmt.Sprintf("journal %.0f, checkpoints %.0f, ownership and others %.0f, blocks %.0f: %.1f for each of %d partitions", journal[i], checkpoints[i], other[i], blocks, each, partitions)
	}
}

// livePuts writes to all layouts in real time, and returns what a day of that takes.
func (s *pass) livePuts(layouts []layout) (journal, checkpoints, other []float64) {
	const scrapes = 6
	journal, checkpoints, other = make([]float64, len(layouts)), make([]float64, len(layouts)), make([]float64, len(layouts))
	all, work := make([]*deployment, len(layouts)), make([][]sender, len(layouts))
	start := time.Now().UnixMilli() - minute
	for i, l := range layouts {
		all[i] = s.deploy("")
		defer all[i].close()
		var args []string
		if l.tenants > 1 {
			args = append(args, "--tenants.enable")
		} else if l.partitions != defaultPartitions {
			args = append(args, fmt.Sprint("--redis.partitions=", l.partitions))
		}
		all[i].serve(s.Redband, args...)

		size := max(1, s.replicaSeries()/l.tenants)
		f, requests := newFleet(s.long, size), &load{limit: requestSamples}
		if size <= requestSamples {
			f.useOneConnection()
		}
		for n := range 1 + scrapes {
			f.scrape(requests, n, start+int64(n)*scrapeInterval, 0)
			requests.closeRound()
		}
		// The first scrape creates the tenants and series, which is no daily cost.
		var first []sender
		for n := range l.tenants {
			header := writeHeader.Clone()
			if l.tenants > 1 {
				header.Set("X-Scope-OrgID", fmt.Sprintf("team-%d", n))
			}
			first, work[i] = append(first, senders(requests.rounds[:1], header)...), append(work[i], senders(requests.rounds[1:], header)...)
		}
		for some := range slices.Chunk(first, 32*connections) {
			all[i].pace(some, 0, 0)
		}
	}

	began := time.Now()
	together(len(all), func(i int) {
		all[i].pace(work[i], realTime, uint64(i))
		// The figure of a replica that fell behind is not to be trusted, so its row says so.
		if late := time.Since(began) - scrapes*realTime; late > realTime {
			layouts[i].name += fmt.Sprintf(" (the writes fell %s behind)", late.Round(time.Second))
		}
		journal[i] = perDay(all[i].puts.since(began, journalPut))
		// A replica says that it is there in its first seconds, which is no daily cost either.
		settled := began.Add(realTime / 2)
		other[i] = float64(len(all[i].puts.since(settled, otherPut, blockPut))) * day / milliseconds(time.Since(settled))
	})
	for i, d := range all {
		// One tenant's compaction ends in a checkpoint of all, and in an object of the journal that is not yet due.
		began := time.Now()
		must(call(s.ctx, http.MethodPost, d.url+"/api/v1/admin/compact", http.Header{"X-Scope-Orgid": work[i][0].header["X-Scope-Orgid"]}, nil))
		if len(d.puts.since(began, checkpointPut)) == 0 {
			check(errors.New("compacting took no checkpoint"))
		}
		checkpoints[i] = checkpointsPerDay * float64(len(d.puts.since(began, journalPut, checkpointPut, otherPut)))
		s.say("puts: with %s, compacting and a checkpoint took %s", layouts[i].name, time.Since(began).Round(time.Millisecond))
		d.close()
	}
	return journal, checkpoints, other
}

// useOneConnection is for so few series that Prometheus would open no other.
func (f *fleet) useOneConnection() {
	f.scrape(&load{limit: requestSamples}, 0, 0, 0) // This gives the targets their labels.
	for _, t := range f.targets {
		for i := range t.labels {
			t.labels[i].connection = 0
		}
	}
}

// blockPuts returns the PUTs that a day's moves and merges take in one partition of some series.
// The data waits in Redis, and --cold.after is then lowered by a block at a time, as if time passed.
func (s *pass) blockPuts(size int) float64 {
	const width = blocksMerged * blockWidth
	to := (time.Now().UnixMilli() - 2*day) / width * width
	h := nodes(s.long, size, to-width-blockWidth, to)
	d := s.deploy("")
	defer d.close()
	moveUntil := func(t int64) float64 {
		began := time.Now()
		d.serve(s.Redband, "--redis.partitions=1", fmt.Sprintf("--cold.after=%dm", (began.UnixMilli()-t)/minute-1))
		d.post("/api/v1/admin/compact")
		return float64(len(d.puts.since(began, blockPut)))
	}
	moveUntil(h.from - blockWidth)
	h.pour(s.ctx, to-width-hour, to, d.server)
	d.post("/api/v1/admin/compact")
	moveUntil(to - width) // A partition's first move takes more than the later ones.

	var moves []float64
	for t := to - width + blockWidth; t <= to; t += blockWidth {
		moves = append(moves, moveUntil(t))
	}
	if slices.Contains(moves, 0) {
		check(fmt.Errorf("a block has not moved: the PUTs were %v", moves))
	}
	q := grafana(`count_over_time({job="$job",__name__="`+h.series[0].labels.Get("__name__")+`"}[1h])`, to, width-hour, hour)
	a, _ := d.queryRange(q)
	check(d.verify([]rangeQuery{q}, [][]series{h.truth(s.ctx, q)}, []answer{a}))
	s.say("puts: four moves of %d series took %v PUTs", size, moves)

	// The last move came with a merge. Those of the two wider widths are taken to cost the same.
	var sum float64
	for _, n := range moves {
		sum += n
	}
	merge := max(0, moves[blocksMerged-1]-moves[blocksMerged-2])
	return (sum + merge/blocksMerged + merge/blocksMerged/blocksMerged) * day / width
}

// nodes returns exactly so many series of hosts that run the node exporter.
func nodes(rec recording, series int, from, to int64) *hosts {
	rec = rec.only(`{job="node"}`)
	each := len(newHosts(rec, 1, from, from+hour, scrapeInterval).series)
	h := newHosts(rec, (series+each-1)/each, from, to, scrapeInterval)
	// Series are left out evenly, so that all kinds remain.
	all := h.series
	h.series = nil
	for i := range series {
		h.series = append(h.series, all[i*len(all)/series])
	}
	return h
}
