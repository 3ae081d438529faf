package rules

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestEvaluationInTheFutureDoesNotStopAGroup(t *testing.T) {
	t.Parallel()
	w := newWorld(t, 30*time.Minute, "groups: [{name: g, rules: [{alert: A, expr: vector(1), for: 3m}]}]")
	e, g := w.replica(nil)
	evaluate(t, e, g, w.start.Add(500*24*time.Hour))
	for minute, want := range []string{"pending", "pending", "pending", "firing"} {
		evaluate(t, e, g, w.start.Add(time.Duration(minute)*time.Minute))
		shown, err := e.Groups(t.Context())
		require.NoError(t, err)
		require.Equal(t, want, shown[0].Rules[0].State, minute)
	}
}
