package chaos

import (
	"errors"
	"maps"
	"net/http"
	"net/url"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
)

// onBothBackEnds runs a test on a database with a folder, and on one with a bucket. down stops the cold store.
func onBothBackEnds(t *testing.T, test func(t *testing.T, redis *testenv.RedisServer, db database, down func() (up func()))) {
	t.Parallel()
	t.Run("folder", func(t *testing.T) {
		redis, db := singleRedis(t)
		db = db.withFolder(t)
		test(t, redis, db, func() func() {
			require.NoError(t, os.Rename(db.dir, db.dir+".away"))
			return func() { require.NoError(t, os.Rename(db.dir+".away", db.dir)) }
		})
	})
	t.Run("s3", func(t *testing.T) {
		redis, db := singleRedis(t)
		s3 := startS3(t)
		test(t, redis, s3.give(db), func() func() {
			s3.Kill()
			return s3.Restart
		})
	})
}

func requireMetric(t *testing.T, server *testenv.Server, pattern string) {
	t.Helper()
	awaitAnswer(t, server, "/metrics", nil, `(?m)^`+pattern+`$`)
}

// awaitAnswer returns the first answer that matches a pattern.
func awaitAnswer(t *testing.T, server *testenv.Server, route string, params url.Values, pattern string) string {
	t.Helper()
	var page []byte
	testenv.Eventually(t, func() (err error) {
		if page, err = server.Get(route, params); err == nil && !regexp.MustCompile(pattern).Match(page) {
			err = errors.New("nothing in " + route + " matches " + pattern)
		}
		return err
	})
	return string(page)
}

func TestRecentDataOutlivesTheColdStore(t *testing.T) {
	onBothBackEnds(t, func(t *testing.T, _ *testenv.RedisServer, db database, down func() func()) {
		begin(t)
		server := replica(t, db, fewPartitions, "--cold.cache-size=1KiB")
		ledgers := fill(server, 5)
		server.Compact()
		up := down()
		for range 2 {
			ledgers = append(ledgers, fill(server, 5)...)
			for _, l := range ledgers {
				require.NoError(t, readAges(server, l, 0, hot))
			}
			_, compaction := server.Post("/api/v1/admin/compact", nil)
			_, names := server.Get("/api/v1/series", url.Values{"match[]": {`{age="old"}`}})
			for _, err := range []error{readBack(server, ledgers[0], 0), names, compaction} {
				require.True(t, isStatus(err, http.StatusServiceUnavailable), err)
				require.ErrorContains(t, err, db.cold.URL)
			}
			requireMetric(t, server, "redband_cold_up 0")
			requireMetric(t, server, "redband_cold_backlog_bytes [1-9].*")
			server.Restart()
		}
		up()
		audit(t, db, ledgers, server)
		requireMetric(t, server, "redband_cold_up 1")
		requireMetric(t, server, "redband_cold_backlog_bytes 0")
	})
}

func TestDamagedObjectIsNamedAndNeverServed(t *testing.T) {
	onBothBackEnds(t, func(t *testing.T, _ *testenv.RedisServer, db database, _ func() func()) {
		random := begin(t)
		server := replica(t, db, fewPartitions)
		ledgers := fill(server, 25)
		server.Compact()
		server.Stop()
		objects, err := db.objects()
		require.NoError(t, err)
		blocks := slices.DeleteFunc(slices.Sorted(maps.Keys(objects)), func(name string) bool { return strings.Count(name, "/") != 1 || ofTheStore.MatchString(name) })
		require.Greater(t, len(blocks), 5)

		// damage returns what undoes it. Empty content removes the object.
		damage := func(name string, change func(string) string) func() {
			file := filepath.Join(db.dir, name)
			whole, err := os.ReadFile(file)
			require.NoError(t, errors.Join(err, os.Remove(file)))
			if content := change(string(whole)); content != "" {
				require.NoError(t, os.WriteFile(file, []byte(content), 0o600))
			}
			return func() { require.NoError(t, os.WriteFile(file, whole, 0o600)) }
		}
		changes := []func(string) string{
			func(whole string) string { return flipBit(random, whole) },
			func(whole string) string { return whole[:random.IntN(len(whole))] },
			func(string) string { return "" },
		}
		for range 2 * *rounds {
			for _, change := range changes {
				name := blocks[random.IntN(len(blocks))]
				undo := damage(name, change)
				if err := readBands(t.Context(), db, ledgers, true); err != nil {
					require.ErrorContains(t, err, db.cold.URL+"/"+name)
				}
				require.ErrorContains(t, onStore(t, db, verify), db.cold.URL+"/"+name)
				undo()
			}
		}

		// The same as a user meets it.
		server.Restart()
		var undo []func()
		for _, name := range blocks {
			undo = append(undo, damage(name, changes[2]))
		}
		err = readAllBack(server, ledgers)
		require.True(t, isStatus(err, http.StatusInternalServerError), err)
		require.Regexp(t, regexp.QuoteMeta(db.cold.URL)+`/p\d+/[0-9a-f]{16}`, err)
		requireMetric(t, server, "redband_cold_corrupt_objects_total [1-9].*")
		output, status := db.run(t, "verify")
		require.NotZero(t, status)
		require.Contains(t, output, db.cold.URL+"/"+path.Dir(blocks[0]))
		for _, fn := range undo {
			fn()
		}
		audit(t, db, ledgers, server)
	})
}

func TestColdStoreHasOneOwner(t *testing.T) {
	onBothBackEnds(t, func(t *testing.T, redis *testenv.RedisServer, db database, _ func() func()) {
		begin(t)
		server := replica(t, db, fewPartitions)
		ledgers := fill(server, 5)
		server.Compact()
		server.Stop()
		before, err := db.objects()
		require.NoError(t, err)

		second, missing, none, wrong := db, db, db, db
		second.URL += "/1"
		missing.cold.URL, none.cold.URL, wrong.cold.URL = "", "none", db.cold.URL+"-elsewhere"
		require.Contains(t, second.refusal(t), db.cold.URL+" belongs to another database")
		for _, d := range []database{missing, none, wrong} {
			require.Contains(t, d.refusal(t), db.cold.URL)
		}
		require.NoDirExists(t, db.dir+"-elsewhere")
		after, err := db.objects()
		require.NoError(t, err)
		require.Equal(t, before, after)

		// A Redis that has lost everything is a second database too, until it is rebuilt.
		require.NoError(t, redis.Client.FlushAll(t.Context()).Err())
		require.Contains(t, db.refusal(t), "redband rebuild")
		requireRebuilt(t, redis, db, ledgers)
		server.Restart()
		// The samples that only Redis had are sent again, with all the others.
		for n := range ledgers[0].sent {
			server.Write(ledgers[0].batch(n)...)
		}
		audit(t, db, append(ledgers, fill(server, 3)...), server)
	})
}

func TestRebuildOfADataDirectory(t *testing.T) {
	begin(t)
	server := testenv.Redband(t)
	ledgers := fill(server, 5)
	server.Compact()
	server.Stop()
	require.NoError(t, os.RemoveAll(filepath.Join(server.Dir, "appendonlydir")))
	output, status := testenv.RunRedband(t, server.Args...)
	require.NotZero(t, status)
	require.Contains(t, output, "redband rebuild")
	output, status = testenv.RunRedband(t, "rebuild", "--data.dir="+server.Dir)
	require.Zero(t, status, output)
	server.Restart()
	require.NoError(t, readAges(server, ledgers[0], 0, recent))
	require.NoError(t, readBandsFrom(t.Context(), embeddedRedis(t, server), ledgers, true, recent))
}

func TestKeysReachNoLogAndNoAnswer(t *testing.T) {
	begin(t)
	_, db := singleRedis(t)
	s3 := startS3(t)
	db = s3.give(db)
	server := replica(t, db, fewPartitions, "--log.level=debug", "--cold.cache-size=1KiB")
	server.Args = slices.DeleteFunc(server.Args, func(arg string) bool { return strings.HasPrefix(arg, "--cold.s3.") })
	server.Env = append(server.Env, append(s3.Credentials(), "AWS_ENDPOINT_URL_S3="+db.cold.S3.Endpoint, "AWS_REGION="+s3.Region, "AWS_SESSION_TOKEN=")...)
	server.Restart()
	ledgers := fill(server, 5)
	server.Compact()

	s3.spoil(refuse(http.StatusBadRequest))
	seen := readAllBack(server, ledgers).Error()
	require.Contains(t, seen, "cannot serve AWS4")
	server.Restart()
	for _, route := range []string{"/metrics", "/api/v1/status/storage"} {
		page, err := server.Get(route, nil)
		require.NoError(t, err)
		seen += string(page)
	}
	server.Stop()
	require.Contains(t, server.Logs(), "cannot serve AWS4")
	output, _ := db.run(t, "verify")
	db.cold.URL = "s3://" + s3.AccessKey + ":" + s3.SecretKey + "@" + s3.Bucket
	seen += output + server.Logs() + db.refusal(t)
	require.NotContains(t, seen, s3.AccessKey)
	require.NotContains(t, seen, s3.SecretKey)
}
