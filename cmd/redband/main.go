// Redband is a long-term retention tier for Prometheus, on Redis. This package
// holds the command's flags, subcommands and wiring, and none of its logic.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"regexp"
	"runtime/debug"
	"strings"
	"syscall"

	"github.com/alecthomas/kingpin/v2"
	"github.com/go-kit/log"
	"github.com/go-kit/log/level"
	"github.com/prometheus/common/version"
)

// action runs a subcommand. ctx ends on SIGINT or SIGTERM.
type action func(ctx context.Context, logger log.Logger) error

// commands each add a subcommand, in the order in which --help lists them.
var commands = []func(*kingpin.Application) (*kingpin.CmdClause, action){addServe, addCheckConfig, addImport, addExport, addQuery, addBackfill, addEstimate, addVerify, addRepair, addBackup, addRestore, addRebuild}

// Exit statuses.
const (
	exitFailure = 1
	exitUsage   = 2
)

func main() {
	args, hide := takeArguments(os.Args[1:])
	setVersion()
	c := newCommandLine()
	name, err := c.app.Parse(args)
	if err != nil {
		fmt.Fprintf(os.Stderr, "redband: %s (try --help)\n", hide.Replace(err.Error()))
		os.Exit(exitUsage)
	}

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // A second signal ends the process at once.
	if err := c.actions[name](ctx, c.logger()); err != nil {
		fmt.Fprintf(os.Stderr, "redband: %s\n", hide.Replace(err.Error()))
		os.Exit(exitFailure)
	}
}

type commandLine struct {
	app                 *kingpin.Application
	actions             map[string]action
	logLevel, logFormat string
}

func newCommandLine() *commandLine {
	app := kingpin.New("redband", "A long-term retention tier for Prometheus, on Redis.")
	app.UsageWriter(os.Stdout).Version(version.Print("redband")).HelpFlag.Short('h')
	c := &commandLine{app: app, actions: map[string]action{}}
	app.Flag("log.level", "Least severity to log: debug, info, warn or error.").
		Default("info").EnumVar(&c.logLevel, "debug", "info", "warn", "error")
	app.Flag("log.format", "Form of log lines: logfmt or json.").
		Default("logfmt").EnumVar(&c.logFormat, "logfmt", "json")
	for _, add := range commands {
		command, run := add(app)
		c.actions[command.FullCommand()] = run
	}
	return c
}

func (c *commandLine) logger() log.Logger {
	format := log.NewLogfmtLogger
	if c.logFormat == "json" {
		format = log.NewJSONLogger
	}
	logger := log.With(format(log.NewSyncWriter(os.Stderr)), "ts", log.DefaultTimestampUTC)
	return level.NewFilter(logger, level.Allow(level.ParseDefault(c.logLevel, level.InfoValue())))
}

// setVersion falls back on the module's version where the linker has set none, as after go install.
func setVersion() {
	if info, ok := debug.ReadBuildInfo(); ok && version.Version == "" {
		version.Version = info.Main.Version
	}
	version.Version = semantic(version.Version)
}

var startsSemantic = regexp.MustCompile(`^v?\d+\.\d+\.\d+`)

// semantic makes the name of a build a semantic version, as which Grafana parses it.
func semantic(name string) string {
	switch {
	case name == "" || name == "(devel)":
		return "0.0.0-devel"
	case startsSemantic.MatchString(name):
		return strings.TrimPrefix(name, "v")
	}
	return "0.0.0+" + name
}
