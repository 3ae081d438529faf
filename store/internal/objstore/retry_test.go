package objstore

import (
	"fmt"
	"math"
	"net/http"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
	"github.com/redband-tsdb/redband/store/internal/fault"
)

func slowDown(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
	w.WriteHeader(http.StatusServiceUnavailable)
	_, _ = fmt.Fprint(w, "<Error><Code>SlowDown</Code><Message>Please reduce your request rate.</Message></Error>")
}

func TestThrottlingIsRiddenOut(t *testing.T) {
	t.Parallel()
	for want, m := range map[string]mishap{"SlowDown": slowDown, "429": status(http.StatusTooManyRequests)} {
		t.Run(want, func(t *testing.T) {
			t.Parallel()
			ctx, f := t.Context(), newFlaky(t)
			s := f.Bucket.(*bucket).backend.(*s3)
			s.throttlePatience = testenv.Patience
			f.spoil(http.MethodGet, attempts+1, m)
			requireHolds(t, f, "a", "0123456789")
			f.spoil(http.MethodGet, attempts, m)
			require.Equal(t, []string{"a"}, names(t, f, ""))
			f.spoil(http.MethodPut, attempts, m)
			require.NoError(t, f.Create(ctx, "b", []byte("b")))
			f.spoil(http.MethodDelete, attempts, m)
			require.NoError(t, f.Delete(ctx, "b"))

			s.throttlePatience = 0
			f.spoil(http.MethodGet, math.MaxInt64, m)
			_, err := f.Get(ctx, "a", 0, -1)
			require.ErrorIs(t, err, fault.ErrUnavailable)
			require.ErrorContains(t, err, want)
		})
	}
}

func TestDeadEndpointGetsFewTries(t *testing.T) {
	t.Parallel()
	server := testenv.S3(t)
	b := open(t, "s3://"+server.Bucket, optionsFor(t, server))
	hosts := divert(b, server)
	server.Kill()
	_, err := b.Get(t.Context(), "a", 0, -1)
	require.ErrorContains(t, err, "connection refused")
	require.Len(t, *hosts, attempts)
}
