package transfer

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/redband-tsdb/redband/adapter/transfer/internal/client"
)

// The forms in which an answer is printed, besides FormatCSV.
const (
	FormatTable = "table"
	FormatJSON  = "json"
)

// defaultRange is that of a range query without a start.
const defaultRange = time.Hour

// QueryOptions describe a query. It is a range query if it is a pipe, or has a
// Start, End, Step or MaxDataPoints. Times have any form that ParseTime reads.
type QueryOptions struct {
	Server        Server
	Query         string
	Time          string // Of an instant query. Empty for now.
	Start, End    string
	Step          string // A duration or seconds. Empty lets the server choose.
	MaxDataPoints int
	Explain       bool   // Also tell which bands were read.
	Format        string // FormatTable, FormatCSV or FormatJSON.
}

// Query runs PromQL or a pipe and prints the answer to out. Warnings go to log.
func Query(ctx context.Context, opts QueryOptions, out, log io.Writer) error {
	con := newConsole(log)
	path, params, err := opts.request(time.Now())
	if err != nil {
		return err
	}
	server, err := opts.Server.connect(con)
	if err != nil {
		return err
	}
	var data result
	answer, err := server.Ask(ctx, path, params, &data)
	if status, ok := errors.AsType[*client.StatusError](err); ok && (status.Code == http.StatusBadRequest || status.Code == http.StatusUnprocessableEntity) {
		err = errors.New(status.Message) // It is about the query, and not about the server.
	}
	if err != nil {
		return printable(err)
	}
	if opts.Format == FormatJSON {
		return printJSON(out, answer)
	}
	series, err := data.series()
	if err != nil {
		return fmt.Errorf("the %q in the answer cannot be read: %w", data.ResultType, err)
	}
	if opts.Format == FormatCSV {
		err = printCSV(out, series)
	} else if len(series) == 0 {
		con.notef("No data.")
	} else {
		err = printTable(out, series)
	}
	for _, warning := range answer.Warnings {
		con.notef("Warning: %s", warning)
	}
	for _, info := range answer.Infos {
		con.notef("Note: %s", info)
	}
	data.explain(con)
	return err
}

// inertText is the strings and comments of a query. PromQL has no bar outside them.
var inertText = regexp.MustCompile(`(?s)"(\\.|[^"\\])*"|'(\\.|[^'\\])*'|` + "`[^`]*`|#[^\n]*")

func (o QueryOptions) request(now time.Time) (path string, params url.Values, err error) {
	params = url.Values{"query": {o.Query}}
	if o.Explain {
		params.Set("explain", "true")
	}
	if o.Time != "" && o.End != "" {
		return "", nil, errors.New("give --time for an instant query or --end for a range, not both")
	}
	end, err := millisOr(o.Time+o.End, now, now.UnixMilli())
	if err != nil {
		return "", nil, err
	}
	if o.Start+o.End+o.Step == "" && o.MaxDataPoints == 0 && !strings.Contains(inertText.ReplaceAllString(o.Query, ""), "|") {
		if o.Time != "" {
			params.Set("time", formatTime(end))
		}
		return "/api/v1/query", params, nil
	}
	start, err := millisOr(o.Start, now, end-defaultRange.Milliseconds())
	if err != nil {
		return "", nil, err
	}
	params.Set("start", formatTime(start))
	params.Set("end", formatTime(end))
	if o.Step != "" {
		params.Set("step", o.Step)
	}
	if o.MaxDataPoints != 0 {
		params.Set("max_data_points", strconv.Itoa(o.MaxDataPoints))
	}
	return "/api/v1/query_range", params, nil
}
