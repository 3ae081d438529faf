package store

import (
	"context"
	"slices"

	"github.com/redband-tsdb/redband/store/internal/catalog"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/wire"
)

// foldDefinitions moves the series that writers have defined into chunks. The
// last chunk is rewritten until it is full.
func (c *compaction) foldDefinitions(ctx context.Context) error {
	m, from := c.next, c.next.NextID
	chunks := m.Chunks
	if n := len(chunks) - 1; n >= 0 && chunks[n].Series < catalog.MaxBatch {
		from, chunks = chunks[n].From, chunks[:n]
	}
	c.p.mu.RLock()
	var series []catalog.Series
	if c.p.nextID > m.NextID {
		series = c.p.catalog.Range(from, c.p.nextID)
	}
	m.DefinitionsDone, m.NextID, c.catalogSum = c.p.definitions, c.p.nextID, c.p.catalog.Sum()
	c.p.mu.RUnlock()
	if series == nil {
		return nil
	}
	var err error
	m.Chunks, err = c.appendChunks(ctx, chunks, series)
	return err
}

func (c *compaction) appendChunks(ctx context.Context, chunks []manifest.Chunk, series []catalog.Series) ([]manifest.Chunk, error) {
	for batch := range slices.Chunk(series, catalog.MaxBatch) {
		data, w := catalog.EncodeChunk(batch), c.newBlob()
		if err := w.write(ctx, data, true); err != nil {
			return nil, err
		}
		chunks = append(chunks, manifest.Chunk{
			Blob: w.blob, Checksum: wire.Checksum(data), From: batch[0].ID, To: batch[len(batch)-1].ID + 1, Series: int64(len(batch)),
		})
	}
	return chunks, nil
}

// removeUnused takes the series that have no data out of the catalogue. A writer
// may use one at any moment, so the removal holds only if the log and the
// catalogue are still as they were when that was last checked.
func (c *compaction) removeUnused(ctx context.Context) error {
	unused, err := c.unusedSeries(ctx)
	if err != nil {
		return err
	}
	for attempt := 0; len(unused) > 0 && attempt < maxAttempts; attempt++ {
		if slices.Equal(c.next.Chunks, c.published.Chunks) {
			if err := c.rechunk(ctx, unused); err != nil {
				return err
			}
		}
		var r removal
		before := len(unused)
		err := c.p.view(ctx, head{}, func(h head) {
			r = removal{h.logLast, h.definitions, h.catalogSum}
			unused = slices.DeleteFunc(unused, func(s catalog.Series) bool { return c.p.tail.Has(s.ID) })
		})
		if err != nil {
			return err
		}
		if len(unused) < before {
			c.next = c.published.Clone()
			continue
		}
		for _, s := range unused {
			r.Catalog -= catalog.Fingerprint(s)
		}
		if done, err := c.publishRemoval(ctx, &r); done || err != nil {
			if done {
				c.p.db.metrics.seriesRemoved.Add(float64(len(unused)))
			}
			return err
		}
	}
	c.next = c.published.Clone()
	return nil
}

// unusedSeries returns, ascending, the series in chunks that are in no segment
// and not in the log.
func (c *compaction) unusedSeries(ctx context.Context) ([]catalog.Series, error) {
	in, err := c.p.newInput(ctx, c.next.Segments)
	if err != nil {
		return nil, err
	}
	// The coarsest band has nearly every series, and its newest segments the most.
	slices.Reverse(in.cursors)
	var candidates []catalog.Series
	err = c.p.view(ctx, head{}, func(head) {
		candidates = slices.DeleteFunc(c.p.catalog.Range(0, c.next.NextID), func(s catalog.Series) bool { return c.p.tail.Has(s.ID) })
	})
	return slices.DeleteFunc(candidates, func(s catalog.Series) bool { return in.has(s.ID) }), err
}

// rechunk rewrites the chunks that hold any of the unused series, without them.
// Small neighbours join in, so that chunks do not dwindle.
func (c *compaction) rechunk(ctx context.Context, unused []catalog.Series) (err error) {
	var (
		chunks []manifest.Chunk
		kept   []catalog.Series
	)
	for _, chunk := range c.published.Chunks {
		if (len(unused) == 0 || unused[0].ID >= chunk.To) && (len(kept) == 0 || chunk.Series > catalog.MaxBatch/2) {
			if chunks, err = c.appendChunks(ctx, chunks, kept); err != nil {
				return err
			}
			chunks, kept = append(chunks, chunk), nil
			continue
		}
		c.p.mu.RLock()
		series := c.p.catalog.Range(chunk.From, chunk.To)
		c.p.mu.RUnlock()
		for _, s := range series {
			if len(unused) > 0 && unused[0].ID == s.ID {
				unused = unused[1:]
			} else {
				kept = append(kept, s)
			}
		}
	}
	c.next.Chunks, err = c.appendChunks(ctx, chunks, kept)
	return err
}
