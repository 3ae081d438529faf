package chaos

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/prometheus/prometheus/model/labels"
	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store"
	"github.com/redband-tsdb/redband/store/embedded"
)

// errWrong marks an answer that came, and was not the truth.
var errWrong = errors.New("wrong answer")

// bucket is what is compared of the samples in one interval. A raw sample is a bucket of its own.
type bucket struct {
	count, firstT, lastT int64
	sum, min, max        float64
}

// buckets is one series in one band, by the start of each bucket.
type buckets map[int64]bucket

func (all buckets) add(interval int64, b bucket) {
	start := b.firstT - b.firstT%max(interval, 1)
	if a, ok := all[start]; ok {
		b = bucket{a.count + b.count, min(a.firstT, b.firstT), max(a.lastT, b.lastT), a.sum + b.sum, min(a.min, b.min), max(a.max, b.max)}
	}
	all[start] = b
}

func (all buckets) addSample(interval, t int64, v float64) {
	all.add(interval, bucket{1, t, t, v, v, v})
}

func bucketsOf(s testenv.Series, interval int64) buckets {
	all := buckets{}
	for i, t := range s.T {
		all.addSample(interval, t, s.V[i])
	}
	return all
}

// compare takes a generation's series of one age out of found, and checks that each is the start of what was
// sent, at least as far as was acknowledged.
func (l ledger) compare(found map[string]buckets, generation, age int, interval int64) error {
	for n := range seriesPerAge {
		name := l.series(generation, age, n, 0, 0).Labels.String()
		got, count := found[name], 0
		delete(found, name)
		for _, b := range got {
			count += int(b.count)
		}
		least, most := samplesAfter(l.acknowledged, generation), samplesAfter(l.sent, generation)
		if count < least || count > most {
			return fmt.Errorf("%w: %s has %d samples in band %s, but %d were acknowledged and %d sent",
				errWrong, name, count, rollup.BandName(interval), least, most)
		}
		want := bucketsOf(l.series(generation, age, n, 0, count), interval)
		for _, start := range slices.Sorted(maps.Keys(want)) {
			if got[start] != want[start] {
				return fmt.Errorf("%w: %s in band %s at %d is %+v, not %+v", errWrong, name, rollup.BandName(interval), start, got[start], want[start])
			}
		}
	}
	return nil
}

func (l ledger) generations() int { return (l.sent + batchesPerGeneration - 1) / batchesPerGeneration }

// readBack checks one generation's raw samples through a replica's HTTP API, and so through its caches.
func readBack(replica *testenv.Server, l ledger, generation int) error {
	answer, err := replica.Ask("/api/v1/query", url.Values{
		"query": {fmt.Sprintf(`{age="recent",writer="%d",generation="%d"}[4d]`, l.writer, generation)},
	})
	if err != nil {
		return err
	}
	found := map[string]buckets{}
	for _, s := range answer.Series {
		found[s.Labels.String()] = bucketsOf(s, rollup.Raw)
	}
	return errors.Join(l.compare(found, generation, 0, rollup.Raw), noneLeft(found))
}

func readAllBack(replica *testenv.Server, ledgers []ledger) error {
	for _, l := range ledgers {
		for generation := range l.generations() {
			if err := readBack(replica, l, generation); err != nil {
				return err
			}
		}
	}
	return nil
}

func noneLeft(found map[string]buckets) error {
	for name, all := range found {
		if len(all) > 0 {
			return fmt.Errorf("%w: %s was never sent", errWrong, name)
		}
	}
	return nil
}

// readBands checks every band that should hold a sample, as a replica with empty caches reads it. If the
// database is compacted, each band must also answer by itself, without the help of a finer one.
func readBands(ctx context.Context, redis store.RedisOptions, ledgers []ledger, compacted bool) error {
	db, err := store.Open(ctx, store.Options{Redis: redis})
	if err != nil {
		return err
	}
	defer db.Close()
	for _, l := range ledgers {
		for age := range ages {
			for _, band := range ages[age].bands {
				found, err := readBand(ctx, db, band.Milliseconds(), compacted,
					labels.MustNewMatcher(labels.MatchEqual, "writer", strconv.FormatInt(l.writer, 10)),
					labels.MustNewMatcher(labels.MatchEqual, "age", ages[age].name))
				for generation := 0; err == nil && generation < l.generations(); generation++ {
					err = l.compare(found, generation, age, band.Milliseconds())
				}
				if err == nil {
					err = noneLeft(found)
				}
				if err != nil {
					return err
				}
			}
		}
	}
	return nil
}

func readBand(ctx context.Context, db *store.DB, interval int64, compacted bool, matchers ...*labels.Matcher) (map[string]buckets, error) {
	const forever = math.MaxInt64 / 2
	selection, err := db.Select(ctx, 0, forever, matchers...)
	if err != nil {
		return nil, err
	}
	reader := selection.NewReader([]store.Stretch{{From: 0, To: forever, Interval: interval}}, rollup.AllFields)
	found := map[string]buckets{}
	for i := range selection.Len() {
		name, all := selection.Labels(i).String(), buckets{}
		if found[name] != nil {
			return nil, fmt.Errorf("%w: %s is there twice", errWrong, name)
		}
		found[name] = all
		err := reader.Read(ctx, i, func(band int64, run rollup.Run) error {
			if compacted && band != interval {
				return fmt.Errorf("%w: band %s answers for band %s of %s", errWrong, rollup.BandName(band), rollup.BandName(interval), name)
			}
			for _, s := range run.Samples {
				all.addSample(interval, s.T, s.V)
			}
			for _, s := range run.Spans {
				all.add(interval, bucket{s.Count, s.FirstT, s.LastT, s.Sum + s.SumLow, s.Min, s.Max})
			}
			return nil
		})
		if err != nil {
			return nil, err
		}
	}
	return found, nil
}

// audit is the check that ends every test: the database that replicas share holds what the ledgers say, as
// the fault left it and after a compaction, and `redband verify` finds it whole.
func audit(t *testing.T, redis store.RedisOptions, ledgers []ledger, replicas ...*testenv.Server) {
	t.Helper()
	for _, compacted := range []bool{false, true} {
		if compacted {
			whenAvailable(t, func() error {
				_, err := replicas[0].Post("/api/v1/admin/compact", nil)
				return err
			})
		}
		whenAvailable(t, func() error { return readBands(t.Context(), redis, ledgers, compacted) })
		for _, replica := range replicas {
			whenAvailable(t, func() error { return readAllBack(replica, ledgers) })
		}
	}
	output, status := testenv.RunRedband(t, append([]string{"verify"}, redisFlags(redis)...)...)
	require.Zero(t, status, output)
}

// auditEmbedded is audit for a redband with an embedded Redis.
func auditEmbedded(t *testing.T, server *testenv.Server, ledgers []ledger) {
	t.Helper()
	audit(t, embeddedRedis(t, server), ledgers, server)
}

func embeddedRedis(t *testing.T, server *testenv.Server) (redis store.RedisOptions) {
	t.Helper()
	testenv.Eventually(t, func() (err error) {
		redis.URL, err = embedded.Attach(server.Dir)
		return err
	})
	// The URL of a long path holds for this process alone.
	redis.URL = strings.Replace(redis.URL, "/proc/self/", fmt.Sprintf("/proc/%d/", os.Getpid()), 1)
	return redis
}

// whenAvailable repeats a check only while Redis is unavailable. A wrong answer gets no second chance.
func whenAvailable(t *testing.T, check func() error) {
	t.Helper()
	testenv.Eventually(t, func() error {
		t.Helper()
		err := check()
		if !errors.Is(err, store.ErrUnavailable) && !isStatus(err, http.StatusServiceUnavailable) {
			require.NoError(t, err)
		}
		return err
	})
}

// redisFlags returns the flags that lead redband to an outside Redis.
func redisFlags(redis store.RedisOptions) []string {
	flags := []string{"--redis.url=" + redis.URL}
	if redis.CAFile != "" {
		flags = append(flags, "--redis.password-file="+redis.PasswordFile,
			"--redis.tls.ca-file="+redis.CAFile, "--redis.tls.cert-file="+redis.CertFile, "--redis.tls.key-file="+redis.KeyFile)
	}
	return flags
}

// replica starts a redband on an outside Redis.
func replica(t *testing.T, redis store.RedisOptions, flags ...string) *testenv.Server {
	t.Helper()
	return testenv.Redband(t, append(redisFlags(redis), flags...)...)
}

// singleRedis starts an outside Redis.
func singleRedis(t *testing.T, args ...string) (*testenv.RedisServer, store.RedisOptions) {
	t.Helper()
	server := testenv.Redis(t, args...)
	return server, store.RedisOptions{URL: server.URL}
}

func TestAuditNoticesEachKindOfLoss(t *testing.T) {
	l := ledger{writer: 1, acknowledged: 2, sent: 3}
	const hour, whole = 3_600_000, 2 * samplesPerBatch
	stored := func(from, to int) map[string]buckets {
		found := map[string]buckets{}
		for n := range seriesPerAge {
			s := l.series(0, 0, n, from, to)
			found[s.Labels.String()] = bucketsOf(s, hour)
		}
		return found
	}
	require.NoError(t, l.compare(stored(0, whole), 0, 0, hour))
	require.NoError(t, l.compare(stored(0, whole+samplesPerBatch), 0, 0, hour))

	doubled, first := stored(0, whole), l.series(0, 0, 0, 0, 1)
	doubled[first.Labels.String()].addSample(hour, first.T[0], first.V[0])
	for name, found := range map[string]map[string]buckets{
		"nothing": {}, "end lost": stored(0, whole-1), "start lost": stored(1, whole+1), "invented": stored(0, 2*whole), "doubled": doubled,
	} {
		require.ErrorIs(t, l.compare(found, 0, 0, hour), errWrong, name)
	}
}
