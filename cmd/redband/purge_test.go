package main

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
)

// No four bytes of these come twice, so Snappy leaves them as they are. That the kept one
// is found shows that no other compression would hide the deleted one.
const (
	deletedValue = "Zq7Xw2Lk9Vb4Nj"
	keptValue    = "Hy3Rt8Pm5Gc1Fd"
)

func pushBoth(deleted, kept caller) {
	deleted.push(`logins{user="`+deletedValue+`"} 1`, http.StatusNoContent)
	kept.push(`logins{user="`+keptValue+`"} 1`, http.StatusNoContent)
}

func requireOnlyKept(t *testing.T, dir string) {
	t.Helper()
	require.Empty(t, testenv.FilesHolding(t, dir, deletedValue))
	require.NotEmpty(t, testenv.FilesHolding(t, dir, keptValue))
}

func TestCleanTombstonesPurgesTheEmbeddedRedis(t *testing.T) {
	t.Parallel()
	for _, flag := range []string{"--no-tenants.enable", "--tenants.enable"} {
		server := testenv.Redband(t, flag)
		c := caller{t: t, url: server.URL, tenant: "shop"}
		// The series is deleted from the log the first time, and from a rewritten file's segments the second.
		for _, settled := range []bool{false, true} {
			if pushBoth(c, c); settled {
				c.admin("tsdb/clean_tombstones")
			}
			c.admin(`tsdb/delete_series?match[]={user="` + deletedValue + `"}`)
			require.NotEmpty(t, testenv.FilesHolding(t, server.Dir, deletedValue))
			c.admin("tsdb/clean_tombstones")
			requireOnlyKept(t, server.Dir)
		}
		server.Restart()
		c.hasMetrics(`"logins"`)
	}
}

func TestDeletingATenantPurgesTheEmbeddedRedis(t *testing.T) {
	t.Parallel()
	server := testenv.Redband(t, "--tenants.enable")
	deleted, kept := caller{t: t, url: server.URL, tenant: "shop"}, caller{t: t, url: server.URL, tenant: "bank"}
	pushBoth(deleted, kept)
	require.NotEmpty(t, testenv.FilesHolding(t, server.Dir, deletedValue))
	deleted.admin("tenant/delete")
	requireOnlyKept(t, server.Dir)
	deleted.admin("tsdb/clean_tombstones")
	deleted.admin("tenant/delete")
}
