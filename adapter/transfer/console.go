package transfer

import (
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"sync"
	"time"
	"unicode"
	"unicode/utf8"
)

const (
	redrawEvery = 250 * time.Millisecond // Of the progress line on a terminal.
	maxLogEvery = 10 * time.Second       // Of progress lines in a log, which begin more often.
	eraseLine   = "\r\x1b[K"
)

// console shows notes and progress. It is safe for concurrent use.
type console struct {
	out      io.Writer
	terminal bool

	mu        sync.Mutex
	drawn     bool
	due       time.Time
	every     time.Duration
	lastRetry time.Time
}

func newConsole(out io.Writer) *console {
	c := &console{out: out, terminal: isTerminal(out), every: redrawEvery}
	c.due = time.Now().Add(c.every)
	return c
}

func isTerminal(w io.Writer) bool {
	f, ok := w.(*os.File)
	if !ok || os.Getenv("TERM") == "dumb" {
		return false
	}
	info, err := f.Stat()
	return err == nil && info.Mode()&os.ModeCharDevice != 0
}

// notef prints a line, which may quote what a file or a server said.
func (c *console) notef(format string, args ...any) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.erase()
	fmt.Fprintln(c.out, visible(fmt.Sprintf(format, args...), ""))
}

func (c *console) retrying(err error) {
	c.mu.Lock()
	quiet := time.Since(c.lastRetry) < maxLogEvery
	if !quiet {
		c.lastRetry = time.Now()
	}
	c.mu.Unlock()
	if !quiet {
		c.notef("Trying again: %v", err)
	}
}

// progress shows the line, unless it has shown one a moment ago.
func (c *console) progress(line func() string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := time.Now()
	if now.Before(c.due) {
		return
	}
	if c.terminal {
		fmt.Fprint(c.out, eraseLine, visible(line(), ""))
		c.drawn = true
	} else {
		fmt.Fprintln(c.out, visible(line(), ""))
		c.every = min(2*c.every, maxLogEvery)
	}
	c.due = now.Add(c.every)
}

// close takes the progress line away.
func (c *console) close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.erase()
}

func (c *console) erase() {
	if c.drawn {
		fmt.Fprint(c.out, eraseLine)
		c.drawn = false
	}
}

// pace tells the time left from the speed since it was first asked.
type pace struct {
	since time.Time
	from  float64
}

// describe returns such as "43%, 2m10s left".
func (p *pace) describe(done float64) string {
	elapsed := time.Since(p.since)
	if done <= p.from {
		return fmt.Sprintf("%d%%", int(done*100))
	}
	left := time.Duration(min(float64(elapsed)*(1-done)/(done-p.from), float64(1000*time.Hour)))
	return fmt.Sprintf("%d%%, %s left", int(done*100), (left + time.Second - 1).Truncate(time.Second))
}

// steers reports whether a terminal would obey the character and not show it.
func steers(r rune) bool {
	return unicode.IsControl(r) || unicode.In(r, unicode.Bidi_Control, unicode.Zl, unicode.Zp)
}

// visible writes the characters that steer a terminal as escapes, except those in keep.
func visible(s, keep string) string {
	if utf8.ValidString(s) && !strings.ContainsFunc(s, steers) {
		return s
	}
	var b strings.Builder
	for _, r := range s {
		if steers(r) && !strings.ContainsRune(keep, r) {
			b.WriteString(strings.Trim(strconv.QuoteRuneToASCII(r), "'"))
		} else {
			b.WriteRune(r)
		}
	}
	return b.String()
}

// printable makes an error that quotes a file or a server fit for a terminal.
func printable(err error) error {
	if err == nil {
		return nil
	}
	return printableError{err}
}

type printableError struct{ error }

func (e printableError) Error() string { return visible(e.error.Error(), "\n") }
func (e printableError) Unwrap() error { return e.error }

// count writes such as "1 sample" or "12 samples".
func count(n int64, thing string) string {
	if n == 1 {
		return "1 " + thing
	}
	return fmt.Sprintf("%d %ss", n, thing)
}
