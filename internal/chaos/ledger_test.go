package chaos

import (
	"fmt"
	"math/rand/v2"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/prometheus/prometheus/model/labels"

	"github.com/redband-tsdb/redband/internal/testenv"
)

const (
	day             = 24 * time.Hour
	samplesPerBatch = 12 // of each series
	// After this many batches a writer's series end and new ones begin, so the catalogue never rests.
	batchesPerGeneration = 20
	sampleGap            = 37_000 // ms; no band's interval is a multiple of it
	seriesPerAge         = 2
)

// ages place series on each side of the cold tier's boundary and of the retentions without a cold tier, so
// that moves and expiry are under test too. The samples of one age span 11 hours.
var ages = []struct {
	name string
	age  time.Duration
}{{"hot", 14 * time.Hour}, {"recent", 3 * day}, {"old", 20 * day}, {"ancient", 100 * day}}

// The first of the ages are raw under all bands that the tests use.
const (
	hot = iota
	recent
	old
	ancient
)

var (
	started = time.Now().Truncate(time.Hour)
	writers atomic.Int64
)

// ledger says what one writer's batches hold, and which of them a database must have. The writer sends a
// batch until it is acknowledged, and only then the next.
type ledger struct {
	writer int64
	// The batches before acknowledged must be stored, and those from sent on cannot be.
	acknowledged, sent int
	// growing is set while the writer goes on. A read may then have any of the batches that came during it.
	growing bool
}

func newLedger() ledger { return ledger{writer: writers.Add(1)} }

// series returns samples [from, to) of one of the writer's series. A value holds the number of its sample,
// then bits that no other series has and that do not compress. Sums of them are exact.
func (l ledger) series(generation, age, n, from, to int) testenv.Series {
	s := testenv.Series{Labels: labels.FromStrings(
		"__name__", fmt.Sprintf("chaos_%s_%d", ages[age].name, n), "age", ages[age].name,
		"writer", strconv.FormatInt(l.writer, 10), "generation", strconv.Itoa(generation),
	)}
	origin := started.Add(-ages[age].age).UnixMilli() + int64(generation%24)*20*time.Minute.Milliseconds()
	for i := from; i < to; i++ {
		noise := rand.NewPCG(s.Labels.Hash(), uint64(i)).Uint64() >> 40
		s.T, s.V = append(s.T, origin+int64(i)*sampleGap), append(s.V, float64(uint64(i)<<24|noise))
	}
	return s
}

func (l ledger) batch(number int) []testenv.Series {
	var batch []testenv.Series
	from := number % batchesPerGeneration * samplesPerBatch
	for age := range ages {
		for n := range seriesPerAge {
			batch = append(batch, l.series(number/batchesPerGeneration, age, n, from, from+samplesPerBatch))
		}
	}
	return batch
}

// samplesAfter returns how many samples each series of a generation has after that many batches.
func samplesAfter(batches, generation int) int {
	return min(max(batches-generation*batchesPerGeneration, 0), batchesPerGeneration) * samplesPerBatch
}

// mayBeLost returns ledgers for a database that was allowed to forget acknowledged batches.
func mayBeLost(ledgers []ledger) []ledger {
	var lenient []ledger
	for _, l := range ledgers {
		lenient = append(lenient, ledger{writer: l.writer, sent: l.sent})
	}
	return lenient
}

// mayGrow returns ledgers for a check beside writers that carry on, to the end of their generation.
func mayGrow(ledgers []ledger) []ledger {
	for i, l := range ledgers {
		ledgers[i].sent, ledgers[i].growing = l.generations()*batchesPerGeneration, true
	}
	return ledgers
}
