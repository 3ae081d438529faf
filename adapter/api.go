package adapter

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zlib"
	"github.com/prometheus/prometheus/util/annotations"

	"github.com/redband-tsdb/redband/adapter/internal/apijson"
	"github.com/redband-tsdb/redband/adapter/tenant"
	"github.com/redband-tsdb/redband/store"
)

// maxAnnotations is how many warnings, and how many infos, Prometheus shows.
const maxAnnotations = 10

var errTruncated = errors.New("results truncated due to limit")

// endpoint answers one route of the Prometheus API.
type endpoint func(ctx context.Context, p *params) (answer, error)

// answer is what goes into the API's envelope. The zero value is 204 No Content.
type answer struct {
	data  func(*apijson.Encoder)
	notes annotations.Annotations
	close func() // Called once data is no longer needed.
}

// small returns the answer for a value that encoding/json can write.
func small(v any) answer {
	return answer{data: func(e *apijson.Encoder) { e.Any(v) }}
}

// list returns the answer for the first limit items, or for all if limit is 0.
func list[T any](items []T, limit int, write func(*apijson.Encoder, T)) (a answer) {
	items = truncate(items, limit, &a.notes)
	a.data = func(e *apijson.Encoder) { apijson.List(e, items, write) }
	return a
}

func truncate[S ~[]T, T any](items S, limit int, notes *annotations.Annotations) S {
	if limit == 0 || len(items) <= limit {
		return items
	}
	notes.Add(errTruncated)
	return items[:limit]
}

// answering returns the handler of an endpoint.
func (s *Server) answering(serve endpoint, enter entrance) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if err := s.call(w, r, serve, enter); err != nil {
			s.failAPI(w, r, err)
		}
	}
}

// failAPI answers with an error in the API's envelope.
func (s *Server) failAPI(w http.ResponseWriter, r *http.Request, err error) {
	code, kind := s.report(w, r, err)
	respond(w, r, code, func(e *apijson.Encoder) {
		e.Raw(`{"status":"error","errorType":"` + kind + `","error":`)
		e.String(err.Error())
		e.Raw("}")
	})
}

// call answers a request, unless it returns an error.
func (s *Server) call(w http.ResponseWriter, r *http.Request, serve endpoint, enter entrance) error {
	p, err := s.parseParams(w, r)
	if err != nil {
		return err
	}
	// The slot is held until the answer has left, since until then it takes memory.
	slot, err := s.admit(r.Context(), s.reads)
	if err != nil {
		return err
	}
	defer slot.release()
	var (
		a    answer
		loss atomic.Pointer[error]
	)
	ctx := store.WithWarnings(r.Context(), func(warning error) { loss.Store(&warning) })
	err = enter(ctx, func(v view) (err error) {
		p.view = v
		a, err = serve(ctx, p)
		return err
	})
	if err != nil {
		return err
	}
	if a.close != nil {
		defer a.close()
	}
	if a.data == nil {
		w.WriteHeader(http.StatusNoContent)
		return nil
	}
	warnings, infos := a.notes.AsStrings(p.text("query"), maxAnnotations, maxAnnotations)
	if warning := loss.Load(); warning != nil {
		warnings = slices.Insert(warnings, 0, (*warning).Error())
	}
	respond(w, r, http.StatusOK, func(e *apijson.Encoder) {
		e.Raw(`{"status":"success","data":`)
		a.data(e)
		if len(warnings) > 0 {
			e.Raw(`,"warnings":`)
			e.Any(warnings)
		}
		if len(infos) > 0 {
			e.Raw(`,"infos":`)
			e.Any(infos)
		}
		e.Raw("}")
	})
	return nil
}

// compressor is a gzip or zlib writer.
type compressor interface {
	io.WriteCloser
	Reset(io.Writer)
}

// compressors are by Content-Encoding. NewWriterLevel fails only for an unknown level.
var compressors = map[string]*sync.Pool{
	"gzip":    {New: func() any { w, _ := gzip.NewWriterLevel(nil, gzip.BestSpeed); return w }},
	"deflate": {New: func() any { w, _ := zlib.NewWriterLevel(nil, zlib.BestSpeed); return w }},
}

// respond streams JSON, compressed if the client accepts that.
func respond(w http.ResponseWriter, r *http.Request, code int, write func(*apijson.Encoder)) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Add("Vary", "Accept-Encoding")
	body := newHeldBody(w, code)
	defer body.release()
	var (
		out io.Writer = body
		zip compressor
	)
	if encoding := acceptedEncoding(r); encoding != "" {
		w.Header().Set("Content-Encoding", encoding)
		zip, _ = compressors[encoding].Get().(compressor)
		defer compressors[encoding].Put(zip)
		zip.Reset(body)
		out = zip
	}
	e := apijson.NewEncoder(out)
	write(e)
	err := e.Close()
	if err == nil && zip != nil {
		err = zip.Close()
	}
	if err == nil {
		err = body.Close()
	}
	if err != nil {
		panic(http.ErrAbortHandler) // Half an answer must not end like a whole one.
	}
}

// acceptedEncoding returns the first of compressors that the client names, or "".
func acceptedEncoding(r *http.Request) string {
	for item := range strings.SplitSeq(r.Header.Get("Accept-Encoding"), ",") {
		name, weight, weighted := strings.Cut(item, ";")
		name = strings.ToLower(strings.TrimSpace(name))
		if compressors[name] != nil && (!weighted || strings.ContainsAny(weight, "123456789")) {
			return name
		}
	}
	return ""
}

func (s *Server) withCORS(serve http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		s.setCORS(w.Header(), r)
		serve(w, r)
	}
}

func (s *Server) setCORS(header http.Header, r *http.Request) {
	header.Add("Vary", "Origin")
	origin := r.Header.Get("Origin")
	switch {
	case origin == "":
		return
	case s.opts.CORSOrigin == nil:
		header.Set("Access-Control-Allow-Origin", "*")
	case s.opts.CORSOrigin.MatchString(origin):
		header.Set("Access-Control-Allow-Origin", origin)
	}
	allowed := "Accept, Authorization, Content-Type, Origin"
	if s.opts.Tenants != nil {
		allowed += ", " + tenant.Header
	}
	header.Set("Access-Control-Allow-Headers", allowed)
	header.Set("Access-Control-Allow-Methods", "GET, POST, OPTIONS")
	header.Set("Access-Control-Expose-Headers", "Date")
}

// sameOrigin refuses a change that a page of another site asks a browser to
// make. CORS would only hide the answer, after the harm is done.
func (s *Server) sameOrigin(r *http.Request) error {
	if err := s.origins.Check(r); err != nil {
		return statusError{http.StatusForbidden, fmt.Errorf("a web page of another origin may not change data: %w", err)}
	}
	return nil
}
