package transfer

import (
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"

	"github.com/redband-tsdb/redband/adapter/transfer/internal/client"
)

const maxCauses = 10

// particulars are what tells one refusal from another of its kind.
var particulars = regexp.MustCompile(`"(\\.|[^"\\])*"|\{.*\}|\S*\d\S*`)

// tally is what has become of the data of a source, or of several.
type tally struct {
	Stored   client.Counts `json:"stored"`
	Refused  client.Counts `json:"refused"`
	BadLines int64         `json:"badLines"`
	Causes   []string      `json:"causes"` // The first of each kind.

	Relabelled client.Counts `json:"relabelled"`
}

func (t *tally) add(u tally) {
	t.Stored.Add(u.Stored)
	t.Refused.Add(u.Refused)
	t.BadLines += u.BadLines
	t.Relabelled.Add(u.Relabelled)
	for _, cause := range u.Causes {
		kind := particulars.ReplaceAllString(cause, "")
		if len(t.Causes) < maxCauses && !slices.ContainsFunc(t.Causes, func(c string) bool { return particulars.ReplaceAllString(c, "") == kind }) {
			t.Causes = append(slices.Clip(t.Causes), cause)
		}
	}
}

func (t *tally) print(out io.Writer) {
	fmt.Fprintf(out, "Stored %s; refused %s.\n", describeCounts(t.Stored), describeCounts(t.Refused))
	if t.BadLines > 0 {
		fmt.Fprintf(out, "Left out %s that could not be read.\n", count(t.BadLines, "line"))
	}
	if t.Relabelled != (client.Counts{}) {
		fmt.Fprintf(out, "Left out %s that the server's write_relabel_configs drop.\n", describeCounts(t.Relabelled))
	}
	for _, cause := range t.Causes {
		fmt.Fprintln(out, "  Cause:", visible(cause, ""))
	}
}

func describeCounts(c client.Counts) string {
	items := []string{count(c.Samples, "sample")}
	if c.Histograms > 0 {
		items = append(items, count(c.Histograms, "native histogram"))
	}
	if c.Exemplars > 0 {
		items = append(items, count(c.Exemplars, "exemplar"))
	}
	return strings.Join(items, ", ")
}
