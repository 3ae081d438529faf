package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/alecthomas/kingpin/v2"
	"github.com/go-kit/log"
	"github.com/go-kit/log/level"
	"github.com/oklog/run"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	versioncollector "github.com/prometheus/client_golang/prometheus/collectors/version"
	"github.com/prometheus/common/version"
	"github.com/prometheus/prometheus/model/labels"

	"github.com/redband-tsdb/redband/adapter"
	"github.com/redband-tsdb/redband/adapter/config"
	"github.com/redband-tsdb/redband/adapter/notify"
	"github.com/redband-tsdb/redband/adapter/page"
)

func addServe(app *kingpin.Application) (*kingpin.CmdClause, action) {
	cmd := app.Command("serve", "Take remote write, and serve remote read and the Prometheus API.")
	var flags serveFlags
	flags.add(cmd)
	return cmd, func(ctx context.Context, logger log.Logger) error {
		s := service{serveFlags: flags, logger: logger}
		return s.run(ctx)
	}
}

// service is the parts of a running redband.
type service struct {
	serveFlags
	logger log.Logger

	config  *config.File
	server  *adapter.Server
	backend backend
	// reloads takes requests to reload, each with the channel for its outcome.
	reloads chan chan error
	// stopRedis is set once the embedded Redis may be running.
	stopRedis func() error
}

func (s *service) run(ctx context.Context) (err error) {
	// Unless it is caught from the start, an early SIGHUP ends the process.
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)

	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}), versioncollector.NewCollector("redband"))
	s.web.Registry, s.store.Registerer, s.embedded.Registerer, s.query.Registerer = registry, registry, registry, registry
	s.web.Logger, s.query.Logger = s.logger, s.logger
	s.web.Page, s.web.Lookback, s.web.Purge = page.Handler(), s.query.Lookback, s.purge
	if s.reloads = make(chan chan error); s.lifecycle {
		s.web.Reload = s.reload
	}
	s.enableFeatures()

	// What can be refused is refused before anything is started or created.
	if s.config, err = config.Open(s.configFile, s.bands, s.logger, registry); err != nil {
		return err
	}
	access, err := adapter.ReadAccess(s.web.WebConfigFile)
	if err != nil {
		return fmt.Errorf("--web.config.file=%s: %w", s.web.WebConfigFile, err)
	}
	listener, err := net.Listen("tcp", s.address)
	if err != nil {
		return fmt.Errorf("--web.listen-address=%s: %w", s.address, err)
	}
	defer listener.Close()
	if err := s.prepareBackend(s.web.URL(listener.Addr().String(), access)); err != nil {
		return err
	}
	level.Info(s.logger).Log("msg", "Starting redband", "version", version.Version, "address", listener.Addr())
	s.server = adapter.New(s.web)

	// The store works on until the last request has been answered.
	work, stopWork := context.WithCancel(context.WithoutCancel(ctx))
	defer stopWork()
	var group run.Group
	group.Add(run.ContextHandler(ctx))
	group.Add(func() error { return s.server.Serve(listener) }, func(error) { s.drain(work) })
	group.Add(func() error {
		if err := s.open(work); err != nil {
			return err
		}
		level.Info(s.logger).Log("msg", "Ready", "address", listener.Addr())
		fmt.Print(s.web.PrometheusConfig(listener.Addr().String(), access))
		return s.maintain(work, hangups)
	}, func(error) { stopWork() })
	if err = group.Run(); errors.Is(err, context.Canceled) {
		err = nil
	}
	return errors.Join(err, s.close())
}

// enableFeatures only warns of an unknown one, as Prometheus does.
func (s *service) enableFeatures() {
	for feature := range strings.SplitSeq(strings.Join(s.features, ","), ",") {
		switch strings.TrimSpace(feature) {
		case "":
		case "promql-experimental-functions":
			s.query.ExperimentalFunctions, s.tenants.Rules.ExperimentalFunctions = true, true
		default:
			level.Warn(s.logger).Log("msg", "Unknown option for --enable-feature", "option", feature)
		}
	}
}

func (s *service) prepareBackend(externalURL *url.URL) (err error) {
	t := &s.tenants
	t.Bands, t.ChecksPasswords, t.Logger, t.Registerer = s.bands, s.web.ChecksPasswords, s.logger, s.web.Registry
	t.ReadOnly = s.store.Cold.ReadOnly
	t.Rules.ExternalURL, t.Rules.ExternalLabels = externalURL, labels.FromMap(s.externalLabels)
	if t.Alertmanagers, err = notify.ParseAlertmanagers(s.alertmanagers, s.alertmanagerClient); err != nil {
		return err
	}
	s.backend, err = newBackend(s)
	return err
}

func (s *service) open(ctx context.Context) (err error) {
	if s.stopRedis, err = s.start(ctx, s.logger); err != nil {
		return err
	}
	return config.ExplainExpiry(s.backend.open(ctx))
}

// maintain compacts in the background and reloads the config and the rules, until ctx ends.
func (s *service) maintain(ctx context.Context, hangups <-chan os.Signal) error {
	ended := make(chan error, 1)
	go func() { ended <- s.backend.run(ctx) }()
	for {
		select {
		case <-hangups:
			_ = s.backend.reload(ctx) // The log is all that a signal has for an answer.
		case outcome := <-s.reloads:
			outcome <- s.backend.reload(ctx)
		case err := <-ended:
			return err
		}
	}
}

// reload has maintain do what it does on SIGHUP. A caller that gives up does not cut that short.
func (s *service) reload(ctx context.Context) error {
	outcome := make(chan error, 1)
	select {
	case s.reloads <- outcome:
		return <-outcome
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (s *service) drain(ctx context.Context) {
	level.Info(s.logger).Log("msg", "Shutting down")
	ctx, cancel := context.WithTimeout(ctx, s.shutdownTimeout)
	defer cancel()
	if err := s.server.Shutdown(ctx); err != nil {
		level.Warn(s.logger).Log("msg", "Requests were cut off at --web.shutdown-timeout", "timeout", s.shutdownTimeout, "err", err)
	}
}

func (s *service) close() error {
	err := s.backend.close()
	if s.stopRedis != nil {
		err = errors.Join(err, s.stopRedis())
	}
	return err
}
