package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
)

// coldBlobs returns the files of the indexes and pages under a folder.
func coldBlobs(t *testing.T, dir string) []string {
	files, err := filepath.Glob(filepath.Join(dir, "p*", strings.Repeat("?", 16)))
	require.NoError(t, err)
	return files
}

func TestRepairWhileRedbandServes(t *testing.T) {
	t.Parallel()
	server, scratch := testenv.Redband(t), t.TempDir()
	dir, cold, backup := "--data.dir="+server.Dir, filepath.Join(server.Dir, "cold"), filepath.Join(scratch, "backup")
	saved, lost, recent := point("saved", 100*24*time.Hour, 1), point("lost", 50*24*time.Hour, 2), point("recent", time.Minute, 3)
	server.Write(saved)
	server.Compact()
	requireSuccess(t, "repair", dir)
	requireSuccess(t, "backup", dir, backup)
	server.Write(lost, recent)
	server.Compact()
	var pages []string
	for _, file := range coldBlobs(t, cold) {
		content, err := os.ReadFile(file)
		require.NoError(t, err)
		if !strings.Contains(string(content), "\x28\xb5\x2f\xfd") { // Only an index has zstd frames.
			pages = append(pages, filepath.Base(file))
			require.NoError(t, os.Remove(file))
		}
	}
	require.Len(t, pages, 2)

	file := filepath.Join(scratch, "export.gz")
	output, status := testenv.RunRedband(t, "export", "--url="+server.URL, "-o", file)
	require.Equal(t, exitFailure, status)
	for _, want := range append(pages, "Exported 1 sample", "redband repair") {
		require.Contains(t, output, want)
	}
	require.FileExists(t, file)
	_, err := server.Post("/api/v1/admin/tsdb/delete_series", map[string][]string{"match[]": {"lost"}})
	require.ErrorContains(t, err, "redband repair")

	for range 2 {
		output, status = testenv.RunRedband(t, "repair", dir, "--backup="+backup)
		require.Equal(t, exitFailure, status)
		for _, want := range append(pages, "take it from the backup", "would be lost from", `{__name__="lost"`, "--confirm") {
			require.Contains(t, output, want)
		}
		require.NotContains(t, output, `{__name__="saved"`)
	}
	require.Contains(t, requireSuccess(t, "repair", dir, "--backup="+backup, "--confirm"), "The database is repaired")

	requireStored(t, server, saved)
	requireStored(t, server, recent)
	server.Compact()
	_, err = server.Post("/api/v1/admin/tsdb/delete_series", map[string][]string{"match[]": {"recent"}})
	require.NoError(t, err)
	requireSuccess(t, "verify", dir)
	requireSuccess(t, "backup", dir, backup)
	require.Contains(t, requireSuccess(t, "export", "--url="+server.URL), "Exported 1 sample")
}

func TestRepairCoversAllTenants(t *testing.T) {
	t.Parallel()
	server, backup := testenv.Redband(t, "--tenants.enable"), t.TempDir()
	dir, cold := "--data.dir="+server.Dir, filepath.Join(server.Dir, "cold")
	tenants := []caller{{t: t, url: server.URL, tenant: "team"}, {t: t, url: server.URL, tenant: "Team"}}
	for _, c := range tenants {
		c.fill("apple")
	}
	require.NoError(t, os.CopyFS(backup, os.DirFS(cold)))
	for _, file := range coldBlobs(t, filepath.Join(cold, "tenants", "*")) {
		require.NoError(t, os.Truncate(file, 3))
	}
	requireRefusal(t, "tenant Team: corrupt", "repair", dir)
	require.NotContains(t, requireSuccess(t, "repair", dir, "--tenant=team", "--confirm", "--backup="+backup), "Team")
	require.Contains(t, requireSuccess(t, "repair", dir, "--confirm", "--backup=file://"+backup), "tenant Team")
	for _, c := range tenants {
		c.holds("apple")
	}
	server.Stop()
	require.Contains(t, requireSuccess(t, "repair", dir), "The database is whole.")
	requireRefusal(t, "holds no database", "repair", "--data.dir="+filepath.Join(backup, "typo"))
}
