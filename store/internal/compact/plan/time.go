package plan

import "github.com/redband-tsdb/redband/store/internal/manifest"

// stampSlack is how far ahead of every clock a stamp is still waited for.
const stampSlack = 24 * 60 * minute

// Earliest returns the time that has passed by every clock. What cannot be undone
// goes by it: expiry, the end of a grace period, and the boundary between the tiers.
func (s Schedule) Earliest() int64 { return s.Now - s.Behind }

// stamp returns when something was written, or long ago if a wrong clock has put that in the future.
func (s Schedule) stamp(written int64) int64 {
	if written > s.Now+s.Ahead+stampSlack {
		return 0
	}
	return written
}

func (s Schedule) lastWritten(segments []manifest.Segment) int64 {
	return s.stamp(manifest.LastWritten(segments))
}

func (s Schedule) inGrace(written int64) bool { return s.Earliest()-s.stamp(written) < s.Grace }
