package chaos

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/url"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redband-tsdb/redband/internal/testenv"
)

// load is writers that retry as Prometheus does and read back what they wrote, and whoever else a test starts
// beside them. Each request goes to a random replica.
type load struct {
	t        *testing.T
	replicas []*testenv.Server
	start    func(work func(context.Context, *rand.Rand))
	cancel   context.CancelFunc
	running  sync.WaitGroup
	// mayWarn lets an answer be short if it says so.
	mayWarn atomic.Bool

	mu      sync.Mutex
	ledgers []ledger
	deleted []ledger

	acknowledged, unavailable, reads, compactions, refusedCompactions, deletions atomic.Int64
}

// startLoad has an operator beside the writers, who keeps asking for compactions.
func startLoad(t *testing.T, random *rand.Rand, replicas ...*testenv.Server) *load {
	l := startWriters(t, random, 60*time.Millisecond, replicas)
	l.start(l.compact)
	return l
}

// startReadLoad has a reader beside the writers, who goes on while those are stuck. Nobody asks for a
// compaction, so recent writes are in no checkpoint.
func startReadLoad(t *testing.T, random *rand.Rand, replicas ...*testenv.Server) *load {
	l := startWriters(t, random, 500*time.Millisecond, replicas)
	l.start(l.read)
	return l
}

func startWriters(t *testing.T, random *rand.Rand, pause time.Duration, replicas []*testenv.Server) *load {
	ctx, cancel := context.WithCancel(t.Context())
	l := &load{t: t, replicas: replicas, cancel: cancel, ledgers: []ledger{newLedger(), newLedger()}}
	t.Cleanup(l.running.Wait)
	l.start = func(work func(context.Context, *rand.Rand)) {
		own := rand.New(rand.NewPCG(random.Uint64(), 0))
		l.running.Go(func() { work(ctx, own) })
	}
	for i := range l.ledgers {
		l.start(func(ctx context.Context, random *rand.Rand) { l.write(ctx, random, i, pause) })
	}
	return l
}

func (l *load) pick(random *rand.Rand) *testenv.Server {
	return l.replicas[random.IntN(len(l.replicas))]
}

func (l *load) write(ctx context.Context, random *rand.Rand, i int, pause time.Duration) {
	for own := l.snapshot()[i]; ctx.Err() == nil; dawdle(random, pause) {
		own.sent = own.acknowledged + 1
		l.record(i, own)
		err := l.pick(random).Send(testenv.WriteRequest(own.batch(own.acknowledged)...))
		if l.failed("write", err) {
			if isStatus(err, http.StatusServiceUnavailable) {
				l.unavailable.Add(1)
			}
			continue
		}
		own.acknowledged++
		l.record(i, own)
		l.acknowledged.Add(1)
		if random.IntN(3) == 0 && !l.failed("read", readBack(l.pick(random), own, (own.acknowledged-1)/batchesPerGeneration)) {
			l.reads.Add(1)
		}
	}
}

func (l *load) compact(ctx context.Context, random *rand.Rand) {
	for ; ctx.Err() == nil; dawdle(random, 400*time.Millisecond) {
		if _, err := l.pick(random).Post("/api/v1/admin/compact", nil); !l.failed("compaction", err) {
			l.compactions.Add(1)
		} else {
			l.refusedCompactions.Add(1)
		}
	}
}

// read asks for the latest acknowledged samples, and for what was deleted.
func (l *load) read(ctx context.Context, random *rand.Rand) {
	for ; ctx.Err() == nil; dawdle(random, 400*time.Millisecond) {
		ledgers := mayGrow(l.snapshot())
		own := ledgers[random.IntN(len(ledgers))]
		if own.acknowledged > 0 && !l.failed("read", readBack(l.pick(random), own, (own.acknowledged-1)/batchesPerGeneration)) {
			l.reads.Add(1)
		}
		if gone := l.gone(); len(gone) > 0 && random.IntN(3) == 0 {
			l.failed("read", readBack(l.pick(random), gone[max(0, len(gone)-1-random.IntN(3))], 0))
		}
	}
}

// operate writes series and deletes them a while later. Now and then it asks for a compaction.
func (l *load) operate(ctx context.Context, random *rand.Rand) {
	insist := func(what string, request func(*testenv.Server) error) bool {
		for ctx.Err() == nil && l.failed(what, request(l.pick(random))) {
			dawdle(random, 200*time.Millisecond)
		}
		return ctx.Err() == nil
	}
	for ctx.Err() == nil {
		doomed := newLedger()
		insist("write", func(s *testenv.Server) error { return s.Send(testenv.WriteRequest(doomed.batch(0)...)) })
		for range 2 {
			select {
			case <-ctx.Done():
				return
			case <-time.After(time.Duration(random.Int64N(int64(10 * time.Second)))):
			}
			if random.IntN(3) == 0 {
				if _, err := l.pick(random).Post("/api/v1/admin/compact", nil); !l.failed("compaction", err) {
					l.compactions.Add(1)
				}
			}
		}
		if insist("deletion", doomed.delete) {
			l.mu.Lock()
			l.deleted = append(l.deleted, doomed)
			l.mu.Unlock()
			l.deletions.Add(1)
		}
	}
}

// delete deletes all series of the ledger's writer.
func (l ledger) delete(server *testenv.Server) error {
	_, err := server.Post("/api/v1/admin/tsdb/delete_series", url.Values{"match[]": {fmt.Sprintf(`{writer="%d"}`, l.writer)}})
	return err
}

// gone returns empty ledgers of the writers whose series were deleted.
func (l *load) gone() []ledger {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.deleted)
}

// failed reports whether err is set, and fails the test unless it is what a fault may cause: a broken
// connection, or a 503. Prometheus would drop the batch on a 4xx, and a 500 reports damage.
func (l *load) failed(what string, err error) bool {
	var status *testenv.StatusError
	switch {
	case errors.Is(err, errWrong), errors.Is(err, errWarned) && !l.mayWarn.Load(), errors.As(err, &status) && status.Code != http.StatusServiceUnavailable:
		l.t.Errorf("%s at %s: %v", what, time.Now().UTC().Format("15:04:05.000"), err)
		l.cancel()
	case status != nil && what == "write" && status.Header.Get("Retry-After") == "":
		l.t.Errorf("no Retry-After with %v", err)
		l.cancel()
	}
	return err != nil
}

func isStatus(err error, code int) bool {
	var status *testenv.StatusError
	return errors.As(err, &status) && status.Code == code
}

func (l *load) record(i int, own ledger) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.ledgers[i] = own
}

func (l *load) snapshot() []ledger {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.ledgers)
}

// await returns once one of the load's counters has grown by n.
func (l *load) await(counter *atomic.Int64, n int) {
	l.t.Helper()
	goal := counter.Load() + int64(n)
	testenv.Eventually(l.t, func() error {
		if l.t.Failed() {
			l.t.FailNow()
		}
		if counter.Load() < goal {
			return fmt.Errorf("the load is stuck at %s", l)
		}
		return nil
	})
}

// progress returns once n more batches have been acknowledged.
func (l *load) progress(n int) {
	l.t.Helper()
	l.await(&l.acknowledged, n)
}

// stop ends the load. A batch that is still unacknowledged is given up.
func (l *load) stop() []ledger {
	l.t.Helper()
	l.cancel()
	l.running.Wait()
	l.t.Log(l)
	return l.snapshot()
}

func (l *load) String() string {
	return fmt.Sprintf("%d batches acknowledged, %d answered 503, %d reads, %d compactions, %d deletions",
		l.acknowledged.Load(), l.unavailable.Load(), l.reads.Load(), l.compactions.Load(), l.deletions.Load())
}

// fill writes one writer's first batches to a healthy server, and leaves them in its log.
func fill(server *testenv.Server, batches int) []ledger {
	l := newLedger()
	for ; l.sent < batches; l.sent++ {
		server.Write(l.batch(l.sent)...)
	}
	l.acknowledged = l.sent
	return []ledger{l}
}
