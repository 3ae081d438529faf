package bench

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/prometheus/model/labels"
)

// deadLine replaces every series each hour, and weighs what the dead ones still cost.
func (s *pass) deadLine() {
	const metrics, interval = 20, 5 * minute
	pods, end := max(1, s.deadSeries/metrics), time.Now().UnixMilli()/hour*hour
	ready := func(srv *server) float64 {
		var times []time.Duration
		for range 7 {
			times = append(times, srv.restart())
		}
		return milliseconds(median(times))
	}
	t, v := make([]int64, hour/interval), make([]float64, hour/interval)
	fill := func(srv *server, days int) {
		values := newResamplers(s.long, "", metrics, false)
		for from := end - int64(days)*day; from < end; from += hour {
			l := &load{limit: backfillSamples}
			for pod := range pods {
				name := fmt.Sprintf("worker-%x-%d", from/hour, pod)
				for metric, r := range values {
					for i := range t {
						t[i], v[i] = from+int64(i)*interval+1+int64(pod), r.next()
					}
					l.add(encodeLabels(labels.FromStrings("__name__", fmt.Sprintf("metric_%d", metric), "job", "workers", "pod", name)), t, v)
				}
			}
			l.closeRound()
			must(srv.send(l.rounds, 0))
		}
		srv.compact()
	}
	srv := s.start(redband)
	empty := ready(srv)
	fill(srv, 1)
	hot := ready(srv)
	srv.discard()
	srv = s.start(redband)
	fill(srv, s.deadDays)
	full := ready(srv)

	name := fmt.Sprintf("%d dead series", metrics*pods*24*s.deadDays)
	r := s.row(name+": memory of redband and Redis, after a restart and five queries", "MB", goal{limit: 100}).summarize("%s: memory", name)
	for i, q := range []struct{ age, period int64 }{{0, 0}, {0, day}, {int64(s.deadDays) * day / 2, day}, {int64(s.deadDays-1) * day, hour}, {0, int64(min(7, s.deadDays-1)) * day}} {
		q := grafana(fmt.Sprintf("sum(count_over_time(metric_%d[1h]))", i), end-q.age, q.period, hour)
		want := series{labels: labels.EmptyLabels()}
		for at := q.start; at <= q.end; at += q.step {
			want.t, want.v = append(want.t, at), append(want.v, float64(pods*len(t)))
		}
		a, _ := srv.queryRange(q)
		s.judge(r, srv.verify([]rangeQuery{q}, [][]series{{want}}, []answer{a}))
	}
	r.set(redband, (srv.memory()+srv.redisMemory())/1e6).note = fmt.Sprintf("Redis %.0f MB", srv.redisMemory()/1e6)
	s.row(name+": time to be ready, against an empty database", "times", goal{limit: 1.25}).set(redband, full/empty).
		summarize("The same: start, against an empty database").note = fmt.Sprintf("%.0f and %.0f ms", full, empty)
	s.row(name+": time to be ready, against the last day alone", "times", goal{}).set(redband, full/hot).
		summarize("The same, against the last day's %d series alone", 24*metrics*pods).note = fmt.Sprintf("%.0f and %.0f ms", full, hot)
}

// The S3 server's settings.
const (
	s3Bucket, s3Region = "metrics", "us-east-1"
	s3Key, s3Secret    = "benchmark", "benchmark-secret"
	s3Delay            = 20 * time.Millisecond
)

// s3Line moves old days of some hosts to S3, and counts the requests that reading them takes.
func (s *pass) s3Line() {
	const days = 2
	dir := must(os.MkdirTemp(s.dir, ""))
	check(os.MkdirAll(filepath.Join(dir, "data", s3Bucket), 0o777))
	check(os.Mkdir(filepath.Join(dir, "attributes"), 0o777))
	proxy := newS3Proxy(s.startIn(dir, versity).url)
	front := httptest.NewServer(proxy)
	defer front.Close()
	srv := s.start(redband, s3Flags(front.URL)...)
	defer srv.discard()

	to := time.Now().UnixMilli()/day*day - 199*day
	hosts := max(2, s.wideHosts/40)
	h := newHosts(s.long.only(`{job="node"}`), hosts, to-days*day, to, scrapeInterval)
	s.say("s3: %d series, %d samples", len(h.series), h.samples())
	proxy.take()
	h.pour(s.ctx, h.from, h.to, srv)
	srv.compact()
	s.row("S3: writes for a day of data", "PUTs", goal{}).set(redband, float64(proxy.take().puts)/days).summarize("S3: importing a day").note = fmt.Sprintf("%d series", len(h.series))

	// measure starts with empty caches. The day is not one of the calendar, so it meets two days' objects.
	measure := func(name string, texts ...string) (*row, traffic) {
		var (
			queries []rangeQuery
			want    [][]series
			answers []answer
			took    time.Duration
			sum     traffic
		)
		for _, text := range texts {
			q := grafana(text, to-day/2, day, minute)
			queries, want = append(queries, q), append(want, h.truth(s.ctx, q))
		}
		srv.restart()
		srv.flush()
		proxy.take()
		for _, q := range queries {
			a, d := srv.queryRange(q)
			t := proxy.take()
			answers, took = append(answers, a), took+d
			sum.requests, sum.chain, sum.bytes = sum.requests+t.requests, max(sum.chain, t.chain), sum.bytes+t.bytes
		}
		r := s.row("S3, a day 200 days back: "+name, "requests in a row", goal{limit: 4}).set(redband, float64(sum.chain))
		r.note = fmt.Sprintf("%s requests a query, %s kB, %s ms", digits(float64(sum.requests)/float64(len(queries))), digits(float64(sum.bytes)/1e3), digits(milliseconds(took)))
		s.judge(r, srv.verify(queries, want, answers))
		if sum.requests == 0 {
			s.judge(r, fmt.Errorf("%s asked S3 for nothing", redband))
		}
		return r, sum
	}
	measure("one series", `node_load1{instance="$node"}`)
	measure("one host's CPU counters", `sum by (mode) (rate(node_cpu_seconds_total{instance="$node"}[$__rate_interval]))`)
	r, dashboard := measure("the dashboard, in its worst query", s.dashboard()...)
	r.summarize("S3: dashboard 200 days back, worst query")
	s.row("S3: the whole dashboard", "requests", goal{}).set(redband, float64(dashboard.requests)).summarize("The same: all %d queries", len(s.dashboard()))
	_, one := measure("all of one host", `sum({instance="$node"} > 0)`)
	_, all := measure("all hosts", `sum({job="$job"} > 0)`)
	s.row(fmt.Sprintf("S3: bytes fetched for one host of %d", hosts), "times its share", goal{limit: 2}).set(redband, float64(hosts)*float64(one.bytes)/float64(all.bytes)).
		summarize("S3: bytes for one host of %d", hosts)
}

func s3Flags(endpoint string) []string {
	return []string{"--cold.url=s3://" + s3Bucket + "/bench", "--cold.s3.endpoint=" + endpoint, "--cold.s3.region=" + s3Region, "--cold.s3.path-style"}
}

// traffic is what went through an s3Proxy.
type traffic struct {
	requests, puts int
	chain          int // The most requests of which each began after the one before was answered.
	bytes          int64
}

// s3Proxy delays and counts requests.
type s3Proxy struct {
	next  http.Handler
	delay func()
	bytes atomic.Int64
	mu    sync.Mutex
	traffic
}

func newS3Proxy(target string) *s3Proxy {
	next := httputil.NewSingleHostReverseProxy(must(url.Parse(target)))
	next.Transport = client.Transport
	return &s3Proxy{next: next, delay: func() { time.Sleep(s3Delay) }}
}

func (p *s3Proxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	// A replica reads this object every two seconds, whatever it is asked.
	if r.Method == http.MethodGet && path.Base(r.URL.Path) == "knock" {
		p.delay()
		p.next.ServeHTTP(w, r)
		return
	}
	p.mu.Lock()
	place := p.chain + 1
	if p.requests++; r.Method == http.MethodPut {
		p.puts++
	}
	p.mu.Unlock()
	p.delay()
	// This is before the answer leaves, so whatever waited for that comes after.
	p.mu.Lock()
	p.chain = max(p.chain, place)
	p.mu.Unlock()
	p.next.ServeHTTP(countingWriter{w, &p.bytes}, r)
}

// take returns the traffic since it was last called.
func (p *s3Proxy) take() (t traffic) {
	p.mu.Lock()
	defer p.mu.Unlock()
	t, p.traffic = p.traffic, traffic{}
	t.bytes = p.bytes.Swap(0)
	return t
}
