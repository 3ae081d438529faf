package objstore

import (
	"math"
	"net/http"
	"strings"
	"testing"

	"github.com/go-kit/log"
	"github.com/stretchr/testify/require"
)

func TestUploadsAskForEncryption(t *testing.T) {
	t.Parallel()
	const kind, key = "X-Amz-Server-Side-Encryption", "X-Amz-Server-Side-Encryption-Aws-Kms-Key-Id"
	for _, want := range [][2]string{{"AES256", ""}, {"aws:kms", ""}, {"aws:kms", "alias/metrics"}} {
		var logs strings.Builder
		ctx, f := t.Context(), newFlakyWith(t, func(o *S3Options) {
			o.SSE, o.SSEKMSKeyID, o.Logger = want[0], want[1], log.NewLogfmtLogger(&logs)
		})
		// This server ignores the request.
		require.NoError(t, f.Put(ctx, "a", []byte("a")))
		require.Equal(t, 1, strings.Count(logs.String(), "does not confirm server-side encryption"))

		// As a bucket's policy would.
		f.spoil(http.MethodPut, math.MaxInt64, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			switch {
			case [2]string{r.Header.Get(kind), r.Header.Get(key)} != want:
				w.WriteHeader(http.StatusForbidden)
			case r.Header.Get("If-None-Match") != "" && strings.HasSuffix(r.URL.Path, "unconditional"):
				w.WriteHeader(http.StatusNotImplemented)
			default:
				next.ServeHTTP(w, r)
			}
		})
		require.NoError(t, f.Put(ctx, "put", []byte("a")))
		require.NoError(t, f.Create(ctx, "created", []byte("a")))
		require.NoError(t, f.Create(ctx, "unconditional", []byte("a")))
		requireHolds(t, f, "created", "a")
	}
	_, err := Open("file://"+t.TempDir(), S3Options{SSE: "AES256"}, nil)
	require.ErrorContains(t, err, "is a folder")
}
