package transfer

import (
	"bufio"
	"cmp"
	"encoding/csv"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"unicode"

	"github.com/prometheus/common/model"
	"github.com/prometheus/prometheus/model/labels"

	"github.com/redband-tsdb/redband/adapter/transfer/internal/client"
	"github.com/redband-tsdb/redband/adapter/transfer/internal/textfile"
)

func printTable(out io.Writer, all []resultSeries) error {
	buffered := bufio.NewWriter(out)
	w := tabwriter.NewWriter(buffered, 0, 0, 2, ' ', 0)
	fmt.Fprintln(w, "TIME\tVALUE\tSERIES")
	for _, s := range all {
		name := textfile.FormatSeries(labels.FromMap(s.labels))
		for _, p := range s.points {
			fmt.Fprintf(w, "%s\t%s\t%s\n", formatTime(p.t), cmp.Or(visible(p.value, ""), "null"), name)
		}
	}
	if err := w.Flush(); err != nil {
		return err
	}
	return buffered.Flush()
}

// printCSV prints a row for each point, and a column for each label.
func printCSV(out io.Writer, all []resultSeries) error {
	present := map[string]bool{}
	for _, s := range all {
		for name := range s.labels {
			present[name] = true
		}
	}
	var names []string
	if present[model.MetricNameLabel] {
		names = append(names, model.MetricNameLabel)
	}
	for _, name := range slices.Sorted(maps.Keys(present)) {
		if name != model.MetricNameLabel {
			names = append(names, name)
		}
	}
	row := []string{"timestamp"}
	for _, name := range names {
		for taken := name == "timestamp" || name == "value"; taken; taken = present[name] {
			name = "label_" + name
		}
		row = append(row, textCell(name))
	}
	w := csv.NewWriter(out)
	row = append(row, "value")
	err := w.Write(row)
	for _, s := range all {
		for i, name := range names {
			row[1+i] = textCell(s.labels[name])
		}
		for i := 0; i < len(s.points) && err == nil; i++ {
			row[0], row[len(row)-1] = formatTime(s.points[i].t), valueCell(s.points[i].value)
			err = w.Write(row)
		}
	}
	w.Flush()
	return w.Error()
}

// textCell keeps a spreadsheet from taking text for a formula, and a terminal from obeying it.
func textCell(s string) string {
	s = visible(s, "\n\t")
	if text := strings.TrimLeftFunc(s, unicode.IsSpace); strings.IndexAny(text, "=+-@＝＋－＠") == 0 || strings.IndexAny(s, "\t\n") == 0 {
		return "'" + s
	}
	return s
}

func valueCell(s string) string {
	if _, err := strconv.ParseFloat(s, 64); err == nil {
		return strings.TrimPrefix(s, "+")
	}
	return textCell(s)
}

// printJSON prints the API's own answer. What could steer a terminal is escaped, which changes no value.
func printJSON(out io.Writer, answer client.Answer) error {
	text, err := json.Marshal(answer)
	if err != nil {
		return err
	}
	w := bufio.NewWriter(out)
	for _, r := range string(text) {
		if steers(r) {
			fmt.Fprintf(w, `\u%04x`, r)
		} else {
			_, _ = w.WriteRune(r) // Flush returns the error.
		}
	}
	fmt.Fprintln(w)
	return w.Flush()
}
