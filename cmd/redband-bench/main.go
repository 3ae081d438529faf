// Command redband-bench measures redband beside VictoriaMetrics and Prometheus.
// It holds flags only: package bench does the work.
package main

import (
	"context"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/alecthomas/kingpin/v2"

	"github.com/redband-tsdb/redband/internal/bench"
)

func main() {
	app := kingpin.New("redband-bench", "Measures redband beside VictoriaMetrics and Prometheus. Run it from the top of the checkout, on Linux.")
	opts := bench.Options{Table: os.Stdout, Progress: os.Stderr}
	run := app.Command("run", "Run the benchmark and print its tables.").Default()
	run.Flag("line", "Run only this line, one of "+strings.Join(bench.Lines(), ", ")+". May be repeated.").EnumsVar(&opts.Lines, bench.Lines()...)
	run.Flag("grow", "Run redband alone, at one and at ten times this size, one of "+strings.Join(bench.Dimensions(), ", ")+". May be repeated.").
		EnumsVar(&opts.Grow, bench.Dimensions()...)
	run.Flag("scale", "Multiply the numbers of series by this.").Default("1").Float64Var(&opts.Scale)
	run.Flag("brief", "Leave out the lines size, ingest, relabel, journal, puts and recovery, and make year, history and active smaller. Their rows say by how much.").BoolVar(&opts.Brief)
	limit := run.Flag("time-limit", "Stop after this long, and print what has been measured.").Default("12h").Duration()
	run.Flag("quick", "Do little of everything: a check of the benchmark, not a measurement.").BoolVar(&opts.Quick)
	run.Flag("alone", "Leave out the peers.").BoolVar(&opts.Alone)
	run.Flag("days", "How many days the dashboard's host has. Views that need more are left out.").Default("35").IntVar(&opts.Days)
	run.Flag("dashboard", "A file of range queries, one a line, with $node, $job and $__rate_interval. The default is built in.").ExistingFileVar(&opts.Dashboard)
	run.Flag("keep", "Keep the data of the lines dashboard, year, wide, growth, remote and recovery in this directory, and use what is there.").StringVar(&opts.Keep)
	run.Flag("profiles", "Write redband's CPU profiles of loading and of queries to this directory.").StringVar(&opts.Profiles)
	run.Flag("redband-flag", "Add this flag to every start of redband. May be repeated.").StringsVar(&opts.RedbandFlags)
	run.Flag("plot", "Where to write the plot of query time against range.").Default("bin/query-time.svg").StringVar(&opts.Plot)
	run.Flag("recording.short", "The short recording of real scrapes.").Default("internal/testenv/testdata/scrapes.jsonl.gz").StringVar(&opts.Short)
	run.Flag("recording.long", "The long one, from which all other work takes its values.").Default("internal/bench/testdata/long.jsonl.gz").StringVar(&opts.Long)
	run.Flag("dir", "Where the systems keep their data. It should be on a real disk.").Default("bin").StringVar(&opts.Dir)
	run.Flag("redband", "The program to measure.").Default("bin/redband").StringVar(&opts.Redband)
	run.Flag("release", "The release that the line journal compares it with: a program, or a commit to build.").Default(bench.LastRelease).StringVar(&opts.Release)
	run.Flag("victoria-metrics", "VictoriaMetrics, single node.").Default("victoria-metrics").StringVar(&opts.VictoriaMetrics)
	run.Flag("prometheus", "Prometheus 3.").Default("prometheus").StringVar(&opts.Prometheus)
	run.Flag("versitygw", "Versity Gateway, the S3 server.").Default("versitygw").StringVar(&opts.S3Server)

	record := app.Command("record", "Write what a Prometheus has scraped as a recording, with label values that could name a host replaced.")
	url := record.Flag("url", "The Prometheus.").Default("http://127.0.0.1:9090").String()
	period := record.Flag("last", "How far back to go.").Default("4h").Duration()
	file := record.Arg("file", "The recording to write, as gzipped JSON lines.").Required().String()

	command := kingpin.MustParse(app.Parse(os.Args[1:]))
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	if command == record.FullCommand() {
		app.FatalIfError(bench.Record(ctx, *url, *period, *file), "")
		return
	}
	ctx, cancel := context.WithTimeout(ctx, *limit)
	defer cancel()
	app.FatalIfError(bench.Run(ctx, opts), "")
}
