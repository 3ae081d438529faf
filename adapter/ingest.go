package adapter

import (
	"cmp"
	"fmt"
	"net"
	"net/http"
	"sync"

	"github.com/redband-tsdb/redband/adapter/internal/remotewrite"
	"github.com/redband-tsdb/redband/store"
)

const (
	// maxUnfolding bounds the memory of a decoded request, as a multiple of MaxBodyBytes.
	maxUnfolding = 4
	// claimStep keeps the shared quota off the path of each series.
	claimStep = 256 << 10
)

var ingests = sync.Pool{New: func() any { return new(ingest) }}

// ingest is the memory that one write after another reuses.
type ingest struct {
	decoder remotewrite.Decoder
	batch   store.Batch
}

// format is all that sets one way in apart from the others.
type format struct {
	read func(*http.Request) (*body, error)
	// decode fills in's batch from a body, and asks reserve for the memory that this takes.
	decode func(in *ingest, body []byte, reserve func(bytes int64) error) error
	// samples counts those of a body that cannot be decoded. It is nil if there is no telling.
	samples func(body []byte) int
}

// ingest is the way in for every format, so that all have the same rules, limits and promise.
func (s *Server) ingest(r *http.Request, f format) (store.Written, error) {
	if err := s.sameOrigin(r); err != nil {
		return store.Written{}, err
	}
	body, err := f.read(r)
	if err != nil {
		return store.Written{}, s.discard(r, 1, err)
	}
	defer body.release()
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
	in.batch.Received = true
	if err := f.decode(in, body.data, s.unfolding(&body.memory)); err != nil {
		samples := 1
		if f.samples != nil {
			samples = max(1, f.samples(body.data))
		}
		return store.Written{}, s.discard(r, samples, err)
	}
	written, err := s.store(r.Context(), &in.batch)
	if err != nil && !isType[*store.RefusedError](err) {
		err = retryable(err)
	}
	return written, err
}

// discard counts a write that cannot be read, unless its sender will try again, and returns err.
// It creates no tenant.
func (s *Server) discard(r *http.Request, samples int, err error) error {
	if code, _ := classify(err); code >= statusClientGone || !s.isAttached() {
		return err
	}
	t := s.only
	if set := s.opts.Tenants; set != nil {
		t = set.Held(firstTenant(r.Context()))
	}
	if t != nil {
		t.DB().DiscardUnreadable(samples, fmt.Errorf("%.200s from %s: %w", r.URL.Path, hostOf(r), err))
	}
	return err
}

func hostOf(r *http.Request) string {
	host, _, _ := net.SplitHostPort(r.RemoteAddr)
	return cmp.Or(host, r.RemoteAddr)
}

// unfolding returns what a decoder asks for memory.
func (s *Server) unfolding(memory *claim) func(bytes int64) error {
	var unfolded, claimed int64
	return func(n int64) error {
		if unfolded += n; unfolded > maxUnfolding*s.opts.MaxBodyBytes {
			return statusError{http.StatusRequestEntityTooLarge, fmt.Errorf(
				"the request's series unfold to more than %d times the limit of %d bytes (--web.max-body-bytes): send fewer at once",
				maxUnfolding, s.opts.MaxBodyBytes)}
		}
		owed := unfolded - claimed
		if owed < claimStep {
			return nil
		}
		claimed = unfolded
		return memory.grow(owed)
	}
}

// retryable gives a 5xx status to a failed write: after any 4xx Prometheus drops its samples.
func retryable(err error) error {
	if code, _ := classify(err); code == statusClientGone {
		return statusError{http.StatusServiceUnavailable, err}
	}
	return ours(err)
}
