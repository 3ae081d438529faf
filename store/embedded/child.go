package embedded

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"strings"
	"syscall"
	"time"

	"github.com/go-kit/log"
	"github.com/go-kit/log/level"
)

// child is one run of redis-server.
type child struct {
	cmd      *exec.Cmd
	exited   chan struct{}
	warnings []string // its last few; read only after exited is closed
}

func startChild(program string, args []string, dir string, inherit []*os.File, logger log.Logger) (*child, error) {
	output, outputEnd, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	c := &child{cmd: exec.Command(program, args...), exited: make(chan struct{})}
	c.cmd.Dir, c.cmd.Env, c.cmd.ExtraFiles = dir, redisEnv(), inherit
	c.cmd.Stdout, c.cmd.Stderr = outputEnd, outputEnd
	// In a group of its own, Redis does not get the terminal's Ctrl-C while redband still has writes to finish.
	c.cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	dieWithParent(c.cmd.SysProcAttr)

	relayed := make(chan struct{})
	go func() {
		defer close(relayed)
		c.relay(output, logger)
		_ = output.Close()
	}()
	started := make(chan error)
	go func() {
		// The kernel ties the child's life to the thread that started it, not to the process.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		err := c.cmd.Start()
		_ = outputEnd.Close()
		started <- err
		if err != nil {
			return
		}
		_ = c.cmd.Wait()          // ProcessState has the outcome.
		c.signal(syscall.SIGKILL) // A rewrite that it had forked is of no use now.
		<-relayed
		close(c.exited)
	}()
	if err := <-started; err != nil {
		return nil, err
	}
	return c, nil
}

// signal reaches Redis and whatever it has forked, if they are still there.
func (c *child) signal(sig syscall.Signal) { _ = syscall.Kill(-c.cmd.Process.Pid, sig) }

func (c *child) stop() error {
	const patience = 20 * time.Second
	_ = c.cmd.Process.Signal(syscall.SIGTERM) // It fails only if Redis is gone already.
	_ = c.cmd.Process.Signal(syscall.SIGCONT)
	select {
	case <-c.exited:
		return nil
	case <-time.After(patience):
		c.signal(syscall.SIGKILL)
		<-c.exited
		return fmt.Errorf("the embedded Redis did not exit within %s, and was killed", patience)
	}
}

// failure says how the process ended.
func (c *child) failure() error {
	if len(c.warnings) == 0 {
		return fmt.Errorf("%s ended (%s)", programName, c.cmd.ProcessState)
	}
	return fmt.Errorf("%s ended (%s) after saying: %s", programName, c.cmd.ProcessState, strings.Join(c.warnings, " / "))
}

var (
	// As in "812:M 21 Dec 2026 16:03:15.123 # ", where # marks a warning, or "812:signal-handler (1797868995) ".
	logPrefix = regexp.MustCompile(`^\d+:(?:[A-Z] \d+ \w+ \d+ [\d:.]+ ([-.*#])|signal-handler \(\d+\)) `)
	// Redis 7.0 marks these as warnings.
	routineLine = regexp.MustCompile(`^(oO0O|Redis version=|Configuration loaded|Server initialized|User requested shutdown|Redis is now ready to exit)`)
)

// relay passes Redis's output to logger until it ends.
func (c *child) relay(output io.Reader, logger log.Logger) {
	const keep = 3
	logger = log.With(logger, "source", programName)
	for lines := bufio.NewReader(output); ; {
		line, err := lines.ReadString('\n')
		warning := true
		if prefix := logPrefix.FindStringSubmatch(line); prefix != nil {
			line = line[len(prefix[0]):]
			warning = prefix[1] == "#" && !routineLine.MatchString(line)
		}
		switch line = strings.TrimSpace(line); {
		case line == "":
		case !warning:
			level.Debug(logger).Log("msg", line)
		default:
			level.Warn(logger).Log("msg", line)
			// Advice on kernel settings, which Redis prefixes so, is never why it ended.
			if !strings.HasPrefix(line, "WARNING") {
				c.warnings = append(c.warnings[max(0, len(c.warnings)-keep+1):], line)
			}
		}
		if err != nil {
			return
		}
	}
}
