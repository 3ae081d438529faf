package store

import (
	"context"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/codec"
	"github.com/redband-tsdb/redband/store/internal/writelog"
)

// flush moves the entries that the log has now into pending and exemplar
// segments, and the new series into chunks.
func (c *compaction) flush(ctx context.Context) error {
	c.p.urgent.Store(false)
	for target := int64(-1); target < 0 || c.next.LogDone < target; {
		var (
			log  writelog.Snapshot
			last int64
			err  error
		)
		if viewErr := c.p.view(ctx, head{}, func(h head) {
			if c.p.version != c.version {
				err = unavailable("partition %s changed during its compaction", c.p.keys.head)
				return
			}
			if target < 0 || target > h.logLast {
				target = h.logLast
			}
			// A long log goes in parts, so that writers get room soon.
			last = min(target, c.next.LogDone+2*flushEntries)
			log, c.flushed = c.p.tail.Snapshot(last), c.p.tail.Totals(last)
			c.lastChecksum = c.flushed.Checksums - c.p.tail.Totals(last-1).Checksums
		}); viewErr != nil {
			return viewErr
		}
		if err != nil {
			return err
		}
		if err := c.flushEntries(ctx, log); err != nil {
			return err
		}
		c.next.LogDone = last
		if err := c.foldDefinitions(ctx); err != nil {
			return err
		}
		if err := c.publish(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (c *compaction) flushEntries(ctx context.Context, log writelog.Snapshot) error {
	samples := c.newOutput(pendingShelf, c.now, c.windowEnd(pendingShelf))
	exemplars := c.newOutput(exemplarShelf, c.now, c.windowEnd(exemplarShelf))
	err := log.BySeries(func(id uint32, floats []rollup.Sample, extras []writelog.Extra) error {
		chunk, err := c.p.loggedChunk(floats, extras)
		if err != nil {
			return err
		}
		if err := samples.add(ctx, id, codec.Chunk{Run: chunk.Run}); err != nil {
			return err
		}
		return exemplars.add(ctx, id, codec.Chunk{Exemplars: chunk.Exemplars})
	})
	if err != nil {
		return err
	}
	if err := samples.replace(ctx, nil); err != nil {
		return err
	}
	return exemplars.replace(ctx, nil)
}
