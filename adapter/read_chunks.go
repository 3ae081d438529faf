package adapter

import (
	"net/http"

	"github.com/prometheus/prometheus/model/labels"

	"github.com/redband-tsdb/redband/query"
	"github.com/redband-tsdb/redband/rollup"
)

const (
	// maxFrameBytes is the default of Prometheus's chunked_read_limit. A larger
	// series cannot be split: Prometheus takes each frame for a series of its own.
	maxFrameBytes = 50_000_000
	// batchSamples are framed at a time. Until two batches are full, an error still gets its status.
	batchSamples = 32 << 10
)

// chunkEncoder streams a frame for each series. Making frames takes longer than
// reading their samples, so one batch is framed while the next is read.
type chunkEncoder struct {
	w             http.ResponseWriter
	maxFrameBytes int
	filling, busy *frameBatch
	framed        chan error // Of busy, or nil.
	sent          bool
}

func newChunkEncoder(w http.ResponseWriter, maxFrameBytes int) *chunkEncoder {
	return &chunkEncoder{w: w, maxFrameBytes: maxFrameBytes, filling: new(frameBatch), busy: new(frameBatch)}
}

func (e *chunkEncoder) add(queryIndex int, ls labels.Labels, run rollup.Run) error {
	if run.Len() > 4*batchSamples { // Too long to copy.
		if err := e.flush(); err != nil {
			return err
		}
		if err := e.filling.frame(queryIndex, ls, run, e.maxFrameBytes); err != nil {
			return err
		}
		return e.send(e.filling)
	}
	if e.filling.add(queryIndex, ls, run); e.filling.size < batchSamples {
		return nil
	}
	if err := e.sendBusy(); err != nil {
		return err
	}
	batch, framed := e.filling, make(chan error, 1)
	e.filling, e.busy, e.framed = e.busy, batch, framed
	go func() { framed <- batch.frameAll(e.maxFrameBytes) }()
	return nil
}

func (e *chunkEncoder) finish(result query.ReadResult) error {
	err := e.flush()
	if err == nil {
		err = e.send(e.filling)
	}
	setRolledUp(e.w, result)
	return err
}

// flush leaves all that is not sent in the frames of filling.
func (e *chunkEncoder) flush() error {
	if err := e.sendBusy(); err != nil {
		return err
	}
	return e.filling.frameAll(e.maxFrameBytes)
}

func (e *chunkEncoder) sendBusy() error {
	framed := e.framed
	if e.framed = nil; framed == nil {
		return nil
	}
	if err := <-framed; err != nil {
		return err
	}
	return e.send(e.busy)
}

func (e *chunkEncoder) send(b *frameBatch) error {
	if !e.sent {
		e.sent = true
		e.w.Header().Set("Trailer", rolledUpHeader)
		e.w.Header().Set("Content-Type", "application/x-streamed-protobuf; proto=prometheus.ChunkedReadResponse")
	}
	_, err := e.w.Write(b.frames)
	b.frames = b.frames[:0]
	return err
}

func (e *chunkEncoder) begun() bool { return e.sent }
