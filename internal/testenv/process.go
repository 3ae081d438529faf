package testenv

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// Patience bounds every wait. It is long because it only ever runs out in a test that fails.
const Patience = 2 * time.Minute

// Eventually calls check until it returns nil, and fails the test with its last error after Patience.
// Unlike testify's, it stays on the caller's goroutine, so check may itself fail the test.
func Eventually(t testing.TB, check func() error) {
	t.Helper()
	deadline := time.Now().Add(Patience)
	for pause := 5 * time.Millisecond; ; pause = min(pause*3/2, 200*time.Millisecond) {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("still failing after %s: %v", Patience, err)
		}
		time.Sleep(pause)
	}
}

// Process is a child that is killed when the test ends. If the test fails, the end of its output is logged.
type Process struct {
	// Args and Env (additions to the test's own environment) are read anew by each Restart.
	Args, Env []string

	t      testing.TB
	path   string
	ready  func() error
	output lockedBuffer
	cmd    *exec.Cmd
	exited chan struct{}
}

// Start runs a program and returns once ready, if given, returns nil.
func Start(t testing.TB, ready func() error, path string, args ...string) *Process {
	t.Helper()
	p := &Process{Args: args, t: t, path: path, ready: ready}
	p.begin()
	return p
}

func (p *Process) begin() {
	p.t.Helper()
	p.t.Cleanup(func() {
		p.Kill()
		if p.t.Failed() {
			const tail = 6000
			logs := p.Logs()
			p.t.Logf("output of %s %q:\n%s", filepath.Base(p.path), p.Args, logs[max(0, len(logs)-tail):])
		}
	})
	p.Restart()
}

// Restart stops the process if it still runs, starts it again on the same address and files, and waits
// until it is ready.
func (p *Process) Restart() {
	p.t.Helper()
	p.Stop()
	cmd := exec.Command(p.path, p.Args...)
	cmd.Env = append(os.Environ(), p.Env...)
	cmd.Stdout, cmd.Stderr = &p.output, &p.output
	cmd.SysProcAttr = dieWithParent()
	cmd.WaitDelay = time.Second // A grandchild may hold the output open.
	started, exited := make(chan error), make(chan struct{})
	go func() {
		// The kernel ties the child's life to the thread that started it.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		defer close(exited)
		err := cmd.Start()
		started <- err
		if err == nil {
			_ = cmd.Wait() // ProcessState has the outcome.
		}
	}()
	require.NoError(p.t, <-started)
	p.cmd, p.exited = cmd, exited
	if p.ready == nil {
		return
	}
	Eventually(p.t, func() error {
		if !p.Running() {
			p.t.Fatalf("%s ended before it was ready: %s", p.path, cmd.ProcessState)
		}
		return p.ready()
	})
}

// Running reports whether the process has not yet ended.
func (p *Process) Running() bool {
	if p.cmd == nil {
		return false
	}
	select {
	case <-p.exited:
		return false
	default:
		return true
	}
}

// Stop sends SIGTERM and fails the test unless the process then ends with status 0.
func (p *Process) Stop() {
	p.t.Helper()
	if p.Running() {
		p.Signal(syscall.SIGTERM)
		require.Zero(p.t, p.Wait(), "exit status of %s after SIGTERM", p.path)
	}
}

// Kill is kill -9, and returns once the process is gone.
func (p *Process) Kill() {
	if p.Running() {
		_ = p.cmd.Process.Kill() // It may have ended by itself just now.
		<-p.exited
	}
}

// Wait returns the exit status once the process has ended, or -1 if a signal ended it.
func (p *Process) Wait() int {
	p.t.Helper()
	select {
	case <-p.exited:
	case <-time.After(Patience):
		p.t.Fatalf("%s is still running after %s", p.path, Patience)
	}
	return p.cmd.ProcessState.ExitCode()
}

// Signal sends sig to the process.
func (p *Process) Signal(sig os.Signal) {
	p.t.Helper()
	require.NoError(p.t, p.cmd.Process.Signal(sig))
}

// PID returns the process ID of the latest start.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Logs returns the standard output and error of all starts so far.
func (p *Process) Logs() string { return p.output.String() }

type lockedBuffer struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (b *lockedBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buf.Write(p)
}

func (b *lockedBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buf.String()
}
