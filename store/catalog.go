package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/redband-tsdb/redband/store/internal/catalog"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/wire"
)

// catalogUpdate is either series to add to a catalogue or a whole new one.
type catalogUpdate struct {
	added   []catalog.Series
	rebuilt *catalog.Catalog
	nextID  uint32
}

// loadCatalog finds what makes the replica's catalogue that of h. It first tries
// the series newer than the last known one, which is right unless series were
// removed or Redis went back in time. The caller holds syncing.
func (p *partition) loadCatalog(ctx context.Context, h head, m *manifest.Manifest) (catalogUpdate, error) {
	if sum := p.catalog.Sum(); p.definitions > 0 || h.definitions == 0 {
		var update catalogUpdate
		var err error
		update.nextID, err = p.readSeries(ctx, h, m, p.nextID, p.definitions, func(s catalog.Series) {
			update.added = append(update.added, catalog.Series{ID: s.ID, Set: bytes.Clone(s.Set)})
			sum += catalog.Fingerprint(s)
		})
		if err != nil || sum == h.catalogSum {
			return update, err
		}
	}
	// Another catalogue may mean another database.
	_, err := p.db.followMeta(ctx)
	if errors.Is(err, errReplaced) || errors.Is(err, errRestoring) {
		return catalogUpdate{}, unavailable("%w", err)
	}
	update := catalogUpdate{rebuilt: catalog.New()}
	if update.nextID, err = p.readSeries(ctx, h, m, 0, 0, update.rebuilt.Add); err == nil && update.rebuilt.Sum() != h.catalogSum {
		err = p.db.corrupt(p.keys.head, errors.New("the catalogue does not add up to its recorded sum"))
	}
	return update, err
}

// readSeries calls fn, ascending, for the stored series from id next on, given
// that the definitions up to known hold none. It returns the next free id.
func (p *partition) readSeries(ctx context.Context, h head, m *manifest.Manifest, next uint32, known int64, fn func(catalog.Series)) (uint32, error) {
	add := func(s catalog.Series) {
		if s.ID >= next {
			fn(s)
			next = s.ID + 1
		}
	}
	for _, c := range m.Chunks {
		if c.To <= next {
			continue
		}
		whole := extent{p, c.Blob, 0, c.Size}
		data, err := p.db.fetch(ctx, whole)
		if err != nil {
			return 0, err
		}
		if err = wire.Check(data[0], c.Checksum); err == nil {
			err = catalog.DecodeChunk(data[0], add)
		}
		if err != nil {
			return 0, whole.corrupt(err)
		}
	}
	next = max(next, m.NextID)

	for first := max(known, m.DefinitionsDone) + 1; first <= h.definitions; first += fieldBatch {
		var numbers []int64
		for n := first; n <= min(h.definitions, first+fieldBatch-1); n++ {
			numbers = append(numbers, n)
		}
		err := p.eachField(ctx, numbers, definitionField, func(n int64, record []byte) error {
			if len(record) == 0 {
				return &goneError{p.keys.head, "field " + definitionField(n)}
			}
			series, err := catalog.DecodeDefinition(record)
			if err != nil {
				return p.db.corrupt(p.keys.head, fmt.Errorf("field %s: %w", definitionField(n), err))
			}
			for _, s := range series {
				add(s)
			}
			return nil
		})
		if err != nil {
			return 0, err
		}
	}
	return next, nil
}
