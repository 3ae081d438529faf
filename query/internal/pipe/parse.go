// Package pipe is the pipe language: it parses a pipe, settles its intervals
// and runs its stages over series that the caller has read.
//
// It knows neither the store nor PromQL: the source of a pipe is text to it.
// Times and intervals are milliseconds.
package pipe

import (
	"regexp"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/prometheus/common/model"

	"github.com/redband-tsdb/redband/rollup"
)

const (
	maxStages  = 32
	maxNames   = 128  // In one list of labels.
	maxPattern = 1024 // Bytes.
)

// quantizeFunctions are the fields of a descriptive point.
var quantizeFunctions = []string{"avg", "min", "max", "sum", "count"}

// Pipe is a parsed pipe. It does not change, and can be planned many times.
type Pipe struct {
	// Source is the text before the first stage.
	Source string
	stages []stage
}

// Parse reads a source and its stages. Its error is a *SyntaxError.
func Parse(query string) (*Pipe, error) {
	p := parser{scanner{text: query}}
	bar, open := firstBar(query)
	switch {
	case bar < 0:
		p.fail(len(query), `unexpected end of input, expected "|" and a stage`)
	case open > 0:
		p.fail(bar, `unexpected "|", expected a closing bracket: inside PromQL, write a pipe as x{__pipe__="..."}`)
	case p.peek() == "|":
		p.unexpected("a selector or a PromQL expression")
	}
	p.at = bar + 1
	return p.pipe(query[:max(bar, 0)])
}

// ParseStages reads stages that have no source. Its error is a *SyntaxError.
func ParseStages(text string) (*Pipe, error) {
	p := parser{scanner{text: text}}
	p.take("|")
	return p.pipe("")
}

type parser struct{ scanner }

func (p *parser) pipe(source string) (*Pipe, error) {
	stages := []stage{p.stage()}
	for p.take("|") {
		if len(stages) == maxStages {
			p.fail(p.at-1, "a pipe may have at most %d stages", maxStages)
		}
		stages = append(stages, p.stage())
	}
	if p.err != nil {
		return nil, p.err
	}
	return &Pipe{Source: source, stages: stages}, nil
}

func (p *parser) stage() stage {
	switch {
	case p.take("quantize"):
		return p.quantize()
	case p.take("downsample"):
		return p.downsample()
	case p.take("parse"):
		return p.parse()
	}
	names := []string{"quantize", "downsample", "parse"}
	for _, a := range rollup.Aggregators() {
		switch {
		case !a.NeedsOrder:
			names = append(names, a.Name)
			if p.take(a.Name) {
				return p.group(a)
			}
		case p.peek() == a.Name:
			p.fail(p.at, `%q does not work across series, expected it in a stage such as "downsample 1h-%[1]s"`, a.Name)
		}
	}
	p.unexpected("quantize, downsample, parse or an aggregator such as sum", names...)
	return nil
}

// end checks that the stage is over. clauses could have come in its place.
func (p *parser) end(clauses ...string) {
	if next := p.peek(); next == "" || next == "|" {
		return
	}
	var expected strings.Builder
	for _, c := range clauses {
		expected.WriteString(shown(c) + ", ")
	}
	p.unexpected(expected.String()+`"|" or the end of the pipe`, clauses...)
}

// quantize [to INTERVAL] [using FUNCTION]
func (p *parser) quantize() stage {
	b := buckets{grid: rollup.Grid{automatic}, merges: true}
	clauses := []string{"to", "using"}
	if p.take("to") {
		b.grid[0], clauses = p.interval(), clauses[1:]
	}
	if p.take("using") {
		i := p.expect("avg, min, max, sum or count", quantizeFunctions...)
		b.aggregator, b.named = rollup.AggregatorNamed(quantizeFunctions[i])
		clauses = nil
	}
	p.end(clauses...)
	return b
}

// downsample INTERVAL-AGGREGATOR[-FILL]
func (p *parser) downsample() stage {
	b := buckets{grid: rollup.Grid{p.interval()}, named: true, interpolate: true}
	p.expect(`"-" and an aggregator, as in 1h-sum`, "-")
	b.aggregator = oneOf(p, "an aggregator such as sum", rollup.Aggregators(), func(a rollup.Aggregator) string { return a.Name })
	if !p.take("-") {
		p.end("-")
		return b
	}
	b.fill = oneOf(p, "none, nan, null or zero", rollup.Fills(), rollup.Fill.String)
	b.interpolate = b.fill == rollup.FillNone
	p.end()
	return b
}

func oneOf[T any](p *parser, what string, choices []T, name func(T) string) T {
	names := make([]string, len(choices))
	for i, c := range choices {
		names[i] = name(c)
	}
	return choices[p.expect(what, names...)]
}

// AGGREGATOR [by|without LABEL, ...]
func (p *parser) group(a rollup.Aggregator) stage {
	g := group{aggregator: a, without: p.take("without")}
	if !g.without && !p.take("by") {
		p.end("by", "without")
		return g
	}
	g.names = p.labelList()
	return g
}

// parse field=LABEL PATTERN as LABEL, ...
func (p *parser) parse() stage {
	p.expect(`"field="`, "field")
	p.expect(`"="`, "=")
	field := p.label()
	p.rest()
	patternAt := p.at
	const what = "a pattern such as *-*, or a separator"
	pattern := p.textWhile(what, func(r rune) bool { return !unicode.IsSpace(r) })
	if pattern == "as" && p.peek() != "as" {
		p.fail(patternAt, `unexpected "as", expected %s`, what)
	}
	p.expect(`"as"`, "as")
	names := p.labelList()

	wildcards := strings.Count(pattern, "*")
	switch {
	case p.err != nil:
	case len(pattern) > maxPattern || !utf8.ValidString(pattern):
		p.fail(patternAt, "expected a pattern of at most %d bytes of UTF-8", maxPattern)
	case len(slices.Compact(slices.Sorted(slices.Values(names)))) < len(names):
		p.fail(patternAt, `expected different labels after "as"`)
	case wildcards == 0 && len(names) < 2:
		p.fail(patternAt, `expected two or more labels after "as" for the separator %s`, shown(pattern))
	case wildcards == 0:
		return split{field, wildcardRegexp("*" + strings.Repeat(pattern+"*", len(names)-1)), names}
	case wildcards != len(names):
		p.fail(patternAt, `expected a label after "as" for each of the %d wildcards in %s, not %d`, wildcards, shown(pattern), len(names))
	default:
		return split{field, wildcardRegexp(pattern), names}
	}
	return nil
}

// wildcardRegexp matches a whole value. Each wildcard takes as little as it can.
func wildcardRegexp(pattern string) *regexp.Regexp {
	return regexp.MustCompile(`(?s)^` + strings.ReplaceAll(regexp.QuoteMeta(pattern), `\*`, `(.*?)`) + `$`)
}

// labelList reads labels, bare or in brackets, which end their stage.
func (p *parser) labelList() []string {
	bracketed := p.take("(")
	names := []string{p.label()}
	for p.take(",") {
		if len(names) == maxNames {
			p.fail(p.at-1, "a list may have at most %d labels", maxNames)
		}
		names = append(names, p.label())
	}
	if bracketed {
		p.expect(`"," or ")"`, ")")
		p.end()
	} else {
		p.end(",")
	}
	return names
}

func (p *parser) label() string { return p.textWhile("a label name", inWord) }

func (p *parser) interval() int64 {
	token := p.peek()
	d, err := model.ParseDuration(token)
	if err != nil || d <= 0 {
		p.unexpected("an interval above zero, such as 30s, 15m or 1h30m")
		return 0
	}
	p.at += len(token)
	return time.Duration(d).Milliseconds()
}
