package adapter

import (
	"net/http"
	"strconv"
	"sync"
)

// maxHeldBytes is the largest answer that is sent in one piece.
const maxHeldBytes = 256 << 10

var heldBuffers = sync.Pool{New: func() any { return new([]byte) }}

// heldBody holds the start of an answer back. One that ends in time goes out at
// once with its length, since for a small query the system calls of chunks cost
// as much as the query. A longer one streams.
type heldBody struct {
	w         http.ResponseWriter
	code      int
	buffer    *[]byte
	streaming bool
}

func newHeldBody(w http.ResponseWriter, code int) *heldBody {
	buffer, _ := heldBuffers.Get().(*[]byte)
	*buffer = (*buffer)[:0]
	return &heldBody{w: w, code: code, buffer: buffer}
}

func (b *heldBody) Write(p []byte) (int, error) {
	if !b.streaming {
		if len(*b.buffer)+len(p) <= maxHeldBytes {
			*b.buffer = append(*b.buffer, p...)
			return len(p), nil
		}
		b.streaming = true
		if err := b.send(); err != nil {
			return 0, err
		}
	}
	return b.w.Write(p)
}

// Close sends what is still held.
func (b *heldBody) Close() error {
	if b.streaming {
		return nil
	}
	b.w.Header().Set("Content-Length", strconv.Itoa(len(*b.buffer)))
	return b.send()
}

func (b *heldBody) send() error {
	b.w.WriteHeader(b.code)
	_, err := b.w.Write(*b.buffer)
	return err
}

func (b *heldBody) release() { heldBuffers.Put(b.buffer) }
