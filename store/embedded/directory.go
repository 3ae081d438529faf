package embedded

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/go-kit/log"
	"github.com/go-kit/log/level"
)

// The data directory has two locks, because Redis outlives a killed redband by a moment. The first tells a
// second redband, which is refused, from a Redis that is still exiting, which is waited for. The kernel
// releases both, so neither can go stale.
const (
	ownerLockName = "redband.lock" // held by redband, and holds its process ID
	filesLockName = "redis.lock"   // held by Redis and by the children that it forks
	socketName    = "redis.sock"
	aofDirName    = "appendonlydir"
)

// directory is a data directory that this process has locked.
type directory struct {
	path, socket string
	owner        *os.File
	closeSocket  func()
}

func lockDirectory(ctx context.Context, path string) (*directory, error) {
	if path == "" {
		return nil, errors.New("the path is empty")
	}
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, err
	}
	// A redband that was killed just now may not have let go yet.
	lockPath := filepath.Join(path, ownerLockName)
	owner, err := lockFile(ctx, lockPath, time.Second, func() {})
	if errors.Is(err, syscall.EWOULDBLOCK) {
		if pid, _ := os.ReadFile(lockPath); len(pid) > 0 {
			return nil, fmt.Errorf("%w (process %.20s holds the lock)", ErrLocked, strings.TrimSpace(string(pid)))
		}
		return nil, ErrLocked
	}
	if err != nil {
		return nil, err
	}
	// The ID only serves the message above, so a full disk must not stop the start here.
	_ = owner.Truncate(0)
	_, _ = fmt.Fprintln(owner, os.Getpid())

	d := &directory{path: path, owner: owner}
	if d.socket, d.closeSocket, err = socketPath(path); err != nil {
		_ = owner.Close()
		return nil, err
	}
	return d, nil
}

func (d *directory) release() {
	d.closeSocket()
	_ = d.owner.Close() // Nothing of value was written to it.
}

// claimFiles waits until no earlier Redis can touch the directory, and returns the lock for the next one.
func (d *directory) claimFiles(ctx context.Context, logger log.Logger) (*os.File, error) {
	const patience = 2 * time.Minute
	lockPath := filepath.Join(d.path, filesLockName)
	files, err := lockFile(ctx, lockPath, patience, func() {
		level.Info(logger).Log("msg", "Waiting for the previous embedded Redis to exit")
		// Only Linux tells a child that its parent was killed. Elsewhere it has been running since.
		_ = ask(d.socket, "SHUTDOWN NOSAVE NOW FORCE", "")
	})
	if errors.Is(err, syscall.EWOULDBLOCK) {
		return nil, fmt.Errorf("an earlier redis-server still holds %s after %s: end that process", lockPath, patience)
	}
	return files, err
}

// lockFile locks a file. If it is taken, lockFile calls busy once and keeps trying for patience.
func lockFile(ctx context.Context, path string, patience time.Duration, busy func()) (*os.File, error) {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	deadline := time.Now().Add(patience)
	for first := true; ; first = false {
		err := syscall.Flock(int(file.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
		if err == nil {
			return file, nil
		}
		if errors.Is(err, syscall.EWOULDBLOCK) && time.Now().Before(deadline) {
			if first {
				busy()
			}
			err = sleep(ctx, pollInterval)
		}
		if err != nil {
			_ = file.Close()
			return nil, fmt.Errorf("lock %s: %w", path, err)
		}
	}
}

// HasData reports whether an embedded Redis has ever run in dir.
func HasData(dir string) bool {
	_, err := os.Stat(filepath.Join(dir, aofDirName))
	// Start says more clearly what is wrong with a directory that cannot be read.
	return err == nil || errors.Is(err, os.ErrPermission)
}
