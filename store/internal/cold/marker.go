package cold

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/redband-tsdb/redband/store/internal/blob"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/objstore"
	"github.com/redband-tsdb/redband/store/internal/policy"
	"github.com/redband-tsdb/redband/store/internal/redisdb"
	"github.com/redband-tsdb/redband/store/internal/wire"
)

// MarkerName is the object that says whose a place is.
const MarkerName = "redband.json"

// claimTimeout is how long a tenant's first write waits for the cold store.
const claimTimeout = 2 * time.Second

type marker struct {
	Format    int    `json:"format"`
	ID        string `json:"id"`
	Namespace string `json:"namespace"`
	Bands     string `json:"bands"` // For people. Settings have them too.
	Settings  []byte `json:"settings"`
}

func (t *Tier) marker(s policy.Settings) []byte {
	text, _ := json.MarshalIndent(marker{wire.Format, t.record.ID, t.ns.Name(), s.Policy.Bands.String(), []byte(s.Encode())}, "", "  ") // It cannot fail.
	return append(text, '\n')
}

func (c *Client) readMarker(ctx context.Context, bucket objstore.Bucket, name string) (m marker, text []byte, err error) {
	if text, err = bucket.Get(ctx, name, 0, -1); err != nil {
		return m, nil, err
	}
	if err := json.Unmarshal(text, &m); err != nil || m.ID == "" {
		return m, nil, c.metrics.Corrupt(bucket.URL(name), errors.New("it is not the JSON that redband wrote"))
	}
	return m, text, wire.CheckFormat(bucket.URL(name), m.Format)
}

func (t *Tier) check(ctx context.Context, use Use) error {
	if !use.Serve && !use.New {
		return t.Probe(ctx)
	}
	if !use.Tenant {
		return t.Check(ctx, use.Settings)
	}
	brief, cancel := context.WithTimeout(ctx, claimTimeout)
	defer cancel()
	err := t.Check(brief, use.Settings)
	if err != nil && brief.Err() != nil {
		return fault.Unavailable("%w", err)
	}
	return err
}

// Check makes sure that the place is this database's, and that its marker has the
// present settings.
func (t *Tier) Check(ctx context.Context, s policy.Settings) error {
	if t.opts.ReadOnly {
		return t.Probe(ctx)
	}
	want := t.marker(s)
	if !t.claimed.Load() {
		if err := t.bucket.Create(ctx, MarkerName, want); err != nil && !errors.Is(err, objstore.ErrExists) {
			return err
		}
	}
	text, err := t.own(ctx)
	if err == nil && !bytes.Equal(text, want) {
		err = t.bucket.Put(ctx, MarkerName, want)
	}
	if err != nil || t.claimed.Load() {
		return err
	}
	stored, r, err := readRecord(ctx, t.ns)
	if r.Claimed = true; err == nil && r.ID == t.record.ID {
		err = swap(ctx, t.ns, stored, r)
	}
	t.claimed.Store(err == nil)
	return err
}

// Probe checks that the cold store answers, and still has this database's marker.
func (t *Tier) Probe(ctx context.Context) error {
	if !t.claimed.Load() {
		return nil
	}
	_, err := t.own(ctx)
	if err != nil && ctx.Err() == nil {
		return t.health.note(false, err)
	}
	return err
}

// Repair writes a damaged marker again, if the place proves to be this database's
// by having the index of one of its blocks.
func (t *Tier) Repair(ctx context.Context, s policy.Settings, partition int, proof manifest.Block) error {
	if _, err := t.bucket.Get(ctx, blob.ObjectName(partition, proof.Index.ID), 0, 1); err != nil {
		return err
	}
	return t.bucket.Put(ctx, MarkerName, t.marker(s))
}

// Reclaim writes a missing marker again, if the place is empty.
func (t *Tier) Reclaim(ctx context.Context, s policy.Settings) error {
	objects, err := t.bucket.List(ctx, "")
	if err != nil {
		return err
	}
	if slices.ContainsFunc(objects, func(o objstore.Object) bool { return ours.MatchString(o.Name) }) {
		return errForeign
	}
	if err := t.bucket.Create(ctx, MarkerName, t.marker(s)); !errors.Is(err, objstore.ErrExists) {
		return err
	}
	return nil // Check tells whose it is.
}

var errForeign = errors.New("belongs to another database")

// own returns the marker if it is this database's.
func (t *Tier) own(ctx context.Context) ([]byte, error) {
	m, text, err := t.readMarker(ctx, t.bucket, MarkerName)
	switch {
	case errors.Is(err, objstore.ErrNotFound):
		return nil, t.metrics.Corrupt(t.bucket.URL(MarkerName), errors.New("the object is missing"))
	case err == nil && m.ID != t.record.ID:
		return nil, fmt.Errorf("the cold store %s %w (namespace %q): give this one another --cold.url or, if the other's Redis is lost, run `redband rebuild`", t.URL(), errForeign, m.Namespace)
	}
	return text, err
}

// Renew gives the place to a new database in the same namespace, to which nothing that
// the journal and the checkpoint say of the last one applies.
func (t *Tier) Renew(ctx context.Context, s policy.Settings) error {
	t.record.ID = redisdb.NewToken()
	if err := t.WriteMarker(ctx, s); err != nil {
		return err
	}
	return t.Record(ctx)
}

// UpdateMarker writes the marker, unless it is as it should be.
func (t *Tier) UpdateMarker(ctx context.Context, s policy.Settings) error {
	if _, text, err := t.readMarker(ctx, t.bucket, MarkerName); err == nil && bytes.Equal(text, t.marker(s)) {
		return nil
	}
	return t.WriteMarker(ctx, s)
}

// MayChange fails unless this replica's Redis is the one that owns the cold store.
func (t *Tier) MayChange(ctx context.Context) error {
	if t.Fence == nil {
		return nil
	}
	return t.Fence(ctx)
}

// Destroy deletes all that the database has in the cold store, and frees its place.
func (t *Tier) Destroy(ctx context.Context) error {
	_, err := t.own(ctx)
	if errors.Is(err, errForeign) || err != nil && !t.claimed.Load() {
		return nil // It never was, or no longer is, this database's.
	} else if err != nil && !fault.Damaged(err) {
		return err
	}
	if err := t.Clear(ctx); err != nil {
		return err
	}
	return t.bucket.Delete(ctx, MarkerName)
}
