// Package bench gives redband, VictoriaMetrics and Prometheus the same work
// through their public APIs, checks that their answers agree, and reports what
// each spent. docs/benchmarks.md describes the method.
//
// It treats all three as black boxes, and must not know redband's formats.
package bench

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"time"
)

// Options configure Run.
type Options struct {
	Lines []string // Of Lines; none means all.
	Grow  []string // Of Dimensions; none means the comparison with the peers.
	Scale float64  // Multiplies the numbers of series.
	Brief bool     // Makes the longest lines smaller, and leaves out those that the summary lacks.
	Quick bool     // Makes all so small that the figures mean little.
	Alone bool     // Leaves out the peers.
	Days  int      // Of the dashboard's host.

	Dashboard    string   // A file of queries, one a line; empty means the built-in ones.
	Keep         string   // A directory in which loaded data stays for later runs.
	Profiles     string   // A directory for redband's CPU profiles of queries.
	Release      string   // The last release, as a program or a commit.
	RedbandFlags []string // Added to every start of redband.

	Short, Long                                    string // Recordings.
	Redband, VictoriaMetrics, Prometheus, S3Server string // Programs.
	Dir                                            string // Gets a temporary directory for the systems' data.
	Plot                                           string // An SVG file to write.
	Table, Progress                                io.Writer
}

// size is how much work the lines do.
type size struct {
	copies        int     // Of each recording.
	stretchHours  int     // For how long the long recording is stretched.
	ingestSeries  int     // Active at any one time.
	ingestScrapes int     // Of each of them.
	churn         float64 // The share of them that is replaced each hour.
	historySeries int     // Of counters, and again of gauges.
	historyDays   int
	rangeDays     int // Of the long queries.
	activeSeries  int
	dashboardDays int
	yearDays      int
	yearStride    int // The year has one in so many of the dashboard's queries, and only their series.
	wideHosts     int
	growthHosts   int
	deadSeries    int // Alive at any one time.
	deadDays      int
	tenants       int
	patience      time.Duration // How long a query is repeated for.
}

func (o *Options) size() size {
	s := size{copies: 1, stretchHours: 24, ingestSeries: 50_000, ingestScrapes: 240, historySeries: 100, historyDays: 30, rangeDays: 30, activeSeries: 1_000_000, patience: time.Second}
	s.dashboardDays, s.wideHosts, s.growthHosts, s.deadSeries, s.deadDays, s.tenants = o.Days, 400, 6250, 2000, 40, 1000
	s.yearDays, s.yearStride = 366, 1
	if o.Brief {
		s.yearStride, s.historySeries, s.activeSeries = 5, s.historySeries/2, s.activeSeries/4
	}
	if o.Quick {
		s = size{copies: 1, stretchHours: 8, ingestSeries: 4000, ingestScrapes: 40, historySeries: 4, historyDays: 9, rangeDays: 9, activeSeries: 5000, patience: 100 * time.Millisecond}
		s.dashboardDays, s.wideHosts, s.growthHosts, s.deadSeries, s.deadDays, s.tenants = 2, 10, 50, 100, 4, 20
		s.yearDays, s.yearStride = 100, 40
	}
	for _, n := range []*int{&s.copies, &s.ingestSeries, &s.historySeries, &s.activeSeries, &s.wideHosts, &s.growthHosts, &s.deadSeries, &s.tenants} {
		*n = max(1, int(float64(*n)*o.Scale+0.5))
	}
	return s
}

type line struct {
	name string
	run  func(*pass)
}

var lines = []line{
	{"dashboard", (*pass).dashboardLine},
	{"year", (*pass).yearLine},
	{"wide", (*pass).wideLine},
	{"growth", (*pass).growthLine},
	{"remote", (*pass).remoteLine},
	{"bands", (*pass).bandsLine},
	{"move", (*pass).moveLine},
	{"dead", (*pass).deadLine},
	{"s3", (*pass).s3Line},
	{"tenants", (*pass).tenantsLine},
	{"journal", (*pass).journalLine},
	{"puts", (*pass).putsLine},
	{"recovery", (*pass).recoveryLine},
	{"size", (*pass).sizeLine},
	{"ingest", (*pass).ingestLine},
	{"relabel", (*pass).relabelLine},
	{"history", (*pass).historyLine},
	{"active", (*pass).activeLine},
}

// Lines returns the names of the benchmark's parts.
func Lines() (names []string) {
	for _, l := range lines {
		names = append(names, l.name)
	}
	return names
}

// dimensions holds the ways in which the work can grow tenfold, and the lines that each affects.
var dimensions = map[string]struct {
	lines []string
	grow  func(*size)
}{
	"series": {[]string{"size", "ingest", "history", "active"}, func(s *size) {
		s.copies, s.ingestSeries, s.historySeries, s.activeSeries = 10*s.copies, 10*s.ingestSeries, 10*s.historySeries, 10*s.activeSeries
	}},
	"range":   {[]string{"history"}, func(s *size) { s.historyDays, s.rangeDays = 10*s.historyDays, 10*s.rangeDays }},
	"history": {[]string{"history"}, func(s *size) { s.historyDays *= 10 }},
	"churn":   {[]string{"ingest"}, func(s *size) { s.ingestScrapes, s.churn = 10*s.ingestScrapes, 0.1 }},
}

// Dimensions returns the ways in which the work can grow.
func Dimensions() []string { return slices.Sorted(maps.Keys(dimensions)) }

// pass is one run of some lines, at one size.
type pass struct {
	*Options
	size
	ctx         context.Context
	dir         string
	short, long recording
	peers       bool // Whether the peers run too.
	running     []*server
	versions    map[string]string
	rows        []*row
	wrong       []error // The wrong answers of the line that is running.
}

// failure carries an error up the stack. Any error ends a line, so the steps of a
// line do not each hand one back.
type failure struct{ error }

func check(err error) {
	if err != nil {
		panic(failure{err})
	}
}

func must[T any](v T, err error) T {
	check(err)
	return v
}

// attempt calls f, and returns the error of a check that fails in it.
func attempt(f func()) (err error) {
	defer func() {
		switch r := recover().(type) {
		case nil:
		case failure:
			err = r.error
		default:
			panic(r)
		}
	}()
	f()
	return nil
}

// Run runs the benchmark and writes its table. A line that fails does not stop
// the others. Missing a target is a result, not an error.
func Run(ctx context.Context, opts Options) error {
	if runtime.GOOS != "linux" {
		return fmt.Errorf("the benchmark reads CPU and memory from Linux's /proc, which %s lacks", runtime.GOOS)
	}
	if !(opts.Scale > 0) {
		return fmt.Errorf("scale %v is not above zero", opts.Scale)
	}
	if opts.Days < 1 || opts.Days > 399 {
		return fmt.Errorf("%d days is not from 1 to 399", opts.Days)
	}
	base := pass{Options: &opts, size: opts.size(), ctx: ctx, peers: len(opts.Grow) == 0 && !opts.Alone, versions: map[string]string{}}
	if err := attempt(func() {
		base.short, base.long = must(readRecording(opts.Short)), must(readRecording(opts.Long))
		check(os.MkdirAll(opts.Dir, 0o777))
		base.dir = must(filepath.Abs(must(os.MkdirTemp(opts.Dir, "bench"))))
	}); err != nil {
		return err
	}
	defer os.RemoveAll(base.dir)

	if opts.Brief && len(opts.Lines) == 0 {
		opts.Lines = slices.DeleteFunc(Lines(), func(name string) bool {
			return slices.Contains([]string{"size", "ingest", "relabel", "journal", "puts", "recovery"}, name)
		})
	}
	var errs []error
	if len(opts.Grow) == 0 {
		errs = append(errs, base.runLines(Lines()))
		writeComparison(opts.Table, base.rows)
		writeSummary(opts.Table, base.rows)
	}
	for _, name := range opts.Grow {
		small, large := base, base
		dimensions[name].grow(&large.size)
		errs = append(errs, small.runLines(dimensions[name].lines), large.runLines(dimensions[name].lines))
		writeGrowth(opts.Table, name, small.rows, large.rows)
	}
	writeSetting(opts.Table, base.versions)
	return errors.Join(errs...)
}

func (s *pass) runLines(names []string) error {
	var errs []error
	for _, l := range lines {
		if !slices.Contains(names, l.name) || len(s.Lines) > 0 && !slices.Contains(s.Lines, l.name) || s.ctx.Err() != nil {
			continue
		}
		began, rows := time.Now(), len(s.rows)
		s.wrong = nil
		failed := attempt(func() { l.run(s) })
		if err := errors.Join(append(s.wrong, failed)...); err != nil {
			errs = append(errs, fmt.Errorf("line %s: %w", l.name, err))
			s.say("line %s failed: %v", l.name, err)
		}
		for _, server := range s.running {
			server.discard()
		}
		s.running = nil
		writeRows(s.Progress, s.rows[rows:])
		s.say("line %s took %s", l.name, time.Since(began).Round(time.Second))
	}
	return errors.Join(errs...)
}

func (s *pass) say(format string, args ...any) { fmt.Fprintf(s.Progress, format+"\n", args...) }

// systems returns those that run, the one whose answers are the truth first.
func (s *pass) systems() []system {
	if s.peers {
		return []system{prometheus, victoria, redband}
	}
	return []system{redband}
}

func (s *pass) sleep(d time.Duration) {
	select {
	case <-s.ctx.Done():
		check(s.ctx.Err())
	case <-time.After(d):
	}
}
