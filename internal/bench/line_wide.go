package bench

import (
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
)

const (
	cpuCounters = "node_cpu_seconds_total"
	cpuByMode   = "sum by (mode) (rate(node_cpu_seconds_total[$__rate_interval]))"
)

var wideQueries = []struct {
	name, query  string
	period, step int64
	speed        float64
}{
	{"`sum by (mode) (rate())`, last hour, step 15s", cpuByMode, hour, 15 * second, 2},
	{"`sum by (mode) (rate())`, last day, step 1m", cpuByMode, day, minute, 2},
	{"`irate`, last day, step 1m", "sum by (mode) (irate(node_cpu_seconds_total[$__rate_interval]))", day, minute, 0},
	{"`topk`, last day, step 1m", "topk(5, rate(node_cpu_seconds_total[$__rate_interval]))", day, minute, 0},
	{"`count by`, last day, step 1m", "count by (mode) (node_cpu_seconds_total)", day, minute, 0},
	{"`histogram_quantile`, last day, step 1m", "histogram_quantile(0.9, sum by (le) (rate(prometheus_http_request_duration_seconds_bucket[$__rate_interval])))", day, minute, 0},
	{"a day's `increase`, one step", "sum by (instance) (increase(node_cpu_seconds_total[1d]))", 0, minute, 0},
	{"`predict_linear` of an hour, last 6 hours, step 1m", "min(predict_linear(node_filesystem_avail_bytes[1h], 4 * 3600))", 6 * hour, minute, 0},
	{"a subquery, last 6 hours, step 5m", "max_over_time(sum by (mode) (rate(node_cpu_seconds_total[5m]))[1h:1m])", 6 * hour, 5 * minute, 0},
}

// wideLine times queries that each read a metric of many hosts.
func (s *pass) wideLine() {
	rec := s.long.only(cpuCounters, "node_filesystem_avail_bytes", `prometheus_http_request_duration_seconds_bucket{handler="/metrics"}`)
	st := s.newStage("wide", rec, s.wideHosts, day+hour, scrapeInterval, victoria)
	st.finish(st.hosts.to)
	for _, q := range wideQueries {
		r := st.race("Wide: "+q.name, faster(q.speed), zipped, grafana(q.query, st.hosts.to, q.period, q.step))
		if r.note = fmt.Sprintf("%d hosts", s.wideHosts); q.speed > 0 {
			r.summarize("%d counters, %s", s.wideHosts*len(rec.only(cpuCounters)), strings.Replace(q.name, " by (mode) ", "", 1))
		}
	}
	for _, srv := range st.servers {
		st.crowd(srv)
	}
}

// crowd times writes and a small query while twenty wide queries run at once.
func (st *stage) crowd(srv *server) {
	const askers, pause = 20, 20 * time.Millisecond
	wide := grafana(cpuByMode, st.hosts.to, day, minute)
	small := grafana(`rate(node_cpu_seconds_total{instance="$node",mode="user"}[$__rate_interval])`, st.hosts.to, hour, scrapeInterval)
	queries := []rangeQuery{wide, small}
	want := st.truths(queries...)

	var (
		group          errgroup.Group
		answered       atomic.Int64
		writes, smalls []time.Duration
		answers        = make([]answer, 2)
		deadline       = time.Now().Add(6 * st.patience)
	)
	loop := func(pause time.Duration, step func()) {
		group.Go(func() error {
			return attempt(func() {
				for step(); time.Now().Before(deadline); step() {
					st.sleep(pause)
				}
			})
		})
	}
	for i := range askers {
		loop(0, func() {
			if a, _ := srv.queryRange(wide); i == 0 {
				answers[0] = a
			}
			answered.Add(1)
		})
	}
	loop(pause, func() {
		a, took := srv.queryRange(small)
		answers[1], smalls = a, append(smalls, took)
	})
	// These series are not among those that the queries read.
	f := newFleet(st.long.only(`{job="redis"}`), requestSamples)
	loop(pause, func() {
		l := &load{limit: requestSamples}
		f.scrape(l, len(writes), time.Now().UnixMilli(), 0)
		l.closeRound()
		began := time.Now()
		must(srv.send(l.rounds, 0))
		writes = append(writes, time.Since(began))
	})
	began := time.Now()
	check(group.Wait())

	const name = "Twenty wide queries at once"
	r := st.row(name+": answered", "queries/s", goal{peer: victoria}).set(srv.system, float64(answered.Load())/time.Since(began).Seconds())
	st.judge(r, srv.verify(queries, want, answers))
	st.row(name+": p99 of a write", "ms", goal{peer: victoria}).set(srv.system, milliseconds(quantile(writes, 0.99))).summarize("Beside 20 wide queries: p99 of writes")
	st.row(name+": p99 of a small query", "ms", goal{peer: victoria}).set(srv.system, milliseconds(quantile(smalls, 0.99))).summarize("The same: p99 of small queries")
	srv.flush()
}

// growthLine has redband sum very many series, and a tenth of them, and a tenth of the time.
func (s *pass) growthLine() {
	st := s.newStage("growth", s.long.only(cpuCounters), s.growthHosts, day+hour, minute)
	st.finish(st.hosts.to)
	srv, name := st.redband(), fmt.Sprintf("`sum(rate())` of %d series", len(st.hosts.series))
	whole := grafana("sum(rate(node_cpu_seconds_total[5m]))", st.hosts.to, day, minute)

	weigh := func(where string) *row {
		// A restart gives back the memory that loading took, which would hide the query's.
		srv.restart()
		srv.queryRange(grafana(`sum(rate(node_cpu_seconds_total{instance="$node"}[5m]))`, st.hosts.to, hour, minute))
		idle := srv.memory()
		most := peak(srv.memory, 5*time.Millisecond, func() { srv.queryRange(whole) })
		return st.row(name+" and a day"+where+": memory above idle", "MB", goal{limit: 200}).set(redband, (most-idle)/1e6)
	}
	weigh("").summarize("%s, a day: memory", name)

	all := st.race(name+" and a day", goal{}, zipped, whole)
	for _, tenth := range []struct {
		what  string
		query rangeQuery
	}{
		{"series", grafana(`sum(rate(node_cpu_seconds_total{instance=~".*0"}[5m]))`, st.hosts.to, day, minute)},
		{"range", grafana(whole.query, st.hosts.to, day/10, minute)},
	} {
		r := st.race(name+": a tenth of the "+tenth.what, goal{}, zipped, tenth.query)
		st.row(name+": growth at ten times the "+tenth.what, "times", goal{limit: 10}).set(redband, all.figures[redband]/r.figures[redband]).
			summarize("Its time at ten times the %s", tenth.what)
	}
	if s.Keep != "" {
		return // Data does not come back from the cold tier.
	}
	srv.command = append(srv.command, "--cold.after=1m")
	srv.restart()
	srv.compact()
	srv.requireMoved()
	weigh(" in the cold tier").summarize("Its memory with the day in the cold tier")
	st.race(name+" and a day in the cold tier", goal{}, zipped, whole)
}

// remoteLine has an empty Prometheus read raw samples from redband, and from another Prometheus.
func (s *pass) remoteLine() {
	st := s.newStage("remote", s.long.only(cpuCounters), max(1, s.wideHosts/10), day, scrapeInterval, prometheus)
	st.finish(st.hosts.to)
	// Nothing less than every sample answers deriv.
	q := grafana("sum by (mode) (deriv(node_cpu_seconds_total[1d]))", st.hosts.to, 0, minute)
	want := st.hosts.truth(s.ctx, q)
	r := s.row("Remote read of raw samples", "ms", goal{peer: prometheus, limit: 1, speed: true}).summarize("Remote read of raw samples")
	r.note = fmt.Sprintf("%d series, a day", len(st.hosts.series))
	var readers []*server
	for _, srv := range st.servers {
		readers = append(readers, s.start(prometheus, "remote_read:", "- url: "+srv.url+"/api/v1/read", "  read_recent: true"))
	}
	answers := make([]answer, len(readers))
	times := s.takeTurns(len(readers), func(n int) (took time.Duration) {
		answers[n], took = readers[n].queryRange(q)
		return took
	})
	for n, srv := range st.servers {
		s.judge(r.set(srv.system, milliseconds(median(times[n]))), readers[n].verify([]rangeQuery{q}, [][]series{want}, answers[n:n+1]))
	}
}
