package pipe_test

import (
	"math"
	"strings"
	"testing"

	"github.com/prometheus/prometheus/model/labels"
	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/query/internal/pipe"
	"github.com/redband-tsdb/redband/query/internal/planner"
	"github.com/redband-tsdb/redband/rollup"
)

// sources maps a query to the source of its pipe, or to "" if it is no pipe.
var sources = map[string]string{
	`x`:                              "",
	`x{a=~"b|c"}`:                    "",
	`x{a=~'b|c'}`:                    "",
	"x{a=~`b|c`}":                    "",
	`x{a=~"b\"|c"}`:                  "",
	`x{a="open | sum`:                "",
	`x{__pipe__="quantize|max"}`:     "",
	"x # or | sum":                   "",
	`x|sum`:                          "x",
	`x{a=~"b|c"} | sum`:              `x{a=~"b|c"} `,
	`x{a="\\"} | sum`:                `x{a="\\"} `,
	"x{a=`\\`} | sum":                "x{a=`\\`} ",
	`x{a="#"} | sum`:                 `x{a="#"} `,
	"x # it's | odd\n | sum # a | b": "x # it's | odd\n ",
	`x | parse field=a "|" as b,c | max without (b, "c d")`:                   "x ",
	`x | parse field = a *|* as b , c|quantize|downsample 1h30m-ep999r7-null`: "x ",
	`x | quantize to 7s | quantize to 1m using count | p50 by a`:              "x ",
	`x | downsample 1ms-first-zero | quantize to 1y`:                          "x ",
}

var mistakes = map[string]string{
	`| sum`:                                  `1:1: parse error: unexpected "|", expected a selector or a PromQL expression`,
	`x |`:                                    `1:4: parse error: unexpected end of input, expected quantize, downsample, parse or an aggregator`,
	`x || sum`:                               `1:4: parse error: unexpected "|", expected quantize`,
	`sum(x | max)`:                           `1:7: parse error: unexpected "|", expected a closing bracket`,
	`x | quantise to 1m`:                     `1:5: parse error: unexpected "quantise", expected quantize, downsample, parse or an aggregator such as sum; did you mean "quantize"?`,
	"x{é=\"ü\"} | sum\n  | mxa":              `2:5: parse error: unexpected "mxa", expected quantize, downsample, parse or an aggregator such as sum; did you mean "max"?`,
	`x{a="ü"} | SUM`:                         `1:12: parse error: unexpected "SUM"`,
	`x | last`:                               `1:5: parse error: "last" does not work across series, expected it in a stage such as "downsample 1h-last"`,
	`x | quantize 1m`:                        `1:14: parse error: unexpected "1m", expected "to", "using", "|" or the end of the pipe`,
	`x | quantize to`:                        `1:16: parse error: unexpected end of input, expected an interval`,
	`x | quantize to 0s`:                     `1:17: parse error: unexpected "0s", expected an interval above zero`,
	`x | quantize to -1m`:                    `1:17: parse error: unexpected "-", expected an interval`,
	`x | quantize to 1.5h`:                   `1:17: parse error: unexpected "1.5h", expected an interval`,
	`x | quantize to 999999999999y`:          `1:17: parse error: unexpected "999999999999y", expected an interval`,
	`x | quantize to 1m usign max`:           `1:20: parse error: unexpected "usign", expected "using", "|" or the end of the pipe; did you mean "using"?`,
	`x | quantize using summ`:                `1:20: parse error: unexpected "summ", expected avg, min, max, sum or count; did you mean "sum"?`,
	`x | downsample 1h`:                      `1:18: parse error: unexpected end of input, expected "-" and an aggregator`,
	`x | downsample 1h-zimsun`:               `1:19: parse error: unexpected "zimsun", expected an aggregator such as sum; did you mean "zimsum"?`,
	`x | downsample 1h-sum-nul`:              `1:23: parse error: unexpected "nul", expected none, nan, null or zero; did you mean "null"?`,
	`x | downsample 1h-sum-nan-nan`:          `1:26: parse error: unexpected "-", expected "|" or the end of the pipe`,
	`x | sum bye a`:                          `1:9: parse error: unexpected "bye", expected "by", "without", "|" or the end of the pipe; did you mean "by"?`,
	`x | sum by`:                             `1:11: parse error: unexpected end of input, expected a label name`,
	`x | sum by a b`:                         `1:14: parse error: unexpected "b", expected ",", "|" or the end of the pipe`,
	`x | sum by (a`:                          `1:14: parse error: unexpected end of input, expected "," or ")"`,
	`x | sum by "a`:                          `1:12: parse error: unterminated string`,
	`x | sum by "\xff"`:                      `1:12: parse error: empty or malformed string`,
	`x | parse feild=a - as b,c`:             `1:11: parse error: unexpected "feild", expected "field="; did you mean "field"?`,
	`x | parse field=a as b,c`:               `1:19: parse error: unexpected "as", expected a pattern`,
	`x | parse field=a *-* b,c`:              `1:23: parse error: unexpected "b", expected "as"`,
	`x | parse field=a *-* as b`:             `1:19: parse error: expected a label after "as" for each of the 2 wildcards in "*-*", not 1`,
	`x | parse field=a - as b`:               `1:19: parse error: expected two or more labels`,
	`x | parse field=a - as b,b`:             `1:19: parse error: expected different labels`,
	"x | parse field=a \xff as b,c":          `1:19: parse error: expected a pattern of at most 1024 bytes of UTF-8`,
	"x" + strings.Repeat("|sum", 33):         `1:130: parse error: a pipe may have at most 32 stages`,
	"x|sum by a" + strings.Repeat(",a", 128): `1:265: parse error: a list may have at most 128 labels`,
	"x|" + strings.Repeat("a", 1000):         `1:3: parse error: unexpected "` + strings.Repeat("a", 40) + `..."`,
}

func TestOnlyABarOutsideStringsAndCommentsMakesAPipe(t *testing.T) {
	for query, source := range sources {
		require.Equal(t, source != "", pipe.Is(query), query)
		if source != "" {
			p, err := pipe.Parse(query)
			require.NoError(t, err, query)
			require.Equal(t, source, p.Source)
		}
	}
}

func TestSyntaxErrors(t *testing.T) {
	for query, want := range mistakes {
		_, err := pipe.Parse(query)
		require.ErrorContains(t, err, want, query)
	}
}

// FuzzParse checks that any text is either refused at a place inside it, or is a
// pipe that can be planned and run within the limits.
func FuzzParse(f *testing.F) {
	for _, seeds := range []map[string]string{sources, mistakes} {
		for query := range seeds {
			f.Add(query, uint32(3_600_000))
		}
	}
	f.Fuzz(func(t *testing.T, query string, length uint32) {
		p, err := pipe.Parse(query)
		if err != nil {
			var syntax *pipe.SyntaxError
			require.ErrorAs(t, err, &syntax)
			lines := strings.Split(query, "\n")
			require.LessOrEqual(t, syntax.Column, len(lines[syntax.Line-1])+1)
			return
		}
		require.True(t, pipe.Is(query))
		_, err = pipe.ParseStages(query[len(p.Source):])
		require.NoError(t, err)

		program, times := p.PlanExpression(pipe.Request{Start: -1000, End: int64(length)})
		require.Positive(t, times.Step)
		require.LessOrEqual(t, (times.End-times.Start)/times.Step, int64(planner.MaxPoints))
		answer, err := program.Run(t.Context(), []pipe.Series{
			{Labels: labels.FromStrings("a", "b-c|d"), Points: []rollup.Sample{{T: -1000, V: 1}, {T: 0, V: math.NaN()}}},
			{Labels: labels.FromStrings("a", "e", "id", "2"), Points: []rollup.Sample{{T: -500, V: 2}}},
		}, 50_000)
		if err != nil {
			require.Regexp(t, "too many points|the same labels", err.Error())
		}
		for _, s := range answer {
			require.LessOrEqual(t, len(s.Points), planner.MaxPoints)
		}
	})
}
