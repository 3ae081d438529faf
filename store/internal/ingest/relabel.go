package ingest

import (
	"bytes"
	"fmt"
	"math"
	"slices"
	"sync"

	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/model/relabel"

	"github.com/redband-tsdb/redband/store/internal/catalog"
	"github.com/redband-tsdb/redband/store/internal/chunk"
	"github.com/redband-tsdb/redband/store/internal/labelset"
	"github.com/redband-tsdb/redband/store/internal/metrics"
)

const (
	// A relabeler's memory is bounded by a base, which leaves room for series that are
	// dropped, and a share for each stored series, which both servers of a pair may send.
	relabelBaseBytes, relabelSeriesBytes = 32 << 20, 1 << 10
	// outcomeBytes is roughly what a remembered series takes beside its labels.
	outcomeBytes = 100
	// blockBytes is the most that is allocated at once for the labels of outcomes.
	blockBytes = 256 << 10
)

// outcome is what the rules make of a series.
type outcome struct {
	set       []byte // Nil if the series stays as it is. It never changes.
	family    uint64 // The FamilyHash of the series as it is then. Not computing that pays for the look-up.
	droppedBy int    // The number of a rule, from 1.
}

// relabeler applies rules, and remembers their outcome by the bytes that were sent.
type relabeler struct {
	rules  []*relabel.Config
	causes []error // Of a drop, by rule.
	// limits are wide, since a rule may be there to remove what is over the real ones.
	limits labelset.Limits

	mu       sync.RWMutex
	seen     *catalog.Catalog
	outcomes []outcome // By id in seen.
	block    []byte    // Takes their sets, in the order in which senders will need them again.
	bytes    int
	unkept   int // Outcomes for which there was no room.
}

// newRelabeler returns nil for no rules.
func newRelabeler(rules []*relabel.Config, limits Limits) *relabeler {
	if len(rules) == 0 {
		return nil
	}
	r := &relabeler{rules: rules, seen: catalog.NewWithoutPostings()}
	r.limits = labelset.Limits{Labels: 8 * max(limits.MaxLabels, 128), NameLength: math.MaxInt, ValueLength: math.MaxInt}
	for i, rule := range rules {
		r.causes = append(r.causes, fmt.Errorf("dropped by rule %d of write_relabel_configs (action: %s)", i+1, rule.Action))
	}
	return r
}

// resolve appends the outcome of each series to dst. It keeps its memory under maxBytes().
func (r *relabeler) resolve(dst []outcome, series []batchSeries, maxBytes func() int) []outcome {
	var unseen []int
	r.mu.RLock()
	cursor := r.seen.Cursor()
	for i := range series {
		if id, ok := cursor.Lookup(series[i].set); ok {
			dst = append(dst, r.outcomes[id])
		} else {
			dst, unseen = append(dst, outcome{}), append(unseen, i)
		}
	}
	r.mu.RUnlock()
	if len(unseen) == 0 {
		return dst
	}

	parser, builder := labelset.Parser{Limits: r.limits}, labels.NewBuilder(labels.EmptyLabels())
	for _, i := range unseen {
		dst[i] = r.apply(series[i].set, &parser, builder)
	}
	limit := maxBytes()
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, i := range unseen {
		r.remember(series[i].set, dst[i], limit)
	}
	return dst
}

func (r *relabeler) apply(sent []byte, parser *labelset.Parser, builder *labels.Builder) outcome {
	parsed, err := parser.Parse(sent)
	if err != nil {
		return outcome{family: labelset.FamilyHash(sent)} // The write refuses it, and says why.
	}
	builder.Reset(labels.New(parsed...))
	for i := range r.rules {
		if !relabel.ProcessBuilder(builder, r.rules[i]) {
			return outcome{droppedBy: i + 1}
		}
	}
	set := labelset.AppendLabels(make([]byte, 0, len(sent)+64), builder.Labels())
	if bytes.Equal(set, sent) {
		return outcome{family: labelset.FamilyHash(sent)}
	}
	return outcome{set: set, family: labelset.FamilyHash(set)}
}

// remember needs the lock. Senders go round and round their series, so to evict the oldest
// would be to forget each just before it comes again. A full memory is therefore kept
// until so much has missed it that filling it anew costs less than the misses did.
func (r *relabeler) remember(sent []byte, o outcome, maxBytes int) {
	cursor := r.seen.Cursor()
	if _, ok := cursor.Lookup(sent); ok {
		return
	}
	size := len(sent) + len(o.set) + outcomeBytes
	if r.bytes+size > maxBytes {
		if r.unkept++; r.unkept > 2*len(r.outcomes) {
			r.seen, r.outcomes, r.bytes, r.unkept = catalog.NewWithoutPostings(), nil, 0, 0
		}
		return
	}
	if n := len(o.set); n > 0 {
		if n > cap(r.block)-len(r.block) {
			r.block = make([]byte, 0, max(n, min(r.bytes, blockBytes)))
		}
		r.block = append(r.block, o.set...)
		o.set = slices.Clip(r.block[len(r.block)-n:])
	}
	r.seen.Add(catalog.Series{ID: uint32(len(r.outcomes)), Set: sent})
	r.outcomes, r.bytes = append(r.outcomes, o), r.bytes+size
}

// relabeled is a batch as the rules leave it. The caller's stays as it is, since it may be written again.
type relabeled struct {
	Batch
	outcomes []outcome // By series that was sent.
	families []uint64  // By series that is kept.
}

var relabeleds = sync.Pool{New: func() any { return new(relabeled) }}

func (b *relabeled) release() {
	clear(b.outcomes)
	b.families = b.families[:0]
	b.Reset()
	relabeleds.Put(b)
}

// relabel replaces the write's batch by one that is valid until release is called.
func (w *write) relabel() (release func()) {
	r, sent := w.relabeler.Load(), w.batch
	if r == nil || !sent.Received {
		return func() {}
	}
	kept := relabeleds.Get().(*relabeled)
	kept.outcomes = r.resolve(kept.outcomes[:0], sent.series, func() int { return relabelBaseBytes + relabelSeriesBytes*w.set.Series() })
	for i, o := range kept.outcomes {
		set := sent.series[i].set
		if o.droppedBy > 0 {
			w.discards.add(discard{metrics.Relabelled, chunk.Len(sent.contents(i)), set, r.causes[o.droppedBy-1]})
			continue
		}
		if o.set != nil {
			set = o.set
		}
		kept.families = append(kept.families, o.family)
		if kept.Series(set); sent.floatsOnly() {
			kept.data.Samples = append(kept.data.Samples, sent.samples(i)...)
		} else {
			chunk.Append(&kept.data, sent.contents(i))
		}
	}
	w.batch, w.families = &kept.Batch, kept.families
	return kept.release
}

// familyHash is labelset.FamilyHash. Relabelling knows it already for the very bytes that the batch has.
func (w *write) familyHash(set []byte, series int32) uint64 {
	if w.families != nil {
		if own := w.batch.series[series].set; len(set) > 0 && len(set) == len(own) && &set[0] == &own[0] {
			return w.families[series]
		}
	}
	return labelset.FamilyHash(set)
}
