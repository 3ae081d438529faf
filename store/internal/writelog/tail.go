package writelog

import (
	"bytes"
	"errors"
	"maps"
	"math"
	"slices"
	"sync"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/codec"
	"github.com/redband-tsdb/redband/store/internal/pair"
	"github.com/redband-tsdb/redband/store/internal/wire"
)

const (
	blockSize = 1024 // Samples in a block.
	groupSize = 256  // Consecutive series ids in a group.
)

// Tail is a copy of the log entries after Done. Entries may be added in any
// order. A series' samples are chained, so reading one costs nothing for the others.
//
// What has been added never changes, so a Snapshot can be
// read while the Tail grows.
type Tail struct {
	done    int64
	records []record // Entry done+1+i. A missing one has size zero.
	blocks  []*[blockSize]Sample
	servers []*[blockSize]pair.Server // Beside blocks, as far as any has a sample of a pair.
	count   uint32
	newest  map[uint32]*[groupSize]uint32 // By id/groupSize: position+1 of the newest sample.
	extras  map[uint32][]Extra
}

type record struct {
	checksum   uint32
	size       int
	start, end uint32 // Positions of its samples.
	pageIDs    []uint32
	data       []byte
	page       *codec.Page
	server     pair.Server
}

// Extra is what a series has besides float samples of no pair: its histograms and
// exemplars in the Page of one entry, or else Samples of one server of a pair.
type Extra struct {
	Page    *codec.Page
	Index   int
	Samples []rollup.Sample
	Server  pair.Server
}

// withSample adds a sample of a server to extras, which has none from a page.
func withSample(extras []Extra, server pair.Server, s rollup.Sample) []Extra {
	i := 0
	for i < len(extras) && extras[i].Server != server {
		i++
	}
	if i == len(extras) {
		extras = slices.Grow(extras, 2)[:i+1]
		extras[i] = Extra{Server: server, Samples: slices.Grow(extras[i].Samples[:0], 16)}
	}
	extras[i].Samples = append(extras[i].Samples, s)
	return extras
}

// NewTail returns an empty copy of the entries after done.
func NewTail(done int64) *Tail {
	return &Tail{done: done, newest: map[uint32]*[groupSize]uint32{}, extras: map[uint32][]Extra{}}
}

// Add copies in entry number seq, whose encoding is sealed. It does nothing if
// that number is done or present, and fails if another entry has it.
func (t *Tail) Add(seq int64, e Entry, sealed []byte) error {
	i := int(seq - t.done - 1)
	if i < 0 {
		return nil
	}
	r := record{checksum: wire.Trailer(sealed), size: len(sealed), server: e.Server}
	if i < len(t.records) && t.records[i].size > 0 {
		if t.records[i].checksum != r.checksum {
			return errors.New("another entry had this number before")
		}
		return nil
	}
	if len(e.PageIDs) > 0 {
		e.Page = bytes.Clone(e.Page)
		page, err := e.parsePage()
		if err != nil {
			return err
		}
		r.pageIDs, r.data, r.page = slices.Clone(e.PageIDs), e.Page, page
	}
	t.put(i, r, e.Samples)
	return nil
}

func (t *Tail) put(i int, r record, parts ...[]Sample) {
	r.start = t.count
	var (
		group   *[groupSize]uint32
		groupID uint32
	)
	for _, samples := range parts {
		for i := range samples {
			s := &samples[i]
			if group == nil || groupID != s.ID/groupSize {
				groupID = s.ID / groupSize
				if group = t.newest[groupID]; group == nil {
					group = new([groupSize]uint32)
					t.newest[groupID] = group
				}
			}
			if t.count%blockSize == 0 {
				t.blocks = append(t.blocks, new([blockSize]Sample))
			}
			kept := &t.blocks[t.count/blockSize][t.count%blockSize]
			kept.T, kept.V, kept.ID, kept.link = s.T, s.V, s.ID, group[s.ID%groupSize]
			t.count++
			group[s.ID%groupSize] = t.count
		}
	}
	r.end = t.count
	for at := r.start; r.server != 0 && at < r.end; at++ {
		for len(t.servers) <= int(at/blockSize) {
			t.servers = append(t.servers, new([blockSize]pair.Server))
		}
		t.servers[at/blockSize][at%blockSize] = r.server
	}
	for index, id := range r.pageIDs {
		t.extras[id] = append(t.extras[id], Extra{Page: r.page, Index: index, Server: r.server})
	}
	for len(t.records) <= i {
		t.records = append(t.records, record{})
	}
	t.records[i] = r
}

func (t *Tail) parts(r record) [][]Sample {
	var parts [][]Sample
	for at := r.start; at < r.end; {
		n := min(r.end-at, blockSize-at%blockSize)
		parts = append(parts, t.blocks[at/blockSize][at%blockSize:][:n])
		at += n
	}
	return parts
}

// After returns a Tail of the entries after done. It leaves t as it is.
func (t *Tail) After(done int64) *Tail {
	if done == t.done {
		return t
	}
	rest := NewTail(done)
	for i, r := range t.records {
		if seq := t.done + 1 + int64(i); seq > done && r.size > 0 {
			rest.put(int(seq-done-1), r, t.parts(r)...)
		}
	}
	return rest
}

// Last returns the number of the newest entry, or 0 if there is none.
func (t *Tail) Last() int64 {
	if len(t.records) == 0 {
		return 0
	}
	return t.done + int64(len(t.records))
}

// Missing lists the entries up to last that have not been added.
func (t *Tail) Missing(last int64) []int64 {
	var missing []int64
	for seq := t.done + 1; seq <= last; seq++ {
		if i := int(seq - t.done - 1); i >= len(t.records) || t.records[i].size == 0 {
			missing = append(missing, seq)
		}
	}
	return missing
}

// Totals describes consecutive entries. Redis keeps the same figures for the
// whole log, which tells a replica that its copy is whole and from this history.
type Totals struct {
	Entries, Bytes, Checksums int64
}

// Totals adds up the entries up to last that are present.
func (t *Tail) Totals(last int64) Totals {
	var sum Totals
	for _, r := range t.upTo(last) {
		if r.size > 0 {
			sum.Entries++
			sum.Bytes += int64(r.size)
			sum.Checksums += int64(r.checksum)
		}
	}
	return sum
}

func (t *Tail) upTo(last int64) []record {
	return t.records[:max(0, min(int64(len(t.records)), last-t.done))]
}

// Series appends a series' float samples of no pair to dst, in the order of their
// arrival, and returns them with its extras.
func (t *Tail) Series(dst []rollup.Sample, id uint32) ([]rollup.Sample, []Extra) {
	var paired []Extra
	if group := t.newest[id/groupSize]; group != nil {
		start := len(dst)
		for link := group[id%groupSize]; link != 0; {
			block, i := int((link-1)/blockSize), (link-1)%blockSize
			s := &t.blocks[block][i]
			if link = s.link; block < len(t.servers) && t.servers[block][i] != 0 {
				paired = withSample(paired, t.servers[block][i], rollup.Sample{T: s.T, V: s.V})
			} else {
				dst = append(dst, rollup.Sample{T: s.T, V: s.V})
			}
		}
		slices.Reverse(dst[start:])
	}
	if paired == nil {
		return dst, t.extras[id]
	}
	for _, e := range paired {
		slices.Reverse(e.Samples)
	}
	return dst, append(paired, t.extras[id]...)
}

// Has reports whether the series has anything in the log.
func (t *Tail) Has(id uint32) bool {
	group := t.newest[id/groupSize]
	return group != nil && group[id%groupSize] != 0 || len(t.extras[id]) > 0
}

// Snapshot is some entries of a Tail. It stays valid while the Tail grows.
type Snapshot struct {
	tail    Tail
	records []record
}

// Snapshot returns the entries up to last, none of which may be missing.
func (t *Tail) Snapshot(last int64) Snapshot {
	return Snapshot{Tail{blocks: t.blocks}, slices.Clone(t.upTo(last))}
}

// Sealed yields each entry in order, encoded.
func (s Snapshot) Sealed(yield func([]byte) bool) {
	for _, r := range s.records {
		if !yield(Entry{slices.Concat(s.tail.parts(r)...), r.pageIDs, r.data, r.server}.Append(nil)) {
			return
		}
	}
}

var sortBuffers = sync.Pool{New: func() any { return new([]rollup.Sample) }}

// BySeries calls fn for each series in ascending order of id, until it fails.
// The samples are in the order of the log, and fn may change them but keep neither them nor the extras.
func (s Snapshot) BySeries(fn func(id uint32, samples []rollup.Sample, extras []Extra) error) error {
	// A counting sort: first how many samples each series has, then where they go.
	var (
		parts       [][]Sample
		partServers []pair.Server
	)
	offsets, extras := map[uint32]*[groupSize]uint32{}, map[uint32][]Extra{}
	var (
		group   *[groupSize]uint32
		groupID uint32
	)
	offset := func(id uint32) *uint32 {
		if group == nil || groupID != id/groupSize {
			groupID = id / groupSize
			if group = offsets[groupID]; group == nil {
				group = new([groupSize]uint32)
				offsets[groupID] = group
			}
		}
		return &group[id%groupSize]
	}
	for _, r := range s.records {
		for _, part := range s.tail.parts(r) {
			parts, partServers = append(parts, part), append(partServers, r.server)
		}
		for index, id := range r.pageIDs {
			extras[id] = append(extras[id], Extra{Page: r.page, Index: index, Server: r.server})
			offset(id)
		}
	}
	for _, part := range parts {
		for i := range part {
			*offset(part[i].ID)++
		}
	}
	groups, total := slices.Sorted(maps.Keys(offsets)), uint32(0)
	for _, g := range groups {
		counts := offsets[g]
		for i, n := range counts {
			counts[i], total = total, total+n
		}
	}
	buffer := sortBuffers.Get().(*[]rollup.Sample)
	defer sortBuffers.Put(buffer)
	*buffer = slices.Grow((*buffer)[:0], int(total))
	sorted := (*buffer)[:total]
	var servers []pair.Server // Beside sorted.
	if slices.ContainsFunc(s.records, func(r record) bool { return r.server != 0 }) {
		servers = make([]pair.Server, total)
	}
	for n, part := range parts {
		for i := range part {
			at := offset(part[i].ID)
			if sorted[*at] = (rollup.Sample{T: part[i].T, V: part[i].V}); servers != nil {
				servers[*at] = partServers[n]
			}
			*at++
		}
	}
	var paired []Extra
	start := uint32(0)
	for _, g := range groups {
		for i, end := range offsets[g] {
			id := g*groupSize + uint32(i)
			if end > start || len(extras[id]) > 0 {
				samples, others := sorted[start:end:end], extras[id]
				if servers != nil {
					samples, paired = samples[:0], paired[:0]
					for at := start; at < end; at++ {
						if servers[at] == 0 {
							samples = append(samples, sorted[at])
						} else {
							paired = withSample(paired, servers[at], sorted[at])
						}
					}
					paired = append(paired, others...)
					others = paired
				}
				if err := fn(id, samples, others); err != nil {
					return err
				}
			}
			start = end
		}
	}
	return nil
}

// Bounds returns the first and last timestamps of the float samples. If there
// are none, first > last.
func (t *Tail) Bounds() (first, last int64) {
	first, last = math.MaxInt64, math.MinInt64
	for _, part := range t.parts(record{end: t.count}) {
		for i := range part {
			first, last = min(first, part[i].T), max(last, part[i].T)
		}
	}
	return first, last
}
