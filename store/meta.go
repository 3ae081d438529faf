package store

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/go-kit/log/level"
	"github.com/redis/go-redis/v9"

	"github.com/redband-tsdb/redband/store/internal/wire"
)

// formatVersion is the stored format that this code reads and writes.
const formatVersion = 1

// The fields of the meta key.
const (
	fieldFormat    = "format"
	fieldSettings  = "settings"
	fieldRestoring = "restoring"
)

var (
	errNoDatabase = errors.New("there is no redband database")
	errReplaced   = errors.New("the database was replaced by one with another number of partitions")
	errRestoring  = errors.New("the database is being restored, or its restore was interrupted: run the restore to its end")
)

// meta is what all replicas must agree on.
type meta struct {
	partitions int
	policy     Policy
	sealed     string // As it was read.
}

func (m meta) encode() []byte {
	return wire.Seal(m.policy.append(wire.AppendUints(nil, m.partitions)))
}

func decodeMeta(sealed string) (meta, error) {
	r := wire.Unseal([]byte(sealed))
	m := meta{partitions: int(r.Uint32()), sealed: sealed}
	m.policy = readPolicy(r)
	if m.partitions < 1 || m.partitions > maxPartitions {
		r.Fail(fmt.Errorf("%d partitions", m.partitions))
	}
	return m, r.Close()
}

func checkFormat(what string, version int) error {
	if version > formatVersion {
		return fmt.Errorf("%s has format version %d, and this redband reads only up to version %d: use a newer redband", what, version, formatVersion)
	}
	return nil
}

func (db *DB) readMeta(ctx context.Context) (meta, error) {
	key := db.prefix.meta()
	values, err := db.fields(ctx, key, fieldFormat, fieldSettings, fieldRestoring)
	if err != nil {
		return meta{}, err
	}
	format, settings := values[0], values[1]
	version, err := strconv.Atoi(format)
	if err := checkFormat("the database", version); err != nil {
		return meta{}, err
	}
	switch {
	case values[2] != "":
		return meta{}, errRestoring
	case settings == "":
		return db.missingMeta(ctx)
	case err != nil || version < 1:
		return meta{}, db.corrupt(key, fmt.Errorf("format version %q", format))
	}
	m, err := decodeMeta(settings)
	if err != nil {
		return meta{}, db.corrupt(key, err)
	}
	return m, nil
}

// missingMeta tells an unused namespace from a database that has lost its settings.
func (db *DB) missingMeta(ctx context.Context) (meta, error) {
	var used []*redis.BoolCmd
	err := db.pipeline(ctx, func(pipe redis.Pipeliner) {
		for _, keys := range db.prefix.partitions(cmp.Or(len(db.partitions), db.defaultPartitions())) {
			used = append(used, pipe.HExists(ctx, keys.head, fieldDefinitions))
		}
	})
	if err != nil {
		return meta{}, err
	}
	if !slices.ContainsFunc(used, (*redis.BoolCmd).Val) {
		return meta{}, fmt.Errorf("%w in namespace %q", errNoDatabase, db.opts.Namespace)
	}
	// Another replica may have just created the database.
	values, err := db.fields(ctx, db.prefix.meta(), fieldSettings, fieldRestoring)
	switch {
	case err != nil:
		return meta{}, err
	case values[0] == "" && values[1] == "":
		return meta{}, db.corrupt(db.prefix.meta(), errors.New("the settings are missing, although there are series"))
	}
	return db.readMeta(ctx)
}

// create writes the settings last, since they declare that the heads exist. Of
// replicas that race, the first one's settings hold.
func (db *DB) create(ctx context.Context, partitions int, policy Policy) (meta, error) {
	err := db.pipeline(ctx, func(pipe redis.Pipeliner) {
		for _, keys := range db.prefix.partitions(partitions) {
			pipe.HSetNX(ctx, keys.head, fieldFormat, formatVersion)
		}
		pipe.HSetNX(ctx, db.prefix.meta(), fieldFormat, formatVersion)
	})
	if err != nil {
		return meta{}, err
	}
	if _, err := db.swap(ctx, db.prefix.meta(), fieldSettings, "", meta{partitions: partitions, policy: policy}.encode()); err != nil {
		return meta{}, err
	}
	return db.readMeta(ctx)
}

// followMeta takes over the stored policy. If Redis has lost the whole database,
// it starts an empty one: refusing new samples would not bring the old ones back.
func (db *DB) followMeta(ctx context.Context) (meta, error) {
	known := db.policy.Load()
	m, err := db.readMeta(ctx)
	if errors.Is(err, errNoDatabase) && len(db.opts.Policy.Bands) > 0 {
		level.Error(db.opts.Logger).Log("msg", "Redis has lost the database; starting an empty one", "key", db.prefix.meta())
		db.metadata.forget()
		m, err = db.create(ctx, len(db.partitions), *known)
	}
	if err != nil {
		return m, err
	}
	if m.partitions != len(db.partitions) {
		return m, fmt.Errorf("%w (%d, not %d): restart redband", errReplaced, m.partitions, len(db.partitions))
	}
	if !db.policy.CompareAndSwap(known, &m.policy) && !bytes.Equal(db.Policy().append(nil), m.policy.append(nil)) {
		return db.followMeta(ctx) // Someone else got another policy, and either may be the older.
	}
	return m, nil
}

// fields reads fields of a hash. An absent one is "".
func (db *DB) fields(ctx context.Context, key string, names ...string) ([]string, error) {
	var cmd *redis.SliceCmd
	if err := db.pipeline(ctx, func(pipe redis.Pipeliner) { cmd = pipe.HMGet(ctx, key, names...) }); err != nil {
		return nil, err
	}
	return texts(cmd), nil
}

func texts(cmd *redis.SliceCmd) []string {
	values := make([]string, len(cmd.Val()))
	for i, v := range cmd.Val() {
		values[i], _ = v.(string)
	}
	return values
}

// swap sets a field of a hash if it has the value old, where "" means absent.
func (db *DB) swap(ctx context.Context, key, field, old string, value []byte) (bool, error) {
	c := &call{script: swapScript, keys: []string{key}, args: []any{field, old, value}}
	err := db.run(ctx, c)
	return c.reply != replyStale, err
}

// scanHash reads a whole hash without blocking Redis.
func (db *DB) scanHash(ctx context.Context, key string) (map[string]string, error) {
	all := map[string]string{}
	for cursor := uint64(0); ; {
		items, next, err := db.redis.HScan(ctx, key, cursor, "", 1000).Result()
		if err != nil {
			return nil, db.redisError(ctx, key, err)
		}
		for i := 0; i+1 < len(items); i += 2 {
			all[items[i]] = items[i+1]
		}
		if cursor = next; cursor == 0 {
			return all, nil
		}
	}
}
