package chaos

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
)

// faultsPerDatabase keeps a database small enough for a busy machine to put it back many times.
const faultsPerDatabase = 25

// storm is two replicas under load, on a site and a bucket, and the faults that they meet.
type storm struct {
	t        *testing.T
	random   *rand.Rand
	site     site
	s3       *s3Store
	db       database
	replicas []*testenv.Server
	loads    []*load  // One for each tenant.
	copies   [][]byte // An older one of each shard.
	ackCold  bool
}

// A fault returns once all processes run again. What Redis has lost may not be back yet.
type fault struct {
	name string
	run  func(*storm, int)
}

// redisFaults hit a shard.
var redisFaults = []fault{
	{"Redis restarts", func(s *storm, i int) {
		s.master(i).Kill()
		s.master(i).Restart()
	}},
	{"Redis comes back empty", func(s *storm, i int) { comeBackWith(s.t, s.master(i).RedisServer, nil) }},
	{"Redis is flushed", func(s *storm, i int) { s.master(i).do(s.t, "flushall") }},
	{"Redis comes back from an older copy", func(s *storm, i int) { comeBackWith(s.t, s.master(i).RedisServer, s.copies[i]) }},
	{"failover to a stalled Redis replica", func(s *storm, i int) {
		master := s.master(i)
		stall(s.t, s.site, i, func() { s.dawdle(2 * time.Second) })
		s.site.replace(i)
		s.dawdle(time.Second)
		master.Restart()
	}},
	{"failover from a frozen master", func(s *storm, i int) {
		master := s.master(i)
		master.Signal(syscall.SIGSTOP)
		s.site.replace(i)
		s.dawdle(2 * time.Second)
		master.Signal(syscall.SIGCONT)
	}},
}

// otherFaults call meanwhile at their worst. Some may meet a loss of Redis only with --write.ack=cold,
// since a replica's last writes are otherwise nowhere else.
var otherFaults = []struct {
	name         string
	needsAckCold bool
	run          func(s *storm, victim *testenv.Server, meanwhile func())
}{
	{"a replica is killed", true, func(s *storm, victim *testenv.Server, meanwhile func()) {
		victim.Kill()
		meanwhile()
		victim.Restart()
		if !s.ackCold { // Any deletion ends with a checkpoint.
			whenAvailable(s.t, func() error { return newLedger().delete(s.loads[0].replicas[0]) })
		}
	}},
	{"a replica is paused", true, func(s *storm, victim *testenv.Server, meanwhile func()) {
		victim.Signal(syscall.SIGSTOP)
		meanwhile()
		s.dawdle([]time.Duration{time.Second, 3 * time.Second, 20 * time.Second}[s.random.IntN(3)])
		victim.Signal(syscall.SIGCONT)
	}},
	{"a replica restarts", false, func(_ *storm, victim *testenv.Server, meanwhile func()) {
		victim.Stop()
		meanwhile()
		victim.Restart()
	}},
	{"S3 is down", false, func(s *storm, _ *testenv.Server, meanwhile func()) {
		s.s3.Kill()
		meanwhile()
		s.dawdle(3 * time.Second)
		s.s3.Restart()
	}},
}

func (s *storm) master(i int) node {
	master, _ := s.site.shard(i)
	return master
}

func (s *storm) dawdle(most time.Duration) { dawdle(s.random, most) }

func startStorm(t *testing.T, random *rand.Rand, site site) *storm {
	s := &storm{t: t, random: random, site: site, s3: startS3(t), ackCold: random.IntN(2) == 0}
	s.db = s.s3.give(site.database())
	flags, tenants := []string{fmt.Sprint("--redis.partitions=", max(2, site.shards()))}, []string{""}
	if s.ackCold {
		flags = append(flags, ackCold)
	}
	if random.IntN(3) == 0 {
		flags, tenants = append(flags, "--tenants.enable"), []string{"shop", "bank"}
	}
	t.Log(flags)
	s.replicas = []*testenv.Server{replica(t, s.db, flags...), replica(t, s.db, flags...)}
	for _, tenant := range tenants {
		l := startReadLoad(t, random, as(tenant, s.replicas)...)
		l.start(l.operate)
		s.loads = append(s.loads, l)
	}
	s.recover()
	for i := range site.shards() {
		s.copies = append(s.copies, snapshot(t, s.master(i).RedisServer))
	}
	return s
}

// recover returns once writes are taken, and every replica answers with the latest.
func (s *storm) recover() {
	s.t.Helper()
	if s.t.Failed() {
		s.t.FailNow()
	}
	s.site.settle()
	for _, l := range s.loads {
		l.progress(2)
		for _, server := range l.replicas {
			for _, own := range mayGrow(l.snapshot()) {
				if own.acknowledged > 0 {
					whenAvailable(s.t, func() error { return readBack(server, own, (own.acknowledged-1)/batchesPerGeneration) })
				}
			}
		}
	}
}

// strike causes one fault, or several that overlap, and returns their names. It causes no more than most.
func (s *storm) strike(most int) (names []string) {
	note := func(name string, on int) {
		s.t.Logf("%s %s (%d)", time.Now().UTC().Format("15:04:05.000"), name, on)
		names = append(names, name)
	}
	hitRedis := func() {
		f, i := redisFaults[s.random.IntN(len(redisFaults))], s.random.IntN(s.site.shards())
		note(f.name, i)
		f.run(s, i)
		s.site.settle()
	}
	switch dice := s.random.IntN(20); {
	case dice == 0 && s.ackCold:
		note("Redis and all replicas are lost", 0)
		s.loseAll()
	case dice < 8:
		f, victim := otherFaults[s.random.IntN(len(otherFaults))], s.random.IntN(len(s.replicas))
		overlap := s.random.IntN(2) == 0 && most > 1 && (s.ackCold || !f.needsAckCold)
		note(f.name, victim)
		f.run(s, s.replicas[victim], func() {
			if overlap {
				hitRedis()
			}
		})
	default:
		if hitRedis(); dice >= 16 && most > 1 { // The second falls into the recovery from the first.
			s.dawdle(500 * time.Millisecond)
			hitRedis()
		}
	}
	s.recover()
	if i := s.random.IntN(4 * len(s.copies)); i < len(s.copies) {
		s.copies[i] = snapshot(s.t, s.master(i).RedisServer)
	}
	return names
}

func (s *storm) loseAll() {
	for _, server := range s.replicas {
		server.Kill()
	}
	for i := range s.site.shards() {
		comeBackWith(s.t, s.master(i).RedisServer, nil)
	}
	s.site.settle()
	s.db.succeed(s.t, "rebuild")
	for _, server := range s.replicas {
		server.Restart()
	}
}

func (s *storm) audit() {
	for _, l := range s.loads {
		l.cancel()
	}
	for _, l := range s.loads {
		ledgers := slices.Concat(l.stop(), l.gone())
		requireAllRaw(s.t, ledgers, l.replicas...)
		if len(s.loads) == 1 {
			audit(s.t, s.db, ledgers, l.replicas...)
		} else {
			compact(s.t, l.replicas[0])
			requireAllRaw(s.t, ledgers, l.replicas[1])
		}
	}
	require.Zero(s.t, total(s.t, lostAt, s.replicas...))
	requireNothingDenied(s.t, s.site)
}

// Nothing that was acknowledged is lost, nothing that was deleted returns, and no answer is short or warns.
func TestRandomFaults(t *testing.T) {
	onBothSites(t, func(t *testing.T, start func(*testing.T) site) {
		begin(t)
		counts, survived := map[string]int{}, 0
		for left, n := (*faults+1)/2, 0; left > 0; left, n = left-faultsPerDatabase, n+1 {
			t.Run(fmt.Sprint("database", n), func(t *testing.T) {
				s := startStorm(t, randomOf(t), start(t))
				var names []string
				for most := min(left, faultsPerDatabase); len(names) < most; {
					names = append(names, s.strike(most-len(names))...)
				}
				if s.audit(); !t.Failed() {
					for _, name := range names {
						counts[name]++
					}
					survived += len(names)
				}
			})
		}
		t.Logf("%d faults survived with seed %d: %v", survived, *seed, counts)
	})
}
