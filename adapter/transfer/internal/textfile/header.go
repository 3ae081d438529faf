package textfile

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/prometheus/common/model"
	"github.com/prometheus/prometheus/model/labels"

	"github.com/redband-tsdb/redband/adapter/internal/exposition"
	"github.com/redband-tsdb/redband/adapter/transfer/internal/feed"
)

// legendLabel holds the heading of a wide table's column when the metric's name is given.
const legendLabel = "series"

var (
	timeHeading = regexp.MustCompile(`^((unix|epoch)_?)?(time_?stamp|time|date_?time|date|ts|epoch|unix)(_(s|sec|seconds|ms|millis|milliseconds|us|ns|utc|unix|epoch))*$`)
	// In order of preference: the others are labels.
	valueHeadings  = []string{"value", "val", "value_a"}
	metricHeadings = []string{model.MetricNameLabel, "metric", "metric_name", "metricname", "series", "name"}
	labelsHeadings = []string{"labels", "tags"}

	// Under a heading such as "Time", these name the unit of the column, as data loggers write it.
	timeUnit = regexp.MustCompile(`^(ts|(unix|epoch).*)$`)
	words    = regexp.MustCompile(`^[\pL\d_]+( [\pL\d_]+)+$`)
)

// canonical makes "Time (UTC)" and "TIME_UTC" the same heading.
func canonical(heading string) string {
	heading = strings.ToLower(strings.TrimSpace(heading))
	if heading == model.MetricNameLabel {
		return heading
	}
	return strings.Join(strings.FieldsFunc(heading, func(r rune) bool { return strings.ContainsRune(" _-#@()[]", r) }), "_")
}

// columnsNamed returns the columns that have the heading.
func columnsNamed(cells []string, heading string) []int {
	return columnsWhere(cells, func(cell string) bool { return canonical(cell) == canonical(heading) })
}

func columnsWhere(cells []string, match func(string) bool) (found []int) {
	for i, cell := range cells {
		if match(cell) {
			found = append(found, i)
		}
	}
	return found
}

func (o CSVOptions) timeColumns(cells []string) []int {
	if o.TimeColumn != "" {
		return columnsNamed(cells, o.TimeColumn)
	}
	found := columnsWhere(cells, func(cell string) bool { return timeHeading.MatchString(canonical(cell)) && !o.ignores(cell) })
	if found == nil {
		return columnsNamed(cells, "t")
	}
	return found
}

func (o CSVOptions) ignores(heading string) bool { return hasHeading(o.IgnoreColumns, heading) }

func hasHeading(list []string, heading string) bool { return columnsNamed(list, heading) != nil }

// header is the row that names the columns.
type header struct {
	cells     []string
	separator byte
	line, end int64 // Its first and last line.
	below     bool  // Whether there is text above it.
	confirmed bool  // Whether a row with a time follows.
}

// findHeader returns, for the separator that fits best, the last row that names
// a time column above the first row that has a time there. It may find none.
func (f *File) findHeader() (best header, err error) {
	for _, separator := range []byte(",;\t|") {
		var h header
		if err := f.withLines(func(l *lines) error {
			h = f.scanHeader(l, separator)
			return nil
		}); err != nil {
			return best, err
		}
		if h.confirmed && !best.confirmed || h.confirmed == best.confirmed && len(h.cells) > len(best.cells) {
			best = h
		}
	}
	return best, nil
}

func (f *File) scanHeader(l *lines, separator byte) (h header) {
	var timeColumn int
	for n := 0; n < maxLeadLines && l.next(); n++ {
		cells, err := splitRecord(nil, l, separator)
		if err != nil || len(cells) < 2 {
			continue
		}
		if h.cells != nil && timeColumn < len(cells) && startsLikeTime.MatchString(cells[timeColumn]) {
			h.confirmed = true
			break
		}
		// "Date,2026-01-02" above a table is a detail of the export.
		if columns := f.opts.CSV.timeColumns(cells); columns != nil && !slices.ContainsFunc(cells, isDate) {
			if h.end == l.number-1 && len(cells) == len(h.cells) && columns[0] == timeColumn && timeUnit.MatchString(canonical(cells[timeColumn])) {
				continue
			}
			for i := range cells {
				cells[i] = strings.TrimSpace(cells[i])
			}
			h, timeColumn = header{cells: cells, separator: separator, line: l.number, end: l.read, below: n > 0}, columns[0]
		}
	}
	return h
}

// role is what a column holds.
type role int

const (
	unnamedColumn role = iota // Must be empty.
	ignoredColumn
	textColumn // Of a wide table, left out because it has no number.
	timeColumn
	valueColumn
	labelColumn  // This role and those after it tell the series of a row.
	seriesColumn // name{label="value"}, or a part of that.
	labelsColumn // Several labels.
)

type column struct {
	role    role
	heading string
	label   string         // Of a labelColumn.
	labels  []labels.Label // What the heading of a valueColumn says about its series.
	measure *measure       // Of a valueColumn in a wide table.
	fault   error          // Of its heading, which matters only if the column turns out to hold numbers.
}

// table is the shape of a CSV file.
type table struct {
	separator  byte
	headerLine int64
	headerEnd  int64 // The last line of the header, and of any units under it.
	totalsFrom int64 // The first line of the totals at the end, or 0.
	columns    []column
	width      int   // Up to the last named column.
	times      []int // One column, or the date and the time of day.
	wide       bool
	metrics    map[string]*measure // Of a long table.
}

func newTable(h header, opts Options, observer feed.Observer) (*table, error) {
	t := &table{separator: h.separator, headerLine: h.line, headerEnd: h.end, columns: make([]column, len(h.cells))}
	err := t.assignRoles(h.cells, opts)
	if err == nil {
		err = t.nameColumns(opts, observer)
	}
	if err != nil {
		return nil, fmt.Errorf("line %d: %w", h.line, err)
	}
	if h.below {
		observer.Note("the header is on line %d, and the text above it is left out", h.line)
	}
	return t, nil
}

func (t *table) assignRoles(cells []string, opts Options) error {
	o := opts.CSV
	for _, heading := range slices.Concat(o.LabelColumns, o.IgnoreColumns, []string{o.ValueColumn}) {
		if heading != "" && !hasHeading(cells, heading) {
			return fmt.Errorf("the header has no column %q", heading)
		}
	}
	for i, cell := range cells {
		c := &t.columns[i]
		switch c.heading = cell; {
		case !utf8.ValidString(cell):
			return fmt.Errorf("%s: %w", excerpt(cell), withEncodingHint(exposition.ErrNotUTF8))
		case cell == "" && i > 0:
			continue
		case cell == "", o.ignores(cell): // Data frames number their rows in an unnamed first column.
			c.role = ignoredColumn
		case hasHeading(o.LabelColumns, cell):
			c.role = labelColumn
		}
		t.width = i + 1
	}
	if err := t.assignTimes(cells, o); err != nil {
		return err
	}
	values := valueHeadings
	if o.ValueColumn != "" {
		values = []string{o.ValueColumn}
	}
	rest := labelColumn
	if t.wide = !t.assignFirst(valueColumn, values); t.wide {
		rest = valueColumn
	}
	metrics := metricHeadings
	if opts.Metric != "" {
		metrics = metrics[:len(metrics)-1] // Then a "name" is just a label.
	}
	if !t.wide {
		t.assignFirst(seriesColumn, metrics)
		t.assignFirst(labelsColumn, labelsHeadings)
	}
	for i := range t.columns {
		if c := &t.columns[i]; c.role == unnamedColumn && c.heading != "" {
			if !t.wide && hasHeading(values[:1], c.heading) {
				return fmt.Errorf("two columns are called %s", excerpt(c.heading))
			}
			c.role = rest
		}
	}
	if !t.has(valueColumn) {
		return errors.New("the header has no column for values")
	}
	return nil
}

func (t *table) assignTimes(cells []string, o CSVOptions) error {
	t.times = slices.DeleteFunc(o.timeColumns(cells), func(i int) bool { return t.columns[i].role == labelColumn })
	if date, hour := columnsNamed(cells, "date"), columnsNamed(cells, "time"); len(t.times) == 2 && len(date) == 1 && len(hour) == 1 &&
		slices.Contains(t.times, date[0]) && slices.Contains(t.times, hour[0]) {
		t.times = []int{date[0], hour[0]}
	} else if len(t.times) > 1 {
		return fmt.Errorf("both %s and %s may be the time: leave one out with --csv.ignore-column", excerpt(cells[t.times[0]]), excerpt(cells[t.times[1]]))
	}
	if len(t.times) == 0 {
		return errors.New("the time column cannot also be a label")
	}
	for _, i := range t.times {
		t.columns[i].role = timeColumn
	}
	return nil
}

// assignFirst gives the role to the free column with the first heading that one has.
func (t *table) assignFirst(r role, headings []string) bool {
	for _, heading := range headings {
		for i := range t.columns {
			if c := &t.columns[i]; c.role == unnamedColumn && canonical(c.heading) == canonical(heading) {
				c.role = r
				return true
			}
		}
	}
	return false
}

func (t *table) has(r role) bool {
	return slices.ContainsFunc(t.columns, func(c column) bool { return c.role == r })
}

// nameColumns turns headings into the names of labels and metrics.
func (t *table) nameColumns(opts Options, observer feed.Observer) error {
	// Names are case-sensitive. Capitals in "Time" or "VALUE" show that those in the header are a matter of style.
	styled := !opts.CSV.KeepCase && slices.ContainsFunc(t.columns, func(c column) bool {
		known := c.role == timeColumn || c.role == seriesColumn || c.role == valueColumn && !t.wide
		return known && c.heading != strings.ToLower(c.heading)
	})
	var renamed, labelNames []string
	rename := func(heading string) string {
		name := heading
		if words.MatchString(name) && !opts.CSV.KeepCase {
			name = strings.ReplaceAll(name, " ", "_")
		}
		if first, _ := utf8.DecodeRuneInString(name); styled && unicode.IsUpper(first) {
			name = strings.ToLower(name)
		}
		if name != heading {
			renamed = append(renamed, fmt.Sprintf("%q as %q", heading, name))
		}
		return name
	}
	seen := map[string]bool{}
	for i := range t.columns {
		c := &t.columns[i]
		var identity string
		switch {
		case c.role == labelColumn:
			c.label = rename(c.heading)
			identity, labelNames = c.label, append(labelNames, excerpt(c.label))
		case c.role == valueColumn && t.wide:
			ls, err := headingLabels(c.heading, opts.Metric, rename)
			if err != nil {
				c.fault = fmt.Errorf("column %s: %w", excerpt(c.heading), err)
				continue
			}
			ls.Range(func(l labels.Label) { c.labels = append(c.labels, l) })
			identity = ls.String()
		default:
			continue
		}
		if seen[identity] {
			if c.fault = fmt.Errorf("two columns are called %s", excerpt(c.heading)); c.role == labelColumn {
				return c.fault
			}
		}
		seen[identity] = true
	}
	if !t.wide && opts.Metric == "" && !t.has(seriesColumn) && !t.has(labelsColumn) {
		return errors.New("no column is called metric or __name__: add one, or name the metric with --metric")
	}
	if len(renamed) > 0 {
		observer.Note("reading column %s (--csv.keep-case leaves names as they are)", shortList(renamed))
	}
	if len(labelNames) > 0 {
		observer.Note("labels from columns: %s", shortList(labelNames))
	}
	return nil
}

// headingLabels returns the series that heads a column of a wide table.
func headingLabels(heading, metric string, rename func(string) string) (labels.Labels, error) {
	switch {
	case strings.Contains(heading, "{"):
		list, err := exposition.AppendLabels(nil, heading, exposition.PromQL)
		if err != nil {
			return labels.EmptyLabels(), err
		}
		// Small letters anywhere show that the capitals are meant, as in ALERTS{job="a"}.
		if heading == strings.ToUpper(heading) {
			for i, l := range list {
				if l.Name == model.MetricNameLabel {
					list[i].Value = rename(l.Value)
				} else {
					list[i].Name = rename(l.Name)
				}
			}
		}
		return namedLabelSet(list, metric)
	case metric != "":
		return labels.FromStrings(model.MetricNameLabel, metric, legendLabel, heading), nil
	}
	return labels.FromStrings(model.MetricNameLabel, rename(heading)), nil
}

func shortList(items []string) string {
	const limit = 8
	if len(items) > limit {
		return fmt.Sprintf("%s and %d more", strings.Join(items[:limit], ", "), len(items)-limit)
	}
	return strings.Join(items, ", ")
}
