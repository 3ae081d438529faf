package bench

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"time"

	"github.com/prometheus/prometheus/model/labels"
)

// stayHot keeps the whole day in Redis, however long Options.Keep has had it.
const stayHot = "--cold.after=390d"

// recoveryLine loses Redis twice, with a day in the checkpoint and an hour in the journal:
// first together with the replica, and an hour of scrapes later alone.
func (s *pass) recoveryLine() {
	saved, logged := int64(day), int64(hour)
	if s.Quick {
		saved, logged = 2*hour, 5*minute
	}
	dir := filepath.Join(cmp.Or(s.Keep, s.dir), fmt.Sprintf("recovery-%d-%dh", s.replicaSeries(), saved/hour))
	end := time.Now().UnixMilli() / hour * hour
	kept, err := os.ReadFile(filepath.Join(dir, "end"))
	if err == nil {
		end = must(strconv.ParseInt(string(kept), 10, 64))
	}
	h := nodes(s.long, s.replicaSeries(), end-saved-2*logged, end)
	s.say("recovery: %d series, %d samples", len(h.series), h.samples())
	if err != nil {
		check(os.RemoveAll(dir))
		s.loseAll(h, end-2*logged, end-logged, filepath.Join(dir, "s3"))
		check(os.WriteFile(filepath.Join(dir, "end"), strconv.AppendInt(nil, end, 10), 0o666))
	}

	d := s.deploy(filepath.Join(dir, "s3"))
	defer d.close()
	name := fmt.Sprintf("Recovery of %d hours of %d series", saved/hour, len(h.series))
	sums := newTotals(h)
	measure := func(r *row, to int64, recover func()) {
		folder := filepath.Join(d.store.dataDir(), s3Bucket, "bench")
		r.note = fmt.Sprintf("checkpoint %.0f MB, journal %.0f MB", fileBytes(filepath.Join(folder, "checkpoints"))/1e6, fileBytes(filepath.Join(folder, "journal"))/1e6)
		sums.extend(to)
		began := time.Now()
		recover()
		first := d.firstAnswer(sums.question("count", sums.names[0]), to)
		r.set(redband, time.Since(began).Seconds())
		s.judge(r, errors.Join(sums.compare("count", sums.names[0], first), sums.check(d.server)))
		s.say("recovery: %s s, and the answers took %s more", r.figure(redband), (time.Since(began) - time.Duration(r.figures[redband]*float64(time.Second))).Round(time.Second))
	}
	measure(s.row(name+", by `redband rebuild`", "s", goal{limit: 120}).summarize("%s, by `redband rebuild`", name), end-logged, func() {
		s.execute(s.Redband, append([]string{"rebuild"}, d.flags()...)...)
		d.serve(s.Redband, stayHot)
	})

	samples := d.scrapeInto(h, end-logged, end)
	r := s.row(name+", by a running replica", "s", goal{limit: 120}).summarize("The same, by a running replica")
	measure(r, end, func() {
		d.emptyRedis()
		d.profile("recovery", func() { d.firstAnswer(sums.question("count", sums.names[0]), end) })
	})
	// A checkpoint in that hour would have made the task easier than it is said to be.
	if replayed := d.metric("redband_journal_replayed_samples_total"); replayed < float64(samples) {
		r.note += fmt.Sprintf("; only %.0f of the last %d samples came from the journal", replayed, samples)
	}
}

// loseAll leaves in dir the S3 server's files of a replica that has crashed, with
// the samples up to saved in its checkpoint, and those up to logged in its journal.
func (s *pass) loseAll(h *hosts, saved, logged int64, dir string) {
	began, d := time.Now(), s.deploy("")
	defer d.close()
	d.serve(s.Redband, stayHot)
	h.pour(s.ctx, h.from, saved, d.server)
	d.compact()
	d.scrapeInto(h, saved, logged)
	d.crash()
	check(os.CopyFS(dir, os.DirFS(d.store.dir)))
	s.say("loading took %s", time.Since(began).Round(time.Second))
}

// scrapeInto sends the samples in [from, to) as a Prometheus does, waits until the
// journal in S3 has them all, and returns their number.
func (d *deployment) scrapeInto(h *hosts, from, to int64) (samples int) {
	all := slices.Clone(h.series)
	slices.SortStableFunc(all, func(a, b hostSeries) int { return cmp.Compare(a.first, b.first) })
	cursors, encoded := make([]*cursor, len(all)), make([]encodedLabels, len(all))
	for i, one := range all {
		cursors[i], encoded[i] = one.cursor(), encodeLabels(one.labels)
	}
	var (
		t []int64
		v []float64
	)
	for l := (&load{limit: requestSamples}); from < to; from += h.interval {
		for i, c := range cursors {
			t, v = c.read(t[:0], v[:0], from, from+h.interval)
			l.add(encoded[i], t, v)
		}
		l.closeRound()
		must(d.send(l.rounds, 0))
		l.rounds, samples = nil, l.samples
	}
	d.await("write its journal", func() bool {
		d.pass.sleep(250 * time.Millisecond)
		return d.metric("redband_journal_backlog_bytes") == 0
	})
	return samples
}

// firstAnswer asks until it is no longer told to come back later.
func (s *server) firstAnswer(query string, at int64) (a answer) {
	params := url.Values{"query": {query}, "time": {seconds(at)}}
	s.await("answer", func() bool {
		var err error
		a, err = call(s.ctx, http.MethodGet, s.url+"/api/v1/query?"+params.Encode(), http.Header{}, nil)
		if status, ok := errors.AsType[*statusError](err); ok && status.code == http.StatusServiceUnavailable {
			s.pass.sleep(100 * time.Millisecond)
			return false
		}
		check(err)
		return true
	})
	return a
}

// totals is the number and the sum of the hosts' samples before a time, by metric
// and host. Prometheus's engine would take minutes over so many.
type totals struct {
	hosts *hosts
	to    int64
	names []string
	of    map[string]map[string]*[2]float64
}

func newTotals(h *hosts) *totals {
	return &totals{hosts: h, to: h.from, of: map[string]map[string]*[2]float64{}}
}

func (s *totals) extend(to int64) {
	var (
		t []int64
		v []float64
	)
	for _, one := range s.hosts.series {
		name, host := one.labels.Get("__name__"), one.labels.Get("instance")
		if s.of[name] == nil {
			s.of[name] = map[string]*[2]float64{}
		}
		if s.of[name][host] == nil {
			s.of[name][host] = new([2]float64)
		}
		t, v = one.cursor().read(t[:0], v[:0], s.to, to)
		sum := 0.0
		for _, x := range v {
			sum += x
		}
		s.of[name][host][0] += float64(len(v))
		s.of[name][host][1] += sum
	}
	s.to, s.names = to, slices.Sorted(maps.Keys(s.of))
}

func (s *totals) question(function, name string) string {
	return fmt.Sprintf("sum by (instance) (%s_over_time(%s[%dh]))", function, name, (s.to-s.hosts.from)/hour+1)
}

func (s *totals) compare(function, name string, a answer) error {
	var want []series
	for host, total := range s.of[name] {
		want = append(want, series{labels.FromStrings("instance", host), []int64{s.to}, []float64{total[slices.Index([]string{"count", "sum"}, function)]}})
	}
	err := differ(sorted(want), a.series(), exact)
	if bytes.Contains(a, []byte(`"warnings"`)) {
		err = fmt.Errorf("it has warnings: %s", find(`"warnings":(.*)`, a))
	}
	if err != nil {
		return fmt.Errorf("the answer to %s: %w", s.question(function, name), err)
	}
	return nil
}

// check asks for all totals, which may come from summaries, and for the raw samples of some series.
func (s *totals) check(srv *server) error {
	for _, name := range s.names {
		for _, function := range []string{"count", "sum"} {
			if err := s.compare(function, name, srv.query(s.question(function, name), s.to)); err != nil {
				return err
			}
		}
	}
	for i := 0; i < len(s.hosts.series); i += len(s.hosts.series)/50 + 1 {
		one := s.hosts.series[i]
		t, v := one.cursor().read(nil, nil, s.hosts.from, s.to)
		query := fmt.Sprintf("%s[%dh]", one.labels, (s.to-s.hosts.from)/hour+1)
		if err := differ([]series{{one.labels, t, v}}, srv.query(query, s.to).series(), 0); err != nil {
			return fmt.Errorf("the answer to %s: %w", query, err)
		}
	}
	return nil
}
