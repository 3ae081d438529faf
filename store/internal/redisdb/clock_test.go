package redisdb

import (
	"bytes"
	"strings"
	"testing"
	"time"

	"github.com/go-kit/log"
	"github.com/stretchr/testify/require"
)

const jump = 500 * 24 * time.Hour

// hosts is a clock under test, and the true time.
type hosts struct {
	clock
	uptime time.Duration
	log    bytes.Buffer
}

func (h *hosts) truth() time.Time { return time.Unix(1767225600, 0).Add(h.uptime) }

// run lets seconds pass in which the two clocks are wrong by so much. It returns the
// errors of Now, Steady, Earliest and Latest.
func (h *hosts) run(seconds int, redis, replica time.Duration) [4]time.Duration {
	var at instant
	for range seconds {
		h.uptime += time.Second
		at = instant{h.truth().Add(replica), h.uptime}
		h.observe(h.truth().Add(redis), h.uptime, at, log.NewLogfmtLogger(&h.log))
	}
	t, now := h.times(at), h.truth()
	return [4]time.Duration{t.Now.Sub(now), t.Steady.Sub(now), t.Earliest.Sub(now), t.Latest.Sub(now)}
}

func TestOneClockJumps(t *testing.T) {
	for _, c := range [][2]time.Duration{{jump, 0}, {-jump, 0}, {0, jump}, {0, -jump}, {-time.Hour, 0}} {
		var h hosts
		require.Zero(t, h.run(5, 0, 0))
		require.Empty(t, h.log.String())
		require.Equal(t, [4]time.Duration{0, 0, min(c[0], c[1]), max(c[0], c[1])}, h.run(1000, c[0], c[1]), c)
		require.Equal(t, c[0]-c[1], h.skew)
		require.Zero(t, h.run(1, 0, 0), c)
		require.Regexp(t, `^level=warn .*disagree.*\nlevel=info .*agree again"\n$`, h.log.String())
	}
}

func TestBothClocksJump(t *testing.T) {
	const gained = 1500 * time.Millisecond
	var h hosts
	h.run(5, 0, 0)
	require.Equal(t, [4]time.Duration{jump, gained, gained, jump}, h.run(15, jump, jump))
	require.Zero(t, h.run(15, 0, 0))
	require.Equal(t, [4]time.Duration{-jump, -gained, -jump, -gained}, h.run(15, -jump, -jump))
	require.Zero(t, h.run(15, 0, 0))
	require.Equal(t, 2, strings.Count(h.log.String(), "both clocks have jumped"))
	require.Equal(t, 2, strings.Count(h.log.String(), "in step"))

	// A jump that lasts was a correction.
	require.Equal(t, [4]time.Duration{time.Hour, time.Hour, time.Hour, time.Hour}, h.run(36_000, time.Hour, time.Hour))
}

func TestClocksJumpOneAfterTheOther(t *testing.T) {
	var h hosts
	h.run(5, 0, 0)
	h.run(5, jump, 0)
	require.Equal(t, time.Second, h.run(10, jump, jump)[2])
}

func TestStartWithAWrongClock(t *testing.T) {
	for _, c := range [][2]time.Duration{{jump, 0}, {-jump, 0}, {0, jump}, {0, -jump}} {
		var h hosts
		require.Equal(t, [4]time.Duration{c[0], c[0], min(c[0], c[1]), max(c[0], c[1])}, h.run(5, c[0], c[1]), c)
		require.Zero(t, h.run(1, 0, 0), c)
	}
}

func TestDriftingReplicaKeepsRedisTime(t *testing.T) {
	var h hosts
	for drift := time.Duration(0); drift < 2*time.Minute; drift += time.Second {
		require.Zero(t, h.run(1, 0, drift)[0])
	}
}

func TestSlowAnswerIsNoSkew(t *testing.T) {
	var h hosts
	h.run(5, 0, 0)
	told, asked := h.truth(), h.uptime
	h.uptime += time.Minute
	h.observe(told, asked, instant{h.truth(), h.uptime}, log.NewNopLogger())
	require.Equal(t, Agreed(h.truth()), h.times(instant{h.truth(), h.uptime}))
}
