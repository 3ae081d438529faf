package testenv

import (
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"

	"github.com/minio/minio-go/v7/pkg/signer"
	"github.com/stretchr/testify/require"
)

// Conditions is what an S3 provider does with If-None-Match.
type Conditions string

// The kinds of providers.
const (
	Obeys   Conditions = "obeys"
	Ignores Conditions = "ignores"
	Rejects Conditions = "rejects"
)

// S3Proxy is one client's way to an S3Server, which makes that look like another provider.
type S3Proxy struct {
	URL      string
	KeysFile string // in the format of AWS's shared credentials
	before   atomic.Pointer[func(*http.Request) bool]
}

// Before has fn called before each request is passed on. If it returns false, the request fails.
func (p *S3Proxy) Before(fn func(*http.Request) bool) { p.before.Store(&fn) }

// Proxy starts a proxy on loopback.
func (s *S3Server) Proxy(t testing.TB, conditions Conditions) *S3Proxy {
	t.Helper()
	p := &S3Proxy{KeysFile: filepath.Join(t.TempDir(), "keys")}
	require.NoError(t, os.WriteFile(p.KeysFile, fmt.Appendf(nil, "[default]\naws_access_key_id = %s\naws_secret_access_key = %s\n", s.AccessKey, s.SecretKey), 0o600))
	forward, transport := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: s.Addr}), &http.Transport{}
	forward.Transport, forward.ErrorLog = transport, log.New(io.Discard, "", 0)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if before := p.before.Load(); before != nil && !(*before)(r) {
			w.WriteHeader(http.StatusForbidden)
			return
		}
		switch conditional := r.Header.Get("If-None-Match") != ""; {
		case conditional && conditions == Rejects:
			w.WriteHeader(http.StatusNotImplemented)
			return
		case conditional && conditions == Ignores:
			r.Header.Del("If-None-Match")
			r = signer.SignV4(*r, s.AccessKey, s.SecretKey, "", s.Region) // The signature covered the header.
		}
		forward.ServeHTTP(w, r)
	}))
	t.Cleanup(func() {
		server.Close()
		transport.CloseIdleConnections()
	})
	p.URL = server.URL
	return p
}
