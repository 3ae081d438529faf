package adapter

import (
	"errors"
	"fmt"
	"mime"
	"net/http"
	"strconv"
	"sync"

	"github.com/redband-tsdb/redband/adapter/internal/remotewrite"
	"github.com/redband-tsdb/redband/store"
)

const (
	protobufType = "application/x-protobuf"
	writeV1      = "prometheus.WriteRequest"
	writeV2      = "io.prometheus.write.v2.Request"
)

// maxUnfolding bounds the memory of a decoded request, as a multiple of MaxBodyBytes.
const maxUnfolding = 4

var ingests = sync.Pool{New: func() any { return new(ingest) }}

// ingest is the memory that one write after another reuses.
type ingest struct {
	decoder remotewrite.Decoder
	batch   store.Batch
}

// write serves remote write 1.0 and 2.0.
func (s *Server) write(w http.ResponseWriter, r *http.Request) {
	var written store.Written
	message, err := writeMessage(r.Header.Get("Content-Type"))
	if err == nil {
		written, err = s.ingest(r, message)
	}
	s.metrics.samples.Add(float64(written.Samples))
	s.metrics.histograms.Add(float64(written.Histograms))
	s.metrics.exemplars.Add(float64(written.Exemplars))
	if message == writeV2 {
		w.Header().Set("X-Prometheus-Remote-Write-Samples-Written", strconv.Itoa(written.Samples))
		w.Header().Set("X-Prometheus-Remote-Write-Histograms-Written", strconv.Itoa(written.Histograms))
		w.Header().Set("X-Prometheus-Remote-Write-Exemplars-Written", strconv.Itoa(written.Exemplars))
	}
	if err != nil {
		s.fail(w, r, err)
		return
	}
	w.WriteHeader(http.StatusNoContent)
}

// writeMessage returns the protobuf message that a Content-Type announces.
func writeMessage(contentType string) (string, error) {
	if contentType == "" || contentType == protobufType {
		return writeV1, nil
	}
	if media, params, err := mime.ParseMediaType(contentType); err == nil && media == protobufType {
		switch params["proto"] {
		case "", writeV1:
			return writeV1, nil
		case writeV2:
			return writeV2, nil
		}
	}
	return "", statusError{http.StatusUnsupportedMediaType,
		fmt.Errorf("unsupported Content-Type %.200q: use %s, with proto=%s or proto=%s", contentType, protobufType, writeV1, writeV2)}
}

func (s *Server) ingest(r *http.Request, message string) (store.Written, error) {
	if err := s.sameOrigin(r); err != nil {
		return store.Written{}, err
	}
	body, err := s.readSnappy(r)
	if err != nil {
		return store.Written{}, err
	}
	defer body.release()
	s.metrics.receivedBytes.Add(float64(len(body.compressed)))
	slot, err := s.admit(r.Context(), s.writes)
	if err != nil {
		return store.Written{}, err
	}
	defer slot.release()

	in, _ := ingests.Get().(*ingest)
	defer func() {
		if in.batch.Reset(); body.memory.held <= 4*maxPooledBytes {
			ingests.Put(in)
		}
	}()
	partial, err := s.decode(in, body, message)
	if err != nil {
		return store.Written{}, err
	}
	written, err := s.db.Write(r.Context(), &in.batch)
	switch {
	case err != nil && !isType[*store.RefusedError](err):
		return written, retryable(err)
	case partial != nil:
		return written, statusError{http.StatusBadRequest, errors.Join(partial, err)}
	}
	return written, err
}

// decode fills in's batch. partial tells of what had to be left out.
func (s *Server) decode(in *ingest, body *snappyBody, message string) (partial *remotewrite.PartialError, err error) {
	var unfolded int64
	reserve := func(n int64) error {
		if unfolded += n; unfolded > maxUnfolding*s.opts.MaxBodyBytes {
			return statusError{http.StatusRequestEntityTooLarge, fmt.Errorf(
				"the request's series unfold to more than %d times the limit of %d bytes (--web.max-body-bytes): send fewer at once",
				maxUnfolding, s.opts.MaxBodyBytes)}
		}
		return body.memory.grow(n)
	}
	if message == writeV2 {
		err = in.decoder.V2(body.data, &in.batch, reserve)
	} else {
		err = in.decoder.V1(body.data, &in.batch, reserve)
	}
	if errors.Is(err, remotewrite.ErrMalformed) {
		return nil, statusError{http.StatusBadRequest, fmt.Errorf("the body is not a valid %s: %w", message, err)}
	}
	if errors.As(err, &partial) {
		return partial, nil
	}
	return nil, err
}

// retryable gives a 5xx status to a failed write: after any 4xx Prometheus drops its samples.
func retryable(err error) error {
	if code, _ := classify(err); code == statusClientGone {
		return statusError{http.StatusServiceUnavailable, err}
	}
	return ours(err)
}
