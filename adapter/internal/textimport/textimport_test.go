package textimport

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"

	"github.com/prometheus/prometheus/model/exemplar"
	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/model/textparse"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding/unicode"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store"
)

// transcript writes down what it receives.
type transcript struct {
	lines  []string
	series labels.Labels
}

func (s *transcript) SeriesLabels(ls labels.Labels) { s.series = ls }
func (s *transcript) Sample(t int64, v float64)     { s.add("%s %v @%d", s.series, v, t) }
func (s *transcript) Histogram(h rollup.Histogram)  { s.add("%s %v @%d", s.series, h.Int, h.T) }
func (s *transcript) Exemplar(e exemplar.Exemplar)  { s.add("# %s %v @%d", e.Labels, e.Value, e.Ts) }
func (s *transcript) Metadata(m store.Metadata)     { s.add("%q", m) }

func (s *transcript) add(format string, args ...any) {
	s.lines = append(s.lines, fmt.Sprintf(format, args...))
}

func decode(text string, extra ...labels.Label) ([]string, error) {
	var sink transcript
	err := Decode([]byte(text), Options{Time: 7, Labels: extra}, &sink, func(int64) error { return nil })
	return sink.lines, err
}

var goodText = map[string][]string{
	`build_bytes{branch="main"} 77`:                      {`{__name__="build_bytes", branch="main"} 77 @7`},
	"\ufeff  a\t1 \r\n\r\n# note\r\nb 2\r\n":             {`{__name__="a"} 1 @7`, `{__name__="b"} 2 @7`},
	"a 1 1769860800123\na 2 1769860800":                  {`{__name__="a"} 1 @1769860800123`, `{__name__="a"} 2 @1769860800000`},
	"a -Inf 1769860800.25 # why\n# EOF\n":                {`{__name__="a"} -Inf @1769860800250`},
	`a { b = "} #\"\\\n" , } NaN`:                        {`{__name__="a", b="} #\"\\\n"} NaN @7`},
	`{"größe.total","a.b"="c"} 1e3`:                      {`{__name__="größe.total", "a.b"="c"} 1000 @7`},
	`a{b="c" d="e"} 1`:                                   {`{__name__="a", b="c", d="e"} 1 @7`},
	`{__name__="a",b="C:\temp"} 1`:                       {`{__name__="a", b="C:\\temp"} 1 @7`},
	"# redband a histogram:CAA=\n# redband is a store\n": {`{__name__="a"} {count:0, sum:0} @7`},
	`a.b{c="d"} 1`:                                       {`{__name__="a.b", c="d"} 1 @7`},
	`a{le="1"} 3 # {trace="x"} 0.5`:                      {`{__name__="a", le="1"} 3 @7`, `# {trace="x"} 0.5 @7`},
	"# HELP a b\\nc\n# TYPE a counter\na 1\n":            {`{__name__="a"} 1 @7`, `{"a" "counter" "b\nc" ""}`},
	"# TYPE \"a b\" gauge\n# UNIT c bytes":               {`{"a b" "gauge" "" ""}`, `{"c" "unknown" "" "bytes"}`},
	"":                                                   nil,
}

func TestGoodText(t *testing.T) {
	for text, want := range goodText {
		got, err := decode(text)
		require.NoError(t, err, text)
		require.Equal(t, want, got, text)
	}
}

var badLines = map[string]string{
	"a":                       "has no value",
	"a 1,5":                   `value "1,5" is not a number`,
	"a 0x1p2":                 "is not a number",
	"a 1 2 3":                 `not "1 2 3"`,
	"a 1 yesterday":           `the timestamp "yesterday"`,
	"a 1 1769860800000000000": "milliseconds or seconds",
	`a{b=c} 1`:                `expected label="value"`,
	`a{b="c} 1`:               "is not closed",
	`a{b="c" 1`:               "the closing brace",
	`a{b="1",b="2"} 1`:        `label "b" is given twice`,
	`{b="c"} 1`:               "no metric name",
	"a/1 2":                   "is not a metric name",
	"a{b=\"\xff\"} 1":         "UTF-8",
	"# TYPE a number":         "not a metric type",
	`a 1 # {b="c"}`:           "exemplar: ",
}

func TestBadLineIsNamed(t *testing.T) {
	for line, cause := range badLines {
		_, err := decode("ok 1\n\n" + line + "\nok 2\n")
		require.ErrorContains(t, err, "line 3: ", line)
		require.ErrorContains(t, err, cause, line)
	}
	_, err := decode(strings.Repeat("a", maxLineBytes) + " 1")
	require.ErrorContains(t, err, "limit of 1048576 for a line")
	require.Less(t, len(err.Error()), 500)
}

func TestTextAsPeopleSaveIt(t *testing.T) {
	const text = "# HELP a Größe.\na{b=\"ü\"} 1\nc 2\n"
	want, err := decode(text)
	require.NoError(t, err)
	require.Len(t, want, 3)
	utf16, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(strings.ReplaceAll(text, "\n", "\r\n"))
	require.NoError(t, err)
	for _, saved := range []string{utf16, strings.ReplaceAll(text, "\n", "\r"), strings.Replace(text, "a G", "a\u00a0G", 1)} {
		got, err := decode(saved)
		require.NoError(t, err, saved)
		require.Equal(t, want, got, saved)
	}
	_, err = decode(strings.ReplaceAll(text, "\n", ""))
	require.ErrorContains(t, err, "--data-binary")
}

func TestExtraLabels(t *testing.T) {
	extra, err := ExtraLabels("job/backup/path@base64/L3Zhcg==/gone@base64/=", []string{"job=a=b"})
	require.NoError(t, err)
	got, err := decode(`a{job="j",gone="x",kept="y"} 1`, extra...)
	require.NoError(t, err)
	require.Equal(t, []string{`{__name__="a", job="a=b", kept="y", path="/var"} 1 @7`}, got)

	for key, cause := range map[string]string{"job": "has no value", "a@base64/!": "not base64", strings.Repeat("a/b/", 200): "limit of 128"} {
		_, err := ExtraLabels(key, nil)
		require.ErrorContains(t, err, cause)
	}
	for pair, cause := range map[string]string{"job": "not name=value", "=x": "has no name"} {
		_, err := ExtraLabels("", []string{pair})
		require.ErrorContains(t, err, cause)
	}
}

// FuzzDecode holds a line to what Prometheus's parser makes of it, where both accept it.
func FuzzDecode(f *testing.F) {
	for text := range goodText {
		f.Add(text)
	}
	for line := range badLines {
		f.Add(line)
	}
	f.Add(" a 0")
	f.Fuzz(func(t *testing.T, text string) {
		got, err := decode(text)
		if err != nil {
			require.ErrorAs(t, err, new(*LineError))
			return
		}
		// Prometheus would take the blanks before a name for a part of it.
		p := textparse.NewPromParser([]byte(strings.TrimLeft(text, " \t")), nil, false)
		if entry, err := p.Next(); err != nil || entry != textparse.EntrySeries || strings.ContainsAny(text, "\r\n") {
			return
		}
		var want labels.Labels
		p.Labels(&want)
		_, _, v := p.Series()
		if _, err := p.Next(); errors.Is(err, io.EOF) {
			require.NotEmpty(t, got)
			require.Contains(t, got[0], fmt.Sprintf("%s %v @", want, v))
		}
	})
}
