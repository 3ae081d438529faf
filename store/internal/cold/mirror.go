package cold

import (
	"context"
	"strings"

	"github.com/redband-tsdb/redband/store/internal/blob"
	"github.com/redband-tsdb/redband/store/internal/manifest"
)

// Mirror is Save for a backup, which has one writer and may go back to an earlier revision.
func (t *Tier) Mirror(ctx context.Context, partition int, m *manifest.Manifest) error {
	return t.bucket.Put(ctx, manifestName(partition, m.Revision()), encodeSaved(m))
}

// Names returns the objects that a partition needs, as they are named in the Root.
func (t *Tier) Names(partition int, m *manifest.Manifest) (names []string) {
	if m.Revision() > 0 {
		names = append(names, t.Folder()+manifestName(partition, m.Revision()))
	}
	for _, b := range m.Blocks() {
		for _, o := range b.Blobs() {
			names = append(names, t.Folder()+blob.ObjectName(partition, o.ID))
		}
	}
	return names
}

// FolderOf returns the folder of the database that an object of a Root belongs to, if it belongs to one.
func FolderOf(name string) (folder string, ok bool) {
	if rest, tenant := strings.CutPrefix(name, tenantsFolder); tenant {
		tenantName, _, _ := strings.Cut(rest, "/")
		folder = tenantsFolder + tenantName + "/"
	}
	name = strings.TrimPrefix(name, folder)
	return folder, name == MarkerName || ours.MatchString(name)
}
