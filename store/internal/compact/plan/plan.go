// Package plan decides what compaction has to do, from a manifest, the bands and
// a time. It does no I/O and reads no clock.
package plan

import (
	"slices"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/policy"
)

const (
	minute = int64(60_000)
	// growth is how many windows of one width make one of the next.
	growth = 4
	// A segment is at most this wide, or this many buckets if that is more. In a
	// wider one a short read decodes more, and fewer related series share a page.
	maxWidth      = 4 * manifest.Window
	maxBuckets    = 512
	maxJobWindows = 16 // Windows rolled up in one job. Each takes a page writer, of a few megabytes.
	// maxJobSamples bounds the samples of one series that a job holds in memory.
	maxJobSamples = 250_000
	// fanIn is how many pending segments of like size are merged.
	fanIn = 8
)

// Config is all that decisions depend on besides a manifest. Times are milliseconds.
type Config struct {
	Policy policy.Policy
	Now    int64
	// Behind and Ahead are how far from Now the slowest and the fastest clock are.
	Behind, Ahead int64
	// Force does now what would otherwise wait for more data or for the grace period.
	Force                    bool
	Grace, ExemplarRetention int64
	// ColdAfter is the age at which data leaves Redis, or 0 if there is no cold tier.
	ColdAfter int64
	// LastLate is when samples too old for the hot tier were last seen to enter the log.
	LastLate int64
}

// Schedule is a Config and what follows from it.
type Schedule struct {
	Config
	window int64 // manifest.Window, or less if raw data is kept only briefly.
	delay  int64
	// frontier is the start of the window in which recent samples still arrive.
	frontier int64
	unit     int64 // The least time that is whole buckets of every band.
	inBlock  bool
}

// New returns the schedule for a Config.
func New(c Config) Schedule {
	s := Schedule{Config: c, window: manifest.Window}
	for retention, _ := c.Policy.Retentions(rollup.Raw); s.window > retention/2 && s.window%2 == 0; {
		s.window /= 2
	}
	s.delay = min(5*minute, s.window/4)
	s.frontier, s.unit = rollup.AlignDown(s.Now-s.delay, s.window), 1
	for _, rule := range c.Policy.All() {
		// The bands of one rule are multiples of each other.
		if interval := rule.Bands[len(rule.Bands)-1].Interval; interval != rollup.Raw {
			s.unit *= interval / gcd(s.unit, interval)
		}
	}
	return s
}

func gcd(a, b int64) int64 {
	for b != 0 {
		a, b = b, a%b
	}
	return a
}

// Delay returns how long samples are expected to take to arrive.
func (s Schedule) Delay() int64 { return s.delay }

// Kind is what a job does. Jobs are done in the order of their kinds.
type Kind int

const (
	// ChangeBands applies a policy that gives some series other bands.
	ChangeBands Kind = iota
	// Leave raises the boundary between the tiers to Until.
	Leave
	// Downsample moves pending Segments into every band.
	Downsample
	// Expire removes the data before Floors, and the old exemplars in Segments.
	Expire
	// Merge makes one segment of Segments.
	Merge
	// Vacate removes the series that a move has left with no data in Redis.
	Vacate
)

// Job is one step of compaction.
type Job struct {
	Kind     Kind
	Segments []manifest.Segment
	Floors   manifest.Generation
	Until    int64
}

// Jobs returns what is due. Doing the jobs of one kind changes those of the later ones.
func (s Schedule) Jobs(m *manifest.Manifest) (jobs []Job) {
	// Settled data that is leaving must keep its bands until it has left.
	if s.bandsChanged(m) && len(settled(m.Leaving())) == 0 {
		jobs = append(jobs, Job{Kind: ChangeBands})
	}
	if until, due := s.boundary(m); due {
		jobs = append(jobs, Job{Kind: Leave, Until: until})
	}
	for _, pending := range s.ripe(m) {
		jobs = append(jobs, Job{Kind: Downsample, Segments: pending})
	}
	if job := (Job{Kind: Expire, Segments: s.expiredExemplars(m), Floors: s.floors(m)}); job.Floors != nil || len(job.Segments) > 0 {
		jobs = append(jobs, job)
	}
	for _, group := range s.merges(m) {
		jobs = append(jobs, Job{Kind: Merge, Segments: group})
	}
	if m.Cold != nil && m.Cold.Vacated {
		jobs = append(jobs, Job{Kind: Vacate})
	}
	return jobs
}

func (s Schedule) bandsChanged(m *manifest.Manifest) bool {
	return len(m.History) == 0 || !m.History.Current().SameShape(s.Policy.Generation())
}

// ripe returns the pending segments that are ready for the bands, in jobs.
func (s Schedule) ripe(m *manifest.Manifest) [][]manifest.Segment {
	var (
		jobs           [][]manifest.Segment
		start, end     int64
		samples        int64
		horizon, width = m.History.Horizon(), s.Widest(manifest.PendingShelf)
	)
	pending := m.All(manifest.PendingShelf)
	if !s.Force {
		pending = slices.DeleteFunc(pending, func(seg manifest.Segment) bool { return seg.MaxT >= s.frontier })
	}
	for _, window := range groupBy(pending, func(seg manifest.Segment) int64 { return rollup.AlignDown(seg.MinT, width) }) {
		from, to := manifest.Hull(window)
		first, last, size := manifest.Forever, manifest.Never, int64(0)
		for _, seg := range window {
			first, last, size = min(first, s.stamp(seg.Written)), max(last, s.stamp(seg.Written)), size+seg.Samples/seg.Series
		}
		switch {
		case s.Force:
		case from < horizon:
			// Settling would close buckets for good, so let them fill first.
			if s.inGrace(last) {
				continue
			}
		case s.Now-last < s.delay/10 && s.Now-first < s.window:
			continue
		}
		if n := len(jobs) - 1; n >= 0 && from <= end+width && to-start <= maxJobWindows*width && samples+size <= maxJobSamples {
			jobs[n], end, samples = append(jobs[n], window...), max(end, to), samples+size
		} else {
			jobs, start, end, samples = append(jobs, window), from, to, size
		}
	}
	return jobs
}
