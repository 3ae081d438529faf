package adapter

import (
	"errors"
	"fmt"
	"mime"
	"net/http"
	"net/url"

	"github.com/prometheus/common/expfmt"

	"github.com/redband-tsdb/redband/adapter/internal/otlp"
	"github.com/redband-tsdb/redband/adapter/internal/textimport"
)

// writeText serves pushes in the text format, under any Content-Type, since curl sends that of a form.
func (s *Server) writeText(w http.ResponseWriter, r *http.Request) {
	if media, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type")); media == expfmt.ProtoType {
		s.fail(w, r, s.discard(r, 1, statusError{http.StatusUnsupportedMediaType,
			errors.New("this route takes text, not protobuf: give Go's push.Pusher Format(expfmt.NewFormat(expfmt.TypeTextPlain))")}))
		return
	}
	_, err := s.ingest(r, format{read: s.readPlain, samples: textimport.Samples, decode: func(in *ingest, body []byte, reserve func(int64) error) error {
		opts, err := s.textOptions(r)
		if err != nil {
			return badData(err)
		}
		if err = textimport.Decode(body, opts, &in.batch, reserve); isType[*textimport.LineError](err) {
			return badData(err)
		}
		return err
	}})
	switch {
	case err != nil:
		s.fail(w, r, err)
	case r.PathValue("labels") != "":
		w.WriteHeader(http.StatusOK) // The clients of a Pushgateway take 204 for a failure.
	default:
		w.WriteHeader(http.StatusNoContent)
	}
}

func (s *Server) textOptions(r *http.Request) (opts textimport.Options, err error) {
	query, err := url.ParseQuery(r.URL.RawQuery)
	if err != nil {
		return opts, fmt.Errorf("the URL's parameters: %w", err)
	}
	if opts.Time = s.clock.Now().UnixMilli(); query.Has("timestamp") {
		if opts.Time, err = textimport.ParseTimestamp(query.Get("timestamp")); err != nil {
			return opts, err
		}
	}
	opts.Labels, err = textimport.ExtraLabels(r.PathValue("labels"), query["extra_label"])
	return opts, err
}

// writeOTLP serves OTLP over HTTP.
func (s *Server) writeOTLP(w http.ResponseWriter, r *http.Request) {
	encoding, ok := otlpEncoding(r)
	if !ok {
		s.fail(w, r, s.discard(r, 1, statusError{http.StatusUnsupportedMediaType,
			fmt.Errorf("unsupported Content-Type %.200q: use %s or %s", r.Header.Get("Content-Type"), otlp.Protobuf, otlp.JSON)}))
		return
	}
	_, err := s.ingest(r, format{read: s.readPlain, decode: func(in *ingest, body []byte, reserve func(int64) error) error {
		opts := otlp.Options{Config: s.otlpConfig(r.Context()), Lookback: s.opts.Lookback}
		err := otlp.Decode(r.Context(), body, encoding, opts, &in.batch, reserve)
		if errors.Is(err, otlp.ErrMalformed) {
			return badData(err)
		}
		return err
	}})
	if err != nil {
		s.failOTLP(w, r, err)
		return
	}
	w.Header().Set("Content-Type", string(encoding))
	_, _ = w.Write(encoding.Success()) // It is stored, whether or not the sender hears of it.
}

func otlpEncoding(r *http.Request) (otlp.Encoding, bool) {
	media, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type"))
	encoding := otlp.Encoding(media)
	return encoding, encoding == otlp.Protobuf || encoding == otlp.JSON
}

// failOTLP answers with an error in the request's encoding, as the Collector needs to show it.
func (s *Server) failOTLP(w http.ResponseWriter, r *http.Request, err error) {
	if encoding, ok := otlpEncoding(r); ok {
		s.failWith(w, r, err, string(encoding), encoding.Failure(err.Error()))
	} else {
		s.fail(w, r, err)
	}
}
