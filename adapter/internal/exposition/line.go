// Package exposition parses the lines of Prometheus's text format and of OpenMetrics,
// for pushes and for files alike. It does no I/O, and leaves to its callers what
// differs between them: where a line ends, and what a timestamp means.
//
// Prometheus's textparse is not used because it needs the whole input in memory,
// rounds OpenMetrics timestamps down through a float, and rewrites "le" labels.
package exposition

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"unicode"

	"github.com/prometheus/prometheus/model/exemplar"
)

// HiddenPrefix begins a line whose value Prometheus text cannot hold. To other
// readers it is a comment, so its series is quoted as in PromQL, which leaves no line end in it.
const HiddenPrefix = "# redband "

// Line is a line cut in two, so that a caller can remember what it has made of a series.
type Line struct {
	// Series is for ParseSeries, and is empty on a comment.
	Series []byte
	// Rest is for ParseSample, or on a comment for ParseDescription.
	Rest string
	// Unclosed says that the line ends inside quotes.
	Unclosed bool
}

// Cut cuts a line. Series shares its memory.
func Cut(line []byte) Line {
	line = bytes.TrimLeftFunc(line, unicode.IsSpace)
	if hidden, ok := bytes.CutPrefix(line, []byte(HiddenPrefix)); ok {
		// A comment may happen to begin with the product's name.
		end, _ := SeriesEnd(hidden)
		if value, _ := cutWord(string(hidden[end:])); isHidden(value) {
			return Line{Series: line[:len(HiddenPrefix)+end], Rest: string(hidden[end:])}
		}
	}
	if comment, ok := bytes.CutPrefix(line, []byte("#")); ok {
		return Line{Rest: string(comment)}
	}
	end, closed := SeriesEnd(line)
	return Line{line[:end], string(line[end:]), !closed}
}

func cutWord(text string) (word, rest string) {
	text = strings.TrimSpace(text)
	if i := strings.IndexFunc(text, unicode.IsSpace); i >= 0 {
		return text[:i], strings.TrimSpace(text[i:])
	}
	return text, ""
}

// Sample is what follows a series.
type Sample struct {
	Value
	T        int64
	Exemplar *exemplar.Exemplar
}

// Clock gives the milliseconds of a timestamp, which is empty for a sample that has none.
type Clock func(stamp string) (int64, error)

// ParseSample reads value [timestamp] [# {labels} value [timestamp]].
func ParseSample(text string, clock Clock) (s Sample, err error) {
	text, comment, _ := strings.Cut(text, "#")
	var stamp string
	if s.Value, stamp, err = parsePoint(text); err != nil {
		return s, err
	}
	if s.T, err = clock(stamp); err != nil {
		return s, err
	}
	if comment = strings.TrimSpace(comment); strings.HasPrefix(comment, "{") {
		if s.Exemplar, err = parseExemplar(comment, s.T, clock); err != nil {
			return s, fmt.Errorf("exemplar: %w", err)
		}
	}
	return s, nil
}

func parsePoint(text string) (v Value, stamp string, err error) {
	number, rest := cutWord(text)
	if number == "" {
		return v, "", errors.New("the series has no value")
	}
	v, err = ParseValue(number)
	if stamp, rest = cutWord(rest); err == nil && rest != "" {
		err = fmt.Errorf("expected a value and a timestamp after the series, not %s", Excerpt(strings.TrimSpace(text)))
	}
	return v, stamp, err
}

func parseExemplar(text string, sampleT int64, clock Clock) (*exemplar.Exemplar, error) {
	end, _ := SeriesEnd([]byte(text))
	ls, err := ParseSeries(text[:end], Text)
	if err != nil {
		return nil, err
	}
	v, stamp, err := parsePoint(text[end:])
	e := &exemplar.Exemplar{Labels: ls, Value: v.Float, Ts: sampleT, HasTs: true}
	if err == nil && stamp != "" {
		e.Ts, err = clock(stamp)
	}
	return e, err
}
