package main

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/crypto/bcrypt"

	"github.com/redband-tsdb/redband/internal/testenv"
)

// caller makes requests to one server for one tenant.
type caller struct {
	t           *testing.T
	url, tenant string
	tls         *tls.Config
}

func (c caller) call(path, body string) (status int, text string) {
	c.t.Helper()
	request, err := http.NewRequest(http.MethodPost, c.url+path, strings.NewReader(body))
	require.NoError(c.t, err)
	request.Header.Set("X-Scope-OrgID", c.tenant)
	response, err := (&http.Client{Transport: &http.Transport{TLSClientConfig: c.tls, DisableKeepAlives: true}}).Do(request)
	require.NoError(c.t, err)
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	require.NoError(c.t, err)
	return response.StatusCode, string(answer)
}

func (c caller) push(text string, want int) {
	c.t.Helper()
	status, answer := c.call("/api/v1/import/prometheus", text)
	require.Equal(c.t, want, status, answer)
}

func (c caller) hasMetrics(want string) {
	c.t.Helper()
	_, answer := c.call("/api/v1/label/__name__/values", "")
	require.Equal(c.t, `{"status":"success","data":[`+want+`]}`, strings.TrimSpace(answer))
}

func (c caller) admin(route string) {
	c.t.Helper()
	status, answer := c.call("/api/v1/admin/"+route, "")
	require.Equal(c.t, http.StatusNoContent, status, answer)
}

// fill gives the tenant a metric with one sample in each tier.
func (c caller) fill(metric string) {
	c.t.Helper()
	c.push(fmt.Sprintf("%[1]s 1\n%[1]s 2 %d", metric, time.Now().Add(-100*24*time.Hour).Unix()), http.StatusNoContent)
	c.admin("compact")
}

// holds checks that the tenant has what fill gave it, and nothing else.
func (c caller) holds(metric string) {
	c.t.Helper()
	c.hasMetrics(`"` + metric + `"`)
	_, answer := c.call("/api/v1/query?query=sum_over_time("+metric+"[1y])", "")
	require.Contains(c.t, answer, `,"3"]`)
}

func filesUnder(t *testing.T, dir string) (paths []string) {
	require.NoError(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			paths = append(paths, strings.TrimPrefix(path, dir))
		}
		return err
	}))
	return paths
}

func TestTenantsStayApartInBothTiers(t *testing.T) {
	t.Parallel()
	s := testenv.Redband(t)
	as := func(name string) caller { return caller{t: t, url: s.URL, tenant: name} }
	as("").fill("before")
	s.Stop()
	s.Args = append(s.Args, "--tenants.enable", "--tenants.default=default")
	s.Restart()
	names := map[string]string{"team": "apple", "Team": "banana", "t*": "cherry", "(it's)!": "date", "...": "elder", strings.Repeat("A", 150): "fig"}
	for name, word := range names {
		as(name).fill(word)
	}
	s.Kill()
	s.Restart()
	awaitAnswer(t, s, "/metrics", nil, `(?s)redband_tenant_bytes{tenant="Team",tier="cold"} [1-9].*\nredband_tenants 7\n`)
	as("").holds("before")
	as("default").holds("before")

	cold := filepath.Join(s.Dir, "cold")
	folders := map[string]bool{}
	for _, path := range filesUnder(t, filepath.Join(cold, "tenants")) {
		folders[strings.ToLower(strings.Split(path, "/")[1])] = true
	}
	require.Len(t, folders, len(names), "a file system that ignores case must keep them apart")

	// The first tenant's objects lie around the folders of the others.
	as("default").admin("tenant/delete")
	for name, word := range names {
		as(name).holds(word)
		as(name).admin("tenant/delete")
		as(name).hasMetrics("")
	}
	require.Empty(t, slices.DeleteFunc(filesUnder(t, cold), ofNoTenant.MatchString))
	s.Restart()
	awaitAnswer(t, s, "/metrics", nil, "\nredband_tenants 0\n")
	as("team").fill("anew")
	as("team").holds("anew")
	s.Stop()
}

func TestTenantsMoveToAnotherServer(t *testing.T) {
	t.Parallel()
	s3, dir := testenv.S3(t), t.TempDir()
	keys := writeText(t, filepath.Join(dir, "credentials"), fmt.Sprintf("[default]\naws_access_key_id=%s\naws_secret_access_key=%s\n", s3.AccessKey, s3.SecretKey))
	storage := []string{"--redis.url=" + testenv.Redis(t).URL, "--cold.url=s3://" + s3.Bucket + "/new",
		"--cold.s3.endpoint=" + s3.URL, "--cold.s3.region=" + s3.Region, "--cold.s3.path-style", "--cold.s3.credentials-file=" + keys}
	old := testenv.Redband(t, "--tenants.enable", "--tenants.default=default")
	names := map[string]string{"default": "apple", "t*": "banana", "Team": "cherry"}
	for name, word := range names {
		caller{t: t, url: old.URL, tenant: name}.fill(word)
	}
	require.Contains(t, requireSuccess(t, "verify", "--data.dir="+old.Dir), `others="Team t*"`)
	for name, word := range names {
		backup := filepath.Join(dir, word)
		requireSuccess(t, "backup", "--data.dir="+old.Dir, "--tenant="+name, backup)
		requireSuccess(t, append([]string{"restore", "--tenant=" + name, backup}, storage...)...)
		require.Contains(t, requireSuccess(t, append([]string{"verify", "--tenant=" + name}, storage...)...), "whole")
	}
	moved := testenv.Redband(t, append(storage, "--tenants.enable")...)
	exported := filepath.Join(dir, "exported.txt")
	requireSuccess(t, "export", "--url="+old.URL, "--tenant=Team", "--output="+exported, `{__name__=~".+"}`)
	requireSuccess(t, "import", "--url="+moved.URL, "--tenant=copy", "--state.dir="+dir, exported)
	requireRefusal(t, "--tenant", "import", "--url="+moved.URL, "--state.dir="+dir, exported)
	old.Stop()

	require.NotEmpty(t, filesUnder(t, filepath.Join(s3.Dir, "new", "tenants")))
	names["copy"] = "cherry"
	for name, word := range names {
		c := caller{t: t, url: moved.URL, tenant: name}
		c.holds(word)
		c.admin("tenant/delete")
	}
	moved.Stop()
	require.Empty(t, slices.DeleteFunc(filesUnder(t, s3.Dir), ofNoTenant.MatchString))
}

// ofNoTenant matches the S3 server's own files, and the objects that say who owns a cold store and what was deleted.
var ofNoTenant = regexp.MustCompile(`^/\.|^(/new)?/(knock$|owners/|replicas/|checkpoints/(index|copy)/)`)

func TestTenantsNeedTheirColdTierToStart(t *testing.T) {
	t.Parallel()
	dir, redis := t.TempDir(), testenv.Redis(t)
	s := testenv.Redband(t, "--tenants.enable", "--redis.url="+redis.URL, "--cold.url=file://"+t.TempDir())
	for _, name := range []string{"a", "b"} {
		caller{t: t, url: s.URL, tenant: name}.fill("x")
	}
	s.Stop()
	config := writeText(t, filepath.Join(dir, "redband.yml"), "tenants: {ruled: {rule_files: ['*.rules']}}")
	for _, url := range []string{"", "none", "file://" + dir} {
		output, status := testenv.RunRedband(t, "serve", "--web.listen-address=127.0.0.1:0", "--tenants.enable", "--config.file="+config, "--redis.url="+redis.URL, "--cold.url="+url)
		require.Equal(t, exitFailure, status, output)
		require.Equal(t, 1, strings.Count(output, "URL is wrong or missing"), output)
	}
	keys, err := redis.Client.Keys(t.Context(), "*ruled*").Result()
	require.NoError(t, err)
	require.Empty(t, keys)
}

func TestTenantsAreBoundToVerifiedCallers(t *testing.T) {
	t.Parallel()
	dir, addr := t.TempDir(), testenv.Addr(t)
	authority := selfSigned(t, dir)
	roots := x509.NewCertPool()
	roots.AddCert(authority.Leaf)
	showing := func(template x509.Certificate) *tls.Config {
		public, private, err := ed25519.GenerateKey(nil)
		require.NoError(t, err)
		template.NotAfter = time.Now().Add(time.Hour)
		der, err := x509.CreateCertificate(rand.Reader, &template, authority.Leaf, public, authority.PrivateKey)
		require.NoError(t, err)
		return &tls.Config{RootCAs: roots, Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: private}}}
	}
	bare, bySubject, byDNS := &tls.Config{RootCAs: roots}, showing(x509.Certificate{Subject: pkix.Name{CommonName: "agent"}}), showing(x509.Certificate{DNSNames: []string{"b.test"}})
	hash, err := bcrypt.GenerateFromPassword([]byte("secret"), bcrypt.MinCost)
	require.NoError(t, err)
	const keys = "tls_server_config: {cert_file: cert.pem, key_file: key.pem, "
	const verifying = keys + "client_ca_file: cert.pem, client_auth_type: VerifyClientCertIfGiven}\n"
	users := fmt.Sprintf("basic_auth_users: {ann: %[1]q, bob: %[1]q}", hash)
	web := writeText(t, filepath.Join(dir, "web.yml"), verifying)
	config := writeText(t, filepath.Join(dir, "redband.yml"), "tenants: {a: {users: [ann], certificates: [agent]}, b: {certificates: [b.test]}}")
	args := []string{"serve", "--web.listen-address=" + addr, "--web.config.file=" + web, "--config.file=" + config, "--tenants.enable", "--redis.url=" + testenv.Redis(t).URL}
	requireRefusal(t, "nothing checks their passwords", args...)

	writeText(t, web, verifying+users)
	server := testenv.Start(t, nil, testenv.RedbandBinary(t), args...)
	awaitLog(t, server, "# headers: {X-Scope-OrgID: ", 2)
	push := func(user string, certificate *tls.Config, tenant string, want int) {
		t.Helper()
		caller{t, "https://" + user + ":secret@" + addr, tenant, certificate}.push("x 1", want)
	}
	push("ann", bare, "a", 204)
	push("ann", bare, "b", 403)
	push("bob", bare, "a", 403)
	push("bob", bySubject, "a", 204)
	push("bob", byDNS, "b", 204)
	push("bob", byDNS, "a", 403)
	push("ann", byDNS, "c", 403)

	writeText(t, config, "tenants: {a: {users: [bob], certificates: [agent]}}")
	server.Signal(syscall.SIGHUP)
	awaitLog(t, server, "Tenants reloaded", 1)
	push("ann", bare, "a", 403)
	push("bob", bare, "a", 204)

	// Names that the server no longer verifies count for nothing.
	writeText(t, web, keys+"client_auth_type: RequestClientCert}")
	push("bob", bySubject, "a", 403)
	server.Stop()
}

func TestTenantsReloadOneByOne(t *testing.T) {
	t.Parallel()
	dir, pager := t.TempDir(), newPager(t)
	alerting := func(name string) string {
		return "groups: [{name: g, interval: 200ms, rules: [{alert: " + name + ", expr: vector(1)}]}]"
	}
	require.NoError(t, os.Mkdir(filepath.Join(dir, "rules"), 0o700))
	a, b := writeText(t, filepath.Join(dir, "rules", "a.yml"), alerting("Same")), writeText(t, filepath.Join(dir, "rules", "b.yml"), alerting("Same"))
	const ruled = "tenants:\n  a: {rule_files: [rules/a.yml]}\n  b: {rule_files: [rules/b*]}\n"
	config := writeText(t, filepath.Join(dir, "redband.yml"), ruled+"  c: {max_series: 1}")
	s := testenv.Redband(t, "--redis.url="+testenv.Redis(t).URL, "--tenants.enable", "--config.file="+config, "--alertmanager.url=http://"+pager.addr)
	pager.await(t, 1, "Same", "__tenant_id__:a", "&tenant=a")
	pager.await(t, 1, "Same", "__tenant_id__:b", "&tenant=b")
	c, d := caller{t: t, url: s.URL, tenant: "c"}, caller{t: t, url: s.URL, tenant: "d"}
	many := ""
	for i := range 100 {
		many += fmt.Sprintf("x{i=\"%d\"} 1\n", i)
	}
	c.push(many, 400)
	d.push(fmt.Sprint("old 1 ", time.Now().Add(-72*time.Hour).Unix()), 204)

	writeText(t, a, "groups: 1")
	writeText(t, b, alerting("New"))
	writeText(t, config, ruled+"  d: {bands: 'raw:1d'}")
	s.Signal(syscall.SIGHUP)
	awaitLog(t, s.Process, "Some tenants keep their old bands or rules", 1)
	require.Contains(t, s.Logs(), `tenant \"a\": rule file`)
	require.Contains(t, s.Logs(), `--bands.confirm-expiry`)
	pager.await(t, 1, "New", "__tenant_id__:b")
	c.push(many, 204)
	d.hasMetrics(`"old"`)
	awaitAnswer(t, s, "/metrics", nil, `(?s)redband_config_last_reload_successful 0.*redband_rules_last_reload_successful{tenant="a"} 0\n.*{tenant="b"} 1`)
	s.Stop()
}
