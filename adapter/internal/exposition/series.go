package exposition

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/prometheus/common/model"
	"github.com/prometheus/prometheus/model/labels"
)

// Quoting is the set of escapes in a quoted name or value.
type Quoting int

// The quotings.
const (
	Text   Quoting = iota // \\, \" and \n.
	PromQL                // Go's.
)

var expositionEscaper = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`)

// Quote puts s in quotes.
func (q Quoting) Quote(s string) string {
	if q == PromQL {
		return strconv.Quote(s)
	}
	return `"` + expositionEscaper.Replace(s) + `"`
}

// unquote reads the quoted text with which s begins. As in Prometheus's
// scrapes, a backslash that begins no escape stands for itself.
func (q Quoting) unquote(s string) (text, rest string, err error) {
	var b strings.Builder
	for rest = s[1:]; ; {
		i := strings.IndexAny(rest, `\"`)
		if i < 0 {
			return "", "", fmt.Errorf("the quote at %s is not closed", Excerpt(s))
		}
		b.WriteString(rest[:i])
		if rest = rest[i:]; rest[0] == '"' {
			return b.String(), rest[1:], nil
		}
		r, multibyte, tail, err := strconv.UnquoteChar(rest, '"')
		switch {
		case err != nil, q == Text && !strings.ContainsRune(`\"n`, rune(rest[1])):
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

// FormatSeries writes a label set as name{label="value"}.
func FormatSeries(ls labels.Labels, q Quoting) string {
	var items []string
	name := ls.Get(model.MetricNameLabel)
	if name != "" && !model.LegacyValidation.IsValidMetricName(name) {
		name, items = "", append(items, q.Quote(name))
	}
	ls.Range(func(l labels.Label) {
		switch {
		case l.Name == model.MetricNameLabel:
		case model.LegacyValidation.IsValidLabelName(l.Name):
			items = append(items, l.Name+"="+q.Quote(l.Value))
		default:
			items = append(items, q.Quote(l.Name)+"="+q.Quote(l.Value))
		}
	})
	if len(items) == 0 && name != "" {
		return name
	}
	return name + "{" + strings.Join(items, ",") + "}"
}

// AppendLabels adds the labels of name{label="value"}, where either part may be missing, to dst.
func AppendLabels(dst []labels.Label, s string, q Quoting) ([]labels.Label, error) {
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
		// Prometheus's scrapes do without the comma.
		rest = strings.TrimSpace(rest)
		if rest == "" || rest != "}" && rest[0] != ',' && q != Text {
			return nil, fmt.Errorf("expected a comma or the closing brace after label %s, not %s", Excerpt(l.Name), Excerpt(rest))
		}
		rest = strings.TrimPrefix(rest, ",")
	}
	return dst, nil
}

// parseLabel reads the name="value", or the quoted metric name, with which s begins.
func parseLabel(s string, q Quoting) (l labels.Label, rest string, err error) {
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
		return l, "", fmt.Errorf(`expected label="value" or the closing brace, not %s`, Excerpt(s))
	}
	l.Value, rest, err = q.unquote(rest)
	return l, rest, err
}

// LabelSet validates labels and drops the empty ones.
func LabelSet(list []labels.Label) (labels.Labels, error) {
	b := labels.NewScratchBuilder(len(list))
	for _, l := range list {
		if !utf8.ValidString(l.Name) || !utf8.ValidString(l.Value) {
			return labels.EmptyLabels(), fmt.Errorf("%s: %w", Excerpt(l.Name+"="+l.Value), ErrNotUTF8)
		}
		if l.Value != "" {
			b.Add(l.Name, l.Value)
		}
	}
	b.Sort()
	ls := b.Labels()
	if name, twice := ls.HasDuplicateLabelNames(); twice {
		return ls, fmt.Errorf("label %s is given twice", Excerpt(name))
	}
	return ls, nil
}

// SeriesEnd returns the length of the name{labels} with which text begins, and
// whether its quotes are closed.
func SeriesEnd(text []byte) (end int, closed bool) {
	name := bytes.IndexAny(text, "{ \t")
	if name < 0 {
		return len(text), true
	}
	if rest := bytes.TrimLeft(text[name:], " \t"); len(rest) == 0 || rest[0] != '{' {
		return name, true
	}
	quoted := false
	for i := name; i < len(text); i++ {
		switch c := text[i]; {
		case c == '\\' && quoted:
			i++
		case c == '"':
			quoted = !quoted
		case c == '}' && !quoted:
			return i + 1, true
		}
	}
	return len(text), !quoted
}

// bareName also allows the dots and dashes that VictoriaMetrics exports without quotes.
var bareName = regexp.MustCompile(`^[a-zA-Z_:][\w:.-]*$`)

// ParseSeries reads the series of a Line, which may lack a name. A hidden one is quoted as in PromQL, whatever q.
func ParseSeries(text string, q Quoting) (labels.Labels, error) {
	text, hidden := strings.CutPrefix(text, HiddenPrefix)
	if hidden {
		q = PromQL
	}
	if name, _, _ := strings.Cut(text, "{"); name != "" && !bareName.MatchString(strings.TrimSpace(name)) {
		return labels.EmptyLabels(), fmt.Errorf(`%s is not a metric name: one with other signs than letters, digits, _ and : is written {"name"}`, Excerpt(name))
	}
	list, err := AppendLabels(make([]labels.Label, 0, 16), text, q)
	if err != nil {
		return labels.EmptyLabels(), err
	}
	return LabelSet(list)
}

// ErrNotUTF8 is wrapped by the error for text in another encoding.
var ErrNotUTF8 = errors.New("the text is not UTF-8")

// Excerpt quotes a user's text for a message.
func Excerpt[T string | []byte](text T) string {
	const limit = 80
	if len(text) > limit {
		return fmt.Sprintf("%q...", text[:limit])
	}
	return fmt.Sprintf("%q", text)
}
