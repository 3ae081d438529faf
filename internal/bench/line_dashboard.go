package bench

import (
	_ "embed"
	"fmt"
	"net/http"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/prometheus/prometheus/promql/parser"
)

//go:embed dashboard.txt
var defaultDashboard string

// dashboard returns the queries of the dashboard.
func (s *pass) dashboard() (queries []string) {
	text := defaultDashboard
	if s.Dashboard != "" {
		text = string(must(os.ReadFile(s.Dashboard)))
	}
	for line := range strings.Lines(text) {
		if line = strings.TrimSpace(line); line != "" && line[0] != '#' {
			queries = append(queries, line)
		}
	}
	return queries
}

type view struct {
	name              string
	age, period, step int64
	speed             float64
}

var views = []view{
	{"last 6 hours, step 20s", 0, 6 * hour, 20 * second, 1.5},
	{"last day, step 1m", 0, day, minute, 1.5},
	{"last week, step 10m", 0, 7 * day, 10 * minute, 2},
	{"last 30 days, step 30m", 0, 30 * day, 30 * minute, 3},
	{"a day 33 days back", 33 * day, day, minute, 1},
}

// dashboardLine opens a dashboard on one host.
func (s *pass) dashboardLine() {
	st := s.newStage("dashboard", s.long.only(`{job="node"}`), 1, int64(s.dashboardDays)*day, scrapeInterval, victoria)
	st.finish(st.hosts.to)
	for i, v := range views {
		if st.hosts.to-v.age-v.period-v.step < st.hosts.from {
			continue
		}
		sent := st.open(v, s.dashboard())
		st.race("Dashboard, "+v.name+", without gzip", faster(v.speed), http.Header{}, sent...)
		if i == 0 {
			st.countFixedCosts(sent)
		}
	}
}

// open times a dashboard as Grafana asks for it, and returns what it sent.
func (st *stage) open(v view, queries []string) (sent []rangeQuery) {
	for _, q := range queries {
		sent = append(sent, grafana(q, st.hosts.to-v.age, v.period, v.step))
	}
	st.race("Dashboard, "+v.name, faster(v.speed), zipped, sent...).summarize("Dashboard, %s", v.name).note = fmt.Sprintf("%d queries", len(sent))
	return sent
}

// countFixedCosts reports what a small query takes besides time.
func (st *stage) countFixedCosts(queries []rangeQuery) {
	srv := st.redband()
	counts := func() (allocations, reads float64) {
		metrics := must(call(st.ctx, http.MethodGet, srv.url+"/metrics", http.Header{}, nil))
		return must(strconv.ParseFloat(find(`\ngo_memstats_mallocs_total (\S+)`, metrics), 64)), must(strconv.ParseFloat(srv.redisInfo("total_reads_processed"), 64))
	}
	allocations, reads := counts()
	for _, q := range queries {
		srv.queryWith(q, zipped)
	}
	laterAllocations, laterReads := counts()
	st.row("Dashboard: allocations", "a query", goal{}).set(redband, (laterAllocations-allocations)/float64(len(queries)))
	st.row("Dashboard: round trips to Redis", "a query", goal{}).set(redband, (laterReads-reads)/float64(len(queries)))
}

// yearLine imports a year of one host, and opens the dashboard on all of it.
func (s *pass) yearLine() {
	var queries []string
	for some := range slices.Chunk(s.dashboard(), s.yearStride) {
		queries = append(queries, some[0])
	}
	rec, name := s.long.only(`{job="node"}`), fmt.Sprintf("%d days, step 12h", s.yearDays-1)
	if s.yearStride > 1 {
		rec, name = rec.readBy(queries), fmt.Sprintf("%s, 1 query in %d", name, s.yearStride)
	}
	st := s.newStage("year", rec, 1, int64(s.yearDays)*day, scrapeInterval, victoria)
	if slices.Contains(st.empty, st.redband()) {
		st.importAndWeigh()
	} else {
		st.finish(st.hosts.to)
	}
	st.open(view{name, 0, int64(s.yearDays-1) * day, 12 * hour, 20}, queries)
}

// readBy returns the metrics that a dashboard's queries name.
func (r recording) readBy(queries []string) recording {
	names := map[string]bool{}
	for _, q := range queries {
		parser.Inspect(must(promQL.ParseExpr(grafana(q, day, day, minute).query)), func(node parser.Node, _ []parser.Node) error {
			if selector, ok := node.(*parser.VectorSelector); ok {
				names[selector.Name] = true
			}
			return nil
		})
	}
	return slices.DeleteFunc(slices.Clone(r), func(s series) bool { return !names[s.labels.Get("__name__")] })
}

// importAndWeigh loads the last 90 days and then the rest, and reports what stays in Redis.
func (st *stage) importAndWeigh() {
	srv, h := st.redband(), st.hosts
	const glance = 200 * time.Millisecond
	recent := max(h.from, h.to-90*day)
	first := peak(srv.redisUsedBytes, glance, func() { st.load(recent, h.to) })
	hot := srv.redisKeyBytes()
	st.row(fmt.Sprintf("%d days of one host: share of the bytes that is in Redis", (h.to-recent)/day), "%", goal{limit: 5}).
		set(redband, 100*hot/(hot+srv.coldBytes())).summarize("Share of %d days that is in Redis", (h.to-recent)/day)
	st.row(fmt.Sprintf("Importing %d days: Redis's memory at most", (h.to-recent)/day), "MB", goal{}).set(redband, first/1e6)

	rest := peak(srv.redisUsedBytes, glance, func() { st.finish(recent) })
	if recent > h.from {
		st.row(fmt.Sprintf("Importing %d days more: Redis's memory at most", (recent-h.from)/day), "times", goal{limit: 1.5}).set(redband, rest/first).
			summarize("Redis's peak importing %d days, against %d", (h.to-h.from)/day, (h.to-recent)/day)
	}
	if st.yearStride > 1 {
		return // The series that a dashboard reads are the busiest, and do not stand for a host.
	}
	scale := 100_000 / float64(len(h.series)) / 1e9
	name := fmt.Sprintf("%d days of 100,000 series", (h.to-h.from)/day)
	st.row(name+": Redis", "GB", goal{limit: 0.5}).set(redband, srv.redisKeyBytes()*scale).summarize("%s: Redis", name).note = fmt.Sprintf("scaled from %d series", len(h.series))
	st.row(name+": cold tier", "GB", goal{}).set(redband, srv.coldBytes()*scale).summarize("The same: cold tier")
}
