package chaos

import (
	"errors"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/store"
)

// One replica keeps writing to a tenant and moving its data, while another deletes it.
func TestDeletedTenantLeavesNothingBehind(t *testing.T) {
	random := begin(t)
	c := startCluster(t, masters)
	db := c.redis.withFolder(t)
	options := db.options()
	options.DefaultBands, options.Partitions = true, masters
	var replicas [2]*store.Namespaces
	for i := range replicas {
		n, err := store.OpenNamespaces(t.Context(), options)
		require.NoError(t, err)
		ended := make(chan error)
		go func() { ended <- n.Run(t.Context()) }()
		t.Cleanup(func() { require.NoError(t, errors.Join(<-ended, n.Close())) })
		replicas[i] = n
	}
	const name = "Team*"
	for range 2 * *rounds {
		tenant, err := replicas[0].Open(t.Context(), name, store.NamespaceOptions{Create: true})
		require.NoError(t, err)
		var busy sync.WaitGroup
		untilDeleted := func(work func(n int) error) {
			busy.Go(func() {
				for n, err := 0, error(nil); !errors.Is(err, store.ErrNoDatabase) && t.Context().Err() == nil; n++ {
					if err = work(n); err != nil && !errors.Is(err, store.ErrNoDatabase) && !errors.Is(err, store.ErrUnavailable) {
						t.Error(err)
						return
					}
				}
			})
		}
		own := newLedger()
		untilDeleted(func(n int) error { return writeTo(t.Context(), tenant, own.batch(n)) })
		untilDeleted(func(int) error { return tenant.Compact(t.Context()) })
		dawdle(random, 400*time.Millisecond)
		require.NoError(t, replicas[1].Delete(t.Context(), name))
		busy.Wait()
		require.NoError(t, tenant.Close())

		for _, n := range c.nodes {
			require.Subset(t, []string{"redband::roster"}, n.Client.Keys(t.Context(), "*").Val())
		}
		objects, err := db.objects()
		require.NoError(t, err)
		for name := range objects {
			require.Regexp(t, ofTheStore, name)
			require.NotContains(t, name, "packs/")
		}
	}
	for _, n := range c.nodes {
		n.requireNothingDenied(t)
	}
}
