// Package textimport turns a push in Prometheus's text format or in
// OpenMetrics into a batch. It knows nothing of HTTP or compression, and leaves it
// to the store to judge times and the limits on labels.
package textimport

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"strconv"

	"github.com/prometheus/common/model"
	"github.com/prometheus/prometheus/model/exemplar"
	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/model/metadata"
	xunicode "golang.org/x/text/encoding/unicode"

	"github.com/redband-tsdb/redband/adapter/internal/exposition"
	"github.com/redband-tsdb/redband/rollup"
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
	Histogram(rollup.Histogram)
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
	// What the comments so far say of the latest metric that they name.
	family      string
	description metadata.Metadata
}

// line returns the bytes that the sink keeps of it.
func (d *decoder) line(text []byte) (size int, err error) {
	if len(text) > maxLineBytes {
		return 0, fmt.Errorf("its %d bytes are over the limit of %d for a line", len(text), maxLineBytes)
	}
	line := exposition.Cut(text)
	if len(line.Series) == 0 {
		return len(text), d.comment(line.Rest)
	}
	series, err := exposition.ParseSeries(string(line.Series), exposition.Text)
	if err != nil {
		return 0, err
	}
	if !series.Has(model.MetricNameLabel) {
		return 0, errors.New("the series has no metric name")
	}
	s, err := exposition.ParseSample(line.Rest, d.time)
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
	size = int(series.ByteSize())
	switch h := s.Histogram; {
	case h == nil:
		d.sink.Sample(s.T, s.Float)
	case h.IsFloatHistogram():
		d.sink.Histogram(rollup.Histogram{T: s.T, Float: h.ToFloatHistogram()})
	default:
		d.sink.Histogram(rollup.Histogram{T: s.T, Int: h.ToIntHistogram()})
	}
	if s.Histogram != nil {
		size += 8 * len(line.Rest) // A byte may stand for a bucket.
	}
	if s.Exemplar != nil {
		d.sink.Exemplar(*s.Exemplar)
		size += len(line.Rest)
	}
	return size, nil
}

func (d *decoder) time(stamp string) (int64, error) {
	if stamp == "" {
		return d.opts.Time, nil
	}
	return ParseTimestamp(stamp)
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

func (d *decoder) comment(text string) error {
	said, err := exposition.ParseDescription(text)
	if err != nil || said.Metric == "" {
		return err
	}
	if said.Metric != d.family {
		d.endFamily()
		d.family, d.description = said.Metric, metadata.Metadata{Type: model.MetricTypeUnknown}
	}
	d.description = said.AddTo(d.description)
	return nil
}

func (d *decoder) endFamily() {
	if m := d.description; d.family != "" {
		d.sink.Metadata(store.Metadata{Metric: d.family, Type: string(m.Type), Help: m.Help, Unit: m.Unit})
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
