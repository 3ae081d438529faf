package read

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/labelset"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/policy"
)

// ErrWouldExpire marks a policy that would remove stored data.
var ErrWouldExpire = errors.New("the new bands would expire stored data")

// CheckExpiry looks for a stored item that old keeps in some band and next does not.
func (db *Selector) CheckExpiry(ctx context.Context, old, next policy.Policy) error {
	if next.Keeps(old) {
		return nil
	}
	selection, err := db.selectAll(ctx, manifest.Never, manifest.Forever, matching(nil))
	if err != nil {
		return err
	}
	now := db.set.Times()
	reader := selection.NewReader(nil, 0)
	for i, s := range selection.members {
		bands := next.BandsOf(s.set)
		for _, was := range old.BandsOf(s.set) {
			change, until := "is dropped", manifest.Forever
			if j := slices.IndexFunc(bands, func(b rollup.Band) bool { return b.Interval == was.Interval }); j >= 0 {
				change, until = "is shortened to "+bands[j].String(), now.Latest.UnixMilli()-bands[j].Retention
			}
			from := now.Earliest.UnixMilli() - was.Retention
			if from >= until {
				continue
			}
			reader.Reset([]Stretch{{from, until, was.Interval}})
			oldest, err := reader.oldest(ctx, i, from, until, was.Interval)
			if err != nil {
				return err
			}
			if oldest < until {
				return fmt.Errorf("%w: band %s %s, and it holds data of %s from %s", ErrWouldExpire,
					was, change, labelset.Describe(s.set), manifest.FormatTime(oldest))
			}
		}
	}
	return nil
}

var errFound = errors.New("found")

// oldest returns the first time in [from, to) at which series i has data in a
// band no coarser than interval, or to. The reader's plan must cover that range.
func (r *Reader) oldest(ctx context.Context, i int, from, to, interval int64) (int64, error) {
	found := to
	err := r.Read(ctx, i, func(band int64, run rollup.Run) error {
		if band > interval {
			return nil
		}
		before, rest := run.Cut(from)
		first, _ := rest.Bounds()
		if _, last := before.Bounds(); last >= from || len(rest.Histograms) > 0 && rest.Histograms[0].Skipped > 0 {
			first = from // A span straddles the start.
		}
		if found = min(found, first); found < to {
			return errFound
		}
		return nil
	})
	if errors.Is(err, errFound) {
		err = nil
	}
	return found, err
}
