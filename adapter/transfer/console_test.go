package transfer

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
)

func TestProgressTellsTheTimeLeft(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log strings.Builder
		// Resumed at a quarter, which must not count towards the speed.
		con, speed := newConsole(&log), pace{since: time.Now(), from: 0.25}
		show := func(after time.Duration, done float64) {
			time.Sleep(after)
			con.progress(func() string { return speed.describe(done) })
		}
		show(time.Second, 0.25)
		show(time.Minute-time.Second, 0.5)
		show(0, 0.625) // Too soon after the last.
		show(time.Minute, 0.75)
		require.Equal(t, "25%\n50%, 2m0s left\n75%, 1m0s left\n", log.String())

		log.Reset()
		con.terminal = true
		show(time.Minute, 1)
		con.close()
		require.Equal(t, eraseLine+"100%, 0s left"+eraseLine, log.String())
	})
}
