package testenv

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
)

// Server is a redband or a Prometheus that belongs to one test.
type Server struct {
	*Process
	URL        string // http://127.0.0.1:port, and a redband's --web.route-prefix
	Dir        string // its data directory; empty for a redband on an outside Redis
	ConfigFile string // of a Prometheus
	tenant     string
}

// As returns the same server for requests in the name of a tenant.
func (s *Server) As(tenant string) *Server {
	same := *s
	same.tenant = tenant
	return &same
}

// Redband starts `redband serve` with the admin API, on an embedded Redis unless flags has --redis.url.
// Flags take the form --name=value.
func Redband(t testing.TB, flags ...string) *Server {
	t.Helper()
	s := &Server{}
	args := append([]string{"serve"}, flags...)
	s.URL = "http://" + setDefault(&args, "web.listen-address", Addr(t))
	if prefix, ok := flagValue(args, "web.route-prefix"); ok {
		s.URL += strings.TrimSuffix(prefix, "/")
	}
	if !slices.Contains(args, "--web.enable-admin-api") && !slices.Contains(args, "--no-web.enable-admin-api") {
		args = append(args, "--web.enable-admin-api")
	}
	if _, outside := flagValue(args, "redis.url"); !outside {
		s.Dir = setDefault(&args, "data.dir", dataDir(t))
	}
	s.Process = &Process{Args: args, Env: RedbandEnv(t), t: t, path: RedbandBinary(t), ready: s.Ready}
	s.begin()
	return s
}

// dataDir is like t.TempDir, but its removal outlasts an embedded Redis that is still writing its last
// files after redband was killed.
func dataDir(t testing.TB) string {
	dir := t.TempDir()
	t.Cleanup(func() { Eventually(t, func() error { return os.RemoveAll(dir) }) })
	return dir
}

// RunRedband runs a subcommand to its end, and returns its standard output and error, and its exit status.
func RunRedband(t testing.TB, args ...string) (output string, status int) {
	t.Helper()
	p := &Process{Args: args, Env: RedbandEnv(t), t: t, path: RedbandBinary(t)}
	p.begin()
	status = p.Wait()
	return p.Logs(), status
}

// RedbandEnv returns what to add to the environment so that redband finds redis-server.
func RedbandEnv(t testing.TB) []string {
	t.Helper()
	program := Program(t, "redis-server")
	dir := filepath.Dir(program)
	if filepath.Base(program) != "redis-server" {
		// A redis-server further down the PATH would be preferred to a valkey-server.
		dir = t.TempDir()
		require.NoError(t, os.Symlink(program, filepath.Join(dir, "redis-server")))
	}
	return []string{"PATH=" + dir + string(filepath.ListSeparator) + os.Getenv("PATH")}
}

// RedbandBinary returns the path of redband, built from the checkout as it is now. TEST_REDBAND names
// another, such as a copy that a long run keeps while the checkout changes.
func RedbandBinary(t testing.TB) string {
	t.Helper()
	if path := os.Getenv("TEST_REDBAND"); path != "" {
		return path
	}
	require.NoError(t, errRoot)
	path, err := buildRedband()
	require.NoError(t, err)
	return path
}

// The test binaries of several packages run at once. They share one output file, under a lock, so that
// only the first pays for the link.
var buildRedband = sync.OnceValues(func() (string, error) {
	dir := filepath.Join(root, "bin", "test")
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return "", err
	}
	lock, err := os.Open(dir)
	if err != nil {
		return "", err
	}
	defer func() { _ = lock.Close() }()
	if err := syscall.Flock(int(lock.Fd()), syscall.LOCK_EX); err != nil {
		return "", fmt.Errorf("lock %s: %w", dir, err)
	}
	path := filepath.Join(dir, "redband")
	build := exec.Command("go", "build", "-ldflags=-w", "-o", path, "./cmd/redband")
	build.Dir = root
	if output, err := build.CombinedOutput(); err != nil {
		return "", fmt.Errorf("build redband: %w\n%s", err, output)
	}
	return path, nil
})

// Prometheus starts program, "prometheus" (3.x) or "prometheus2", with its remote-write receiver on. Flags
// take the form --name=value.
func Prometheus(t testing.TB, program, configYAML string, flags ...string) *Server {
	t.Helper()
	s := &Server{ConfigFile: filepath.Join(t.TempDir(), "prometheus.yml")}
	require.NoError(t, os.WriteFile(s.ConfigFile, []byte(configYAML), 0o600))
	args := append([]string{"--config.file=" + s.ConfigFile}, flags...)
	if !slices.Contains(args, "--web.enable-remote-write-receiver") {
		args = append(args, "--web.enable-remote-write-receiver")
	}
	s.URL = "http://" + setDefault(&args, "web.listen-address", Addr(t))
	s.Dir = setDefault(&args, "storage.tsdb.path", t.TempDir())
	s.Process = Start(t, s.Ready, Program(t, program), args...)
	return s
}

// Ready returns nil if /-/ready answers 200.
func (s *Server) Ready() error {
	_, err := s.Get("/-/ready", nil)
	return err
}

func flagValue(args []string, name string) (string, bool) {
	for _, arg := range args {
		if value, ok := strings.CutPrefix(arg, "--"+name+"="); ok {
			return value, true
		}
	}
	return "", false
}

// setDefault adds a flag unless args has it, and returns its value either way.
func setDefault(args *[]string, name, value string) string {
	if given, ok := flagValue(*args, name); ok {
		return given
	}
	*args = append(*args, "--"+name+"="+value)
	return value
}
