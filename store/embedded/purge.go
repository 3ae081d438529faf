package embedded

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"
)

// Purge returns once nothing that was deleted from Redis before the call is in any of its files.
func (s *Server) Purge(ctx context.Context) error {
	if err := replaceFiles(ctx, s.dir); err != nil {
		return fmt.Errorf("removing deleted data from the embedded Redis's files: %w", err)
	}
	// Redis is set to make no snapshot, so one that is there is somebody's backup.
	snapshot := filepath.Join(s.dir.path, "dump.rdb")
	if _, err := os.Stat(snapshot); err == nil {
		return fmt.Errorf("the snapshot %s may hold deleted data: redband did not make it and does not need it, so remove it and try again", snapshot)
	}
	return nil
}

// replaceFiles waits for a rewrite that begins after the call. As a rewrite begins, Redis turns to a new
// file to append to, and as it succeeds, Redis deletes all files before that one. So the file in use now
// outlasts a rewrite that is under way, and goes with the next, whoever asks for it.
func replaceFiles(ctx context.Context, dir *directory) error {
	// A rewrite may take any time. The patience is for a Redis that does not answer, as while it is restarted.
	const attempts, patience = 3, 30 * time.Second
	inUse, err := newestAOF(filepath.Join(dir.path, aofDirName))
	if err != nil {
		return err
	} else if inUse == "" {
		return fmt.Errorf("%s has no manifest", filepath.Join(dir.path, aofDirName))
	}
	for begun, answered := 0, time.Now(); ; {
		info := readInfo(dir.socket)
		busy := info["loading"]+info["aof_rewrite_in_progress"]+info["aof_rewrite_scheduled"] > 0
		if len(info) > 0 {
			answered = time.Now()
		}
		switch _, err := os.Stat(inUse); {
		case err != nil && !errors.Is(err, os.ErrNotExist):
			return err
		case time.Since(answered) > patience:
			return fmt.Errorf("it has not answered for %s", patience)
		case err != nil:
			// Redis deletes the files one by one, and answers nobody meanwhile.
			if ask(dir.socket, "PING", "+PONG") == nil {
				return nil
			}
		case busy || len(info) == 0:
		case begun == attempts:
			return fmt.Errorf("%d rewrites have failed: look for the cause in the log, and see that the disk of %s has room", attempts, dir.path)
		default:
			if reply, _ := send(dir.socket, "BGREWRITEAOF"); !strings.Contains(reply, "already in progress") {
				begun++
			}
		}
		if err := sleep(ctx, pollInterval); err != nil {
			return err
		}
	}
}
