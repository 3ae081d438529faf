package embedded

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"
)

// Redis exits when it cannot append to its file, rather than acknowledge what it has not stored. Restarted as
// it was, it would exit again at the first retried write, and serve no reads either. So while the disk is full
// it is made to refuse writes, by asking for a replica that it does not have.
const refuseWrites = "min-replicas-to-write"

// diskFull reports whether the append-only file in dir has next to no room to grow.
func diskFull(dir string) bool {
	const room = 256 << 10
	// Writing at the same offset also meets a limit on the size of files. The hole before it takes no space.
	var offset int64
	if path, err := newestAOF(filepath.Join(dir, aofDirName)); err == nil {
		if info, err := os.Stat(path); err == nil {
			offset = info.Size()
		}
	}
	path := filepath.Join(dir, "probe.tmp")
	probe, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE, 0o600)
	if err == nil {
		_ = os.Remove(path) // The next probe reuses one that is left.
		_, err = probe.WriteAt(make([]byte, room), offset)
		err = errors.Join(err, probe.Close())
	}
	return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) || errors.Is(err, syscall.EFBIG)
}
