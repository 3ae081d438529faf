package main

import (
	"context"
	"os"
	"time"

	"github.com/alecthomas/kingpin/v2"
	"github.com/go-kit/log"

	"github.com/redband-tsdb/redband/adapter/transfer"
)

func addQuery(app *kingpin.Application) (*kingpin.CmdClause, action) {
	var opts transfer.QueryOptions
	cmd := app.Command("query", "Run PromQL or a pipe on a running redband, and print the answer.")
	cmd.Arg("expression", "PromQL, or a pipe such as 'cpu | quantize to 15m'.").Required().StringVar(&opts.Query)
	addServerFlags(cmd, &opts.Server, 5*time.Second)
	cmd.Flag("time", "Time of an instant query: "+timeForms+". Default: now.").PlaceHolder("TIME").StringVar(&opts.Time)
	cmd.Flag("start", "Start of a range query. Default: an hour before its end.").PlaceHolder("TIME").StringVar(&opts.Start)
	cmd.Flag("end", "End of a range query. Default: now.").PlaceHolder("TIME").StringVar(&opts.End)
	cmd.Flag("step", "Step of a range query, such as 5m. Default: chosen by the server.").PlaceHolder("DURATION").StringVar(&opts.Step)
	cmd.Flag("max-data-points", "Most points for a series in a range query.").PlaceHolder("N").IntVar(&opts.MaxDataPoints)
	cmd.Flag("explain", "Also tell which bands were read, and whether the answer is exact.").BoolVar(&opts.Explain)
	cmd.Flag("format", "table, csv or json.").Default(transfer.FormatTable).
		EnumVar(&opts.Format, transfer.FormatTable, transfer.FormatCSV, transfer.FormatJSON)
	return cmd, func(ctx context.Context, _ log.Logger) error { return transfer.Query(ctx, opts, os.Stdout, os.Stderr) }
}
