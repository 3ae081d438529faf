package cold_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/store/internal/cold"
	"github.com/redband-tsdb/redband/store/internal/objstore"
)

func names(t *testing.T, b objstore.Bucket) (all []string) {
	objects, err := b.List(t.Context(), "")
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
