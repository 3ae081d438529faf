package bench

import (
	"fmt"
	"os"
	"path/filepath"
	"time"
)

// fiveRules change every series and drop none, since a sample that is dropped is cheaper than one that is stored.
const fiveRules = `write_relabel_configs:
  - {action: drop, source_labels: [__name__], regex: 'debug_.*|.*_unused_(total|bytes)'}
  - {action: keep, source_labels: [job, instance], regex: '.+;.+'}
  - {source_labels: [instance], regex: '([^:]+).*', target_label: host}
  - {action: labeldrop, regex: 'request_id|trace_.*'}
  - {action: hashmod, source_labels: [instance], modulus: 4, target_label: shard}
`

// relabelLine sends the scrapes of ingestLine to a redband with five rules and to one with none.
// They take turns, so that whatever else the machine does costs both the same.
func (s *pass) relabelLine() {
	sc, config := s.newScrapes(minute), filepath.Join(s.dir, "relabel.yml")
	check(os.WriteFile(config, []byte(fiveRules), 0o666))
	servers := []*server{s.start(redband), s.start(redband, "--config.file="+config)}
	began := []time.Duration{servers[0].cpu(), servers[1].cpu()}
	for i := range sc.work.rounds {
		for _, srv := range servers {
			must(srv.send(sc.work.rounds[i:i+1], 0))
		}
	}
	var cost [2]float64
	for i, srv := range servers {
		srv.compact()
		cost[i] = float64(max(srv.cpu()-began[i], cpuTick)) / float64(sc.work.samples)
		name := []string{"Ingest, no relabelling", "Ingest, five rules of relabelling"}[i]
		s.row(name, "CPU ns/sample", goal{}).set(redband, cost[i])
		s.row(name+": redband's own memory", "MB", goal{}).set(redband, srv.memory()/1e6)
		// Only what the rules have changed has a shard.
		query := fmt.Sprintf("sum(count_over_time(scrape_duration_seconds{%s}[%ds]))", []string{"", `shard!=""`}[i], (sc.period+minute)/second)
		sc.truth.agree("samples", redband, srv.query(query, sc.end+second), victoriaDigits)
		srv.discard()
	}
	s.row("Ingest, five rules against none", "times the CPU", goal{limit: 1.1}).set(redband, cost[1]/cost[0]).note =
		fmt.Sprintf("%d series, %d scrapes", s.ingestSeries, s.ingestScrapes)
}
