package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/signal"
	"syscall"

	"github.com/alecthomas/kingpin/v2"
	"github.com/go-kit/log"
	"github.com/go-kit/log/level"
	"github.com/oklog/run"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	versioncollector "github.com/prometheus/client_golang/prometheus/collectors/version"
	"github.com/prometheus/common/version"

	"github.com/redband-tsdb/redband/adapter"
	"github.com/redband-tsdb/redband/adapter/config"
	"github.com/redband-tsdb/redband/adapter/page"
	"github.com/redband-tsdb/redband/query"
	"github.com/redband-tsdb/redband/store"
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

	config *config.File
	server *adapter.Server
	db     *store.DB
	engine *query.Engine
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
	s.web.Page = page.Handler()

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
	level.Info(s.logger).Log("msg", "Starting redband", "version", version.Version, "address", listener.Addr(), "bands", s.bands)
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
		fmt.Print(access.PrometheusConfig(listener.Addr().String()))
		return s.maintain(work, hangups)
	}, func(error) { stopWork() })
	if err = group.Run(); errors.Is(err, context.Canceled) {
		err = nil
	}
	return errors.Join(err, s.close())
}

func (s *service) open(ctx context.Context) (err error) {
	if s.stopRedis, err = s.start(ctx, s.logger); err != nil {
		return err
	}
	s.store.Policy = s.config.Policy()
	if s.db, err = store.Open(ctx, s.store); err != nil {
		return config.ExplainExpiry(err)
	}
	if s.engine, err = query.New(s.db, s.query); err != nil {
		return err
	}
	if err := s.engine.SetConsolidations(s.config.Consolidations()); err != nil {
		return err
	}
	s.server.Attach(s.db, s.engine)
	return nil
}

// maintain compacts in the background and reloads the config, until ctx ends.
func (s *service) maintain(ctx context.Context, hangups <-chan os.Signal) error {
	ended := make(chan error, 1)
	go func() { ended <- s.db.Run(ctx) }()
	for {
		select {
		case <-hangups:
			s.config.Reload(ctx, s.db, s.engine)
		case err := <-ended:
			return err
		}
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

func (s *service) close() (err error) {
	if s.db != nil {
		err = s.db.Close()
	}
	if s.stopRedis != nil {
		err = errors.Join(err, s.stopRedis())
	}
	return err
}
