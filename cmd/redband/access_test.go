package main

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net"
	"net/http"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/crypto/bcrypt"

	"github.com/redband-tsdb/redband/internal/testenv"
)

// selfSigned writes cert.pem and key.pem to dir. The certificate serves as authority, server and client.
func selfSigned(t *testing.T, dir string) tls.Certificate {
	public, private, err := ed25519.GenerateKey(nil)
	require.NoError(t, err)
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, IsCA: true, BasicConstraintsValid: true}
	cert, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	require.NoError(t, err)
	key, err := x509.MarshalPKCS8PrivateKey(private)
	require.NoError(t, err)
	pair, err := tls.LoadX509KeyPair(
		writeText(t, filepath.Join(dir, "cert.pem"), string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}))),
		writeText(t, filepath.Join(dir, "key.pem"), string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}))))
	require.NoError(t, err)
	return pair
}

func TestTLSClientCertificatesAndBasicAuth(t *testing.T) {
	t.Parallel()
	dir, addr := t.TempDir(), testenv.Addr(t)
	cert := selfSigned(t, dir)
	hash, err := bcrypt.GenerateFromPassword([]byte("open sesame"), bcrypt.MinCost)
	require.NoError(t, err)
	file := writeText(t, filepath.Join(dir, "web.yml"), fmt.Sprintf(`
tls_server_config: {cert_file: cert.pem, key_file: key.pem, client_ca_file: cert.pem, client_auth_type: RequireAndVerifyClientCert}
basic_auth_users: {grafana: %q}`, hash))
	server := testenv.Start(t, nil, testenv.RedbandBinary(t), "serve", "--web.listen-address="+addr, "--web.config.file="+file, "--redis.url="+testenv.Redis(t).URL)
	awaitLog(t, server, "url: https://"+addr+"/api/v1/write", 1)

	roots := x509.NewCertPool()
	roots.AddCert(cert.Leaf)
	status := func(url string, certs ...tls.Certificate) int {
		transport := &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots, Certificates: certs}, ForceAttemptHTTP2: true}
		defer transport.CloseIdleConnections()
		response, err := (&http.Client{Transport: transport}).Get(url + addr + "/api/v1/query?query=1")
		if err != nil {
			return 0
		}
		require.NoError(t, response.Body.Close())
		return response.StatusCode
	}
	require.Equal(t, http.StatusOK, status("https://grafana:open%20sesame@", cert))
	require.Equal(t, http.StatusUnauthorized, status("https://grafana:wrong@", cert))
	require.Equal(t, http.StatusUnauthorized, status("https://", cert))
	require.Zero(t, status("https://grafana:open%20sesame@"))
	require.NotEqual(t, http.StatusOK, status("http://grafana:open%20sesame@"))
	server.Stop()
}
