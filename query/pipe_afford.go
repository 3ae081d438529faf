package query

import (
	"fmt"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store"
)

// afford holds a reading to the limits on points. cost plans it with no band
// finer than the given one, and returns its points. The plan of its last call
// is the one that stands. bands are finest first.
func (t *task) afford(bands []store.BandInfo, cost func(finest int64) int64) error {
	opts, before := &t.engine.opts, t.planned
	wanted := before + cost(rollup.Raw)
	if wanted <= opts.SoftPoints {
		t.planned = wanted
		return nil
	}
	finest, points := rollup.Raw, wanted
	for _, b := range bands {
		// Exactness is not given up for a saving of less than a tenth.
		if n := before + cost(b.Interval); n < points-points/10 || n <= opts.HardPoints && points > opts.HardPoints {
			finest, points = b.Interval, n
		}
		if points <= opts.SoftPoints {
			break
		}
	}
	if t.planned = before + cost(finest); points > opts.HardPoints {
		return t.overHardLimit(points)
	}
	if finest != rollup.Raw {
		t.engine.metrics.limited.WithLabelValues("soft-points").Inc()
		t.warnings.Add(fmt.Errorf("query would read about %d points, over the soft limit of %d (--query.soft-points): reading the %s band in place of finer data",
			wanted, opts.SoftPoints, rollup.BandName(finest)))
	}
	return nil
}
