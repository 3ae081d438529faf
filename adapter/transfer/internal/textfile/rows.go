package textfile

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strings"

	"github.com/prometheus/prometheus/model/labels"

	"github.com/redband-tsdb/redband/adapter/internal/exposition"
	"github.com/redband-tsdb/redband/adapter/transfer/internal/feed"
)

// blanks are the ways in which a cell says that it has no value.
var blanks = []string{"null", "undefined", "none", "n/a", "na", "#n/a", "-"}

func isBlank(cell string) bool {
	return slices.ContainsFunc(blanks, func(blank string) bool { return strings.EqualFold(cell, blank) })
}

// rows parses the rows below the header of a table.
type rows struct {
	*pass
	cells []string
	key   []byte
	text  textWatch
}

func (r *rows) parse(l *lines, skim bool) (err error) {
	if r.cells, err = splitRecord(r.cells[:0], l, r.table.separator); err != nil || skim || r.holdsNoData() {
		return err
	}
	if from := r.table.totalsFrom; from > 0 && l.number >= from {
		return nil
	}
	if err := r.checkWidth(); err != nil {
		return err
	}
	t, err := r.time()
	if err != nil {
		return err
	}
	r.key = r.key[:0]
	for i, c := range r.table.columns {
		if c.role >= labelColumn {
			r.key = append(binary.AppendUvarint(r.key, uint64(len(r.cells[i]))), r.cells[i]...)
		}
	}
	if r.observer != nil && r.refusal == nil && r.table.has(textColumn) {
		r.refusal = r.text.check(r.table, textRow{line: l.number, t: t, key: string(r.key), cells: r.cells})
	}
	for i, c := range r.table.columns {
		if c.role == valueColumn {
			if err := r.value(i, t, l.number); err != nil {
				return err
			}
		}
	}
	return nil
}

// holdsNoData reports whether the row is empty, a comment, or the header of a file that was appended.
func (r *rows) holdsNoData() bool {
	filled := slices.IndexFunc(r.cells, func(cell string) bool { return strings.TrimSpace(cell) != "" })
	if filled < 0 {
		return true
	}
	if i := r.table.times[0]; strings.HasPrefix(r.cells[0], "#") && (i >= len(r.cells) || !startsLikeTime.MatchString(r.cells[i])) {
		return true
	}
	return slices.EqualFunc(r.cells, r.table.columns, func(cell string, c column) bool { return strings.TrimSpace(cell) == c.heading })
}

func (r *rows) checkWidth() error {
	if len(r.cells) < r.table.width {
		return fmt.Errorf("the row %s has %d cells, and the header has %d", r.excerpt(), len(r.cells), r.table.width)
	}
	for i, cell := range r.cells {
		if cell != "" && (i >= len(r.table.columns) || r.table.columns[i].role == unnamedColumn) {
			return fmt.Errorf("the row %s has %s in column %d, which the header does not name: a number or text that holds %q needs quotes",
				r.excerpt(), excerpt(cell), i+1, r.table.separator)
		}
	}
	return nil
}

func (r *rows) excerpt() string { return excerpt(strings.Join(r.cells, string(r.table.separator))) }

func (r *rows) timeText() string {
	s := strings.TrimSpace(r.cells[r.table.times[0]])
	if len(r.table.times) == 2 {
		s += " " + strings.TrimSpace(r.cells[r.table.times[1]])
	}
	return s
}

func (r *rows) time() (int64, error) {
	s := r.timeText()
	if err := r.clock.checkRounding(s); err != nil {
		return 0, err
	}
	return r.clock.parse(s)
}

// value adds the sample in column i, if there is one.
func (r *rows) value(i int, t, line int64) error {
	cell := strings.TrimSpace(r.cells[i])
	if cell == "" {
		if !r.table.wide {
			r.blank.record(line, cell)
		}
		return nil
	}
	point, err := r.number(cell, line, r.measureOf(i))
	switch {
	case err == nil:
	case isBlank(cell):
		r.blank.record(line, cell)
		return nil
	case r.table.wide:
		return fmt.Errorf(`column %s: %w (with no column called "value", each column is a series: see --csv.label-column and --csv.value-column)`,
			excerpt(r.table.columns[i].heading), err)
	default:
		return err
	}
	key := binary.AppendUvarint(r.key, uint64(i))
	series := r.cache[string(key)]
	if series == nil {
		ls, err := r.labels(i)
		if err != nil {
			return err
		}
		series = r.remember(string(key), feed.Series{Labels: ls})
	}
	point.T = t
	r.line = append(r.line, sample{series: series, point: point})
	return nil
}

// number reads a cell with or without a unit.
func (r *rows) number(cell string, line int64, m *measure) (feed.Point, error) {
	point, err := r.numbers.parse(cell, line)
	if m == nil { // The survey could not read the row.
		return point, err
	}
	if err == nil {
		return point, m.admit(cell, unit{})
	}
	text, u, ok := splitUnit(cell)
	if !ok {
		return point, err
	}
	if err := m.admit(cell, u); err != nil {
		return point, err
	}
	if point, err = r.numbers.parse(text, line); m.convert {
		point.V = u.toBase(point.V)
	}
	return point, err
}

// measureOf returns what the survey has found for the value in a column of the row, or nil.
func (r *rows) measureOf(i int) *measure {
	if r.table.wide {
		return r.table.columns[i].measure
	}
	return r.table.metrics[r.metricText()]
}

// metricText returns the name in the row of a long table, if it has a column for that.
func (r *rows) metricText() string {
	i := slices.IndexFunc(r.table.columns, func(c column) bool { return c.role == seriesColumn })
	if i < 0 {
		return ""
	}
	name, _, _ := strings.Cut(r.cells[i], "{")
	return strings.TrimSpace(name)
}

// labels returns the series of the value in a column of the row.
func (r *rows) labels(value int) (ls labels.Labels, err error) {
	list := slices.Clone(r.table.columns[value].labels)
	for i, c := range r.table.columns {
		switch c.role {
		case labelColumn:
			list = append(list, labels.Label{Name: c.label, Value: r.cells[i]})
		case seriesColumn:
			list, err = exposition.AppendLabels(list, r.cells[i], exposition.PromQL)
		case labelsColumn:
			list, err = parseLabelList(list, strings.TrimSpace(r.cells[i]))
		default:
		}
		if err != nil {
			return ls, fmt.Errorf("column %s: %w", excerpt(c.heading), err)
		}
	}
	return namedLabelSet(list, r.opts.Metric)
}

// parseLabelList reads {a="1",b="2"}, with or without the braces, or a=1,b=2.
func parseLabelList(dst []labels.Label, s string) ([]labels.Label, error) {
	if strings.Contains(s, `"`) || s == "{}" {
		if !strings.HasSuffix(s, "}") {
			s = "{" + s + "}"
		}
		return exposition.AppendLabels(dst, s, exposition.PromQL)
	}
	for item := range strings.FieldsFuncSeq(s, func(r rune) bool { return r == ',' || r == ';' }) {
		name, value, ok := strings.Cut(item, "=")
		if name = strings.TrimSpace(name); !ok || name == "" || strings.ContainsAny(value, "={}") {
			return nil, fmt.Errorf(`%s is not a list such as a="1",b="2": to take the column as one label, give it to --csv.label-column`, excerpt(s))
		}
		dst = append(dst, labels.Label{Name: name, Value: strings.TrimSpace(value)})
	}
	return dst, nil
}
