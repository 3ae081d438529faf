package store

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"time"

	"github.com/go-kit/log"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/redband-tsdb/redband/store/internal/cold"
	"github.com/redband-tsdb/redband/store/internal/ingest"
	"github.com/redband-tsdb/redband/store/internal/objstore"
	"github.com/redband-tsdb/redband/store/internal/policy"
	"github.com/redband-tsdb/redband/store/internal/redisdb"
)

// The values that stand for the zero values of Options.
const (
	DefaultNamespace           = "default"
	DefaultPartitions          = 8
	DefaultClusterPartitions   = 32
	DefaultExemplarRetention   = 7 * 24 * time.Hour
	DefaultBackfillGrace       = time.Hour
	DefaultCacheBytes          = 128 << 20
	DefaultColdAfter           = 24 * time.Hour
	DefaultColdCacheBytes      = 256 << 20
	DefaultRedisTimeout        = 5 * time.Second
	DefaultMaxLabels           = 128
	DefaultMaxLabelNameLength  = 1024
	DefaultMaxLabelValueLength = 16 << 10
	DefaultMaxSeries           = 10_000_000
	DefaultMaxFuture           = 10 * time.Minute
	DefaultMaxLogBytes         = 256 << 20
	DefaultClusterLabel        = "cluster"
	DefaultFailoverTimeout     = 90 * time.Second
)

// NoColdTier is the ColdOptions.URL that asks for none.
const NoColdTier = cold.None

// Options configure a DB. A zero value stands for the default.
type Options struct {
	Redis RedisOptions
	// Namespace keeps several databases apart in one Redis.
	Namespace string
	// Partitions is fixed when the database is created.
	Partitions int
	// Policy replaces the stored policy. Without bands it leaves that as it is,
	// and the database must exist.
	Policy Policy
	// DefaultBands changes what a Policy without bands means: a new database gets
	// DefaultBands or DefaultColdBands, and another keeps those that it has.
	DefaultBands bool
	// Cold gives the database a cold tier, which it then always needs. If the Policy
	// is left as it is, the URL that was last used is the default.
	Cold ColdOptions
	// AckCold has Write return only once the cold store has the write too.
	AckCold bool
	// ConfirmExpiry allows a policy that removes stored data.
	ConfirmExpiry     bool
	ExemplarRetention time.Duration
	// BackfillGrace is how long samples that arrive past raw retention stay raw
	// after the last write near them, so that their buckets fill in any order.
	BackfillGrace time.Duration
	Limits        Limits
	HA            HA
	// CacheBytes bounds the pages and indexes kept in memory.
	CacheBytes int64
	// Exclusive promises that no other process writes to or compacts this database.
	// Leases left by a crash then need not run out, and reads save a round trip.
	Exclusive bool
	// Now replaces Redis's clock, which replicas otherwise share.
	Now        func() time.Time
	Logger     log.Logger
	Registerer prometheus.Registerer
}

type (
	// RedisOptions say how to reach Redis: URL, PasswordFile, CAFile, CertFile,
	// KeyFile, ServerName, WaitReplicas and Timeout.
	RedisOptions = redisdb.Options
	// ColdOptions say where old data goes: URL, DefaultURL, After, CacheBytes, ReadOnly and S3.
	ColdOptions = cold.Options
	// S3Options say how to reach an S3 server: Endpoint, Region, CAFile,
	// CredentialsFile, PathStyle, VirtualHost, IAM, SSE, SSEKMSKeyID and Logger.
	S3Options = objstore.S3Options
	// Limits bound what Write accepts.
	Limits = ingest.Limits
	// HA makes one series of what identical Prometheus servers send.
	HA = ingest.HA
)

// validNamespace allows the characters of Mimir's tenant names.
var validNamespace = regexp.MustCompile(`^[A-Za-z0-9!_.*'()-]{1,150}$`)

func checkNamespace(name string) error {
	if !validNamespace.MatchString(name) {
		return fmt.Errorf("namespace %q must be 1 to 150 letters, digits or any of !-_.*'()", name)
	}
	return nil
}

func (o Options) withDefaults() (Options, error) {
	o.Namespace = cmp.Or(o.Namespace, DefaultNamespace)
	if err := checkNamespace(o.Namespace); err != nil {
		return o, err
	}
	if o.Partitions < 0 || o.Partitions > policy.MaxPartitions {
		return o, fmt.Errorf("%d partitions are not between 1 and %d", o.Partitions, policy.MaxPartitions)
	}
	if o.Logger == nil {
		o.Logger = log.NewNopLogger()
	}
	if o.Cold.S3.Logger == nil {
		o.Cold.S3.Logger = o.Logger
	}
	err := cmp.Or(
		orDefault("Redis timeout", &o.Redis.Timeout, DefaultRedisTimeout),
		orDefault("number of Redis replicas to wait for", &o.Redis.WaitReplicas, 0),
		orDefault("exemplar retention", &o.ExemplarRetention, DefaultExemplarRetention),
		orDefault("backfill grace", &o.BackfillGrace, DefaultBackfillGrace),
		orDefault("cache size", &o.CacheBytes, DefaultCacheBytes),
		orDefault("age at which data leaves Redis", &o.Cold.After, DefaultColdAfter),
		orDefault("cold cache size", &o.Cold.CacheBytes, DefaultColdCacheBytes),
		orDefault("max-labels limit", &o.Limits.MaxLabels, DefaultMaxLabels),
		orDefault("max-label-name-length limit", &o.Limits.MaxLabelNameLength, DefaultMaxLabelNameLength),
		orDefault("max-label-value-length limit", &o.Limits.MaxLabelValueLength, DefaultMaxLabelValueLength),
		orDefault("max-series limit", &o.Limits.MaxSeries, DefaultMaxSeries),
		orDefault("max-future limit", &o.Limits.MaxFuture, DefaultMaxFuture),
		orDefault("max-log-bytes limit", &o.Limits.MaxLogBytes, DefaultMaxLogBytes),
		orDefault("HA failover timeout", &o.HA.FailoverTimeout, DefaultFailoverTimeout),
	)
	o.HA.ClusterLabel = cmp.Or(o.HA.ClusterLabel, DefaultClusterLabel)
	if r := o.HA.ReplicaLabel; r == o.HA.ClusterLabel || r == "__name__" {
		return o, fmt.Errorf("%q cannot be the HA replica label: it is the cluster label or the metric name", r)
	}
	if o.AckCold && o.Cold.ReadOnly {
		return o, errors.New("--write.ack=cold cannot go with --cold.read-only, which takes no writes")
	}
	if err == nil && len(o.Policy.Bands) > 0 {
		err = policy.Policy(o.Policy).Validate()
	}
	return o, err
}

// serving reports whether the database is opened to take its policy from the options.
func (o Options) serving() bool { return len(o.Policy.Bands) > 0 || o.DefaultBands }

// partitions returns how many a new database gets.
func (o Options) partitions(c *redisdb.Client) int {
	if c.Clustered() {
		return cmp.Or(o.Partitions, DefaultClusterPartitions)
	}
	return cmp.Or(o.Partitions, DefaultPartitions)
}

func orDefault[T ~int | ~int64](name string, v *T, fallback T) error {
	if *v < 0 {
		return fmt.Errorf("the %s is negative: %v", name, *v)
	}
	*v = cmp.Or(*v, fallback)
	return nil
}
