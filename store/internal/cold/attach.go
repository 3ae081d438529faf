package cold

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"regexp"
	"strings"

	"github.com/go-kit/log/level"

	"github.com/redband-tsdb/redband/store/internal/blob"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/objstore"
	"github.com/redband-tsdb/redband/store/internal/policy"
	"github.com/redband-tsdb/redband/store/internal/redisdb"
)

// Field is the field of a database's meta key that has its record.
const Field = "cold"

// ErrWrongURL marks options that do not lead to a database's cold tier.
var ErrWrongURL = errors.New("the cold tier's URL is wrong or missing")

// tenantsFolder holds the places of all databases but the one at the URL itself.
const tenantsFolder = "tenants/"

// record is what Redis knows of a database's cold tier. The place is told by its
// marker and not by its URL, so it can be moved.
type record struct {
	ID      string `json:"id"`
	URL     string `json:"url"` // Where it was last found.
	Folder  string `json:"folder,omitempty"`
	Default bool   `json:"default,omitempty"` // That was the DefaultURL.
	// Claimed is set once the marker is written. Until then nothing has moved.
	Claimed bool `json:"claimed,omitempty"`
}

func (r record) String() string {
	text, _ := json.Marshal(r) // Strings and booleans cannot fail.
	return string(text)
}

var (
	plainName = regexp.MustCompile(`^[a-z0-9_-]{1,64}$`)
	notPlain  = regexp.MustCompile(`[^a-z0-9_-]`)
)

// tenantFolder keeps any two names apart, also where case is ignored.
func tenantFolder(name string) string {
	if !plainName.MatchString(name) {
		safe, hash := notPlain.ReplaceAllString(strings.ToLower(name), "_"), sha256.Sum256([]byte(name))
		name = fmt.Sprintf("%s.%x", safe[:min(len(safe), 64)], hash[:12])
	}
	return tenantsFolder + name + "/"
}

// Use says what a database is opened for.
type Use struct {
	// Serve insists on being told the URL, and gives a database a cold tier if it has none.
	Serve bool
	// New is set for a database that is about to be created or restored.
	New bool
	// Tenant puts a new cold tier in a folder of its own, and does not wait for a
	// cold store that is down.
	Tenant   bool
	Settings policy.Settings
}

// Attach returns the cold tier of a database, or nil if it has none.
func (c *Client) Attach(ctx context.Context, ns *redisdb.Namespace, use Use) (*Tier, error) {
	for range fault.MaxAttempts {
		stored, was, err := readRecord(ctx, ns)
		if err != nil {
			return nil, err
		}
		is, err := c.choose(ns, was, use)
		if err != nil {
			return nil, err
		}
		if !is.Claimed && is != was && (use.Serve || use.New) {
			// Redis hears first, so no marker is left that nobody owns.
			if err := swap(ctx, ns, stored, is); err != nil {
				return nil, err
			}
			continue
		}
		if is.ID == "" {
			return nil, nil
		}
		t, err := c.tier(ns, is)
		if err != nil || is == was && !use.New && (!use.Serve || use.Tenant) {
			return t, err
		}
		switch err := t.check(ctx, use); {
		case err == nil && is != was && use.Serve:
			return t, swap(ctx, ns, stored, is)
		case err == nil:
			return t, nil
		case is.URL == was.URL && (errors.Is(err, fault.ErrUnavailable) && (is.Claimed || use.Tenant) || fault.Damaged(err) && is.Claimed):
			level.Warn(c.logger).Log("msg", "the cold store does not work; serving recent data until it does", "err", err)
			return t, nil
		case is.Claimed:
			return nil, fmt.Errorf("%w: the cold tier of namespace %q was last at %s, and cannot be found at %s: %w", ErrWrongURL, ns.Name(), was.URL, is.URL, err)
		case errors.Is(err, fault.ErrUnavailable):
			return nil, err // The marker may have been written.
		default:
			return nil, errors.Join(err, swap(ctx, ns, stored, record{}))
		}
	}
	return nil, fault.Unavailable("other replicas keep changing the cold tier's URL")
}

// choose returns the record that the options ask for, which is empty for no cold tier.
func (c *Client) choose(ns *redisdb.Namespace, was record, use Use) (record, error) {
	is := was
	if is.URL = c.opts.URL; is.URL == "" && (was.Default || was.URL == c.opts.DefaultURL && was.ID != "" || use.New && !was.Claimed) {
		is.URL = c.opts.DefaultURL
	}
	if is.URL == "" && !use.Serve {
		is.URL = was.URL
	}
	is.Default = is.URL == c.opts.DefaultURL || is.URL == was.URL && was.Default
	switch none := is.URL == "" || is.URL == None; {
	case none && was.Claimed:
		return is, fmt.Errorf("%w: namespace %q has a cold tier, and needs it: start with --cold.url=%s", ErrWrongURL, ns.Name(), was.URL)
	case none, was.ID == "" && !use.Serve && !use.New:
		return record{}, nil
	case was.ID == "":
		// Without being asked, two namespaces must not be given one place.
		if is.ID = redisdb.NewToken(); use.Tenant || c.opts.URL == "" && ns.Name() != "default" {
			is.Folder = tenantFolder(ns.Name())
		}
	}
	return is, nil
}

func readRecord(ctx context.Context, ns *redisdb.Namespace) (stored string, r record, _ error) {
	values, err := ns.Meta().Get(ctx, Field)
	if err != nil || values[0] == "" {
		return "", r, err
	}
	if err := json.Unmarshal([]byte(values[0]), &r); err != nil || r.ID == "" {
		return "", r, ns.Meta().Corrupt(fmt.Errorf("field %s is %q", Field, values[0]))
	}
	return values[0], r, nil
}

// swap replaces the record, unless another replica has just done so.
func swap(ctx context.Context, ns *redisdb.Namespace, stored string, r record) error {
	text := ""
	if r.ID != "" {
		text = r.String()
	}
	_, err := ns.Meta().Swap(ctx, Field, stored, text)
	return err
}

func (c *Client) tier(ns *redisdb.Namespace, r record) (*Tier, error) {
	bucket, err := c.bucket(r.URL)
	if err != nil {
		return nil, err
	}
	if r.Folder != "" {
		bucket = objstore.Sub(bucket, r.Folder)
	}
	t := &Tier{Client: c, ns: ns, record: r, scope: rand.Uint64()}
	t.bucket = watched{bucket, &t.health, c.opts.ReadOnly}
	t.source = blob.InBucket(t.bucket, c.cache, c.metrics)
	t.claimed.Store(r.Claimed)
	return t, nil
}

// ID returns what tells the database from any other.
func (t *Tier) ID() string { return t.record.ID }

// Folder returns where the place is in its Root.
func (t *Tier) Folder() string { return t.record.Folder }

// Is reports whether the value of Field is that of this cold tier.
func (t *Tier) Is(stored string) bool {
	var r record
	return json.Unmarshal([]byte(stored), &r) == nil && r.ID == t.record.ID
}

// Record tells Redis of the cold tier, whatever it knew before.
func (t *Tier) Record(ctx context.Context) error {
	r := t.record
	r.Claimed = t.claimed.Load()
	return t.ns.Meta().Set(ctx, Field, r.String())
}
