package textfile

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/prometheus/common/model"
	"github.com/prometheus/prometheus/model/labels"
)

// quoting is the set of escapes in a quoted name or value.
type quoting int

const (
	expositionQuoting quoting = iota // \\, \" and \n.
	promQLQuoting                    // Go's.
)

var expositionEscaper = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`)

func (q quoting) quote(s string) string {
	if q == promQLQuoting {
		return strconv.Quote(s)
	}
	return `"` + expositionEscaper.Replace(s) + `"`
}

// unquote reads the quoted text with which s begins. As in Prometheus's
// scrapes, a backslash that begins no escape stands for itself.
func (q quoting) unquote(s string) (text, rest string, err error) {
	var b strings.Builder
	for rest = s[1:]; ; {
		i := strings.IndexAny(rest, `\"`)
		if i < 0 {
			return "", "", fmt.Errorf("the quote at %s is not closed", excerpt(s))
		}
		b.WriteString(rest[:i])
		if rest = rest[i:]; rest[0] == '"' {
			return b.String(), rest[1:], nil
		}
		r, multibyte, tail, err := strconv.UnquoteChar(rest, '"')
		switch {
		case err != nil, q == expositionQuoting && !strings.ContainsRune(`\"n`, rune(rest[1])):
			b.WriteByte('\\')
			tail = rest[1:]
		case multibyte:
			b.WriteRune(r)
		default:
			b.WriteByte(byte(r))
		}
		rest = tail
	}
}

// formatSeries writes a label set as name{label="value"}.
func formatSeries(ls labels.Labels, q quoting) string {
	var items []string
	name := ls.Get(model.MetricNameLabel)
	if name != "" && !model.LegacyValidation.IsValidMetricName(name) {
		name, items = "", append(items, q.quote(name))
	}
	ls.Range(func(l labels.Label) {
		switch {
		case l.Name == model.MetricNameLabel:
		case model.LegacyValidation.IsValidLabelName(l.Name):
			items = append(items, l.Name+"="+q.quote(l.Value))
		default:
			items = append(items, q.quote(l.Name)+"="+q.quote(l.Value))
		}
	})
	if len(items) == 0 && name != "" {
		return name
	}
	return name + "{" + strings.Join(items, ",") + "}"
}

// FormatSeries writes a label set as PromQL does, with all that cannot be
// printed escaped. It begins with a name or a brace, so it is never a formula.
func FormatSeries(ls labels.Labels) string { return formatSeries(ls, promQLQuoting) }

// parseSeries adds the labels of name{label="value"}, where either part may be missing, to dst.
func parseSeries(dst []labels.Label, s string, q quoting) ([]labels.Label, error) {
	name, rest, braces := strings.Cut(s, "{")
	if name = strings.TrimSpace(name); name != "" {
		dst = append(dst, labels.Label{Name: model.MetricNameLabel, Value: name})
	}
	for braces {
		rest = strings.TrimSpace(rest)
		if rest == "}" {
			break
		}
		var (
			l   labels.Label
			err error
		)
		if l, rest, err = parseLabel(rest, q); err != nil {
			return nil, err
		}
		dst = append(dst, l)
		rest = strings.TrimSpace(rest)
		if rest != "}" && !strings.HasPrefix(rest, ",") {
			return nil, fmt.Errorf("expected a comma or the closing brace after label %s, not %s", excerpt(l.Name), excerpt(rest))
		}
		rest = strings.TrimPrefix(rest, ",")
	}
	return dst, nil
}

// parseLabel reads the name="value", or the quoted metric name, with which s begins.
func parseLabel(s string, q quoting) (l labels.Label, rest string, err error) {
	quoted := strings.HasPrefix(s, `"`)
	if quoted {
		if l.Name, rest, err = q.unquote(s); err != nil {
			return l, "", err
		}
	} else {
		i := max(strings.IndexAny(s, "=!~,{}\" \t"), 0)
		l.Name, rest = s[:i], s[i:]
	}
	rest, assigned := strings.CutPrefix(strings.TrimSpace(rest), "=")
	rest = strings.TrimSpace(rest)
	switch {
	case quoted && !assigned:
		return labels.Label{Name: model.MetricNameLabel, Value: l.Name}, rest, nil
	case l.Name == "" || !assigned || !strings.HasPrefix(rest, `"`):
		return l, "", fmt.Errorf(`expected label="value" or the closing brace, not %s`, excerpt(s))
	}
	l.Value, rest, err = q.unquote(rest)
	return l, rest, err
}

// labelSet validates labels and drops the empty ones.
func labelSet(list []labels.Label) (labels.Labels, error) {
	b := labels.NewScratchBuilder(len(list))
	for _, l := range list {
		if !utf8.ValidString(l.Name) || !utf8.ValidString(l.Value) {
			return labels.EmptyLabels(), fmt.Errorf("%s: %w", excerpt(l.Name+"="+l.Value), errNotUTF8)
		}
		if l.Value != "" {
			b.Add(l.Name, l.Value)
		}
	}
	b.Sort()
	ls := b.Labels()
	if name, twice := ls.HasDuplicateLabelNames(); twice {
		return ls, fmt.Errorf("label %s is given twice", excerpt(name))
	}
	return ls, nil
}

var errNoName = errors.New("the series has no metric name: give one with --metric")

// namedLabelSet is labelSet for a series, which is called fallback if it has no name.
func namedLabelSet(list []labels.Label, fallback string) (labels.Labels, error) {
	ls, err := labelSet(list)
	switch {
	case err != nil, ls.Has(model.MetricNameLabel):
		return ls, err
	case fallback == "":
		return ls, errNoName
	}
	return labels.NewBuilder(ls).Set(model.MetricNameLabel, fallback).Labels(), nil
}
