package transfer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"net/url"
	"strings"
	"time"

	"github.com/klauspost/compress/gzip"
	"github.com/prometheus/prometheus/model/metadata"
	"github.com/prometheus/prometheus/promql/parser"

	"github.com/redband-tsdb/redband/adapter/transfer/internal/client"
	"github.com/redband-tsdb/redband/adapter/transfer/internal/feed"
	"github.com/redband-tsdb/redband/adapter/transfer/internal/textfile"
)

// futureMargin is how far past now a range without an end reaches: as far as a redband takes samples by default.
const futureMargin = 10 * time.Minute

// ExportOptions describe an export.
type ExportOptions struct {
	Server    Server
	Selection Selection
	// Format defaults to what FileName suggests, else to FormatPrometheus.
	Format string
	// FileName is that of the output, if it has one. If it ends in .gz, the output is compressed.
	FileName string
}

// ErrIncomplete marks an export that has written all but what is damaged. Its output is worth keeping.
var ErrIncomplete = errors.New("the export has all that can be read, but lacks what is damaged: `redband repair` lists the series")

type exporter struct {
	opts   ExportOptions
	filter feed.Filter
	con    *console
	server *client.Client
	// incomplete is set once damage has been left out.
	incomplete bool
}

// Export writes the selected samples in a form that Import reads. Notes and progress go to log.
func Export(ctx context.Context, opts ExportOptions, out, log io.Writer) (err error) {
	ex := &exporter{opts: opts, con: newConsole(log)}
	defer ex.con.close()
	if ex.filter, err = opts.Selection.filter(time.Now()); err != nil {
		return err
	}
	if ex.server, err = opts.Server.connect(ex.con); err != nil {
		return err
	}
	if strings.HasSuffix(strings.ToLower(opts.FileName), ".gz") {
		z := gzip.NewWriter(out)
		if err = ex.write(ctx, z); err == nil {
			err = z.Close()
		}
	} else {
		err = ex.write(ctx, out)
	}
	if err != nil && ctx.Err() != nil {
		return errors.New("interrupted, so the export is not complete")
	}
	if err == nil && ex.incomplete {
		return ErrIncomplete
	}
	return printable(err)
}

func (ex *exporter) write(ctx context.Context, out io.Writer) error {
	families, err := ex.families(ctx)
	if client.Damaged(err) {
		ex.incomplete = true
		ex.con.notef("Left out the descriptions of metrics: %v.", err)
	} else if err != nil {
		return err
	}
	if err := ex.narrow(ctx); err != nil {
		return err
	}
	w := textfile.NewWriter(out, cmp.Or(ex.opts.Format, textfile.FormatOf(ex.opts.FileName), FormatPrometheus), families)
	pager, speed, onScreen := ex.server.Pager(ex.filter), pace{since: time.Now()}, isTerminal(out)
	pager.SkipDamage()
	if onScreen {
		w.Screen = func(s string) string { return visible(s, "") }
	}
	if err := pager.Read(ctx, ex.filter.Start, w.Point, func(_ int64, done float64) error {
		if !onScreen {
			ex.con.progress(func() string {
				return fmt.Sprintf("Exporting: %s, %s so far", speed.describe(done), count(w.Written, "sample"))
			})
		}
		return nil
	}); err != nil {
		return err
	}
	if err := w.Close(); err != nil {
		return err
	}
	ex.con.notef("Exported %s.", count(w.Written, "sample"))
	for _, d := range pager.Damage {
		ex.incomplete = true
		ex.con.notef("Left out data from %s to %s: %s.", formatTime(d.Start), formatTime(d.End), d.Problem)
	}
	if pager.RolledUp != nil {
		ex.con.notef("Warning: %s.", describeRolledUp(*pager.RolledUp))
	}
	if w.Histograms+w.StaleMarkers > 0 {
		ex.con.notef("Warning: left out %s and %s, which OpenMetrics cannot hold and the other formats can.",
			count(w.Histograms, "native histogram"), count(w.StaleMarkers, "stale marker"))
	}
	return nil
}

func describeRolledUp(span client.Span) string {
	return fmt.Sprintf("data from %s to %s is only left in bands, so it comes as one point for each bucket and not as the raw samples",
		formatTime(span.Start), formatTime(span.End))
}

// families returns the newest metadata of each metric.
func (ex *exporter) families(ctx context.Context) (map[string]metadata.Metadata, error) {
	var all map[string][]metadata.Metadata
	if _, err := ex.server.Ask(ctx, "/api/v1/metadata", nil, &all); err != nil {
		return nil, err
	}
	families := make(map[string]metadata.Metadata, len(all))
	for name, list := range all {
		if len(list) > 0 {
			families[name] = list[0]
		}
	}
	return families, nil
}

// narrow moves an open start to within a day of the first sample, by bisection.
func (ex *exporter) narrow(ctx context.Context) error {
	if ex.filter.End == math.MaxInt64 {
		ex.filter.End = max(time.Now().Add(futureMargin).UnixMilli(), ex.filter.Start)
	}
	// No retention, which is a Go duration, reaches further back.
	empty, filled := max(ex.filter.Start, time.Date(1700, 1, 1, 0, 0, 0, 0, time.UTC).UnixMilli()), ex.filter.End
	for filled-empty > (24 * time.Hour).Milliseconds() {
		middle := empty + (filled-empty)/2
		found, err := ex.hasData(ctx, empty, middle)
		if err != nil {
			return err
		}
		if found {
			filled = middle
		} else {
			empty = middle
		}
	}
	ex.filter.Start = empty
	return nil
}

func (ex *exporter) hasData(ctx context.Context, start, end int64) (bool, error) {
	params := url.Values{"start": {formatTime(start)}, "end": {formatTime(end)}, "limit": {"1"}}
	for _, selector := range ex.filter.Selectors {
		params.Add("match[]", (&parser.VectorSelector{LabelMatchers: selector}).String())
	}
	var names []string
	_, err := ex.server.Ask(ctx, "/api/v1/labels", params, &names)
	if client.Damaged(err) {
		return true, nil
	}
	return len(names) > 0, err
}
