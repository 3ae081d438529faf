package adapter

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"

	"github.com/golang/snappy"
)

const (
	// maxPooledBytes keeps the memory of a rare, huge request out of the pools.
	maxPooledBytes = 4 << 20
	// maxSnappyRatio is above what snappy can reach, 64 bytes from an element of 3.
	maxSnappyRatio = 22
	// framedSnappyMagic opens snappy's stream format, which senders mistake for the block format.
	framedSnappyMagic = "\xff\x06\x00\x00sNaPpY"
)

var snappyBodies = sync.Pool{New: func() any { return new(snappyBody) }}

// snappyBody is the body of a remote write or read request.
type snappyBody struct {
	compressed []byte
	data       []byte
	memory     claim
}

// release ends the use of the body and of all that points into it.
func (b *snappyBody) release() {
	b.memory.release()
	if cap(b.compressed)+cap(b.data) <= maxPooledBytes {
		snappyBodies.Put(b)
	}
}

// readSnappy reads and decompresses the body of r. The caller must release it.
func (s *Server) readSnappy(r *http.Request) (*snappyBody, error) {
	if encoding := r.Header.Get("Content-Encoding"); encoding != "" && !strings.EqualFold(encoding, "snappy") {
		return nil, statusError{http.StatusUnsupportedMediaType, fmt.Errorf("unsupported Content-Encoding %.100q: use snappy", encoding)}
	}
	b, _ := snappyBodies.Get().(*snappyBody)
	b.compressed, b.memory = b.compressed[:0], claim{quota: s.memory}
	err := s.receive(b, r)
	if err == nil {
		err = s.decompress(b)
	}
	if err != nil {
		b.release()
		return nil, err
	}
	return b, nil
}

// receive takes memory as bytes arrive, not as Content-Length promises them.
func (s *Server) receive(b *snappyBody, r *http.Request) error {
	// Snappy's bound on the encoding of MaxBodyBytes.
	limit := 32 + s.opts.MaxBodyBytes + s.opts.MaxBodyBytes/6
	for {
		if size := max(r.ContentLength, int64(len(b.compressed))); size > limit {
			return s.tooLarge(fmt.Sprintf("the body of %d bytes or more", size))
		}
		if len(b.compressed) == cap(b.compressed) {
			b.compressed = slices.Grow(b.compressed, max(4<<10, len(b.compressed)))
		}
		n, readErr := r.Body.Read(b.compressed[len(b.compressed):cap(b.compressed)])
		b.compressed = b.compressed[:len(b.compressed)+n]
		if size, err := snappy.DecodedLen(b.compressed); err == nil && int64(size) > s.opts.MaxBodyBytes {
			return s.tooLarge(fmt.Sprintf("the decoded body of %d bytes", size))
		}
		if err := b.memory.grow(int64(n)); err != nil {
			return err
		}
		if errors.Is(readErr, io.EOF) {
			return nil
		}
		if readErr != nil {
			return s.unreadable(readErr)
		}
	}
}

func (s *Server) decompress(b *snappyBody) error {
	size, n := binary.Uvarint(b.compressed)
	if n <= 0 || size > maxSnappyRatio*uint64(len(b.compressed)) || size > uint64(s.opts.MaxBodyBytes) {
		return notSnappy(b.compressed)
	}
	if err := b.memory.grow(int64(size)); err != nil {
		return err
	}
	data, err := snappy.Decode(slices.Grow(b.data[:0], int(size))[:size], b.compressed)
	if err != nil {
		return notSnappy(b.compressed)
	}
	b.data = data
	return nil
}

func notSnappy(body []byte) error {
	if bytes.HasPrefix(body, []byte(framedSnappyMagic)) {
		return statusError{http.StatusBadRequest, errors.New("the body is in snappy's framed format: use the block format")}
	}
	return statusError{http.StatusBadRequest, fmt.Errorf("the body of %d bytes is not valid snappy", len(body))}
}

func (s *Server) tooLarge(what string) error {
	limit := s.opts.MaxBodyBytes
	return statusError{http.StatusRequestEntityTooLarge,
		fmt.Errorf("%s is over the limit of %d bytes (%.4g MiB, --web.max-body-bytes)", what, limit, float64(limit)/(1<<20))}
}

// unreadable is the error for a body that did not arrive whole.
func (s *Server) unreadable(err error) error {
	if errors.Is(err, os.ErrDeadlineExceeded) {
		// Not 408: the network may be to blame, and Prometheus retries only after a 5xx.
		return statusError{http.StatusServiceUnavailable,
			fmt.Errorf("the request did not arrive within %s (--web.client-timeout)", s.opts.ClientTimeout)}
	}
	return statusError{http.StatusBadRequest, fmt.Errorf("read the body: %w", err)}
}
