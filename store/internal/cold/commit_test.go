package cold_test

import (
	"errors"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
	"github.com/redband-tsdb/redband/store/internal/cold"
	"github.com/redband-tsdb/redband/store/internal/objstore"
)

func names(t *testing.T, b objstore.Bucket) (all []string) {
	objects, err := b.ListAll(t.Context(), "")
	require.NoError(t, err)
	for _, o := range objects {
		all = append(all, o.Name)
	}
	return all
}

func TestCommitRefusesARevisionThatWasDeleted(t *testing.T) {
	t.Parallel()
	ctx := t.Context()
	b, err := objstore.Open("file://"+t.TempDir(), objstore.S3Options{}, nil)
	require.NoError(t, err)
	require.NoError(t, cold.Commit(ctx, b, "other/", 9, nil))
	require.NoError(t, cold.Commit(ctx, b, "a/", 1, []byte("first")))
	require.ErrorIs(t, cold.Commit(ctx, b, "a/", 1, []byte("rival")), objstore.ErrExists)
	require.NoError(t, cold.Commit(ctx, b, "a/", 2, []byte("second")))
	require.NoError(t, b.Delete(ctx, "a/000000000001"))

	require.ErrorIs(t, cold.Commit(ctx, b, "a/", 1, []byte("stalled")), objstore.ErrExists)
	require.Equal(t, []string{"a/000000000002", "other/000000000009"}, names(t, b))
}

func behind(t *testing.T, server *testenv.S3Server, conditions testenv.Conditions) (objstore.Bucket, *testenv.S3Proxy) {
	proxy := server.Proxy(t, conditions)
	b, err := objstore.Open("s3://"+server.Bucket+"/"+string(conditions), objstore.S3Options{Endpoint: proxy.URL, Region: server.Region, CredentialsFile: proxy.KeysFile}, nil)
	require.NoError(t, err)
	_, err = b.Conditional(t.Context())
	require.NoError(t, err)
	return b, proxy
}

// At each of its uploads in turn, a committer stalls while another makes three revisions and deletes two.
func TestStalledCommitterIsFenced(t *testing.T) {
	t.Parallel()
	ctx, server := t.Context(), testenv.S3(t)
	for conditions, uploads := range map[testenv.Conditions]int64{testenv.Obeys: 1, testenv.Ignores: 3, testenv.Rejects: 3} {
		stalled, proxy := behind(t, server, conditions)
		other, _ := behind(t, server, conditions)
		for upload := range uploads {
			var sent atomic.Int64
			proxy.Before(func(r *http.Request) bool {
				if r.Method == http.MethodPut && sent.Add(1) == upload+1 {
					_ = cold.Commit(ctx, other, "a/", 1, []byte("other")) // It may have to put the stalled one's.
					assert.NoError(t, errors.Join(
						cold.Commit(ctx, other, "a/", 2, nil), cold.Commit(ctx, other, "a/", 3, nil), other.Delete(ctx, "a/000000000001", "a/000000000002")))
				}
				return true
			})
			require.ErrorIs(t, cold.Commit(ctx, stalled, "a/", 1, []byte("stalled")), objstore.ErrExists, "%s, upload %d", conditions, upload)
			require.Equal(t, []string{"a/000000000003"}, names(t, other))
			require.NoError(t, other.Delete(ctx, "a/000000000003"))
		}
	}
}

func TestCommitRemovesOnlyTheBallotsThatAreSettled(t *testing.T) {
	t.Parallel()
	ctx, server := t.Context(), testenv.S3(t)
	crashing, proxy := behind(t, server, testenv.Ignores)
	other, _ := behind(t, server, testenv.Ignores)
	proxy.Before(func(r *http.Request) bool {
		return r.Method != http.MethodPut || strings.Contains(r.URL.Path, "ballot")
	})
	require.Error(t, cold.Commit(ctx, crashing, "a/", 1, nil))
	require.Error(t, cold.Commit(ctx, crashing, "a/", 3, nil))
	require.NoError(t, cold.Commit(ctx, other, "a/", 2, nil))
	require.Regexp(t, `^a/0+2( a/0+3\.ballot\S+){2}$`, strings.Join(names(t, other), " "))
}
