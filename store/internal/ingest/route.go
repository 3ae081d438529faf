package ingest

import (
	"bytes"
	"slices"
	"sync"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/codec"
	"github.com/redband-tsdb/redband/store/internal/labelset"
	"github.com/redband-tsdb/redband/store/internal/partition"
	"github.com/redband-tsdb/redband/store/internal/writelog"
)

// write is the state of one call of Write. It is pooled, with its buffers.
type write struct {
	*Ingester
	batch    *Batch
	families []uint64           // By series of a batch that was relabelled.
	shares   []*partition.Share // By partition.
	samples  []writelog.Sample
	unknown  []int32 // Series of the batch whose bytes no catalogue has.
	parser   labelset.Parser
	sets     []byte
	filtered map[int32]codec.Chunk // Replaces the batch's data of a series.
	senders  map[sender][]int32    // The series that carried a replica label.
	refused  RefusedError
	discards discards
}

var writes = sync.Pool{New: func() any { return new(write) }}

func (w *write) start(in *Ingester, b *Batch) {
	w.Ingester, w.batch = in, b
	w.parser.Limits = labelset.Limits{Labels: in.limits.MaxLabels, NameLength: in.limits.MaxLabelNameLength, ValueLength: in.limits.MaxLabelValueLength}
	partitions := in.set.All()
	w.shares = slices.Grow(w.shares[:0], len(partitions))[:len(partitions)]
	for i, p := range partitions {
		if w.shares[i] == nil {
			w.shares[i] = new(partition.Share)
		}
		w.shares[i].Reset(p)
	}
}

func (w *write) recycle() {
	for _, s := range w.shares {
		s.Reset(nil)
	}
	*w = write{shares: w.shares, samples: w.samples[:0], unknown: w.unknown[:0], sets: w.sets[:0]}
	writes.Put(w)
}

func (w *write) data(series int32) codec.Chunk {
	if w.filtered != nil {
		if c, ok := w.filtered[series]; ok {
			return c
		}
	}
	return w.batch.contents(int(series))
}

// floats returns the float samples of a series, and whether that is all it has.
// It is the quick way to what data returns.
func (w *write) floats(series int32) ([]rollup.Sample, bool) {
	if w.filtered == nil && w.batch.floatsOnly() {
		return w.batch.samples(int(series)), true
	}
	c := w.data(series)
	return c.Samples, len(c.Histograms)+len(c.Exemplars) == 0
}

// assign adds a series to the share of its partition, in place as Batch.Series does.
func (w *write) assign(set []byte, series int32) {
	number, n := w.familyHash(set, series), uint64(len(w.shares))
	if n&(n-1) == 0 { // As by default, which spares a slow division.
		number &= n - 1
	} else {
		number %= n
	}
	s := w.shares[number]
	s.Refs = append(s.Refs, partition.Ref{})
	r := &s.Refs[len(s.Refs)-1]
	r.Set, r.Index = set, series
}

// route gives each valid series to its share, with a canonical set. A series
// whose bytes are in the catalogue is both already, and is never parsed.
func (w *write) route() {
	replicaLabel := []byte(w.ha.ReplicaLabel)
	for i := range w.batch.series {
		set := w.batch.series[i].set
		if len(replicaLabel) > 0 && bytes.Contains(set, replicaLabel) {
			w.unknown = append(w.unknown, int32(i))
			continue
		}
		w.assign(set, int32(i))
	}
	for _, s := range w.shares {
		if !s.Resolve() {
			s.Refs = slices.DeleteFunc(s.Refs, func(t partition.Ref) bool {
				if !t.Known {
					w.unknown = append(w.unknown, t.Index)
				}
				return !t.Known
			})
		}
	}
	// New series get their ids in the sender's order, which keeps alike ones together.
	slices.Sort(w.unknown)
	for _, series := range w.unknown {
		if set, ok := w.canonical(series); ok {
			w.assign(set, series)
		}
	}
}

// canonical validates a series' labels, and returns them without the replica label.
func (w *write) canonical(series int32) ([]byte, bool) {
	sent := w.batch.series[series].set
	ls, err := w.parser.Parse(sent)
	if err != nil {
		w.refuse(reasonLabels, sent, w.data(series), err)
		return nil, false
	}
	start := len(w.sets)
	var from sender
	for _, l := range ls {
		switch l.Name {
		case w.ha.ReplicaLabel:
			from.replica = l.Value
			continue
		case w.ha.ClusterLabel:
			from.cluster = l.Value
		}
		w.sets = labelset.Append(w.sets, l.Name, l.Value)
	}
	if from.replica != "" {
		if w.senders == nil {
			w.senders = map[sender][]int32{}
		}
		w.senders[from] = append(w.senders[from], series)
	}
	return w.sets[start:], true
}
