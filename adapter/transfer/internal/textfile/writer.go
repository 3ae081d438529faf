package textfile

import (
	"bufio"
	"fmt"
	"io"
	"strconv"
	"strings"
	"time"

	"github.com/prometheus/common/model"
	"github.com/prometheus/prometheus/model/metadata"
	"github.com/prometheus/prometheus/model/value"

	"github.com/redband-tsdb/redband/adapter/internal/exposition"
	"github.com/redband-tsdb/redband/adapter/transfer/internal/feed"
)

const (
	prometheusHeading = "# Prometheus text from redband export. Times are Unix milliseconds."
	openMetricsEnd    = "# EOF"
	csvHeading        = "timestamp,series,value"

	// TimeLayout is RFC 3339 with milliseconds.
	TimeLayout = "2006-01-02T15:04:05.000Z07:00"
)

// Writer writes samples as a File reads them.
type Writer struct {
	// What was left out, because OpenMetrics cannot hold it.
	StaleMarkers, Histograms int64
	Written                  int64
	// Screen, if set, is applied to the text that comes from labels and metadata.
	Screen func(string) string

	out       *bufio.Writer
	format    string
	families  map[string]metadata.Metadata
	described map[string]bool

	series *feed.Series
	prefix string // The series as the format writes it.
	hidden string // The same on a hidden line, once it is needed.
	line   []byte
}

// NewWriter begins a file. The text formats describe each metric by families.
func NewWriter(out io.Writer, format string, families map[string]metadata.Metadata) *Writer {
	w := &Writer{out: bufio.NewWriterSize(out, 64<<10), format: format, families: families, described: map[string]bool{}}
	switch format {
	case Prometheus:
		w.println(prometheusHeading)
	case CSV:
		w.println(csvHeading)
	}
	return w
}

// println leaves its error in the buffer, which returns it from then on.
func (w *Writer) println(words ...any) { _, _ = fmt.Fprintln(w.out, words...) }

// Point writes one line.
func (w *Writer) Point(series *feed.Series, p feed.Point) (err error) {
	if w.format == OpenMetrics && p.IsHistogram() {
		w.Histograms++
		return nil
	}
	if w.format == OpenMetrics && value.IsStaleNaN(p.V) {
		w.StaleMarkers++
		return nil
	}
	if series != w.series {
		w.begin(series)
	}
	line := w.line[:0]
	switch w.format {
	case CSV:
		line = append(time.UnixMilli(p.T).UTC().AppendFormat(line, TimeLayout), w.prefix...)
		line, err = appendValue(line, p)
	case OpenMetrics:
		line = appendSeconds(append(appendFloat(append(line, w.prefix...), p.V), ' '), p.T)
	default:
		if isPlain(p) {
			line = append(line, w.prefix...)
		} else {
			if w.hidden == "" {
				w.hidden = exposition.HiddenPrefix + FormatSeries(series.Labels) + " "
			}
			line = append(line, w.hidden...)
		}
		line, err = appendValue(line, p)
		line = strconv.AppendInt(append(line, ' '), p.T, 10)
	}
	if err != nil {
		return err
	}
	w.line = append(line, '\n')
	w.Written++
	_, err = w.out.Write(w.line)
	return err
}

func appendSeconds(dst []byte, ms int64) []byte {
	if ms < 0 {
		dst, ms = append(dst, '-'), -ms
	}
	dst = strconv.AppendInt(dst, ms/1000, 10)
	if ms %= 1000; ms != 0 {
		dst = append(dst, '.', byte('0'+ms/100), byte('0'+ms/10%10), byte('0'+ms%10))
	}
	return dst
}

func (w *Writer) begin(series *feed.Series) {
	w.series, w.hidden = series, ""
	if w.format == CSV {
		w.prefix = `,"` + strings.ReplaceAll(FormatSeries(series.Labels), `"`, `""`) + `",`
		return
	}
	w.prefix = w.screen(exposition.FormatSeries(series.Labels, exposition.Text)) + " "
	metric := series.Labels.Get(model.MetricNameLabel)
	if name, m := findFamily(w.families, metric); name != "" {
		w.describe(name, metric, m)
	}
}

func (w *Writer) screen(s string) string {
	if w.Screen == nil {
		return s
	}
	return w.Screen(s)
}

var helpEscaper = strings.NewReplacer(`\`, `\\`, "\n", `\n`, "\r", " ")

// describe writes the metadata of the family to which metric belongs, once.
func (w *Writer) describe(family, metric string, m metadata.Metadata) {
	help := helpEscaper.Replace(m.Help)
	if w.format == OpenMetrics {
		help = strings.ReplaceAll(help, `"`, `\"`)
		if m.Type == model.MetricTypeCounter {
			family = strings.TrimSuffix(family, "_total")
		}
	} else {
		switch m.Type {
		case model.MetricTypeHistogram, model.MetricTypeSummary:
		case model.MetricTypeCounter, model.MetricTypeGauge:
			family = metric
		default:
			family, m.Type = metric, "untyped"
		}
	}
	if w.described[family] {
		return
	}
	w.described[family] = true
	// OpenMetrics allows a unit only where it ends the name.
	hasUnit := w.format == OpenMetrics && model.LegacyValidation.IsValidLabelName(m.Unit) && strings.HasSuffix(family, "_"+m.Unit)
	if !model.LegacyValidation.IsValidMetricName(family) {
		family = w.screen(exposition.Text.Quote(strings.ReplaceAll(family, "\r", " ")))
	}
	if help != "" {
		w.println("# HELP", family, w.screen(help))
	}
	if m.Type != "" {
		w.println("# TYPE", family, m.Type)
	}
	if hasUnit {
		w.println("# UNIT", family, m.Unit)
	}
}

// Close ends the file. It does not close the writer under it.
func (w *Writer) Close() error {
	if w.format == OpenMetrics {
		w.println(openMetricsEnd)
	}
	return w.out.Flush()
}
