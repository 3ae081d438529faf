// Command demo runs a redband and a real Prometheus in a temporary directory,
// fills redband with generated history, and removes it all when interrupted.
// It uses redband only as a user can: through flags and HTTP.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"
)

type options struct {
	redband, prometheus         string // Programs.
	redbandAddr, prometheusAddr string
	days                        int
}

func main() {
	var o options
	flag.StringVar(&o.redband, "redband", "bin/redband", "The redband program.")
	flag.StringVar(&o.prometheus, "prometheus", "prometheus", "The Prometheus program.")
	flag.StringVar(&o.redbandAddr, "redband.address", "127.0.0.1:9201", "Where redband listens.")
	flag.StringVar(&o.prometheusAddr, "prometheus.address", "127.0.0.1:9202", "Where Prometheus listens.")
	flag.IntVar(&o.days, "days", 90, "Days of history to generate.")
	flag.Parse()

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	defer stop()
	if err := run(ctx, o, os.Stdout); err != nil {
		fmt.Fprintln(os.Stderr, "demo:", err)
		os.Exit(1)
	}
}

const prometheusConfig = `global:
  scrape_interval: 5s
remote_write:
  - url: http://%[1]s/api/v1/write
remote_read:
  - url: http://%[1]s/api/v1/read
    read_recent: true
scrape_configs:
  - job_name: redband
    static_configs: [{targets: ["%[1]s"]}]
  - job_name: prometheus
    static_configs: [{targets: ["%[2]s"]}]
`

const welcome = `
redband     http://%[1]s/?query=demo_cpu_usage_percent&range=%[3]dd
Prometheus  http://%[2]s/

Series named demo_* are generated, and labelled generated="true". The rest are real scrapes.
Press Ctrl-C to stop both and delete the data.
`

// run returns once ctx has ended or something has failed, and all that it started is gone.
func run(ctx context.Context, o options, out io.Writer) error {
	if err := errors.Join(checkFree(o.redbandAddr, "redband.address"), checkFree(o.prometheusAddr, "prometheus.address")); err != nil {
		return err
	}
	dir, err := os.MkdirTemp("", "redband-demo-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	config := filepath.Join(dir, "prometheus.yml")
	if err := os.WriteFile(config, fmt.Appendf(nil, prometheusConfig, o.redbandAddr, o.prometheusAddr), 0o600); err != nil {
		return err
	}

	group, running := errgroup.WithContext(ctx)
	group.Go(func() error {
		return supervise(running, dir, o.redband, "serve", "--web.listen-address="+o.redbandAddr,
			"--data.dir="+filepath.Join(dir, "redband"), "--web.enable-admin-api")
	})
	group.Go(func() error {
		// Without the short deadline, Prometheus would spend a minute at the end on a redband that has gone.
		return supervise(running, dir, o.prometheus, "--web.listen-address="+o.prometheusAddr, "--config.file="+config,
			"--storage.tsdb.path="+filepath.Join(dir, "prometheus"), "--storage.remote.flush-deadline=100ms")
	})
	group.Go(func() error { return feed(running, o, out) })
	if err := group.Wait(); ctx.Err() == nil {
		return err
	}
	return nil
}

// feed backfills the history, and then keeps its series going.
func feed(ctx context.Context, o options, out io.Writer) error {
	for _, addr := range []string{o.redbandAddr, o.prometheusAddr} {
		if err := awaitReady(ctx, addr); err != nil {
			return err
		}
	}
	sources := shop()
	next := time.Now().Add(-time.Duration(o.days) * 24 * time.Hour).Truncate(interval)
	catchUp := func() error {
		for now := time.Now().Truncate(interval); !next.After(now); {
			end := next.Add(min(24*time.Hour, now.Sub(next)+interval))
			if err := write(ctx, o.redbandAddr, generate(sources, next, end)); err != nil {
				return err
			}
			next = end
		}
		return nil
	}

	fmt.Fprintf(out, "Generating %d days of history...\n", o.days)
	if err := catchUp(); err != nil {
		return err
	}
	if err := call(ctx, http.MethodPost, o.redbandAddr, "/api/v1/admin/compact", nil); err != nil {
		return err
	}
	fmt.Fprintf(out, welcome, o.redbandAddr, o.prometheusAddr, o.days)
	for sleep(ctx, time.Until(next)) {
		if err := catchUp(); err != nil {
			return err
		}
	}
	return ctx.Err()
}
