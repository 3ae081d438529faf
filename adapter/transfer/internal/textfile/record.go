package textfile

import (
	"errors"
	"fmt"
	"strings"
	"unicode"

	"github.com/redband-tsdb/redband/adapter/internal/exposition"
)

// maxQuotedBytes bounds what a stray quote can swallow.
const maxQuotedBytes = 1 << 20

// splitRecord appends the cells of the CSV record that begins on the current
// line to dst. Space around a cell is dropped, and space inside its quotes is kept.
//
// encoding/csv can allow the bare quotes of up{job="a"} only by also allowing a
// quote that is never closed, and it turns a quoted CRLF into LF.
func splitRecord(dst []string, l *lines, separator byte) ([]string, error) {
	padding := func(r rune) bool { return r != rune(separator) && (unicode.IsSpace(r) || r == 0) }
	for rest := string(l.text); ; rest = rest[1:] {
		var cell string
		if rest = strings.TrimLeftFunc(rest, padding); strings.HasPrefix(rest, `"`) {
			var err error
			if cell, rest, err = quotedCell(rest[1:], l); err != nil {
				return dst, err
			}
			if rest = strings.TrimLeftFunc(rest, padding); rest != "" && rest[0] != separator {
				return dst, fmt.Errorf("%s follows the closing quote of %s: a quote inside a cell is written twice", excerpt(rest), excerpt(cell))
			}
		} else {
			end := bareCellEnd(rest, separator)
			cell, rest = strings.TrimRightFunc(rest[:end], padding), rest[end:]
		}
		if dst = append(dst, cell); rest == "" {
			return dst, nil
		}
	}
}

// bareCellEnd finds the next separator that is not inside the braces of name{a="1",b="2"}.
func bareCellEnd(s string, separator byte) int {
	end := strings.IndexByte(s, separator)
	if end < 0 {
		return len(s)
	}
	if brace := strings.IndexByte(s[:end], '{'); brace >= 0 && strings.Contains(s[brace:end], `="`) {
		if n, _ := exposition.SeriesEnd([]byte(s[brace:])); brace+n > end && s[brace+n-1] == '}' {
			after, _, _ := strings.Cut(s[brace+n:], string(separator))
			return brace + n + len(after)
		}
	}
	return end
}

// quotedCell reads from after an opening quote to after the closing one.
func quotedCell(s string, l *lines) (cell, rest string, err error) {
	var b strings.Builder
	for {
		part, after, found := strings.Cut(s, `"`)
		switch {
		case !found:
			b.WriteString(part)
			b.WriteString(l.ending)
			if b.Len() > maxQuotedBytes || !l.more() {
				return "", "", errors.New("a quote is opened and never closed")
			}
			s = string(l.text)
		case strings.HasPrefix(after, `"`):
			b.WriteString(s[:len(part)+1])
			s = after[1:]
		case b.Len() == 0:
			return part, after, nil
		default:
			return b.String() + part, after, nil
		}
	}
}
