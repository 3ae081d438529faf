package cold

import (
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"strconv"

	"github.com/redband-tsdb/redband/store/internal/blob"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/metrics"
	"github.com/redband-tsdb/redband/store/internal/objstore"
	"github.com/redband-tsdb/redband/store/internal/policy"
)

// CheckMarker is Probe that also makes sure of the settings, which a rebuild needs.
func (t *Tier) CheckMarker(ctx context.Context) error {
	if err := t.Probe(ctx); err != nil || !t.claimed.Load() {
		return err
	}
	m, _, err := t.readMarker(ctx, t.bucket, MarkerName)
	if err != nil {
		return err
	}
	if _, err := policy.DecodeSettings(string(m.Settings)); err != nil {
		return t.metrics.Corrupt(t.bucket.URL(MarkerName), fmt.Errorf("settings: %w", err))
	}
	return nil
}

// WriteMarker replaces a marker in which CheckMarker has found damage.
func (t *Tier) WriteMarker(ctx context.Context, s policy.Settings) error {
	return t.bucket.Put(ctx, MarkerName, t.marker(s))
}

// HasMarker reports whether there is a marker, whole or not.
func (t *Tier) HasMarker(ctx context.Context) (bool, error) {
	_, err := t.bucket.Get(ctx, MarkerName, 0, -1)
	if errors.Is(err, objstore.ErrNotFound) {
		return false, nil
	}
	return err == nil, err
}

// Claimed reports whether the marker was ever written. Until then nothing has moved.
func (t *Tier) Claimed() bool { return t.claimed.Load() }

// Blobs returns the objects of a partition that may be indexes or pages.
func (t *Tier) Blobs(ctx context.Context, partition int) (blobs []manifest.Blob, _ error) {
	objects, err := t.bucket.List(ctx, blob.Folder(partition))
	for _, o := range objects {
		if id, err := strconv.ParseUint(path.Base(o.Name), 16, 64); err == nil && isBlob(o) {
			blobs = append(blobs, manifest.Blob{ID: id, Size: o.Size})
		}
	}
	return blobs, err
}

// Strays returns the names of a partition's indexes and pages that m does not need.
func (t *Tier) Strays(ctx context.Context, partition int, m *manifest.Manifest) ([]string, error) {
	names, err := t.Unused(ctx, partition, m)
	return slices.DeleteFunc(names, func(name string) bool { return !blobName.MatchString(name) }), err
}

// OpenCopy returns the places where a copy of a cold store may have the blobs of a
// namespace. Names of blobs are never reused, so another's cannot pass for them.
func (c *Client) OpenCopy(ctx context.Context, url, namespace string) ([]blob.Source, error) {
	// Its failures and its damage are not those of the cold store.
	bucket, err := objstore.Open(url, c.opts.S3, nil)
	if err != nil {
		return nil, err
	}
	if _, err = bucket.Get(ctx, MarkerName, 0, -1); errors.Is(err, objstore.ErrNotFound) {
		var tenants []objstore.Object
		if tenants, err = bucket.List(ctx, tenantsFolder); err == nil && len(tenants) == 0 {
			err = fmt.Errorf("%s is not a redband backup: it has no %s", bucket.URL(""), MarkerName)
		}
	}
	m := metrics.New()
	return []blob.Source{blob.InBucket(bucket, nil, m), blob.InBucket(objstore.Sub(bucket, tenantFolder(namespace)), nil, m)}, err
}
