package pipe_test

import (
	"encoding/json"
	"fmt"
	"maps"
	"math"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/prometheus/prometheus/model/labels"
	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
	"github.com/redband-tsdb/redband/query/internal/pipe"
)

// TestExamples runs the scripts in testdata, and the manual's examples, on a real
// redband. A script is made of these lines:
//
//	bands BAND...          the intervals of the server's bands
//	data TIME...           begins new data; its rows follow
//	also TIME...           adds to the data
//	range START END K=V... the parameters of the queries that follow
//	left BAND...           they run once for each BAND, on data of which that is the finest left
//	query QUERY            and then what it must give:
//	answer TIME...         its rows follow; "answer *" takes any
//	warning TEXT           with none of these, there must be no warning
//	error STATUS TEXT
//	plan TEXT              part of what explain=true adds
//	value V QUERY          a query whose whole answer is one point
//	SERIES VALUE...        a row
//
// A TIME is a duration from a midnight, or FROM..TO/STEP for many. A VALUE is a
// number, "." for none, null for a stale marker, or N+ to count up from N. The
// values of a short row repeat to fill the first TIME.
//
// A pipe on a selector must also give its answer through __pipe__ and remote read.
func TestExamples(t *testing.T) {
	t.Parallel()
	paths, err := filepath.Glob("testdata/*.txt")
	require.NoError(t, err)
	for _, path := range append(paths, manual) {
		t.Run(filepath.Base(path), func(t *testing.T) {
			t.Parallel()
			s := readScript(t, path)
			require.NotEmpty(t, s.examples)
			a := newArchive(t, s.bands)
			for slot, data := range s.data {
				a.load(slot, data)
			}
			a.Compact()
			for _, e := range s.examples {
				for _, band := range e.left {
					t.Run(fmt.Sprintf("line %d on %s", e.line, band), func(t *testing.T) { e.run(t, a, a.origin(band, e.slot)) })
				}
			}
		})
	}
}

const manual = "../../../docs/queries.md"

type script struct {
	bands    []string
	data     [][]testenv.Series
	examples []*example
}

type example struct {
	line, slot int
	query      string
	start, end int64
	params     url.Values
	left       []string

	answer          table // Nil takes any.
	value           string
	warnings, plans []string
	status          int
	err             string
}

func readScript(t *testing.T, path string) script {
	text, err := os.ReadFile(path)
	require.NoError(t, err)
	var (
		s       = script{bands: []string{"raw", "1m", "1h"}}
		setting = example{left: s.bands}
		e       *example
		header  []string
		addRow  func(testenv.Series)
		inside  = path != manual
	)
	for i, line := range strings.Split(string(text), "\n") {
		line = strings.TrimSpace(line)
		if strings.HasPrefix(line, "```") {
			inside = line == "```example"
			continue
		}
		if !inside || line == "" || line[0] == '#' {
			continue
		}
		words := strings.Fields(line)
		after := func(n int) string {
			return regexp.MustCompile(fmt.Sprintf(`^(\S+\s+){%d}`, n)).ReplaceAllString(line, "")
		}
		switch words[0] {
		case "bands":
			s.bands, setting.left = words[1:], words[1:]
		case "data":
			s.data = append(s.data, nil)
			fallthrough
		case "also":
			header, setting.slot = words[1:], len(s.data)-1
			addRow = func(row testenv.Series) { s.data[setting.slot] = append(s.data[setting.slot], row) }
		case "range":
			setting.start, setting.end = millis(t, words[1]), millis(t, words[2])
			setting.params, err = url.ParseQuery(strings.Join(words[3:], "&"))
			require.NoError(t, err)
		case "left":
			setting.left = words[1:]
		case "query", "value":
			e = new(setting)
			s.examples = append(s.examples, e)
			if e.line, e.query, e.answer = i+1, after(1), (table{}); words[0] == "value" {
				e.value, e.query = words[1], after(2)
			}
		case "answer":
			if header = words[1:]; slices.Equal(header, []string{"*"}) {
				e.answer = nil
			}
			addRow = func(row testenv.Series) { e.answer.add(row, 0) }
		case "warning":
			e.warnings = append(e.warnings, after(1))
		case "plan":
			e.plans = append(e.plans, after(1))
		case "error":
			e.status, err = strconv.Atoi(words[1])
			require.NoError(t, err)
			e.err = after(2)
		default:
			addRow(readRow(t, header, words))
		}
	}
	return s
}

func readRow(t *testing.T, header, words []string) testenv.Series {
	ls, err := promQL.ParseMetric(words[0])
	require.NoError(t, err, words)
	var times []int64
	for _, h := range header {
		from, rest, many := strings.Cut(h, "..")
		if !many {
			times = append(times, millis(t, h))
			continue
		}
		to, step, _ := strings.Cut(rest, "/")
		for at := millis(t, from); at <= millis(t, to); at += millis(t, step) {
			times = append(times, at)
		}
	}

	cells := words[1:]
	repeated, tail := cells[:len(cells)-len(header)+1], cells[len(cells)-len(header)+1:]
	require.LessOrEqual(t, len(cells), len(times), words)
	row := testenv.Series{Labels: ls}
	for i, at := range times {
		cell := repeated[i%len(repeated)]
		if j := i - (len(times) - len(tail)); j >= 0 {
			cell = tail[j]
		}
		if cell == "." {
			continue
		}
		number, counts := strings.CutSuffix(cell, "+")
		v := readValue(t, number)
		if counts {
			v += float64(i)
		}
		row.T, row.V = append(row.T, at), append(row.V, v)
	}
	return row
}

func readValue(t *testing.T, text string) float64 {
	if text == "null" {
		return null
	}
	v, err := strconv.ParseFloat(text, 64)
	require.NoError(t, err)
	return v
}

func (e *example) run(t *testing.T, a *archive, origin int64) {
	t.Log(e.query)
	params := url.Values{"explain": {"true"}}
	maps.Copy(params, e.params)
	got, answer, err := a.ask(t, e.query, origin, e.start, e.end, params)
	if e.status != 0 {
		requireRefused(t, err, e.status, e.err)
		return
	}
	require.NoError(t, err)

	warnings := strings.Join(answer.Warnings, "\n")
	require.Equal(t, len(e.warnings) == 0, warnings == "", warnings)
	for _, w := range e.warnings {
		require.Contains(t, warnings, w)
	}
	var data struct{ Plan json.RawMessage }
	require.NoError(t, json.Unmarshal(answer.Data, &data))
	for _, p := range e.plans {
		require.Contains(t, string(data.Plan), p)
	}

	switch {
	case e.value != "":
		require.Len(t, got, 1)
		for name := range got {
			requireSame(t, table{name: {0: readValue(t, e.value)}}, got)
		}
	case e.answer != nil:
		requireSame(t, e.answer, got)
	default:
		require.NotEmpty(t, got)
	}

	if matchers, ok := asSelector(e.query); ok && !e.params.Has("max_data_points") {
		var step int64
		if e.params.Has("step") {
			step = millis(t, e.params.Get("step"))
		}
		requireSame(t, got, a.remoteRead(t, matchers, origin, e.start, e.end, step))
	}
}

// asSelector returns a pipe on a selector as that selector with __pipe__.
func asSelector(query string) ([]*labels.Matcher, bool) {
	p, err := pipe.Parse(query)
	if err != nil {
		return nil, false
	}
	matchers, err := promQL.ParseMetricSelector(p.Source)
	return append(matchers, labels.MustNewMatcher(labels.MatchEqual, "__pipe__", query[len(p.Source)+1:])), err == nil
}

var null = math.Float64frombits(0x7ff0000000000002)
