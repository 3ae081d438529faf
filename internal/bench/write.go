package bench

import (
	"encoding/binary"
	"errors"
	"math"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/golang/snappy"
	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/prompb"
	"golang.org/x/sync/errgroup"
)

// These follow Prometheus's own sender.
const (
	connections    = 4
	requestSamples = 2000
)

// round holds remote write 1.0 requests for each connection. All of one round
// are answered before the next begins.
type round [connections][][]byte

// load is requests that are built once, so that sending them costs little.
type load struct {
	rounds  []round
	samples int

	limit   int // Of the samples in a request.
	current round
	open    [connections]struct {
		message []byte
		samples int
	}
	buf []byte
}

// encodedLabels is the labels of a series, as they stand in a request.
type encodedLabels struct {
	bytes      []byte
	connection uint64
}

func encodeLabels(ls labels.Labels) encodedLabels {
	return encodedLabels{must((&prompb.Labels{Labels: prompb.FromLabels(ls, nil)}).Marshal()), ls.Hash() % connections}
}

// add appends samples of one series to the current round.
func (l *load) add(ls encodedLabels, t []int64, v []float64) {
	if len(t) == 0 {
		return
	}
	// Field 2 of a TimeSeries holds a Sample: a double in field 1 and a varint in field 2.
	l.buf = l.buf[:0]
	for i := range t {
		at := len(l.buf) + 1
		l.buf = binary.LittleEndian.AppendUint64(append(l.buf, 2<<3|2, 0, 1<<3|1), math.Float64bits(v[i]))
		l.buf = binary.AppendUvarint(append(l.buf, 2<<3), uint64(t[i]))
		l.buf[at] = byte(len(l.buf) - at - 1)
	}
	open := &l.open[ls.connection]
	open.message = binary.AppendUvarint(append(open.message, 1<<3|2), uint64(len(ls.bytes)+len(l.buf)))
	open.message = append(append(open.message, ls.bytes...), l.buf...)
	l.samples += len(t)
	if open.samples += len(t); open.samples >= l.limit {
		l.closeRequest(int(ls.connection))
	}
}

func (l *load) closeRequest(connection int) {
	if open := &l.open[connection]; open.samples > 0 {
		l.buf = snappy.Encode(l.buf[:cap(l.buf)], open.message)
		l.current[connection] = append(l.current[connection], append([]byte(nil), l.buf...))
		open.message, open.samples = open.message[:0], 0
	}
}

func (l *load) closeRound() {
	for connection := range connections {
		l.closeRequest(connection)
	}
	l.rounds, l.current = append(l.rounds, l.current), round{}
}

// backfillSamples is the size of a request that holds many samples of each series.
const backfillSamples = 10_000

// backfill returns a recording in rounds of half an hour, which Prometheus takes in any order.
func backfill(rec recording) *load {
	l := &load{limit: backfillSamples}
	first, last := rec.bounds()
	sent := make([]int, len(rec))
	for from := first; from <= last; from += hour / 2 {
		for i, s := range rec {
			n := sent[i]
			for n < len(s.t) && s.t[n] < from+hour/2 {
				n++
			}
			l.add(encodeLabels(s.labels), s.t[sent[i]:n], s.v[sent[i]:n])
			sent[i] = n
		}
		l.closeRound()
	}
	return l
}

var writeHeader = http.Header{
	"Content-Type": {"application/x-protobuf"}, "Content-Encoding": {"snappy"}, "X-Prometheus-Remote-Write-Version": {"0.1.0"},
}

// send writes rounds, with each connection starting a request at most once a
// pause. It returns how often it was told to try again.
func (s *server) send(rounds []round, pause time.Duration) (retries int64, err error) {
	var refused atomic.Int64
	for _, r := range rounds {
		group, ctx := errgroup.WithContext(s.ctx)
		for _, requests := range r {
			group.Go(func() error {
				began := time.Now()
				for i, request := range requests {
					time.Sleep(time.Until(began.Add(time.Duration(i) * pause)))
					for deadline := time.Now().Add(longestWait); ; {
						_, err := call(ctx, http.MethodPost, s.url+"/api/v1/write", writeHeader, request)
						if err == nil {
							break
						}
						if status, ok := errors.AsType[*statusError](err); !ok || status.code != http.StatusServiceUnavailable || time.Now().After(deadline) {
							return err
						}
						refused.Add(1)
						time.Sleep(100 * time.Millisecond)
					}
				}
				return nil
			})
		}
		if err := group.Wait(); err != nil {
			return 0, err
		}
	}
	return refused.Load(), nil
}
