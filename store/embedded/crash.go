package embedded

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/go-kit/log"
	"github.com/go-kit/log/level"
)

// tidyAfterCrash removes the scratch file of an unfinished rewrite, which would fill the disk in time, and
// the torn end of the append-only file. No Redis may be running in dir.
func tidyAfterCrash(dir string, logger log.Logger) error {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		if name := entry.Name(); strings.HasPrefix(name, "temp-rewriteaof-") && strings.HasSuffix(name, ".aof") {
			if err := os.Remove(filepath.Join(dir, name)); err != nil {
				return err
			}
		}
	}

	path, err := newestAOF(filepath.Join(dir, aofDirName))
	if err != nil || path == "" {
		return err
	}
	cut, err := cutTornEnd(path)
	if cut > 0 {
		level.Warn(logger).Log("msg", "Cut an unfinished write off the end of the append-only file", "file", path, "bytes", cut)
	}
	return err
}

// newestAOF returns the file that Redis was appending to, or "" if it has not yet made one.
func newestAOF(dir string) (path string, err error) {
	manifest, err := os.ReadFile(filepath.Join(dir, "appendonly.aof.manifest"))
	if errors.Is(err, os.ErrNotExist) {
		return "", nil
	}
	for line := range strings.Lines(string(manifest)) {
		// As in "file appendonly.aof.3.incr.aof seq 3 type i", oldest first.
		if fields := strings.Fields(line); len(fields) > 1 && fields[0] == "file" && strings.HasSuffix(fields[1], ".incr.aof") {
			path = filepath.Join(dir, fields[1])
		}
	}
	return path, err
}

// cutTornEnd shortens an append-only file to its last whole command outside a transaction.
//
// Redis cannot be left to do that. Where the tear is inside a command inside a transaction, as the effects of
// a script are, Redis 7.0 cuts the command and leaves the MULTI open. At the start after that, it takes the
// acknowledged writes that follow for part of that transaction, and either drops them or revives its torn half.
func cutTornEnd(path string) (cut int64, err error) {
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, file.Close()) }()
	size, err := file.Seek(0, io.SeekEnd)
	if err != nil {
		return 0, err
	}
	written, err := lengthBeforeZeros(file, size)
	if err != nil {
		return 0, err
	}
	whole, err := wholeLength(io.NewSectionReader(file, 0, written))
	if errors.Is(err, errMalformed) {
		// That is damage, not a tear, and acknowledged writes may follow. Redis will refuse it and say what to do.
		return 0, nil
	}
	if err != nil || whole == size {
		return 0, err
	}
	if err := file.Truncate(whole); err != nil {
		return 0, err
	}
	return size - whole, file.Sync()
}

// lengthBeforeZeros skips the zeros that a power cut leaves where a file's new length reached the disk and its
// content did not. A whole command ends in a newline, so none is among them.
func lengthBeforeZeros(file io.ReaderAt, size int64) (int64, error) {
	for buffer := make([]byte, 64<<10); size > 0; {
		block := buffer[:min(size, int64(len(buffer)))]
		size -= int64(len(block))
		if _, err := file.ReadAt(block, size); err != nil {
			return 0, err
		}
		if kept := len(bytes.TrimRight(block, "\x00")); kept > 0 {
			return size + int64(kept), nil
		}
	}
	return 0, nil
}

var errMalformed = errors.New("not a Redis command")

// wholeLength returns the offset in aof at which its last whole command outside a transaction ends.
func wholeLength(aof io.Reader) (whole int64, err error) {
	commands := commandReader{in: bufio.NewReaderSize(aof, 256<<10)}
	for inTransaction := false; ; {
		name, err := commands.next()
		if errors.Is(err, io.EOF) {
			return whole, nil
		}
		if err != nil {
			return 0, err
		}
		inTransaction = name == "MULTI" || inTransaction && name != "EXEC"
		if !inTransaction {
			whole = commands.offset
		}
	}
}

type commandReader struct {
	in     *bufio.Reader
	offset int64
}

// next skips one command, and returns its name if it has no arguments.
func (r *commandReader) next() (name string, err error) {
	words, err := r.header('*')
	if err != nil {
		return "", err
	}
	for range words {
		length, err := r.header('$')
		if err != nil {
			return "", err
		}
		if words == 1 {
			word, _ := r.in.Peek(min(length, 16)) // A short read shows again in Discard.
			name = strings.ToUpper(string(word))
		}
		if _, err := r.in.Discard(length + len("\r\n")); err != nil {
			return "", err
		}
		r.offset += int64(length + len("\r\n"))
	}
	return name, nil
}

// header reads a line such as "*3" or "$16", and returns its number.
func (r *commandReader) header(kind byte) (int, error) {
	line, err := r.in.ReadSlice('\n')
	if len(line) > 0 && line[0] != kind || errors.Is(err, bufio.ErrBufferFull) {
		return 0, errMalformed
	}
	if err != nil {
		return 0, err
	}
	r.offset += int64(len(line))
	n, err := strconv.ParseUint(string(bytes.TrimSpace(line[1:])), 10, 30)
	if err != nil {
		return 0, errMalformed
	}
	return int(n), nil
}
