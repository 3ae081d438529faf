package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/alecthomas/kingpin/v2"
	"github.com/go-kit/log"
	"github.com/prometheus/common/model"
	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/model/relabel"
	"github.com/prometheus/prometheus/promql/parser"

	"github.com/redband-tsdb/redband/adapter/config"
	"github.com/redband-tsdb/redband/adapter/tenant"
	"github.com/redband-tsdb/redband/query"
	"github.com/redband-tsdb/redband/query/rules"
	"github.com/redband-tsdb/redband/store"
)

func addCheckConfig(app *kingpin.Application) (*kingpin.CmdClause, action) {
	cmd := app.Command("check", "Check files, with no server.").
		Command("config", "Check a config file and the rule files that it names, and show what it would do to series.")
	file := cmd.Arg("file", "The config file.").Required().String()
	series := cmd.Arg("series", `Series as a sender has them, such as 'up{job="node"}'.`).Strings()
	var name string
	bindOptional(cmd.Flag("tenant", "The tenant that sends the series.").PlaceHolder("NAME"),
		&name, func(name string) (string, error) { return name, tenant.CheckName(name) })
	return cmd, func(context.Context, log.Logger) error { return checkConfig(os.Stdout, *file, name, *series) }
}

func checkConfig(out io.Writer, file, tenantName string, series []string) error {
	if file == "" {
		return errors.New("the name of the config file is empty")
	}
	c, err := config.Load(file)
	if err != nil {
		return err
	}
	for _, name := range slices.Sorted(maps.Keys(c.Tenants)) {
		// Whether experimental functions are allowed is for the server's flags to say.
		if err := rules.Check(c.Tenants[name].RuleFiles, rules.Options{ExperimentalFunctions: true}); err != nil {
			return fmt.Errorf("tenant %q: %w", name, err)
		}
	}
	fmt.Fprintf(out, "%s is valid.\n", file)

	settings, listed := c.Tenants[tenantName]
	if !listed {
		if settings = c.ForTenants().Others; tenantName != "" {
			fmt.Fprintf(out, "It does not list the tenant %q, which gets the settings at its top.\n", tenantName)
		}
	}
	for _, text := range series {
		ls, err := parser.NewParser(parser.Options{}).ParseMetric(text)
		if twice, ok := ls.HasDuplicateLabelNames(); err == nil && ok {
			err = fmt.Errorf("the label %q is given twice", twice)
		}
		if err == nil && ls.Get(model.MetricNameLabel) == "" {
			err = errors.New("it has no metric name")
		}
		if err != nil {
			return fmt.Errorf(`%q is not a series such as up{job="node"}: %w`, text, err)
		}
		fmt.Fprintf(out, "\n%s\n", ls)
		if ls, kept := showRelabelling(out, ls.WithoutEmpty(), settings.Intake.Relabel); kept {
			showSettings(out, ls, settings)
		}
	}
	return nil
}

// showRelabelling prints each rule that changes a series, and returns what is left of that.
func showRelabelling(out io.Writer, ls labels.Labels, all []*relabel.Config) (_ labels.Labels, kept bool) {
	builder := labels.NewBuilder(ls)
	for i, rule := range all {
		if !relabel.ProcessBuilder(builder, rule) {
			fmt.Fprintf(out, "  dropped by rule %d (%s)\n", i+1, rule.Action)
			return ls, false
		}
		if next := builder.Labels(); !labels.Equal(ls, next) {
			fmt.Fprintf(out, "  rule %d (%s) makes it %s\n", i+1, rule.Action, next)
			ls = next
		}
	}
	if !ls.Has(model.MetricNameLabel) {
		fmt.Fprintln(out, "  refused, since the rules leave it no metric name")
		return ls, false
	}
	return ls, true
}

// showSettings prints the first match for each key of metrics.
func showSettings(out io.Writer, ls labels.Labels, s tenant.Settings) {
	matches := func(matchers []*labels.Matcher) bool {
		return !slices.ContainsFunc(matchers, func(m *labels.Matcher) bool { return !m.Matches(ls.Get(m.Name)) })
	}
	limit, bands, consolidate := "none of its own", "those of --bands", "that of --query.consolidate"
	if i := slices.IndexFunc(s.Intake.Limits, func(l store.SeriesLimit) bool { return matches(l.Matchers) }); i >= 0 {
		limit = fmt.Sprintf("%d, for all of %s together", s.Intake.Limits[i].MaxSeries, selector(s.Intake.Limits[i].Matchers))
	} else if n := s.Intake.MaxSeriesPerMetric; n > 0 {
		limit = fmt.Sprintf("%d, by max_series_per_metric", n)
	}
	if i := slices.IndexFunc(s.Policy.Rules, func(r store.Rule) bool { return matches(r.Matchers) }); i >= 0 {
		bands = fmt.Sprintf("%s, by %s", s.Policy.Rules[i].Bands, selector(s.Policy.Rules[i].Matchers))
	} else if s.Policy.Bands != nil {
		bands = fmt.Sprintf("%s, the tenant's", s.Policy.Bands)
	}
	if i := slices.IndexFunc(s.Consolidations, func(c query.Consolidation) bool { return matches(c.Matchers) }); i >= 0 {
		consolidate = fmt.Sprintf("%s, by %s", s.Consolidations[i].Function, selector(s.Consolidations[i].Matchers))
	}
	fmt.Fprintf(out, "  stored as:   %s\n  max_series:  %s\n  bands:       %s\n  consolidate: %s\n", ls, limit, bands, consolidate)
}

func selector(matchers []*labels.Matcher) string {
	var items []string
	for _, m := range matchers {
		items = append(items, m.String())
	}
	return "{" + strings.Join(items, ", ") + "}"
}
