package adapter

import (
	"errors"
	"fmt"
	"mime"
	"net/http"
	"strconv"

	"github.com/redband-tsdb/redband/adapter/internal/remotewrite"
)

const (
	protobufType = "application/x-protobuf"
	writeV1      = "prometheus.WriteRequest"
	writeV2      = "io.prometheus.write.v2.Request"
)

// write serves remote write 1.0 and 2.0.
func (s *Server) write(w http.ResponseWriter, r *http.Request) {
	message, err := writeMessage(r.Header.Get("Content-Type"))
	if err != nil {
		s.fail(w, r, s.discard(r, 1, err))
		return
	}
	written, err := s.ingest(r, format{read: s.readWrite, decode: func(in *ingest, body []byte, reserve func(int64) error) error {
		return decodeWrite(in, body, message, reserve)
	}})
	s.metrics.samples.Add(float64(written.Samples))
	s.metrics.histograms.Add(float64(written.Histograms))
	s.metrics.exemplars.Add(float64(written.Exemplars))
	if message == writeV2 {
		w.Header().Set("X-Prometheus-Remote-Write-Samples-Written", strconv.Itoa(written.Samples))
		w.Header().Set("X-Prometheus-Remote-Write-Histograms-Written", strconv.Itoa(written.Histograms))
		w.Header().Set("X-Prometheus-Remote-Write-Exemplars-Written", strconv.Itoa(written.Exemplars))
		// Those must include what is dropped on purpose, or Prometheus takes the write for a failure.
		if d := written.Relabelled; d.Samples+d.Histograms+d.Exemplars > 0 {
			w.Header().Set("X-Redband-Relabelled", fmt.Sprint(d.Samples, d.Histograms, d.Exemplars))
		}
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

func (s *Server) readWrite(r *http.Request) (*body, error) {
	b, err := s.readSnappy(r)
	if err == nil {
		s.metrics.receivedBytes.Add(float64(len(b.compressed)))
	}
	return b, err
}

func decodeWrite(in *ingest, body []byte, message string, reserve func(int64) error) (err error) {
	if message == writeV2 {
		err = in.decoder.V2(body, &in.batch, reserve)
	} else {
		err = in.decoder.V1(body, &in.batch, reserve)
	}
	if errors.Is(err, remotewrite.ErrMalformed) {
		return statusError{http.StatusBadRequest, fmt.Errorf("the body is not a valid %s: %w", message, err)}
	}
	return err
}
