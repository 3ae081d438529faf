// Package client speaks to a redband or another Prometheus-like server: remote
// write 2.0, remote read and the HTTP API, with retries. It knows no file format.
package client

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/prometheus/common/config"
	"github.com/prometheus/common/version"
)

const (
	tenantHeader = "X-Scope-OrgID"

	maxErrorBytes = 16 << 10
	firstBackoff  = 100 * time.Millisecond
	maxBackoff    = 5 * time.Second
	// stallTimeout ends a request that gets no byte for this long. It is above the server's limit on a query.
	stallTimeout = 5 * time.Minute
)

var errStalled = fmt.Errorf("nothing was heard for %s", stallTimeout)

// Client is safe for concurrent use.
type Client struct {
	// Tenant is sent as X-Scope-OrgID, unless it is empty. Set it before the first request.
	Tenant string

	url      *url.URL
	http     *http.Client
	retryFor time.Duration
	onRetry  func(error)
	answered atomic.Bool
}

// New returns a client of the server at address. configFile may name a Prometheus
// HTTP client configuration. A request that may yet succeed is sent again for
// retryFor, and onRetry hears of its first failure.
func New(address, configFile string, retryFor time.Duration, onRetry func(error)) (*Client, error) {
	if !strings.Contains(address, "://") {
		address = "http://" + address
	}
	u, err := url.Parse(address)
	if err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https" {
		// The address may hold a password, and so may what the parser says about it.
		return nil, errors.New("the address is not a URL such as http://127.0.0.1:9201")
	}
	cfg := &config.DefaultHTTPClientConfig
	if configFile != "" {
		if cfg, err = loadConfig(configFile); err != nil {
			return nil, fmt.Errorf("HTTP client configuration %s: %w", configFile, err)
		}
	}
	c := &Client{url: u, retryFor: retryFor, onRetry: onRetry}
	c.http, err = config.NewClientFromConfig(*cfg, "redband", config.WithUserAgent("redband/"+version.Version))
	return c, err
}

// loadConfig is config.LoadHTTPConfigFile, but finds relative paths beside the file.
func loadConfig(path string) (*config.HTTPClientConfig, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	cfg, err := config.LoadHTTPConfig(string(text))
	if err != nil {
		return nil, err
	}
	cfg.SetDirectory(filepath.Dir(path))
	return cfg, nil
}

// String returns the server's address without its credentials and parameters.
func (c *Client) String() string { return public(c.url) }

func public(u *url.URL) string {
	return (&url.URL{Scheme: u.Scheme, Host: u.Host, Path: u.Path}).String()
}

// route returns the URL of a path on the server. People paste the URL of remote write for that of the server.
func (c *Client) route(path string) *url.URL {
	u := *c.url
	u.Path, _, _ = strings.Cut(u.Path, "/api/v1/")
	u.Path, u.RawPath = strings.TrimRight(u.Path, "/")+path, ""
	return &u
}

// StatusError is an answer other than 2xx.
type StatusError struct {
	Code    int
	Message string

	url    string
	header http.Header
}

func (e *StatusError) Error() string {
	text := fmt.Sprintf("%s answered %d %s", e.url, e.Code, http.StatusText(e.Code))
	if e.Code == http.StatusUnauthorized {
		// Mimir's words are "no org id".
		if strings.Contains(e.Message, tenantHeader) || strings.Contains(e.Message, "org id") {
			return text + ": name the tenant with --tenant, or that of a source with --source.tenant"
		}
		return text + ": give the credentials in an HTTP client configuration file"
	}
	return strings.TrimSuffix(text+": "+e.Message, ": ")
}

// do sends a request until it gets a 2xx, whose body the caller closes, or it is of no use to go on.
func (c *Client) do(ctx context.Context, method string, u *url.URL, header http.Header, body []byte) (*http.Response, error) {
	var deadline time.Time
	for backoff := firstBackoff; ; backoff = min(2*backoff, maxBackoff) {
		resp, err := c.once(ctx, method, u, header, body)
		if err == nil {
			return resp, nil
		}
		if ctx.Err() != nil {
			return nil, ctx.Err()
		}
		// A server that has never answered is not restarting: the address is wrong.
		wait, retry := backoff, c.answered.Load()
		if status, ok := errors.AsType[*StatusError](err); ok {
			retry = status.Code >= 500 && status.Code != http.StatusNotImplemented && !Damaged(err) || status.Code == http.StatusTooManyRequests
			wait = max(wait, retryAfter(status.header))
		}
		first := deadline.IsZero()
		if first {
			deadline = time.Now().Add(c.retryFor)
		}
		if !retry || time.Until(deadline) < wait {
			return nil, err
		}
		if first {
			c.onRetry(err)
		}
		select {
		case <-time.After(wait):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func retryAfter(header http.Header) time.Duration {
	text := header.Get("Retry-After")
	if seconds, err := strconv.ParseUint(text, 10, 20); err == nil {
		return time.Duration(seconds) * time.Second
	}
	if t, err := http.ParseTime(text); err == nil {
		return time.Until(t)
	}
	return 0
}

func (c *Client) once(ctx context.Context, method string, u *url.URL, header http.Header, body []byte) (*http.Response, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	watched := &watchedBody{cancel: cancel, timer: time.AfterFunc(stallTimeout, func() { cancel(errStalled) })}
	req, err := http.NewRequestWithContext(ctx, method, u.String(), bytes.NewReader(body))
	var resp *http.Response
	if err == nil {
		maps.Copy(req.Header, header)
		if c.Tenant != "" {
			req.Header.Set(tenantHeader, c.Tenant)
		}
		resp, err = c.http.Do(req)
	}
	if watched.timer.Stop(); err != nil {
		cancel(nil)
		if inner, ok := errors.AsType[*url.Error](err); ok {
			err = inner.Err
		}
		return nil, fmt.Errorf("no answer from %s: %w", public(u), err)
	}
	c.answered.Store(true)
	watched.ReadCloser, resp.Body = resp.Body, watched
	if resp.StatusCode/100 == 2 {
		return resp, nil
	}
	defer resp.Body.Close()
	text, _ := io.ReadAll(io.LimitReader(resp.Body, maxErrorBytes)) // The status says enough.
	var envelope struct{ Error string }
	if json.Unmarshal(text, &envelope) == nil && envelope.Error != "" {
		text = []byte(envelope.Error)
	}
	return nil, &StatusError{Code: resp.StatusCode, Message: strings.TrimSpace(string(text)), url: public(u), header: resp.Header}
}

// watchedBody ends its request when a read stalls. Time between reads does not count.
type watchedBody struct {
	io.ReadCloser
	timer  *time.Timer
	cancel context.CancelCauseFunc
}

func (b *watchedBody) Read(p []byte) (int, error) {
	b.timer.Reset(stallTimeout)
	defer b.timer.Stop()
	return b.ReadCloser.Read(p)
}

func (b *watchedBody) Close() error {
	defer b.cancel(nil)
	return b.ReadCloser.Close()
}

// Answer is the envelope of the HTTP API.
type Answer struct {
	Status   string          `json:"status"`
	Data     json.RawMessage `json:"data"`
	Warnings []string        `json:"warnings,omitempty"`
	Infos    []string        `json:"infos,omitempty"`
}

// Ask calls the HTTP API: by POST if there are params, which may be long. It decodes the answer's data into data.
func (c *Client) Ask(ctx context.Context, path string, params url.Values, data any) (answer Answer, err error) {
	method, header := http.MethodGet, http.Header{}
	if params != nil {
		method = http.MethodPost
		header.Set("Content-Type", "application/x-www-form-urlencoded")
	}
	resp, err := c.do(ctx, method, c.route(path), header, []byte(params.Encode()))
	if err != nil {
		return answer, err
	}
	defer resp.Body.Close()
	if err = json.NewDecoder(resp.Body).Decode(&answer); err == nil {
		err = json.Unmarshal(answer.Data, data)
	}
	if err != nil {
		return answer, fmt.Errorf("%s did not answer as the Prometheus API does: %w", public(c.route(path)), err)
	}
	return answer, nil
}
