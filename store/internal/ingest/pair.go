package ingest

import (
	"cmp"
	"context"
	"slices"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/chunk"
	"github.com/redband-tsdb/redband/store/internal/codec"
	"github.com/redband-tsdb/redband/store/internal/labelset"
	"github.com/redband-tsdb/redband/store/internal/pair"
	"github.com/redband-tsdb/redband/store/internal/partition"
)

// origin is where a batch comes from, as far as HA pairs go. The zero origin is a sender.
type origin struct {
	noPair  bool
	source  string // Of an import.
	scraped bool
}

// NoPair says, until Reset, that no server of an HA pair has sent the batch. The replica
// label is then a label like any other.
func (b *Batch) NoPair() { b.origin = origin{noPair: true} }

// Import says, until Reset, that the batch is history from a source, which may be any
// name but "". Where HA pairs are merged, the series of a pair then only get their holes
// filled. Those are the series with the replica or the cluster label, and all if the
// source is what one server has scraped.
func (b *Batch) Import(source string, scraped bool) {
	b.origin = origin{source: source, scraped: scraped}
}

// Stored is read.Selector's method of that name.
type Stored func(ctx context.Context, sets [][]byte, from, to int64, fn func(set []byte, run rollup.Run)) error

// ReadWith tells how to find what an import may leave out. It must be called before any Write.
func (in *Ingester) ReadWith(stored Stored) { in.stored = stored }

// marks is the part of a write's state that tells which server each series is from.
type marks struct {
	origin  origin
	servers []pair.Server // By series of the batch. Empty if none is of a pair.
	// The last value of the replica label. Nearly always a batch has just one.
	replica    string
	server     pair.Server
	duplicates struct{ Samples, Histograms int }
}

// replicaLabel returns the label that this write strips, or "".
func (w *write) replicaLabel() string {
	if w.marks.origin.noPair {
		return ""
	}
	return w.ha.ReplicaLabel
}

// withoutReplica marks a series with its server, and returns its set without the replica
// label. If the set is not canonical the result is in no catalogue, and the mark is made anew.
func (w *write) withoutReplica(series int32, set []byte) []byte {
	before, replica, after := labelset.Cut(set, w.ha.ReplicaLabel)
	if w.mark(series, replica, set); len(after) == 0 {
		return before
	}
	start := len(w.sets)
	w.sets = append(append(w.sets, before...), after...)
	return w.sets[start:]
}

// mark notes the server of a series, given its value of the replica label.
func (w *write) mark(series int32, replica string, set []byte) {
	var server pair.Server
	switch from := &w.marks.origin; {
	case from.source == "" && replica != "":
		if replica != w.marks.replica {
			w.marks.replica, w.marks.server = replica, pair.Named(replica)
		}
		server = w.marks.server
	case from.source == "":
	case replica != "":
		server = pair.Imported(replica)
	case from.scraped || labelset.Get(set, w.ha.ClusterLabel) != "":
		server = pair.Imported(from.source)
	}
	if n := len(w.batch.series); server != 0 && len(w.marks.servers) == 0 {
		w.marks.servers = slices.Grow(w.marks.servers, n)[:n]
		clear(w.marks.servers)
	}
	if len(w.marks.servers) > 0 {
		w.marks.servers[series] = server
	}
}

func (w *write) serverOf(r partition.Ref) pair.Server {
	if len(w.marks.servers) == 0 {
		return 0
	}
	return w.marks.servers[r.Index]
}

// eachServer calls fn with the series of each server among refs, which it reorders.
func (w *write) eachServer(refs []partition.Ref, fn func(pair.Server, []partition.Ref)) {
	if len(w.marks.servers) == 0 {
		fn(0, refs)
		return
	}
	byServer := func(a, b partition.Ref) int { return cmp.Compare(w.serverOf(a), w.serverOf(b)) }
	if !slices.IsSortedFunc(refs, byServer) {
		slices.SortStableFunc(refs, byServer)
	}
	for len(refs) > 0 {
		server, n := w.serverOf(refs[0]), 1
		for n < len(refs) && w.serverOf(refs[n]) == server {
			n++
		}
		fn(server, refs[:n])
		refs = refs[n:]
	}
}

// pairs does what an admitted write needs if any of its series is of a pair.
func (w *write) pairs(ctx context.Context) error {
	switch {
	case len(w.marks.servers) == 0:
		return nil
	case w.marks.origin.source != "":
		return w.keepMissing(ctx)
	}
	w.watchFailovers()
	return nil
}

// keepMissing leaves out of an import what fills no hole. A merge would do so later, but
// the importer wants to be told, and a second import must not displace the first.
func (w *write) keepMissing(ctx context.Context) error {
	type offer struct {
		refs   []partition.Ref
		copies pair.Copies
	}
	var sets [][]byte
	offers := map[string]*offer{}
	for _, s := range w.shares {
		for _, r := range s.Refs {
			run := w.data(r.Index).Run
			if w.serverOf(r) == 0 || run.Len() == 0 {
				continue
			}
			if offers[string(r.Set)] == nil {
				offers[string(r.Set)], sets = new(offer), append(sets, r.Set)
			}
			o := offers[string(r.Set)]
			o.refs = append(o.refs, r)
			o.copies.Of(w.serverOf(r)).Append(run)
		}
	}
	if len(sets) == 0 {
		return nil
	}
	from, to := rollup.Run{}.Bounds()
	for _, o := range offers {
		o.copies.Normalize()
		first, last, reach := o.copies.Extent()
		from, to = min(from, first-reach), max(to, last+1+reach)
	}
	var merger pair.Merger
	keep := func(set []byte, stored rollup.Run) {
		o := offers[string(set)]
		delete(offers, string(set))
		// What is left goes under one mark, since it is merged already.
		added, kept := merger.Merge(stored, o.copies, pair.Everything).Added, codec.Chunk{}
		kept.Append(added)
		w.marks.duplicates.Samples -= len(added.Samples)
		w.marks.duplicates.Histograms -= len(added.Histograms)
		if w.filtered == nil {
			w.filtered = map[int32]codec.Chunk{}
		}
		for _, r := range o.refs {
			sent := w.data(r.Index)
			w.marks.duplicates.Samples += len(sent.Samples)
			w.marks.duplicates.Histograms += len(sent.Histograms)
			kept.Exemplars = sent.Exemplars
			w.filtered[r.Index], kept = kept, codec.Chunk{}
		}
	}
	if err := w.stored(ctx, sets, from, to, keep); err != nil {
		return err
	}
	for set := range offers {
		keep([]byte(set), rollup.Run{})
	}
	for _, s := range w.shares {
		s.Refs = slices.DeleteFunc(s.Refs, func(r partition.Ref) bool { return chunk.Len(w.data(r.Index)) == 0 })
	}
	return nil
}
