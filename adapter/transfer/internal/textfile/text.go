package textfile

import (
	"bytes"
	"errors"
	"strings"

	"github.com/prometheus/common/model"
	"github.com/prometheus/prometheus/model/metadata"

	"github.com/redband-tsdb/redband/adapter/internal/exposition"
	"github.com/redband-tsdb/redband/adapter/transfer/internal/feed"
)

// promtoolPrefix begins a series as promtool dumps it, which is quoted as in PromQL too.
const promtoolPrefix = "{" + model.MetricNameLabel + "="

// maxFamilies bounds the metadata that a pass remembers.
const maxFamilies = 50_000

// familySuffixes are what the names of series add to the name of their family.
var familySuffixes = []string{"", "_total", "_bucket", "_sum", "_count", "_gsum", "_gcount", "_info"}

// findFamily returns the name and metadata of the family to which a metric belongs.
func findFamily(families map[string]metadata.Metadata, metric string) (string, metadata.Metadata) {
	for _, suffix := range familySuffixes {
		name, ok := strings.CutSuffix(metric, suffix)
		if m, found := families[name]; ok && found && (suffix == "" || hasSuffix(m.Type, suffix)) {
			return name, m
		}
	}
	return "", metadata.Metadata{}
}

func hasSuffix(family model.MetricType, suffix string) bool {
	switch suffix {
	case "_total":
		return family == model.MetricTypeCounter
	case "_info":
		return family == model.MetricTypeInfo
	}
	return family == model.MetricTypeHistogram || family == model.MetricTypeGaugeHistogram || family == model.MetricTypeSummary
}

// textLines reads the lines of Prometheus text and of OpenMetrics, which differ
// only in the unit of time and in what they leave out.
type textLines struct {
	*pass
	families map[string]metadata.Metadata
}

func newTextLines(p *pass) *textLines {
	return &textLines{pass: p, families: map[string]metadata.Metadata{}}
}

func (e *textLines) parse(l *lines, skim bool) error {
	text := l.text
	line := exposition.Cut(text)
	// A label value may hold a carriage return, which the formats do not escape.
	for line.Unclosed && l.ending == "\r" && len(text) < 1<<16 {
		if text = append(bytes.Clone(text), '\r'); !l.more() {
			line = exposition.Cut(text)
			break
		}
		text = append(text, l.text...)
		line = exposition.Cut(text)
	}
	if len(line.Series) == 0 {
		return withEncodingHint(e.comment(line.Rest))
	}
	if skim {
		return nil
	}
	series, err := e.series(line.Series)
	if err != nil {
		return withEncodingHint(err)
	}
	s, err := exposition.ParseSample(line.Rest, e.time)
	if err != nil {
		return withEncodingHint(err)
	}
	point := pointOf(s.Value)
	point.T = s.T
	e.line = append(e.line, sample{series, point, s.Exemplar})
	return nil
}

func (e *textLines) series(key []byte) (*known, error) {
	if series := e.cache[string(key)]; series != nil {
		return series, nil
	}
	q := exposition.Text
	if bytes.HasPrefix(key, []byte(promtoolPrefix)) {
		q = exposition.PromQL
	}
	ls, err := exposition.ParseSeries(string(key), q)
	if err == nil {
		ls, err = named(ls, e.opts.Metric)
	}
	if err != nil {
		return nil, err
	}
	_, meta := findFamily(e.families, ls.Get(model.MetricNameLabel))
	return e.remember(string(key), feed.Series{Labels: ls, Metadata: meta}), nil
}

// time reads a timestamp. One whose size does not tell the unit is in seconds if
// the file ends as OpenMetrics must, which is worth a look only once that happens.
func (e *textLines) time(stamp string) (int64, error) {
	switch {
	case stamp == "" && e.opts.DefaultTime.IsZero():
		return 0, errors.New("the sample has no timestamp: give the time of the scrape with --default-time, such as --default-time=now")
	case stamp == "":
		return e.opts.DefaultTime.UnixMilli(), nil
	}
	t, err := e.clock.parse(stamp)
	if !errors.Is(err, errUnclearUnit) || e.endChecked {
		return t, err
	}
	e.endChecked = true
	if err := e.withLines(func(l *lines) error {
		ended := false
		for l.next() {
			ended = string(bytes.TrimSpace(l.text)) == openMetricsEnd
		}
		if ended {
			e.clock.unclear = "s"
		}
		return nil
	}); err != nil {
		return 0, err
	}
	return e.clock.parse(stamp)
}

func (e *textLines) comment(text string) error {
	d, err := exposition.ParseDescription(text)
	if err != nil || d.Metric == "" {
		return err
	}
	m := d.AddTo(e.families[d.Metric])
	if len(e.families) >= maxFamilies {
		clear(e.families)
	}
	e.families[d.Metric] = m
	return nil
}
