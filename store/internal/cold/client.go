// Package cold ties a database to its place in the cold store. It keeps a second
// database out of that place, and holds the copies of the manifests from which a
// lost Redis is rebuilt. It does not know what is in a block, or when one is made.
package cold

import (
	"cmp"
	"context"
	"sync"
	"time"

	"github.com/go-kit/log"

	"github.com/redband-tsdb/redband/store/internal/blob"
	"github.com/redband-tsdb/redband/store/internal/metrics"
	"github.com/redband-tsdb/redband/store/internal/objstore"
)

// None is the URL that asks for no cold tier.
const None = "none"

// probePeriod is how long the cold store may be left alone before it is asked how it is.
const probePeriod = 15 * time.Second

// Options say where the cold tier is.
type Options struct {
	// URL is file:///path, s3://bucket/prefix or "none".
	URL string
	// DefaultURL stands for an empty URL in a new database, and in one that began with it.
	DefaultURL string
	// After is the age at which data leaves Redis.
	After time.Duration
	// CacheBytes bounds the cold pages and indexes kept in memory.
	CacheBytes int64
	// ReadOnly serves a cold store or a backup from an empty Redis, and changes neither.
	ReadOnly bool
	S3       objstore.S3Options
}

// Client is a replica's way to the cold store. All its databases share it.
type Client struct {
	opts    Options
	cache   *blob.Cache
	metrics *metrics.Metrics
	logger  log.Logger

	shared, probes health // How the objects that all databases share fare, and when one was last probed.
	// Fence fails unless this replica may change the store. It is set before any use, or nil.
	Fence func(context.Context) error

	mu      sync.Mutex
	buckets map[string]objstore.Bucket // By URL.
}

// NewClient checks the options. It does not reach the cold store.
func NewClient(opts Options, m *metrics.Metrics, logger log.Logger) (c *Client, err error) {
	c = &Client{opts: opts, cache: blob.NewCache(opts.CacheBytes), metrics: m, logger: logger, buckets: map[string]objstore.Bucket{}}
	for _, url := range []*string{&c.opts.URL, &c.opts.DefaultURL} {
		if *url != "" && *url != None {
			if *url, err = objstore.Canonical(*url); err != nil {
				return nil, err
			}
		}
	}
	return c, nil
}

// Offered returns the URL of a new database's cold tier, or "".
func (c *Client) Offered() string {
	if c.opts.URL == None {
		return ""
	}
	return cmp.Or(c.opts.URL, c.opts.DefaultURL)
}

// After returns the age at which data leaves Redis.
func (c *Client) After() time.Duration { return c.opts.After }

// CacheSize returns the bytes of cold pages and indexes in memory.
func (c *Client) CacheSize() int64 { return c.cache.Size() }

func (c *Client) bucket(url string) (_ objstore.Bucket, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.buckets[url] == nil {
		c.buckets[url], err = objstore.Open(url, c.opts.S3, c.count)
	}
	return c.buckets[url], err
}

func (c *Client) count(operation string, err error) {
	if failure, telling := outcome(err); failure != nil {
		c.metrics.ColdRequests.WithLabelValues(operation, "error").Inc()
	} else if telling {
		c.metrics.ColdRequests.WithLabelValues(operation, "ok").Inc()
	}
}

// ReadOnly reports whether the cold store must not be changed.
func (c *Client) ReadOnly() bool { return c.opts.ReadOnly }
