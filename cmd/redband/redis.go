package main

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/alecthomas/kingpin/v2"
	"github.com/go-kit/log"
	"github.com/go-kit/log/level"

	"github.com/redband-tsdb/redband/store"
	"github.com/redband-tsdb/redband/store/embedded"
)

// database says where a database is: in an outside Redis, or in an embedded one.
type database struct {
	store    store.Options
	embedded embedded.Options
	dirGiven bool
	// nameGiven says that the user has chosen the namespace.
	nameGiven bool
	// running is the embedded Redis, once start has run one.
	running *embedded.Server
}

func (d *database) addFlags(cmd *kingpin.CmdClause) {
	redis := &d.store.Redis
	cmd.Flag("data.dir", "Directory of the embedded Redis's files.").
		Default("data").IsSetByUser(&d.dirGiven).StringVar(&d.embedded.Dir)
	cmd.Flag("embedded.program", "The redis-server or valkey-server to run. By default it is looked for in PATH, then beside redband.").
		PlaceHolder("FILE").StringVar(&d.embedded.Program)
	cmd.Flag("redis.url", "An outside Redis, in place of the embedded one: redis://, rediss://, unix://, redis+sentinel:// or rediss+sentinel://. A Cluster is detected.").
		PlaceHolder("URL").Envar("REDBAND_REDIS_URL").StringVar(&redis.URL)
	cmd.Flag("redis.password-file", "File that holds the password of the outside Redis.").
		PlaceHolder("FILE").StringVar(&redis.PasswordFile)
	cmd.Flag("redis.tls.ca-file", "Certificate authorities to trust for Redis, in place of the system's.").
		PlaceHolder("FILE").StringVar(&redis.CAFile)
	cmd.Flag("redis.tls.cert-file", "Client certificate to show to Redis.").
		PlaceHolder("FILE").StringVar(&redis.CertFile)
	cmd.Flag("redis.tls.key-file", "Key of the client certificate.").
		PlaceHolder("FILE").StringVar(&redis.KeyFile)
	cmd.Flag("redis.tls.server-name", "Host that the certificates of Redis and Sentinel name, if nodes are reached by IP address or by another name.").
		PlaceHolder("HOST").StringVar(&redis.ServerName)
	cmd.Flag("redis.namespace", "Part of every key's name, so that several databases can share a Redis.").
		Default(store.DefaultNamespace).IsSetByUser(&d.nameGiven).StringVar(&d.store.Namespace)
	bindDuration(cmd.Flag("redis.timeout", "Time that Redis has to answer."), &redis.Timeout, store.DefaultRedisTimeout)
	bindCount(cmd.Flag("redis.wait-replicas", "Redis replicas that must have a write before it is acknowledged."), &redis.WaitReplicas, 0)
	d.addColdFlags(cmd)
}

// addVisitFlags adds the flags of a command that works on one database.
func (d *database) addVisitFlags(cmd *kingpin.CmdClause) {
	d.addFlags(cmd)
	cmd.Flag("tenant", "Tenant to work on. It is the same as --redis.namespace.").PlaceHolder("NAME").IsSetByUser(&d.nameGiven).StringVar(&d.store.Namespace)
}

// start runs the embedded Redis unless there is an outside one, and points d.store at it.
// stop must be called once the store is closed.
func (d *database) start(ctx context.Context, logger log.Logger) (stop func() error, err error) {
	d.store.Logger, d.embedded.Logger = logger, logger
	if d.store.Redis.URL != "" {
		if d.dirGiven {
			level.Warn(logger).Log("msg", "--data.dir is not used, since --redis.url or REDBAND_REDIS_URL names an outside Redis")
		}
		return func() error { return nil }, nil
	}
	if r := d.store.Redis; r.PasswordFile != "" || r.CAFile != "" || r.CertFile != "" || r.KeyFile != "" || r.ServerName != "" || r.WaitReplicas > 0 {
		return nil, errors.New("--redis.password-file, --redis.tls.* and --redis.wait-replicas are for an outside Redis, but there is no --redis.url")
	}
	if d.store.Cold.DefaultURL, err = folderURL(filepath.Join(d.embedded.Dir, "cold")); err != nil {
		return nil, err
	}
	if d.running, err = embedded.Start(ctx, d.embedded); err != nil {
		return nil, err
	}
	d.store.Redis.URL, d.store.Exclusive = d.running.URL(), true
	return d.running.Close, nil
}

// purge removes deleted data from the files of the embedded Redis. Those of an outside one are its operator's.
func (d *database) purge(ctx context.Context) error {
	if d.running == nil {
		return nil
	}
	return d.running.Purge(ctx)
}

// borrow is like start, but shares the embedded Redis of a redband that is running.
func (d *database) borrow(ctx context.Context, logger log.Logger) (stop func() error, err error) {
	if stop, err = d.start(ctx, logger); !errors.Is(err, embedded.ErrLocked) {
		return stop, err
	}
	d.store.Redis.URL, err = embedded.Attach(d.embedded.Dir)
	return func() error { return nil }, err
}

// checkHasData keeps a mistyped directory from being created, or filled with an empty Redis's files.
func (d *database) checkHasData() error {
	if d.store.Redis.URL == "" && !d.store.Cold.ReadOnly && !embedded.HasData(d.embedded.Dir) {
		return fmt.Errorf("--data.dir=%s holds no database: name the directory of a redband, or give --redis.url", d.embedded.Dir)
	}
	return nil
}

// visit opens a database that exists already, with its stored bands, for the time of one call.
func (d *database) visit(ctx context.Context, logger log.Logger, use func(*store.DB) error) (err error) {
	if err := d.checkHasData(); err != nil {
		return err
	}
	stop, err := d.borrow(ctx, logger)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, stop()) }()
	if !d.nameGiven {
		d.warnOfTenants(ctx, logger)
	}
	db, err := store.Open(ctx, d.store)
	if err != nil {
		return err
	}
	return errors.Join(use(db), db.Close())
}

// warnOfTenants keeps the backup or check of one tenant from passing for that of all.
func (d *database) warnOfTenants(ctx context.Context, logger log.Logger) {
	quiet := d.store
	quiet.Logger = nil
	names, _ := store.ListNamespaces(ctx, quiet) // An ACL may hide the list, and Open reports any other failure.
	if names = slices.DeleteFunc(names, func(name string) bool { return name == d.store.Namespace }); len(names) > 0 {
		level.Warn(logger).Log("msg", "Other tenants are left out: run the command for each with --tenant", "tenant", d.store.Namespace, "others", strings.Join(names, " "))
	}
}
