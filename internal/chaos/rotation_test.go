package chaos

import (
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
)

// sendNew writes series that no server has seen.
func sendNew(server *testenv.Server) error {
	return server.Send(testenv.WriteRequest(newLedger().batch(0)...))
}

func awaitWrite(t *testing.T, server *testenv.Server) {
	t.Helper()
	whenAvailable(t, func() error { return sendNew(server) })
}

func TestCertificateThatNamesOnlyAHost(t *testing.T) {
	begin(t)
	a := newAccessFor(t, "redis.test")
	for _, d := range []database{a.startCluster(t, masters).redis, a.options(a.startSentinel(t, a.start(t)).url())} {
		server := replica(t, d)
		audit(t, d, fill(server, 3), server)
		d.ServerName = "other.test"
		require.Contains(t, d.refusal(t), "valid for redis.test, not other.test")
		d.ServerName = ""
		require.Contains(t, d.refusal(t), "IP SANs")
	}
}

func TestSecretsAreRotatedWithoutARestart(t *testing.T) {
	begin(t)
	a := newAccess(t)
	redis := a.start(t)
	server := replica(t, a.options("rediss://redband@"+redis.tlsAddr()))
	reconnect := func() {
		t.Helper()
		redis.do(t, "client", "kill", "user", "redband")
		awaitWrite(t, server)
	}

	// Half way, the password file is empty or gone, and the key is not that of the certificate.
	next := newAccess(t)
	require.NoError(t, os.Rename(next.keyFile, a.keyFile))
	require.NoError(t, os.Truncate(a.passwordFile, 0))
	reconnect()
	require.NoError(t, os.Remove(a.passwordFile))
	reconnect()

	require.NoError(t, os.Rename(next.certFile, a.certFile))
	require.NoError(t, os.WriteFile(a.passwordFile, []byte("rotated\n"), 0o600))
	redis.do(t, "acl", "setuser", "redband", "resetpass", ">rotated")
	// Redis reads its files when one of these settings changes.
	redis.do(t, "config", "set", "tls-session-caching", "no")
	reconnect()

	server.Stop()
	for _, warning := range []string{"is empty", "no such file", "private key does not match"} {
		require.Equal(t, 1, strings.Count(server.Logs(), warning), warning)
	}
}
