// Package page is the web page at "/": its files, embedded as they are, and
// the headers that confine them. The page is a client of the public HTTP API
// like any other, so this package knows no store and no query engine.
package page

import (
	"bytes"
	"crypto/sha256"
	"embed"
	"fmt"
	"io/fs"
	"net/http"
	"path"
	"strings"
	"sync"
	"time"
)

//go:embed index.html static/*.js static/*.css static/*.svg static/lib/*.js static/lib/*.css static/lib/*.LICENSE
var embedded embed.FS

// policy lets the page load and ask only its own origin. Trusted types make
// innerHTML and its kin throw, so that a label value cannot become markup even
// through a slip in a script.
const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; " +
	"require-trusted-types-for 'script'; trusted-types 'none'"

// contentTypes stands in for package mime, which follows the host's tables: a
// browser refuses a module that comes under a wrong type.
var contentTypes = map[string]string{
	".html":    "text/html; charset=utf-8",
	".js":      "text/javascript; charset=utf-8",
	".css":     "text/css; charset=utf-8",
	".json":    "application/json",
	".svg":     "image/svg+xml",
	".LICENSE": "text/plain; charset=utf-8",
}

// Handler serves the page at "/" and its files under "/static/", and answers
// 404 to the rest. All of the page's URLs are relative, so it also works behind
// a proxy that strips a path prefix.
func Handler() http.Handler {
	return http.HandlerFunc(serve)
}

func serve(w http.ResponseWriter, r *http.Request) {
	name := strings.TrimPrefix(r.URL.Path, "/")
	if name == "" {
		name = "index.html"
	}
	content, err := read(name)
	if err != nil {
		http.NotFound(w, r)
		return
	}
	h := w.Header()
	h.Set("Content-Type", contentTypes[path.Ext(name)])
	h.Set("Content-Security-Policy", policy)
	h.Set("X-Content-Type-Options", "nosniff")
	h.Set("Referrer-Policy", "no-referrer")
	// Browsers ask each time, so that an upgrade never mixes old modules with new.
	h.Set("Cache-Control", "no-cache")
	h.Set("ETag", fmt.Sprintf(`"%x"`, sha256.Sum256(content)))
	http.ServeContent(w, r, name, time.Time{}, bytes.NewReader(content))
}

var cachedVocabulary = sync.OnceValues(vocabulary)

func read(name string) ([]byte, error) {
	if name == "static/vocabulary.json" {
		return cachedVocabulary()
	}
	return fs.ReadFile(embedded, name)
}
