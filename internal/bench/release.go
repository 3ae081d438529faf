package bench

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

// LastRelease is the commit of the last release.
const LastRelease = "0eac2a2"

// release returns the program of Options.Release. One that it builds stays in Options.Dir.
func (s *pass) release() string {
	if info, err := os.Stat(s.Release); err == nil && info.Mode().IsRegular() {
		return must(filepath.Abs(s.Release))
	}
	commit, err := exec.CommandContext(s.ctx, "git", "rev-parse", "--verify", "--end-of-options", s.Release+"^{commit}").Output()
	if err != nil {
		check(fmt.Errorf("--release=%s is neither a program nor a commit of this checkout: %w", s.Release, err))
	}
	hash := strings.TrimSpace(string(commit))
	program := must(filepath.Abs(filepath.Join(s.Dir, "redband-"+hash[:12])))
	if _, err := os.Stat(program); err != nil {
		s.say("building %s", program)
		source := must(os.MkdirTemp(s.dir, ""))
		archive := filepath.Join(source, "source.tar")
		s.execute("git", "archive", "--output="+archive, hash)
		s.execute("tar", "-xf", archive, "-C", source)
		s.execute("go", "build", "-C", source, "-buildvcs=false", "-o", program, "./cmd/redband")
	}
	return program
}

// execute runs a program to its end.
func (s *pass) execute(program string, args ...string) {
	command := exec.CommandContext(s.ctx, program, args...)
	command.Env = append(os.Environ(), "AWS_ACCESS_KEY_ID="+s3Key, "AWS_SECRET_ACCESS_KEY="+s3Secret, "AWS_SESSION_TOKEN=")
	if output, err := command.CombinedOutput(); err != nil {
		check(fmt.Errorf("%s: %w: %s", command, err, output[max(0, len(output)-2000):]))
	}
}
