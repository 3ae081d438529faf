package chaos

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
	"github.com/redband-tsdb/redband/store"
	"github.com/redband-tsdb/redband/store/embedded"
)

// database is where a database is: its Redis, and its cold store if it has one.
type database struct {
	store.RedisOptions
	cold store.ColdOptions
	dir  string // Has each object of the cold store as a file.
}

func databaseAt(url string) database { return database{RedisOptions: store.RedisOptions{URL: url}} }

func (d database) options() store.Options { return store.Options{Redis: d.RedisOptions, Cold: d.cold} }

// flags returns those that lead redband to the database.
func (d database) flags() []string {
	flags := []string{"--redis.url=" + d.URL}
	if d.CAFile != "" {
		flags = append(flags, "--redis.password-file="+d.PasswordFile,
			"--redis.tls.ca-file="+d.CAFile, "--redis.tls.cert-file="+d.CertFile, "--redis.tls.key-file="+d.KeyFile)
	}
	if d.ServerName != "" {
		flags = append(flags, "--redis.tls.server-name="+d.ServerName)
	}
	if d.cold.URL != "" {
		flags = append(flags, "--cold.url="+d.cold.URL)
	}
	if s3 := d.cold.S3; s3.Endpoint != "" {
		flags = append(flags, "--cold.s3.endpoint="+s3.Endpoint, "--cold.s3.region="+s3.Region, "--cold.s3.credentials-file="+s3.CredentialsFile)
	}
	return flags
}

// withFolder gives the database a cold tier in a new folder.
func (d database) withFolder(t *testing.T) database {
	d.dir = t.TempDir()
	d.cold = store.ColdOptions{URL: "file://" + d.dir}
	return d
}

// run runs a subcommand on the database to its end.
func (d database) run(t *testing.T, args ...string) (output string, status int) {
	t.Helper()
	return testenv.RunRedband(t, append(args, d.flags()...)...)
}

// succeed is run for a subcommand that must not fail.
func (d database) succeed(t *testing.T, args ...string) {
	t.Helper()
	output, status := d.run(t, args...)
	require.Zero(t, status, output)
}

// refusal returns the output of a server that must not start.
func (d database) refusal(t *testing.T) string {
	t.Helper()
	output, status := d.run(t, "serve", "--web.listen-address="+testenv.Addr(t))
	require.Equal(t, 1, status, output)
	return output
}

// replica starts a redband on an outside Redis.
func replica(t *testing.T, d database, flags ...string) *testenv.Server {
	t.Helper()
	return testenv.Redband(t, append(d.flags(), flags...)...)
}

// singleRedis starts an outside Redis.
func singleRedis(t *testing.T, args ...string) (*testenv.RedisServer, database) {
	t.Helper()
	server := testenv.Redis(t, args...)
	return server, databaseAt(server.URL)
}

func embeddedRedis(t *testing.T, server *testenv.Server) (redis database) {
	t.Helper()
	testenv.Eventually(t, func() (err error) {
		redis.URL, err = embedded.Attach(server.Dir)
		return err
	})
	// The URL of a long path holds for this process alone.
	redis.URL = strings.Replace(redis.URL, "/proc/self/", fmt.Sprintf("/proc/%d/", os.Getpid()), 1)
	redis.dir = filepath.Join(server.Dir, "cold")
	return redis
}
