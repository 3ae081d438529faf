package bench

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/prometheus/common/model"
	"github.com/prometheus/prometheus/model/labels"
)

// stage is systems that run side by side and hold the same hosts.
type stage struct {
	*pass
	hosts   *hosts
	servers []*server // redband is the first.
	empty   []*server // Those that did not find their data in Options.Keep.

	asked    []rangeQuery
	answered [][]series
}

// newStage starts redband and, unless it runs alone, the peers. The hosts' data
// is to end at the last whole hour, or where the data that was kept ends.
func (s *pass) newStage(name string, rec recording, n int, period, interval int64, peers ...system) *stage {
	st, end := &stage{pass: s}, time.Now().UnixMilli()/hour*hour
	dir := filepath.Join(cmp.Or(s.Keep, s.dir), fmt.Sprintf("%s-%d-%dh", name, n, period/hour))
	check(os.MkdirAll(dir, 0o777))
	if kept, err := os.ReadFile(filepath.Join(dir, "end")); err == nil {
		end = must(strconv.ParseInt(string(kept), 10, 64))
	}
	check(os.WriteFile(filepath.Join(dir, "end"), strconv.AppendInt(nil, end, 10), 0o666))
	st.hosts = newHosts(rec, n, end-period, end, interval)
	s.say("%s: %d series, %d samples", name, len(st.hosts.series), st.hosts.samples())

	if !s.peers {
		peers = nil
	}
	for _, who := range append([]system{redband}, peers...) {
		own := filepath.Join(dir, string(who))
		_, err := os.Stat(filepath.Join(own, "loaded"))
		if err != nil {
			check(os.RemoveAll(own))
			check(os.Mkdir(own, 0o777))
		}
		srv := s.startIn(own, who)
		if st.servers, srv.kept = append(st.servers, srv), s.Keep != ""; err != nil {
			st.empty = append(st.empty, srv)
		}
	}
	return st
}

func (st *stage) redband() *server { return st.servers[0] }

// load gives the empty systems the samples in [from, to), and compacts them.
func (st *stage) load(from, to int64) {
	if len(st.empty) == 0 {
		return
	}
	began := time.Now()
	var cpu []time.Duration
	for _, srv := range st.empty {
		cpu = append(cpu, srv.cpu())
	}
	st.empty[0].profile(fmt.Sprintf("loading %d hours", (to-from)/hour), func() {
		st.hosts.pour(st.ctx, from, to, st.empty...)
		for i, srv := range st.empty {
			srv.compact()
			st.say("%s took %d hours of samples in %s of CPU", srv.system, (to-from)/hour, (srv.cpu() - cpu[i]).Round(time.Second))
		}
	})
	st.say("loading took %s", time.Since(began).Round(time.Second))
}

// finish loads what is left, from the beginning to the given time.
func (st *stage) finish(to int64) {
	if to > st.hosts.from {
		st.load(st.hosts.from, to)
	}
	for _, srv := range st.empty {
		check(os.WriteFile(filepath.Join(srv.dir, "loaded"), nil, 0o666))
	}
}

// grafana returns a query as Grafana sends it for the period before end.
func grafana(query string, end, period, step int64) rangeQuery {
	text := func(ms int64) string { return model.Duration(time.Duration(ms) * time.Millisecond).String() }
	query = strings.NewReplacer(
		"$node", hostName(0), "$job", hostJob, "$__rate_interval", text(max(step+scrapeInterval, minute)), "$__interval", text(step), "$__range", text(period),
	).Replace(query)
	return rangeQuery{query, (end - period) / step * step, end / step * step, step}
}

// faster is the goal of being some times as fast as VictoriaMetrics.
func faster(times float64) goal { return goal{peer: victoria, limit: times, speed: true} }

// truths returns Prometheus's answers. They take long, so the last are kept.
func (st *stage) truths(queries ...rangeQuery) [][]series {
	if !slices.Equal(st.asked, queries) {
		st.asked, st.answered = queries, nil
		for _, q := range queries {
			st.answered = append(st.answered, st.hosts.truth(st.ctx, q))
		}
	}
	return st.answered
}

// race times some queries, one after the other, on each system, and checks the answers.
func (st *stage) race(name string, g goal, header http.Header, queries ...rangeQuery) *row {
	r, want := st.row(name, "ms", g), st.truths(queries...)
	answers, cpu := make([][]answer, len(st.servers)), make([]time.Duration, len(st.servers))
	times := st.takeTurns(len(st.servers), func(n int) (took time.Duration) {
		cpu[n] -= st.servers[n].cpu()
		for i, q := range queries {
			a, d := st.servers[n].queryWith(q, header)
			if took += d; i == len(answers[n]) {
				answers[n] = append(answers[n], a)
			}
		}
		cpu[n] += st.servers[n].cpu()
		return took
	})
	for n, srv := range st.servers {
		r.set(srv.system, milliseconds(median(times[n])))
		st.say("%s: %s takes %s ms, %s the first time, and %s of CPU, and sends %s kB", name, srv.system, digits(r.figures[srv.system]),
			digits(milliseconds(times[n][0])), digits(milliseconds(cpu[n])/float64(len(times[n]))), digits(float64(len(slices.Concat(answers[n]...)))/1e3))
		st.judge(r, srv.verify(queries, want, answers[n]))
	}
	if st.Profiles != "" {
		st.redband().profile(name, func() {
			for began := time.Now(); time.Since(began) < profileLength; {
				for _, q := range queries {
					st.redband().queryWith(q, header)
				}
			}
		})
	}
	return r
}

// takeTurns returns the times of 11 to 31 runs of each of some systems, or of fewer that
// take very long. They take turns, so that a change in the machine's speed meets them all.
func (s *pass) takeTurns(systems int, run func(n int) time.Duration) [][]time.Duration {
	times, spent := make([][]time.Duration, systems), make([]time.Duration, systems)
	for round := range 31 {
		for n := range systems {
			if spent[n] < s.patience || round < 11 && spent[n] < 10*s.patience {
				took := run(n)
				times[n], spent[n] = append(times[n], took), spent[n]+took
			}
		}
	}
	return times
}

// judge marks a row whose answers were wrong. The line goes on, and fails at its end.
func (s *pass) judge(r *row, err error) {
	if err != nil {
		r.wrong, s.wrong = true, append(s.wrong, fmt.Errorf("%s: %w", r.work, err))
		s.say("%s: %v", r.work, err)
	}
}

// verify compares answers with the truth. VictoriaMetrics has its own rate and
// consolidates nothing, so it only has to give about as many points.
func (s *server) verify(queries []rangeQuery, want [][]series, answers []answer) error {
	points, got := 0, 0
	for i, a := range answers {
		a = a.unzipped()
		for _, w := range want[i] {
			points += len(w.t)
		}
		if got += bytes.Count(a, []byte(`"]`)); s.system == victoria {
			continue
		}
		if bytes.Contains(a, []byte(`"warnings"`)) {
			var parsed struct{ Warnings []string }
			check(json.Unmarshal(a, &parsed))
			return fmt.Errorf("%s's answer to %v has warnings: %q", s.system, queries[i], parsed.Warnings)
		}
		w, g := want[i], a.series()
		if strings.HasPrefix(queries[i].query, "topk") {
			w, g = ranked(w), ranked(g)
		}
		if err := differ(w, g, exact); err != nil && len(w)+len(g) > 0 {
			return fmt.Errorf("%s's answer to %v: %w", s.system, queries[i], err)
		}
	}
	if points == 0 || got < points*9/10 || got > points*11/10 {
		return fmt.Errorf("%s's answers have %d points where about %d are expected, and at least one", s.system, got, points)
	}
	return nil
}

// ranked returns all points as one series, ordered by time and value. Of series
// that tie, topk may return any.
func ranked(all []series) []series {
	var points []sample
	for _, s := range all {
		for i, t := range s.t {
			points = append(points, sample{t: t, f: s.v[i]})
		}
	}
	if len(points) == 0 {
		return nil
	}
	slices.SortFunc(points, func(a, b sample) int { return cmp.Or(cmp.Compare(a.t, b.t), cmp.Compare(a.f, b.f)) })
	one := series{labels: labels.EmptyLabels()}
	for _, p := range points {
		one.t, one.v = append(one.t, p.t), append(one.v, p.f)
	}
	return []series{one}
}

const profileLength = 4 * time.Second

// profile does some work and, if Options.Profiles is set, writes redband's CPU
// profiles of it, numbered. go tool pprof adds up those that it is given.
func (s *server) profile(name string, work func()) {
	dir := s.pass.Profiles
	if dir == "" || s.system != redband {
		work()
		return
	}
	check(os.MkdirAll(dir, 0o777))
	path := filepath.Join(dir, strings.Trim(regexp.MustCompile(`[^a-z0-9]+`).ReplaceAllString(strings.ToLower(name), "-"), "-"))
	done := make(chan error, 1)
	go func() { done <- attempt(work) }()
	for n := 0; len(done) == 0; n++ {
		profile := must(call(s.ctx, http.MethodGet, fmt.Sprintf("%s/debug/pprof/profile?seconds=%.0f", s.url, profileLength.Seconds()), http.Header{}, nil))
		check(os.WriteFile(fmt.Sprintf("%s.%d.pprof", path, n), profile, 0o666))
	}
	check(<-done)
}

// peak returns the highest figure seen while work runs.
func peak(figure func() float64, every time.Duration, work func()) (most float64) {
	done := make(chan error, 1)
	go func() { done <- attempt(work) }()
	for {
		select {
		case err := <-done:
			check(err)
			return max(most, figure())
		case <-time.After(every):
			most = max(most, figure())
		}
	}
}
