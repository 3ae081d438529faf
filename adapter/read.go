package adapter

import (
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/go-kit/log/level"
	"github.com/prometheus/common/model"
	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/prompb"

	"github.com/redband-tsdb/redband/query"
	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store"
)

// rolledUpHeader tells the first and last times, in milliseconds, that an answer
// took from bands in place of raw data. A stream has it as a trailer.
const rolledUpHeader = "X-Redband-Rolled-Up"

func setRolledUp(w http.ResponseWriter, result query.ReadResult) {
	if result.RolledUp {
		w.Header().Set(rolledUpHeader, fmt.Sprintf("%d %d", result.RolledUpFrom, result.RolledUpTo))
	}
}

// readEncoder writes one of remote read's two forms of response.
type readEncoder interface {
	// add takes the next series. Queries come in order, and a query's series sorted.
	add(queryIndex int, ls labels.Labels, run rollup.Run) error
	finish(query.ReadResult) error
	// begun reports whether the status has left, and so can no longer tell of an error.
	begun() bool
}

// read serves remote read.
func (s *Server) read(w http.ResponseWriter, r *http.Request) {
	body, err := s.readSnappy(r)
	if err != nil {
		s.fail(w, r, err)
		return
	}
	req, encoder, err := parseRead(w, r, body.data)
	body.release()
	if err != nil {
		s.fail(w, r, statusError{http.StatusBadRequest, err})
		return
	}
	slot, err := s.admit(r.Context(), s.reads)
	if err != nil {
		s.fail(w, r, err)
		return
	}
	defer slot.release()
	var skipped skippedDamage
	if r.URL.Query().Get("skip_damage") == "true" {
		r = r.WithContext(store.SkipDamage(r.Context(), skipped.add))
	}
	var result query.ReadResult
	err = s.reading(r.Context(), func(v view) (err error) {
		sent := false
		result, err = v.engine.Read(r.Context(), req, func(i int, ls labels.Labels, run rollup.Run) error {
			sent = true
			return encoder.add(i, ls, run)
		})
		if sent && errors.Is(err, store.ErrNoDatabase) { // It must not be read again into the same answer.
			return statusError{http.StatusServiceUnavailable, errors.New("the tenant was deleted during the read")}
		}
		return err
	})
	if err == nil {
		skipped.report(w, encoder.begun())
		err = encoder.finish(result)
	}
	switch {
	case err == nil:
	case !encoder.begun():
		s.fail(w, r, err)
	default:
		// The stream has no frame for an error, and one that ended cleanly would pass for the whole answer.
		if r.Context().Err() == nil {
			level.Warn(s.opts.Logger).Log("msg", "Remote read failed after its answer had begun", "err", err)
		}
		panic(http.ErrAbortHandler)
	}
}

func parseRead(w http.ResponseWriter, r *http.Request, body []byte) (query.ReadRequest, readEncoder, error) {
	var wire prompb.ReadRequest
	req := query.ReadRequest{Client: readClient(r.UserAgent())}
	err := wire.Unmarshal(body)
	if err != nil {
		return req, nil, fmt.Errorf("the body is not a remote read request: %w", err)
	}
	if req.Lookback, err = readDuration(r, "lookback_delta"); err != nil {
		return req, nil, err
	}
	if req.Overlap, err = readDuration(r, "overlap"); err != nil {
		return req, nil, err
	}
	for _, list := range r.URL.Query()["external_labels"] {
		for name := range strings.SplitSeq(list, ",") {
			if strings.Contains(name, "=") {
				return req, nil, fmt.Errorf("parameter external_labels is %q: give the names alone, as in cluster,replica", list)
			}
			req.ExternalLabels = append(req.ExternalLabels, strings.TrimSpace(name))
		}
	}
	req.Queries = make([]query.ReadQuery, len(wire.Queries))
	for i, q := range wire.Queries {
		if req.Queries[i], err = parseReadQuery(q); err != nil {
			return req, nil, fmt.Errorf("query %d: %w", i, err)
		}
	}
	encoder, err := negotiateRead(w, &wire)
	_, req.Buffered = encoder.(*sampleEncoder)
	return req, encoder, err
}

// readClient reads a user agent such as "Prometheus/2.42.0". A Prometheus that
// was built by hand has no version.
func readClient(userAgent string) query.ReadClient {
	version, ok := strings.CutPrefix(userAgent, "Prometheus/")
	major, _, _ := strings.Cut(strings.TrimPrefix(version, "v"), ".")
	switch n, _ := strconv.Atoi(major); {
	case !ok:
		return query.OtherClient
	case n == 2:
		return query.Prometheus2
	case n > 2:
		return query.Prometheus3
	}
	return query.SomePrometheus
}

// readDuration returns a parameter of the URL, or zero if it is not given.
func readDuration(r *http.Request, name string) (time.Duration, error) {
	text := r.URL.Query().Get(name)
	if text == "" {
		return 0, nil
	}
	d, err := model.ParseDuration(text)
	if err != nil || d <= 0 {
		return 0, fmt.Errorf("parameter %s is %q, which is not a duration above zero, such as 5m", name, text)
	}
	return time.Duration(d), nil
}

var readMatchTypes = map[prompb.LabelMatcher_Type]labels.MatchType{
	prompb.LabelMatcher_EQ:  labels.MatchEqual,
	prompb.LabelMatcher_NEQ: labels.MatchNotEqual,
	prompb.LabelMatcher_RE:  labels.MatchRegexp,
	prompb.LabelMatcher_NRE: labels.MatchNotRegexp,
}

func parseReadQuery(wire *prompb.Query) (query.ReadQuery, error) {
	q := query.ReadQuery{Start: wire.StartTimestampMs, End: wire.EndTimestampMs}
	for _, m := range wire.Matchers {
		matchType, ok := readMatchTypes[m.Type]
		if !ok {
			return q, fmt.Errorf("the matcher on %q has the unknown type %d", m.Name, m.Type)
		}
		matcher, err := labels.NewMatcher(matchType, m.Name, m.Value)
		if err != nil {
			return q, fmt.Errorf("the matcher on %q: %w", m.Name, err)
		}
		q.Matchers = append(q.Matchers, matcher)
	}
	if h := wire.Hints; h != nil {
		q.Hints = query.ReadHints{Func: h.Func, Start: h.StartMs, End: h.EndMs, Step: h.StepMs, Range: h.RangeMs}
	}
	return q, nil
}

// negotiateRead picks the first form that the client accepts.
func negotiateRead(w http.ResponseWriter, wire *prompb.ReadRequest) (readEncoder, error) {
	accepted := wire.AcceptedResponseTypes
	if len(accepted) == 0 {
		accepted = append(accepted, prompb.ReadRequest_SAMPLES)
	}
	for _, form := range accepted {
		switch form {
		case prompb.ReadRequest_SAMPLES:
			return &sampleEncoder{w: w, results: make([][]byte, len(wire.Queries))}, nil
		case prompb.ReadRequest_STREAMED_XOR_CHUNKS:
			return newChunkEncoder(w, maxFrameBytes), nil
		}
	}
	return nil, fmt.Errorf("none of the accepted response types %v is served: use SAMPLES or STREAMED_XOR_CHUNKS", accepted)
}
