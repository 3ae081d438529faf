package chaos

import (
	"cmp"
	"flag"
	"hash/fnv"
	"math/rand/v2"
	"os"
	"testing"
	"time"

	"github.com/redis/go-redis/v9/logging"
)

var (
	rounds = flag.Int("chaos.rounds", 1, "how many times to repeat each test's faults")
	faults = flag.Int("chaos.faults", 6, "how many faults TestRandomFaults causes")
	seed   = flag.Uint64("chaos.seed", 1, "seed of the random choices, by default CHAOS_SEED")
)

func TestMain(m *testing.M) {
	// The tests mostly wait, for leases and failovers, so more of them can run at once than there are cores.
	if err := flag.Set("test.parallel", "10"); err != nil {
		panic(err)
	}
	// The other packages of one `go test` would refuse the flag.
	if err := flag.Set("chaos.seed", cmp.Or(os.Getenv("CHAOS_SEED"), "1")); err != nil {
		panic(err)
	}
	logging.Disable() // Refused connections are the point here.
	os.Exit(m.Run())
}

// begin marks a test as parallel and returns its own random numbers.
func begin(t *testing.T) *rand.Rand {
	t.Parallel()
	t.Logf("seed %d, %d rounds", *seed, *rounds)
	return randomOf(t)
}

// randomOf returns numbers that depend on the seed and the test's name alone.
func randomOf(t *testing.T) *rand.Rand {
	name := fnv.New64()
	name.Write([]byte(t.Name()))
	return rand.New(rand.NewPCG(*seed, name.Sum64()))
}

// everyNth returns how often to repeat a fault that is so costly that it comes only in every nth round.
func everyNth(n int) int { return (*rounds + n - 1) / n }

// dawdle moves the next fault to a random moment. Nothing depends on how long it really takes.
func dawdle(random *rand.Rand, most time.Duration) {
	time.Sleep(time.Duration(random.Int64N(int64(most))))
}
