package cold

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"path"
	"strings"

	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/journal"
	"github.com/redband-tsdb/redband/store/internal/objstore"
	"github.com/redband-tsdb/redband/store/internal/policy"
	"github.com/redband-tsdb/redband/store/internal/redisdb"
)

// Root is a whole cold store, or a backup: the places of all databases at one URL, and
// the objects that they share.
type Root struct {
	objstore.Bucket
	// Watch is the same objects, for a poll that is counted apart from other reads.
	Watch  objstore.Bucket
	client *Client
	url    string
}

// Root returns the cold store at a URL, without asking it anything.
func (c *Client) Root(url string) (*Root, error) {
	url, err := objstore.Canonical(url)
	if err != nil {
		return nil, err
	}
	bucket, err := c.bucket(url)
	if err != nil {
		return nil, err
	}
	watch, err := objstore.Open(url, c.opts.S3, func(_ string, err error) { c.count("watch", err) })
	return &Root{watched{bucket, &c.shared, c.opts.ReadOnly}, watched{watch, &c.shared, true}, c, url}, err
}

// Locate returns the URL that Attach would use for a database, or "", and whether its
// place is a folder among those of tenants. It changes nothing.
func (c *Client) Locate(ctx context.Context, ns *redisdb.Namespace, use Use) (url string, tenant bool, _ error) {
	_, was, err := readRecord(ctx, ns)
	if err != nil {
		return "", false, err
	}
	is, err := c.choose(ns, was, use)
	return is.URL, is.Folder != "", err
}

// ParseField returns what the value of Field says: the id and folder of a database's
// cold tier, and the URL where it was last found.
func ParseField(stored string) (id, folder, url string) {
	var r record
	_ = json.Unmarshal([]byte(stored), &r) // Attach reports damage.
	return r.ID, r.Folder, r.URL
}

// Is reports whether a URL from ParseField is that of this store.
func (r *Root) Is(url string) bool { return url == r.url }

// Default reports whether it is at the Options' DefaultURL.
func (r *Root) Default() bool { return r.url == r.client.opts.DefaultURL }

// Holder returns the id of the database whose marker is in a folder, or "" if there is no whole one.
func (r *Root) Holder(ctx context.Context, folder string) (string, error) {
	bucket, err := r.client.bucket(r.url)
	if err != nil {
		return "", err
	}
	m, _, err := r.client.readMarker(ctx, bucket, folder+MarkerName)
	if errors.Is(err, objstore.ErrNotFound) || fault.Damaged(err) {
		return "", nil
	}
	return m.ID, err
}

// Tier returns the place of a database, whatever Redis knows of it.
func (r *Root) Tier(ctx context.Context, ns *redisdb.Namespace, db journal.Database) (*Tier, error) {
	holder, err := r.Holder(ctx, db.Folder)
	if err != nil {
		return nil, err
	}
	return r.client.tier(ns, record{db.ID, r.url, db.Folder, r.url == r.client.opts.DefaultURL, holder == db.ID})
}

// Find returns the databases that have a marker. Damage names the markers that it could not read.
func (r *Root) Find(ctx context.Context) (found []journal.Database, damage, _ error) {
	bucket, err := r.client.bucket(r.url)
	if err != nil {
		return nil, nil, err
	}
	objects, err := bucket.List(ctx, tenantsFolder)
	if err != nil {
		return nil, nil, err
	}
	for _, o := range append([]objstore.Object{{Name: MarkerName}}, objects...) {
		folder, name := path.Split(o.Name)
		if name != MarkerName || strings.Count(folder, "/") > 2 {
			continue
		}
		m, _, err := r.client.readMarker(ctx, bucket, o.Name)
		if err == nil {
			if _, err = policy.DecodeSettings(string(m.Settings)); err != nil {
				err = r.client.metrics.Corrupt(bucket.URL(o.Name), err)
			}
		}
		switch {
		case err == nil:
			found = append(found, journal.Database{Name: m.Namespace, ID: m.ID, Folder: folder, Settings: m.Settings})
		case fault.Damaged(err):
			damage = errors.Join(damage, err)
		case !errors.Is(err, objstore.ErrNotFound):
			return nil, nil, err
		}
	}
	return found, damage, nil
}

// ErrEmpty returns the error for a store in which Find has found nothing.
func (r *Root) ErrEmpty() error {
	return fmt.Errorf("there is no redband database in the cold store %s: it has no %s", r.url, MarkerName)
}

// Corrupt counts and returns the error for a damaged object.
func (r *Root) Corrupt(name string, err error) error {
	return r.client.metrics.Corrupt(r.URL(name), err)
}

// TenantFolder returns the folder that a new tenant gets.
func TenantFolder(name string) string { return tenantFolder(name) }
