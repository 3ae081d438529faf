package chaos

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"regexp"
	"slices"
	"testing"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
	"github.com/redband-tsdb/redband/store"
)

// value is a string key, or a field of a hash.
type value struct{ key, field, content string }

// set replaces the value. Empty content removes it.
func (v value) set(t *testing.T, client *redis.Client, content string) {
	t.Helper()
	var command []any
	switch {
	case v.field == "" && content == "":
		command = []any{"del", v.key}
	case v.field == "":
		command = []any{"set", v.key, content}
	case content == "":
		command = []any{"hdel", v.key, v.field}
	default:
		command = []any{"hset", v.key, v.field, content}
	}
	require.NoError(t, client.Do(t.Context(), command...).Err())
}

// dataField matches the fields that hold data: settings, manifest, log entries and series definitions. The
// others are counters and tokens, to which some changes are harmless.
var dataField = regexp.MustCompile(`^(|settings|manifest|[ld]\d+)$`)

func storedValues(t *testing.T, client *redis.Client) (values []value) {
	t.Helper()
	for _, key := range slices.Sorted(slices.Values(client.Keys(t.Context(), "*").Val())) {
		if client.Type(t.Context(), key).Val() == "string" {
			values = append(values, value{key: key, content: client.Get(t.Context(), key).Val()})
			continue
		}
		fields := client.HGetAll(t.Context(), key).Val()
		for _, field := range slices.Sorted(maps.Keys(fields)) {
			values = append(values, value{key, field, fields[field]})
		}
	}
	return values
}

func flipBit(random *rand.Rand, content string) string {
	flipped := []byte(content)
	flipped[random.IntN(len(flipped))] ^= 1 << random.IntN(8)
	return string(flipped)
}

func TestDamageIsNamedAndNeverServed(t *testing.T) {
	random := begin(t)
	redis, damaged := singleRedis(t)
	server := replica(t, damaged, "--redis.partitions=2")
	ledgers := fill(server, 25)
	server.Compact()
	ledgers = append(ledgers, fill(server, 2)...)
	server.Stop()
	values := storedValues(t, redis.Client)
	require.Greater(t, len(values), 15)

	restore := func() {
		require.NoError(t, redis.Client.FlushAll(t.Context()).Err())
		for _, v := range values {
			v.set(t, redis.Client, v.content)
		}
	}
	for range everyNth(4) {
		for _, v := range values {
			content := []string{flipBit(random, v.content), v.content[:random.IntN(len(v.content))], ""}[random.IntN(3)]
			what := fmt.Sprintf("%s %s changed from %.20q to %.20q", v.key, v.field, v.content, content)
			v.set(t, redis.Client, content)
			// A read that does not touch the damage is right, and any other says where it is.
			readErr := readBands(t.Context(), damaged, ledgers, false)
			assert.NotErrorIs(t, readErr, errWrong, what)
			names := regexp.QuoteMeta(v.key)
			if v.field == "format" {
				names += "|has format version"
			}
			if readErr != nil && dataField.MatchString(v.field) {
				assert.Regexp(t, names, readErr, what)
			}
			if readErr != nil || dataField.MatchString(v.field) {
				assert.Regexp(t, names, onStore(t, damaged, verify), what)
			}
			// Nor may a compaction, whether it fails or not, turn the damage into data that looks whole.
			_ = onStore(t, damaged, (*store.DB).Compact)
			assert.NotErrorIs(t, readBands(t.Context(), damaged, ledgers, false), errWrong, what+", then compacted")
			restore()
		}
	}

	for _, head := range redis.Client.Keys(t.Context(), "redband:*:head").Val() {
		value{key: head}.set(t, redis.Client, "")
		require.ErrorContains(t, readBands(t.Context(), damaged, ledgers, false), head)
		require.ErrorContains(t, onStore(t, damaged, verify), head)
		restore()
	}

	// The same as a user meets it, with the catalogue loaded and no page cached yet.
	server.Restart()
	blocks := slices.DeleteFunc(slices.Clone(values), func(v value) bool { return v.field != "" })
	for _, v := range blocks {
		v.set(t, redis.Client, string(make([]byte, len(v.content))))
	}
	err := readAllBack(server, ledgers)
	require.True(t, isStatus(err, http.StatusInternalServerError), "a query of damaged data got: %v", err)
	require.ErrorContains(t, err, "redband:default:{")
	for _, v := range blocks { // A replica that runs would notice an emptied Redis.
		v.set(t, redis.Client, v.content)
	}
	victim := blocks[random.IntN(len(blocks))]
	victim.set(t, redis.Client, flipBit(random, victim.content))
	output, status := testenv.RunRedband(t, "verify", "--redis.url="+redis.URL)
	require.NotZero(t, status)
	require.Contains(t, output, victim.key)

	victim.set(t, redis.Client, victim.content)
	audit(t, damaged, ledgers, server)
}

func onStore(t *testing.T, redis database, use func(*store.DB, context.Context) error) error {
	db, err := store.Open(t.Context(), redis.options())
	if err != nil {
		return err
	}
	defer db.Close()
	ctx, cancel := context.WithTimeout(t.Context(), testenv.Patience)
	defer cancel()
	return use(db, ctx)
}

func verify(db *store.DB, ctx context.Context) error {
	report, err := db.Verify(ctx)
	for _, problem := range report.Problems {
		err = errors.Join(err, problem)
	}
	return err
}
