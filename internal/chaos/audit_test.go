package chaos

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math"
	"net/http"
	"net/url"
	"os"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/prometheus/model/labels"
	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store"
)

var (
	// errWrong marks an answer that came, and was not the truth.
	errWrong = errors.New("wrong answer")
	// errWarned marks one that says that it may not be.
	errWarned = errors.New("the answer warns of lost data")
)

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
		least, most := samplesAfter(l.acknowledged, generation), samplesAfter(l.sent, generation)
		if l.growing {
			later := bucketsOf(l.series(generation, age, n, least, most), interval)
			maps.DeleteFunc(got, func(start int64, b bucket) bool { return later[start] == b })
		}
		for _, b := range got {
			count += int(b.count)
		}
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
	return readAges(replica, l, generation, hot, recent)
}

// readAges asks for no more time than the last of the ages needs.
func readAges(replica *testenv.Server, l ledger, generation int, which ...int) error {
	var names []string
	for _, age := range which {
		names = append(names, ages[age].name)
	}
	answer, err := replica.Ask("/api/v1/query", url.Values{
		"query": {fmt.Sprintf(`{age=~"%s",writer="%d",generation="%d"}[%dh]`, strings.Join(names, "|"), l.writer, generation, ages[which[len(which)-1]].age/time.Hour+1)},
		"time":  {testenv.Seconds(started.UnixMilli())},
	})
	if err != nil {
		return err
	}
	if slices.ContainsFunc(answer.Warnings, func(w string) bool { return strings.Contains(w, "may be missing") }) {
		return errWarned
	}
	if slices.ContainsFunc(answer.Warnings, func(w string) bool { return strings.Contains(w, "may be incomplete") }) {
		return fmt.Errorf("%w: %s", store.ErrUnavailable, answer.Warnings) // It ends by itself.
	}
	found := map[string]buckets{}
	for _, s := range answer.Series {
		found[s.Labels.String()] = bucketsOf(s, rollup.Raw)
	}
	for _, age := range which {
		err = errors.Join(err, l.compare(found, generation, age, rollup.Raw))
	}
	return errors.Join(err, noneLeft(found))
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

// requireAllRaw checks every age through each replica. It takes bands that keep all raw data.
func requireAllRaw(t *testing.T, ledgers []ledger, replicas ...*testenv.Server) {
	t.Helper()
	for _, replica := range replicas {
		for _, l := range ledgers {
			for generation := range max(1, l.generations()) {
				whenAvailable(t, func() error { return readAges(replica, l, generation, hot, recent, old, ancient) })
			}
		}
	}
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
// database is compacted, each band in Redis must also answer by itself, without the help of a finer one. In
// the cold tier, a few late samples stay raw.
func readBands(ctx context.Context, redis database, ledgers []ledger, compacted bool) error {
	return readBandsFrom(ctx, redis, ledgers, compacted, hot)
}

// readBandsFrom leaves out the ages before first.
func readBandsFrom(ctx context.Context, redis database, ledgers []ledger, compacted bool, first int) error {
	db, err := store.Open(ctx, redis.options())
	if err != nil {
		return err
	}
	defer db.Close()
	for _, l := range ledgers {
		for age := first; age < len(ages); age++ {
			for _, band := range db.Policy().Bands {
				if band.Retention < ages[age].age.Milliseconds() {
					continue
				}
				found, err := readBand(ctx, db, band.Interval, compacted && (age == hot || redis.dir == ""),
					labels.MustNewMatcher(labels.MatchEqual, "writer", strconv.FormatInt(l.writer, 10)),
					labels.MustNewMatcher(labels.MatchEqual, "age", ages[age].name))
				for generation := 0; err == nil && generation < l.generations(); generation++ {
					err = l.compare(found, generation, age, band.Interval)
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
// the fault left it and after a compaction, `redband verify` finds it whole, and nothing is left over.
func audit(t *testing.T, redis database, ledgers []ledger, replicas ...*testenv.Server) {
	t.Helper()
	for _, compacted := range []bool{false, true} {
		if compacted {
			compact(t, replicas[0])
		}
		whenAvailable(t, func() error { return readBands(t.Context(), redis, ledgers, compacted) })
		for _, replica := range replicas {
			whenAvailable(t, func() error { return readAllBack(replica, ledgers) })
		}
	}
	output, status := redis.run(t, "verify")
	require.Zero(t, status, output)
	if redis.dir != "" {
		// A request that a fault held up may reach the cold store after the compaction.
		testenv.Eventually(t, func() error {
			err := onStore(t, redis, redis.tidy)
			if err != nil {
				compact(t, replicas[0])
			}
			return err
		})
	}
}

func compact(t *testing.T, server *testenv.Server) {
	t.Helper()
	whenAvailable(t, func() error {
		_, err := server.Post("/api/v1/admin/compact", nil)
		return err
	})
}

// objects returns the size of each object in the cold store, by name.
func (d database) objects() (map[string]int64, error) {
	sizes := map[string]int64{}
	return sizes, fs.WalkDir(os.DirFS(d.dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		info, err := entry.Info()
		if err == nil {
			sizes[name] = info.Size()
		}
		return err
	})
}

// ofTheStore matches the objects that belong to no one database, but for the journal. A crash leaves the
// probe to the next start.
var ofTheStore = regexp.MustCompile(`^(checkpoints/|owners/|replicas/|knock$|probe\.ballot-0$)`)

// tidy checks that a compacted database has no journal, and only its marker, a manifest of each partition,
// and the blocks in use.
func (d database) tidy(db *store.DB, ctx context.Context) error {
	stats, err := db.Stats(ctx)
	if err != nil {
		return err
	}
	objects, err := d.objects()
	left, manifests := *stats.Cold, map[string]bool{}
	for name, size := range objects {
		if dir := path.Dir(name); path.Base(dir) == "manifests" && !manifests[dir] {
			manifests[dir] = true
		} else if name != "redband.json" && !ofTheStore.MatchString(name) {
			left.Objects, left.Bytes = left.Objects-1, left.Bytes-size
		}
	}
	if err == nil && (left.Objects != 0 || left.Bytes != 0) {
		err = fmt.Errorf("the database has %+v, and the cold store %v", *stats.Cold, objects)
	}
	return err
}

// auditEmbedded is audit for a redband with an embedded Redis.
func auditEmbedded(t *testing.T, server *testenv.Server, ledgers []ledger) {
	t.Helper()
	audit(t, embeddedRedis(t, server), ledgers, server)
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
