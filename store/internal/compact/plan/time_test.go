package plan

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/policy"
)

func TestWrongClocks(t *testing.T) {
	const now, hour, jump = 1767225600000, 60 * minute, 500 * 24 * 60 * minute
	p := policy.Policy{Bands: rollup.Bands{{Interval: rollup.Raw, Retention: 48 * hour}}}
	kinds := func(c Config, shelf manifest.Shelf, written int64) (kinds []Kind) {
		c.Policy, c.ColdAfter, c.ExemplarRetention = p, 24*hour, 24*hour
		seg := manifest.Segment{Shelf: shelf, MinT: now - 10*hour, MaxT: now - 9*hour, Written: written, Series: 1}
		for _, job := range New(c).Jobs(&manifest.Manifest{History: manifest.History{p.Generation()}, Segments: []manifest.Segment{seg}}) {
			kinds = append(kinds, job.Kind)
		}
		return kinds
	}
	for shelf, want := range map[manifest.Shelf][]Kind{manifest.Band(rollup.Raw): {Leave, Expire}, manifest.ExemplarShelf: {Expire}} {
		require.Equal(t, want, kinds(Config{Now: now + jump, Force: true}, shelf, now))
		require.Empty(t, kinds(Config{Now: now + jump, Behind: jump, Force: true}, shelf, now))
	}

	// A stamp is waited for unless every clock puts it in the future.
	require.Equal(t, []Kind{Downsample}, kinds(Config{Now: now}, manifest.PendingShelf, now+jump))
	require.Empty(t, kinds(Config{Now: now, Ahead: jump}, manifest.PendingShelf, now+jump))
}
