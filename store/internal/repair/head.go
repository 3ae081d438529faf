package repair

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/redband-tsdb/redband/store/internal/blob"
	"github.com/redband-tsdb/redband/store/internal/catalog"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/redisdb"
	"github.com/redband-tsdb/redband/store/internal/wire"
	"github.com/redband-tsdb/redband/store/internal/writelog"
)

// head is what is whole of a partition's catalogue and log. A replica's own copy would
// stop at the first damage, or hide it.
type head struct {
	redisdb.Head
	manifest *manifest.Manifest
	findings []*Finding

	catalog    *catalog.Catalog
	chunks     []manifest.Chunk // Those that are whole.
	nextID     uint32           // It is past the ids of damaged definitions too.
	badCatalog bool
	namesLost  bool

	badEntries []string // Their fields.
	// What the log's totals come to with an empty entry in each of those.
	logBytes, logSum int64
}

var emptyEntry = writelog.Entry{}.Append(nil)

func (h *head) labels(id uint32) []byte {
	if found := h.catalog.Range(id, id+1); len(found) > 0 {
		return found[0].Set
	}
	return nil
}

func (w *work) readManifest(ctx context.Context) (redisdb.Head, *manifest.Manifest, error) {
	h, sealed, err := w.p.Keys().Manifest(ctx)
	if err != nil || h.Version == "" && sealed == "" {
		return h, &manifest.Manifest{}, err
	}
	m, err := manifest.Decode([]byte(sealed))
	if err != nil {
		err = w.p.Keys().Corrupt(fmt.Errorf("field manifest: %w", err))
	}
	return h, m, err
}

// readHead starts over if compaction explains what it has found.
func (w *work) readHead(ctx context.Context, apply bool) (_ *head, err error) {
	var h *head
	for range fault.MaxAttempts {
		next := &head{catalog: catalog.New()}
		if next.Head, next.manifest, err = w.readManifest(ctx); err != nil || h != nil && h.Version == next.Version {
			return h, err
		}
		if h = next; h.LogLast < h.manifest.LogDone || h.Definitions < h.manifest.DefinitionsDone || max(h.LogLast-h.manifest.LogDone, h.Definitions-h.manifest.DefinitionsDone) > maxFields {
			return nil, w.p.Keys().Corrupt(errors.New("field log-last or definitions does not fit the manifest"))
		}
		// The log comes first, since a flush may soon take it away.
		if err = w.readLog(ctx, h); err == nil {
			err = w.readCatalog(ctx, h, w.inRedis(apply))
		}
		if err != nil || len(h.findings) == 0 {
			return h, err
		}
	}
	return nil, fault.Unavailable("partition %s keeps changing", w.p.Keys())
}

// maxFields is far more log entries or definitions than a head comes to.
const maxFields = 1 << 24

func (w *work) inHead(h *head, err error) *Finding {
	f := &Finding{Problem: asDamage(w.p.Keys().Corrupt(err)), Remedy: Derive}
	h.findings = append(h.findings, f)
	return f
}

func (w *work) readLog(ctx context.Context, h *head) error {
	var numbers []int64
	for n := h.manifest.LogDone + 1; n <= h.LogLast; n++ {
		numbers = append(numbers, n)
	}
	err := w.p.Keys().LogEntries(ctx, numbers, func(_ int64, field string, record []byte) error {
		if _, err := writelog.Decode(record); err != nil {
			w.inHead(h, fmt.Errorf("field %s: %w", field, err)).lose(Loss{What: "this partition's share of one of the newest writes"})
			record, h.badEntries = emptyEntry, append(h.badEntries, field)
		}
		h.logBytes, h.logSum = h.logBytes+int64(len(record)), h.logSum+int64(wire.Trailer(record))
		return nil
	})
	if len(h.badEntries) == 0 && h.badLog() {
		w.inHead(h, errors.New("the log does not add up to its recorded size and checksums"))
	}
	return err
}

func (h *head) badLog() bool {
	return len(h.badEntries) > 0 || h.logBytes != h.LogBytes || h.logSum != h.LogSum
}

func (w *work) readCatalog(ctx context.Context, h *head, live *source) error {
	const hint = " that Redis has, since their names are lost; a replica that has not been restarted writes them again on POST /api/v1/admin/compact"
	add := func(s catalog.Series) {
		if s.ID >= h.nextID {
			h.catalog.Add(s)
			h.nextID = s.ID + 1
		}
	}
	for _, c := range h.manifest.Chunks {
		read := func(from blob.Source, fn func(catalog.Series)) error {
			whole := w.p.Blob(c.Blob, c.Checksum)
			whole.Source = from
			data, err := blob.Fetch(ctx, whole)
			if err != nil {
				return err
			}
			return catalog.DecodeChunk(data[0], fn)
		}
		f, err := live.examine(ctx, c.Blob, func(from blob.Source) error { return read(from, add) })
		if err != nil {
			return err
		} else if f != nil {
			h.findings = append(h.findings, f)
		}
		if f == nil || f.Remedy == FromBackup {
			h.chunks = append(h.chunks, c)
		} else {
			h.badCatalog = true
			f.lose(Loss{What: fmt.Sprintf("the samples of %d series"+hint, c.Series)})
		}
	}
	h.nextID = max(h.nextID, h.manifest.NextID)
	var bad []*Finding
	err := w.p.Keys().Definitions(ctx, h.manifest.DefinitionsDone, h.Definitions, func(_ int64, field string, record []byte) error {
		series, err := catalog.DecodeDefinition(record)
		if err != nil {
			series, bad = nil, append(bad, w.inHead(h, fmt.Errorf("field %s: %w", field, err)))
		}
		for _, s := range series {
			add(s)
		}
		return nil
	})
	if err != nil {
		return err
	}
	// The log may hold those ids, so they must not be given to other series.
	h.nextID += uint32(len(bad)) * catalog.MaxBatch
	differs := h.catalog.Sum() != h.CatalogSum
	for i := 0; differs && i < len(bad); i++ {
		bad[i].lose(Loss{What: "the samples of some of the newest series" + hint})
	}
	if h.badCatalog = h.badCatalog || len(bad) > 0; h.badCatalog {
		h.namesLost = differs
		return nil
	}
	if differs {
		err = w.p.Keys().Corrupt(errors.New("the catalogue does not add up to its recorded sum"))
	} else {
		err = w.p.Keys().CheckEpoch(ctx, redisdb.Epoch{Definitions: h.Definitions, Sum: h.CatalogSum})
	}
	if problem := asDamage(err); problem != nil {
		h.findings, h.badCatalog, err = append(h.findings, &Finding{Problem: problem, Remedy: Derive}), true, nil
	}
	return err
}

// mendHead makes the partition one that a replica can load. It returns the head as it was.
func (w *work) mendHead(ctx context.Context) (*head, error) {
	lease, err := w.p.TakeLease(ctx, redisdb.Compaction, true)
	if err != nil {
		return nil, err
	}
	defer lease.Release()
	h, err := w.readHead(ctx, true)
	if err != nil {
		return nil, err
	}
	publisher := lease.Publisher(h.Version)
	if h.badLog() {
		err = publisher.MendLog(ctx, h.manifest.Encode(), emptyEntry, h.badEntries, h.logBytes-h.LogBytes, h.logSum-h.LogSum)
	}
	if err == nil && h.badCatalog {
		err = w.mendCatalog(ctx, h, publisher)
	}
	return h, err
}

// mendCatalog publishes the series that still have names, as a removal of the others.
func (w *work) mendCatalog(ctx context.Context, h *head, publisher *redisdb.Publisher) error {
	old, m := h.manifest, h.manifest.Clone()
	m.Chunks, m.DefinitionsDone, m.NextID = h.chunks, h.Definitions, h.nextID
	for batch := range slices.Chunk(h.catalog.Range(old.NextID, h.nextID), catalog.MaxBatch) {
		data, out := catalog.EncodeChunk(batch), publisher.NewBlob()
		if err := out.Write(ctx, data, true); err != nil {
			return err
		}
		m.Chunks = append(m.Chunks, manifest.Chunk{
			Blob: manifest.Blob{ID: out.ID(), Size: int64(len(data))}, Checksum: wire.Checksum(data), From: batch[0].ID, To: batch[len(batch)-1].ID + 1, Series: int64(len(batch)),
		})
	}
	if err := w.p.Keys().MendEpoch(ctx, redisdb.Epoch{Definitions: h.Definitions, Sum: h.CatalogSum}); err != nil {
		return err
	}
	change := redisdb.Change{Log: [2]int64{m.LogDone, m.LogDone}, Definitions: [2]int64{old.DefinitionsDone, h.Definitions}, Catalog: h.CatalogSum}
	change.Keep, change.Discard = m.Diff(old)
	for range fault.MaxAttempts {
		now, _, err := w.p.Keys().Manifest(ctx)
		if err != nil {
			return err
		} else if now.Definitions != h.Definitions {
			break
		}
		change.Removal = &redisdb.Removal{Last: now.LogLast, Definitions: h.Definitions, Catalog: h.catalog.Sum(), EmptyDefinition: catalog.EncodeDefinition(nil)}
		if done, err := publisher.Publish(ctx, m.Encode(), change); done || err != nil {
			return err
		}
	}
	return fault.Unavailable("writers changed partition %s during its repair: run it again", w.p.Keys())
}
