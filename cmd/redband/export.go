package main

import (
	"cmp"
	"context"
	"errors"
	"io"
	"os"
	"time"

	"github.com/alecthomas/kingpin/v2"
	"github.com/go-kit/log"

	"github.com/redband-tsdb/redband/adapter/transfer"
)

func addExport(app *kingpin.Application) (*kingpin.CmdClause, action) {
	var opts transfer.ExportOptions
	cmd := app.Command("export", "Write the samples of a running redband in a form that import reads.")
	cmd.Arg("selector", `Series to write, such as 'up{job="node"}'. Default: all.`).StringsVar(&opts.Selection.Selectors)
	addServerFlags(cmd, &opts.Server, 2*time.Minute)
	addRangeFlags(cmd, &opts.Selection)
	cmd.Flag("output", "File to write, compressed if it ends in .gz. Default: standard output.").Short('o').PlaceHolder("FILE").StringVar(&opts.FileName)
	cmd.Flag("format", "prometheus, csv or openmetrics, which has no stale markers or native histograms. Default: by the file's name, else prometheus.").
		PlaceHolder("FORMAT").EnumVar(&opts.Format, transfer.FormatPrometheus, transfer.FormatOpenMetrics, transfer.FormatCSV)
	return cmd, func(ctx context.Context, _ log.Logger) error {
		var incomplete error
		err := transfer.WriteWhole(opts.FileName, func(out io.Writer) (err error) {
			if err = transfer.Export(ctx, opts, out, os.Stderr); errors.Is(err, transfer.ErrIncomplete) {
				incomplete, err = err, nil
			}
			return err
		})
		return cmp.Or(err, incomplete)
	}
}
