package chaos

import (
	"cmp"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
	"github.com/redband-tsdb/redband/store"
)

const password = "p@ss/w0rd#of-the-test"

// access is what a Redis with TLS, client certificates and an ACL user has in common with its clients. One
// self-signed certificate is the authority, the server's and the client's.
type access struct {
	certFile, keyFile, passwordFile string
	host                            string // If set, the certificate names it and no IP address.
	keys                            string // If set, it takes the place of the ACL rule's pattern.
}

func newAccess(t *testing.T) access { return newAccessFor(t, "") }

func newAccessFor(t *testing.T, host string) access {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	require.NoError(t, err)
	template := &x509.Certificate{
		NotBefore: time.Now().Add(-day), NotAfter: time.Now().Add(30 * day), IsCA: true, BasicConstraintsValid: true,
		IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
	}
	if host != "" {
		template.IPAddresses, template.DNSNames = nil, []string{host}
	}
	template.Subject.CommonName = "redband test"
	cert, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	require.NoError(t, err)
	keyBytes, err := x509.MarshalPKCS8PrivateKey(key)
	require.NoError(t, err)
	return access{
		certFile:     tempFile(t, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert})),
		keyFile:      tempFile(t, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyBytes})),
		passwordFile: tempFile(t, []byte(password+"\n")),
		host:         host,
	}
}

func tempFile(t *testing.T, content []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	require.NoError(t, os.WriteFile(path, content, 0o600))
	return path
}

func (a access) options(url string) database {
	return database{RedisOptions: store.RedisOptions{URL: url, PasswordFile: a.passwordFile, CAFile: a.certFile, CertFile: a.certFile, KeyFile: a.keyFile, ServerName: a.host}}
}

func (a access) tlsArgs(port string) []string {
	return []string{
		"--tls-port", port, "--tls-ca-cert-file", a.certFile, "--tls-cert-file", a.certFile, "--tls-key-file", a.keyFile,
		"--tls-replication", "yes",
	}
}

// node is a Redis that redband and other nodes reach by TLS. The test itself uses the plain port.
type node struct {
	*testenv.RedisServer
	tlsPort string
}

func (n node) tlsAddr() string { return "127.0.0.1:" + n.tlsPort }

// start gives the user redband exactly the rights that the operations manual lists.
func (a access) start(t *testing.T, args ...string) node {
	t.Helper()
	manual, err := os.ReadFile(filepath.Join(testenv.Root(t), "docs", "operations.md"))
	require.NoError(t, err)
	rule := regexp.MustCompile(`(?m)^user redband on >PASSWORD .*$`).Find(manual)
	require.NotNil(t, rule, "the manual has no ACL rule")
	acl := tempFile(t, []byte(strings.NewReplacer("PASSWORD", password, "~redband:*", cmp.Or(a.keys, "~redband:*")).Replace(string(rule))+"\n"))

	port := strconv.Itoa(testenv.Port(t))
	common := append(a.tlsArgs(port), "--aclfile", acl, "--appendonly", "yes", "--appendfsync", "no", "--repl-diskless-sync-delay", "0")
	return node{testenv.Redis(t, append(common, args...)...), port}
}

func (n node) requireNothingDenied(t *testing.T) {
	t.Helper()
	denied, err := n.Client.Do(t.Context(), "acl", "log").Result()
	require.NoError(t, err)
	require.Empty(t, denied, "redband needs more than the manual's ACL rule grants")
}

func TestTLSAndACL(t *testing.T) {
	random := begin(t)
	a := newAccess(t)
	redis := a.start(t)
	secure := a.options("rediss://redband@" + redis.tlsAddr())
	server := replica(t, secure)
	l := startLoad(t, random, server)
	l.progress(20)
	audit(t, secure, l.stop(), server)
	metrics, err := server.Get("/metrics", nil)
	require.NoError(t, err)
	require.Contains(t, string(metrics), "redband_redis_up 1")
	require.NotContains(t, string(metrics)+server.Logs(), password)
	redis.requireNothingDenied(t)

	wrongPassword, strangeServer := secure, secure
	wrongPassword.PasswordFile = tempFile(t, []byte("not-"+password))
	strangeServer.CAFile = newAccess(t).certFile
	for cause, options := range map[string]database{"WRONGPASS": wrongPassword, "unknown authority": strangeServer} {
		output, status := options.run(t, "verify")
		require.NotZero(t, status)
		require.Contains(t, output, cause)
		require.NotContains(t, output, password)
	}
}
