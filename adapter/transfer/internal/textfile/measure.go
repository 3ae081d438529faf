package textfile

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/redband-tsdb/redband/adapter/internal/exposition"
)

const (
	// maxUnits bounds what a column of free text can make a measure remember.
	maxUnits = 32

	unformattedHint = `export the numbers without units (in Grafana, turn off "Formatted data" under Inspect > Data)`
)

var longWord = regexp.MustCompile(`^\pL{4}| `)

// measure is what a whole file says about values that must share a unit: those of one column of a wide
// table, or of one metric in a long one.
type measure struct {
	title, metric string
	uses          []unitUse // In the order of the file. Plain numbers count as a unit without a name.
	plain, words  int64     // Cells.

	main    unitUse // The commonest unit of the commonest base. Cells with another base are errors.
	convert bool    // Whether values are multiplied out to the base.
}

type unitUse struct {
	unit
	first sighting
	cells int64
}

// fitsAnyUnit reports whether a plain cell means the same whatever the unit of its neighbours is.
func fitsAnyUnit(cell string) bool {
	return !strings.ContainsAny(cell, "123456789") || strings.HasPrefix(cell, exposition.NaNPrefix) || strings.HasPrefix(cell, exposition.HistogramPrefix)
}

func (m *measure) observe(cell string, line int64, n *numbers) {
	if cell == "" || isBlank(cell) {
		return
	}
	var u unit
	if n.isNumber(cell) {
		if m.plain++; fitsAnyUnit(cell) {
			return
		}
	} else if number, with, ok := splitUnit(cell); ok && n.isNumber(number) {
		u = with
	} else {
		m.words++
		return
	}
	if i := slices.IndexFunc(m.uses, func(use unitUse) bool { return use.name == u.name }); i >= 0 {
		m.uses[i].cells++
	} else if len(m.uses) < maxUnits {
		m.uses = append(m.uses, unitUse{unit: u, first: sighting{line, cell}, cells: 1})
	} else {
		m.words++
	}
}

// holdsText reports whether the cells are words. Remarks such as "2 restarts" among them are no numbers,
// but a symbol that comes again is a unit, however many cells say "no data".
func (m *measure) holdsText() bool {
	var withUnit int64
	for _, use := range m.uses {
		if withUnit += use.cells; use.cells > 1 && (use.factor != nil || !longWord.MatchString(use.name)) {
			return false
		}
	}
	return m.plain == 0 && m.words > 0 && m.words >= withUnit
}

func (m *measure) isEmpty() bool { return m.plain == 0 && m.words == 0 && len(m.uses) == 0 }

// settleUnits decides how each measure is read. All series of a metric must come out in one scale, so a
// column that is all KiB is converted too if another of the same metric is all MiB.
func settleUnits(measures []*measure) {
	type family struct{ metric, base string }
	firstName, mixed := map[family]string{}, map[family]bool{}
	for _, m := range measures {
		cells := map[string]int64{}
		for _, use := range m.uses {
			cells[use.base] += use.cells
		}
		if len(m.uses) > 0 {
			m.main = slices.MaxFunc(m.uses, func(a, b unitUse) int {
				return cmp.Or(cmp.Compare(cells[a.base], cells[b.base]), cmp.Compare(a.cells, b.cells))
			})
		}
		f := family{m.metric, m.main.base}
		for _, use := range m.uses {
			if use.base != f.base {
				continue
			}
			if _, seen := firstName[f]; !seen {
				firstName[f] = use.name
			}
			mixed[f] = mixed[f] || use.numeral || use.name != firstName[f]
		}
	}
	for _, m := range measures {
		m.convert = mixed[family{m.metric, m.main.base}]
	}
}

// admit returns an error unless a cell with the unit can stand among the measure's others.
func (m *measure) admit(cell string, u unit) error {
	if u.base == m.main.base && (m.convert || u.name == m.main.name) || u.name == "" && fitsAnyUnit(cell) {
		return nil
	}
	if m.main.first.line == 0 {
		return fmt.Errorf("value %s is not a number", excerpt(cell))
	}
	return fmt.Errorf("value %s cannot be converted to the unit of %s on line %d: %s",
		excerpt(cell), excerpt(m.main.first.text), m.main.first.line, unformattedHint)
}

// describeUnits returns a sentence for each way in which units were read.
func describeUnits(measures []*measure) (sentences []string) {
	var ways []string
	titles := map[string][]string{}
	for _, m := range measures {
		way := m.describe()
		if way == "" {
			continue
		}
		if titles[way] == nil {
			ways = append(ways, way)
		}
		titles[way] = append(titles[way], excerpt(m.title))
	}
	for _, way := range ways {
		sentences = append(sentences, "the values of "+shortList(titles[way])+" "+way)
	}
	return sentences
}

func (m *measure) describe() string {
	var scaled []string
	for _, use := range m.uses {
		if m.convert && use.base == m.main.base && use.factor != nil {
			scaled = append(scaled, fmt.Sprintf("%s (times %s)", use.name, strconv.FormatFloat(use.toBase(1), 'f', -1, 64)))
		}
	}
	switch {
	case scaled != nil:
		return fmt.Sprintf("are converted to %s from %s", cmp.Or(m.main.base, "plain numbers"), strings.Join(scaled, ", "))
	case m.main.name == "":
		return ""
	case m.main.base == "":
		return fmt.Sprintf("are in %s, as written; if that stands for a multiple, %s", m.main.name, unformattedHint)
	}
	return "are in " + m.main.name
}
