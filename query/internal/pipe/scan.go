package pipe

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/agnivade/levenshtein"
	"github.com/prometheus/prometheus/util/strutil"
)

const quotes = "\"'`"

// Is reports whether query is a pipe: whether it has a | that is in no string
// and no comment. PromQL has no use of its own for one.
func Is(query string) bool {
	at, _ := firstBar(query)
	return at >= 0
}

// firstBar returns the offset of the | that ends the source, or -1, and how
// many brackets are open there.
func firstBar(query string) (at, open int) {
	for i := 0; i < len(query); i++ {
		switch query[i] {
		case '|':
			return i, open
		case '#':
			i += commentLength(query[i:])
		case '"', '\'', '`':
			n := stringLength(query[i:])
			if n < 0 {
				return -1, 0
			}
			i += n - 1
		case '(', '[', '{':
			open++
		case ')', ']', '}':
			open--
		}
	}
	return -1, 0
}

func commentLength(s string) int {
	return lengthWhile(s, func(r rune) bool { return r != '\n' && r != '\r' })
}

// stringLength returns the length of the quoted string that s begins with,
// quotes included, or -1 if it is not closed.
func stringLength(s string) int {
	for i := 1; i < len(s); i++ {
		if s[i] == s[0] {
			return i + 1
		}
		if s[i] == '\\' && s[0] != '`' {
			i++
		}
	}
	return -1
}

func lengthWhile(s string, ok func(rune) bool) int {
	return len(s) - len(strings.TrimLeftFunc(s, ok))
}

func inWord(r rune) bool {
	return r == '_' || r == '.' || unicode.IsLetter(r) || unicode.IsDigit(r)
}

// SyntaxError says where and why a pipe does not parse.
type SyntaxError struct {
	Line, Column int // From 1. Column counts characters.
	Cause        string
}

// Error has the form of PromQL's parse errors.
func (e *SyntaxError) Error() string {
	return fmt.Sprintf("%d:%d: parse error: %s", e.Line, e.Column, e.Cause)
}

// scanner reads the stages of a pipe. It keeps the first error, and reads as
// if at the end from then on, so that the grammar need not check every step.
type scanner struct {
	text string
	at   int
	err  *SyntaxError
}

// rest skips space and comments, and returns what is left.
func (s *scanner) rest() string {
	for s.err == nil {
		s.at += lengthWhile(s.text[s.at:], unicode.IsSpace)
		if !strings.HasPrefix(s.text[s.at:], "#") {
			return s.text[s.at:]
		}
		s.at += commentLength(s.text[s.at:])
	}
	return ""
}

// peek returns the next word or, failing that, character. At the end it returns "".
func (s *scanner) peek() string {
	rest := s.rest()
	n := lengthWhile(rest, inWord)
	if n == 0 {
		_, n = utf8.DecodeRuneInString(rest)
	}
	return rest[:n]
}

// take reads token if it comes next.
func (s *scanner) take(token string) bool {
	if s.peek() != token {
		return false
	}
	s.at += len(token)
	return true
}

// expect reads one of names and returns its index. If none comes next it fails,
// saying that it expected what, and returns 0.
func (s *scanner) expect(what string, names ...string) int {
	i := slices.IndexFunc(names, s.take)
	if i < 0 {
		s.unexpected(what, names...)
	}
	return max(i, 0)
}

// textWhile reads a quoted string, or else the characters for which bare holds.
func (s *scanner) textWhile(what string, bare func(rune) bool) string {
	rest := s.rest()
	if rest == "" || !strings.ContainsAny(rest[:1], quotes) {
		n := lengthWhile(rest, bare)
		if n == 0 || rest[0] == '|' {
			s.unexpected(what)
			return ""
		}
		s.at += n
		return rest[:n]
	}
	n := stringLength(rest)
	if n < 0 {
		s.fail(s.at, "unterminated string, expected a closing %s", rest[:1])
		return ""
	}
	text, err := strutil.Unquote(rest[:n])
	if err != nil || text == "" || !utf8.ValidString(text) {
		s.fail(s.at, "empty or malformed string %s, expected %s", shown(rest[:n]), what)
		return ""
	}
	s.at += n
	return text
}

// unexpected fails at the next token. If that is a word, it suggests the
// nearest of names.
func (s *scanner) unexpected(expected string, names ...string) {
	token := s.peek()
	if token == "" {
		s.fail(s.at, "unexpected end of input, expected %s", expected)
		return
	}
	hint := ""
	names = slices.DeleteFunc(slices.Clone(names), func(name string) bool { return !inWord(rune(name[0])) })
	if first, _ := utf8.DecodeRuneInString(token); unicode.IsLetter(first) && len(names) > 0 {
		hint = fmt.Sprintf("; did you mean %q?", nearest(token, names))
	}
	s.fail(s.at, "unexpected %s, expected %s%s", shown(token), expected, hint)
}

func (s *scanner) fail(at int, format string, args ...any) {
	if s.err != nil {
		return
	}
	before := s.text[:at]
	s.err = &SyntaxError{
		Line:   strings.Count(before, "\n") + 1,
		Column: utf8.RuneCountInString(before[strings.LastIndexByte(before, '\n')+1:]) + 1,
		Cause:  fmt.Sprintf(format, args...),
	}
}

// maxShown bounds how much of a token is echoed and compared, in characters.
const maxShown = 40

func shown(token string) string {
	short := fmt.Sprintf("%.*s", maxShown, token)
	if short != token {
		short += "..."
	}
	return strconv.Quote(short)
}

// nearest returns the name that takes the fewest edits. Of those that tie, it
// prefers the one with the same letters, since swapping two is a common slip.
func nearest(word string, names []string) string {
	word = strings.ToLower(fmt.Sprintf("%.*s", maxShown, word))
	letters := func(s string) string { return string(slices.Sorted(slices.Values([]rune(s)))) }
	distance := levenshtein.ComputeDistance
	return slices.MinFunc(names, func(a, b string) int {
		return cmp.Or(
			distance(word, a)-distance(word, b),
			distance(letters(word), letters(a))-distance(letters(word), letters(b)),
		)
	})
}
