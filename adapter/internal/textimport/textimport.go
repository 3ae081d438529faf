// Package textimport reads a push in Prometheus's text format, with what
// OpenMetrics adds to it. It knows nothing of HTTP or compression, and leaves it
// to the store to judge times and the limits on labels.
package textimport

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/prometheus/common/model"
	"github.com/prometheus/prometheus/model/exemplar"
	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/model/textparse"
	"github.com/prometheus/prometheus/model/value"
	xunicode "golang.org/x/text/encoding/unicode"

	"github.com/redband-tsdb/redband/store"
)

const (
	// maxLineBytes bounds one line, whose memory is known only once it has been parsed.
	maxLineBytes = 1 << 20
	// lineCost is roughly the bytes of memory that a line takes beside its text.
	lineCost = 80
	// A timestamp under secondsBelow is in seconds: as milliseconds it would be before 1974.
	secondsBelow = 1e11
	blanks       = " \t\r\n"
)

// Sink receives the content of a push, as a *store.Batch does.
type Sink interface {
	SeriesLabels(labels.Labels)
	Sample(t int64, v float64)
	Exemplar(exemplar.Exemplar)
	Metadata(store.Metadata)
}

// Options are what a push says beside its text.
type Options struct {
	// Time is for the lines that have no timestamp, in milliseconds.
	Time int64
	// Labels are set on every series. An empty value removes the label.
	Labels []labels.Label
}

// LineError reports a line that cannot be read.
type LineError struct {
	Line int
	Text string
	Err  error
}

func (e *LineError) Error() string {
	return fmt.Sprintf("line %d: %.200s: %.200q", e.Line, e.Err, e.Text)
}

// Decode hands text to sink. It stops at a *LineError, or at an error from
// reserve, which is asked for the memory of each line.
func Decode(text []byte, opts Options, sink Sink, reserve func(bytes int64) error) error {
	d := decoder{opts: opts, sink: sink, builder: labels.NewBuilder(labels.EmptyLabels())}
	text, err := plain(text)
	if err != nil {
		return err
	}
	number := 0
	for line := range bytes.Lines(text) {
		number++
		if line = bytes.Trim(line, blanks); len(line) == 0 {
			continue
		}
		size, err := d.line(line)
		if err != nil {
			return &LineError{number, string(line[:min(len(line), 1000)]), err}
		}
		if err := reserve(int64(lineCost + size)); err != nil {
			return err
		}
	}
	d.endFamily()
	return nil
}

// plain returns text as UTF-8 whose lines end in \n, however it was saved.
func plain(text []byte) (_ []byte, err error) {
	if bytes.HasPrefix(text, []byte("\xff\xfe")) || bytes.HasPrefix(text, []byte("\xfe\xff")) { // As PowerShell writes it.
		if text, err = xunicode.UTF16(xunicode.LittleEndian, xunicode.ExpectBOM).NewDecoder().Bytes(text); err != nil {
			return nil, &LineError{1, "", err}
		}
	}
	text = bytes.TrimPrefix(text, []byte("\ufeff"))
	switch {
	case bytes.Contains(bytes.TrimRight(text, blanks), []byte("\n")):
	case bytes.Contains(text, []byte("\r")):
		return bytes.ReplaceAll(text, []byte("\r"), []byte("\n")), nil
	case bytes.HasPrefix(text, []byte("#")) && !bytes.HasSuffix(text, []byte("\n")) && string(text) != "# EOF":
		// The samples would pass for a part of the comment.
		return nil, &LineError{1, string(text[:min(len(text), 1000)]), errors.New("the whole body is one comment: curl -d drops line ends, so use --data-binary")}
	}
	return text, nil
}

type decoder struct {
	opts    Options
	sink    Sink
	builder *labels.Builder
	family  store.Metadata // What the comments so far say of the latest metric that they name.
	scratch []byte
}

// line returns the bytes of text that the sink keeps of it.
func (d *decoder) line(line []byte) (size int, err error) {
	switch {
	case len(line) > maxLineBytes:
		return 0, fmt.Errorf("its %d bytes are over the limit of %d for a line", len(line), maxLineBytes)
	case line[0] == '#':
		return len(line), d.comment(string(line[1:]))
	}
	end := seriesEnd(line)
	series, err := d.series(line[:end])
	if err != nil {
		return 0, err
	}
	numbers, comment, _ := bytes.Cut(line[end:], []byte("#"))
	t, v, err := parsePoint(string(numbers), d.opts.Time)
	if err != nil {
		return 0, err
	}
	if len(d.opts.Labels) > 0 {
		d.builder.Reset(series)
		for _, l := range d.opts.Labels {
			d.builder.Set(l.Name, l.Value)
		}
		series = d.builder.Labels()
	}
	d.sink.SeriesLabels(series)
	d.sink.Sample(t, v)
	if comment = bytes.TrimLeft(comment, blanks); bytes.HasPrefix(comment, []byte("{")) {
		if err := d.exemplar(comment, t); err != nil {
			return 0, fmt.Errorf("exemplar: %w", err)
		}
	}
	return int(series.ByteSize()) + len(comment), nil
}

// seriesEnd returns the length of the name{labels} with which text begins.
func seriesEnd(text []byte) int {
	name := bytes.IndexAny(text, "{ \t")
	if name < 0 {
		return len(text)
	}
	if !bytes.HasPrefix(bytes.TrimLeft(text[name:], blanks), []byte("{")) {
		return name
	}
	for i, quoted := name, false; i < len(text); i++ {
		switch c := text[i]; {
		case c == '\\' && quoted:
			i++
		case c == '"':
			quoted = !quoted
		case c == '}' && !quoted:
			return i + 1
		}
	}
	return len(text)
}

// dottedName matches the names that VictoriaMetrics takes as they are, and Prometheus only in quotes.
var dottedName = regexp.MustCompile(`^[a-zA-Z_:][\w:]*\.[\w:.]*`)

func (d *decoder) series(text []byte) (labels.Labels, error) {
	ls, err := d.parseSeries("", text)
	if err == nil {
		return ls, nil
	}
	if name := dottedName.Find(text); name != nil {
		if ls, err = d.parseSeries("dotted", text[len(name):]); err == nil {
			ls = labels.NewBuilder(ls).Set(model.MetricNameLabel, string(name)).Labels()
		}
	}
	return ls, err
}

// parseSeries reads name+text with Prometheus's parser, which wants a whole line.
func (d *decoder) parseSeries(name string, text []byte) (ls labels.Labels, err error) {
	d.scratch = append(append(append(d.scratch[:0], name...), text...), " 0\n"...)
	p := textparse.NewPromParser(d.scratch, nil, false)
	entry, err := p.Next()
	if err != nil {
		// The rest of its message quotes the scratch line, which the user never wrote.
		cause, _, _ := strings.Cut(err.Error(), " while parsing: ")
		cause, _, _ = strings.Cut(cause, ", got ")
		return ls, errors.New(cause)
	}
	if parsed, _, _ := p.Series(); entry != textparse.EntrySeries || len(bytes.TrimRight(parsed, blanks)) != len(name)+len(text) {
		return ls, errors.New(`expected a series such as name{label="value"}`)
	}
	p.Labels(&ls)
	if name, repeated := ls.HasDuplicateLabelNames(); repeated {
		return ls, fmt.Errorf("the label %q is given twice", name)
	}
	return ls, nil
}

// parsePoint reads a value and, if one follows, a timestamp.
func parsePoint(text string, fallback int64) (t int64, v float64, err error) {
	number, rest := cutWord(text)
	stamp, rest := cutWord(rest)
	// Go also reads hexadecimal floats and underscores, which the formats lack.
	switch v, err = strconv.ParseFloat(number, 64); {
	case number == "":
		return 0, 0, errors.New("the series has no value")
	case err != nil || strings.ContainsAny(number, "pP_"):
		return 0, 0, fmt.Errorf("the value %.40q is not a number", number)
	case rest != "":
		return 0, 0, fmt.Errorf("%.40q follows the value and the timestamp", rest)
	case math.IsNaN(v):
		v = math.Float64frombits(value.NormalNaN)
	}
	if stamp == "" {
		return fallback, v, nil
	}
	t, err = ParseTimestamp(stamp)
	return t, v, err
}

// ParseTimestamp reads Unix time in milliseconds or seconds, and returns milliseconds.
func ParseTimestamp(text string) (int64, error) {
	t, err := strconv.ParseFloat(text, 64)
	if err != nil || math.IsNaN(t) || math.Abs(t) >= 1000*secondsBelow {
		return 0, fmt.Errorf("the timestamp %.40q is not Unix time in milliseconds or seconds", text)
	}
	if math.Abs(t) < secondsBelow {
		t *= 1000
	}
	return int64(math.Round(t)), nil
}

func cutWord(text string) (word, rest string) {
	text = strings.TrimSpace(text)
	if i := strings.IndexFunc(text, unicode.IsSpace); i >= 0 {
		return text[:i], strings.TrimSpace(text[i:])
	}
	return text, ""
}

func (d *decoder) exemplar(text []byte, sampleTime int64) error {
	end := seriesEnd(text)
	ls, err := d.parseSeries("exemplar", text[:end])
	if err != nil {
		return err
	}
	t, v, err := parsePoint(string(text[end:]), sampleTime)
	if err == nil {
		d.sink.Exemplar(exemplar.Exemplar{Labels: labels.NewBuilder(ls).Del(model.MetricNameLabel).Labels(), Value: v, Ts: t, HasTs: true})
	}
	return err
}

var helpUnescaper = strings.NewReplacer(`\\`, `\`, `\n`, "\n", `\"`, `"`)

func (d *decoder) comment(text string) error {
	keyword, rest := cutWord(text)
	if keyword != "HELP" && keyword != "TYPE" && keyword != "UNIT" {
		return nil
	}
	if !utf8.ValidString(rest) {
		return errors.New("it is not UTF-8")
	}
	name, content := cutWord(rest)
	if quoted, err := strconv.QuotedPrefix(rest); err == nil && quoted[0] == '"' {
		name, content = helpUnescaper.Replace(quoted[1:len(quoted)-1]), strings.TrimLeft(rest[len(quoted):], blanks)
	}
	if name != d.family.Metric {
		d.endFamily()
		d.family = store.Metadata{Metric: name, Type: "unknown"}
	}
	switch keyword {
	case "HELP":
		d.family.Help = helpUnescaper.Replace(content)
	case "UNIT":
		d.family.Unit = content
	default:
		switch content {
		case "untyped", "unknown":
		case "counter", "gauge", "histogram", "gaugehistogram", "summary", "info", "stateset":
			d.family.Type = content
		default:
			return fmt.Errorf("%.40q is not a metric type, such as counter, gauge, histogram or summary", content)
		}
	}
	return nil
}

func (d *decoder) endFamily() {
	if d.family.Metric != "" {
		d.sink.Metadata(d.family)
	}
}

// Samples counts the lines of text that are neither blank nor comments.
func Samples(text []byte) (n int) {
	if decoded, err := plain(text); err == nil {
		text = decoded
	}
	for line := range bytes.Lines(text) {
		if line = bytes.TrimSpace(line); len(line) > 0 && line[0] != '#' {
			n++
		}
	}
	return n
}
