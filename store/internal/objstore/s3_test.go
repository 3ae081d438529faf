package objstore

import (
	"bytes"
	"context"
	"encoding/pem"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	kitlog "github.com/go-kit/log"
	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
	"github.com/redband-tsdb/redband/store/internal/fault"
)

// mishap answers a request. The real server is next.
type mishap func(w http.ResponseWriter, r *http.Request, next http.Handler)

// flaky is a bucket behind a proxy with TLS, which spoils some requests.
type flaky struct {
	Bucket
	requests, left atomic.Int64
	method         atomic.Value
	mishap         atomic.Value
}

func newFlaky(t *testing.T) *flaky { return newFlakyWith(t, func(*S3Options) {}) }

func newFlakyWith(t *testing.T, change func(*S3Options)) *flaky {
	f, server := &flaky{}, testenv.S3(t)
	next := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: server.Addr})
	next.Transport, next.ErrorLog = &http.Transport{DisableKeepAlives: true}, log.New(io.Discard, "", 0)
	proxy := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if f.requests.Add(1); r.Method == f.method.Load() && f.left.Add(-1) >= 0 {
			f.mishap.Load().(mishap)(w, r, next)
		} else {
			next.ServeHTTP(w, r)
		}
	}))
	t.Cleanup(proxy.Close)
	o := optionsFor(t, server)
	o.Endpoint, o.Region = strings.TrimPrefix(proxy.URL, "https://"), ""
	o.CAFile = file(t, string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: proxy.Certificate().Raw})))
	change(&o)
	f.Bucket = open(t, "s3://"+server.Bucket, o)
	require.NoError(t, f.Put(t.Context(), "a", []byte("0123456789")))
	return f
}

func (f *flaky) spoil(method string, times int64, m mishap) {
	f.requests.Store(0)
	f.method.Store(method)
	f.mishap.Store(m)
	f.left.Store(times)
}

func status(code int) mishap {
	return func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
		http.Error(w, "you sent "+r.Header.Get("Authorization"), code)
	}
}

// half sends half of the answer, and then hangs or hangs up.
func half(hang bool) mishap {
	return func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		answer := httptest.NewRecorder()
		next.ServeHTTP(answer, r)
		for name, values := range answer.Header() {
			w.Header()[name] = values
		}
		if n := answer.Body.Len(); n > 0 {
			w.WriteHeader(answer.Code)
			_, _ = w.Write(answer.Body.Bytes()[:n/2])
			w.(http.Flusher).Flush()
		}
		if hang {
			<-r.Context().Done()
		}
		panic(http.ErrAbortHandler)
	}
}

func TestReadsAreRetriedAndThenFail(t *testing.T) {
	t.Parallel()
	f := newFlaky(t)
	f.spoil("", 0, nil)
	requireHolds(t, f, "a", "0123456789")
	require.EqualValues(t, 1, f.requests.Load())

	requireFails := func(want string) {
		_, err := f.Get(t.Context(), "a", 2, 6)
		require.ErrorIs(t, err, fault.ErrUnavailable)
		require.NotErrorIs(t, err, context.DeadlineExceeded)
		require.ErrorContains(t, err, "s3://metrics/a")
		require.ErrorContains(t, err, want)
		require.NotContains(t, err.Error(), "test-access-key")
	}
	for want, m := range map[string]mishap{"503": status(503), "unexpected EOF": half(false), "not from an S3 server": status(404)} {
		f.spoil(http.MethodGet, attempts-1, m)
		requireHolds(t, f, "a", "0123456789")
		f.spoil(http.MethodGet, 1, m)
		require.Equal(t, []string{"a"}, names(t, f, ""))
		f.spoil(http.MethodGet, attempts, m)
		requireFails(want)
	}
	f.Bucket.(*bucket).backend.(*s3).transport.readPatience = 100 * time.Millisecond
	for _, m := range []mishap{half(true), func(_ http.ResponseWriter, r *http.Request, _ http.Handler) { <-r.Context().Done() }} {
		f.spoil(http.MethodGet, attempts, m)
		requireFails("no answer for 100ms")
	}
}

func TestUploadsSurviveMishaps(t *testing.T) {
	t.Parallel()
	ctx, f := t.Context(), newFlaky(t)
	f.spoil(http.MethodPut, 1, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		body, _ := io.ReadAll(r.Body)
		r.Body = io.NopCloser(bytes.NewReader(bytes.ToUpper(body)))
		next.ServeHTTP(w, r)
	})
	require.NoError(t, f.Put(ctx, "changed", []byte("on the "), []byte("way")))
	requireHolds(t, f, "changed", "on the way")

	// The object is there at the second try, and it is ours.
	require.NoError(t, f.Create(ctx, "first", nil))
	f.spoil(http.MethodPut, 1, half(false))
	require.NoError(t, f.Create(ctx, "unanswered", []byte("ours")))
	f.spoil(http.MethodPut, 1, func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
		_ = f.Put(ctx, "overtaken", []byte("ours not"))
		w.WriteHeader(http.StatusBadGateway)
	})
	require.ErrorIs(t, f.Create(ctx, "overtaken", []byte("ours")), ErrExists)
	f.spoil(http.MethodPut, 1, status(http.StatusNotImplemented))
	require.NoError(t, f.Create(ctx, "unconditional", []byte("ours")))
	requireHolds(t, f, "unconditional", "ours")

	f.spoil(http.MethodDelete, attempts, status(500))
	require.ErrorIs(t, f.Delete(ctx, "a"), fault.ErrUnavailable)
}

func TestSettingsFromTheEnvironment(t *testing.T) {
	server, asked := testenv.S3(t), new(atomic.Int64)
	agent := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		asked.Add(1)
		_, _ = fmt.Fprintf(w, `{"AccessKeyId":%q,"SecretAccessKey":%q,"Expiration":"2200-01-01T00:00:00Z"}`, server.AccessKey, server.SecretKey)
	}))
	defer agent.Close()
	for _, name := range []string{
		"AWS_ACCESS_KEY_ID", "AWS_ACCESS_KEY", "AWS_SECRET_ACCESS_KEY", "AWS_SECRET_KEY", "AWS_SESSION_TOKEN", "AWS_SHARED_CREDENTIALS_FILE", "AWS_PROFILE",
		"AWS_ENDPOINT_URL_S3", "AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI", "AWS_CONTAINER_AUTHORIZATION_TOKEN", "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE",
	} {
		t.Setenv(name, "")
	}
	t.Setenv("HOME", t.TempDir())
	t.Setenv("AWS_ENDPOINT_URL", server.URL)
	t.Setenv("AWS_REGION", server.Region)
	t.Setenv("AWS_CONTAINER_CREDENTIALS_FULL_URI", agent.URL)
	put := func(o S3Options) error {
		b, err := Open("s3://"+server.Bucket, o, nil)
		if err != nil {
			return err
		}
		return b.Put(t.Context(), "a", []byte("a"))
	}
	require.ErrorContains(t, put(S3Options{}), "there are no keys")
	require.Zero(t, asked.Load())
	require.NoError(t, put(S3Options{IAM: true}))

	// The shared file is the last resort, wherever it is.
	shared := filepath.Join(os.Getenv("HOME"), ".aws", "credentials")
	require.NoError(t, os.Mkdir(filepath.Dir(shared), 0o700))
	require.NoError(t, os.Rename(keysFile(t, server.AccessKey, "stale"), shared))
	for _, named := range []string{"", shared} {
		t.Setenv("AWS_SHARED_CREDENTIALS_FILE", named)
		require.ErrorContains(t, put(S3Options{}), "SignatureDoesNotMatch")
		require.NoError(t, put(S3Options{IAM: true}))
	}

	t.Setenv("AWS_ACCESS_KEY_ID", server.AccessKey)
	require.ErrorContains(t, put(S3Options{}), "only one of")
	t.Setenv("AWS_SECRET_ACCESS_KEY", server.SecretKey)
	require.NoError(t, put(S3Options{}))
	var logs strings.Builder
	require.NoError(t, put(S3Options{IAM: true, Logger: kitlog.NewLogfmtLogger(&logs)}))
	require.Contains(t, logs.String(), "IAM role is not used")
	for want, o := range map[string]S3Options{
		"SignatureDoesNotMatch": {CredentialsFile: keysFile(t, server.AccessKey, "hidden")},
		"access key ID":         {CredentialsFile: keysFile(t, "hidden", "hidden")},
		"is malformed":          {CredentialsFile: file(t, "[default]\nhidden\n")},
		"no such file":          {CredentialsFile: t.TempDir() + "/none"},
		"takes no keys":         {Endpoint: "http://id:hidden@" + server.Addr},
		"is not of the form":    {Endpoint: server.URL + "/bucket"},
		"does not use TLS":      {CAFile: file(t, "")},
		"choose one":            {PathStyle: true, VirtualHost: true},
		"is an IP address":      {VirtualHost: true},
		`"kms" is neither`:      {SSE: "kms"},
		`key "k" is given`:      {SSE: "AES256", SSEKMSKeyID: "k"},
		"is not aws:kms":        {SSEKMSKeyID: "k"},
		"no PEM certificate":    {Endpoint: server.Addr, CAFile: file(t, "")},
	} {
		err := put(o)
		require.ErrorContains(t, err, want)
		require.NotContains(t, err.Error(), "hidden")
	}
}
