package querytest

import (
	"fmt"
	"math/rand/v2"
)

// ExactFunctions are the range functions that must be exact from a band.
var ExactFunctions = []string{
	"sum_over_time", "count_over_time", "avg_over_time", "min_over_time", "max_over_time",
	"last_over_time", "first_over_time", "present_over_time", "absent_over_time",
	"stddev_over_time", "stdvar_over_time", "rate", "increase", "delta", "resets", "changes",
}

// The metrics of Floats and of Histograms.
var (
	FloatMetrics     = []string{"g", "c_total", "odd"}
	HistogramMetrics = []string{"h", "nhcb", "gh", "mixed"}
)

// Queries makes random PromQL. Every range, offset and subquery step is a
// multiple of Unit, so buckets of that interval tile the windows of a query that
// is evaluated at multiples of it.
type Queries struct {
	Rand      *rand.Rand
	Unit      int64
	Metrics   []string
	Functions []string // That take a range and nothing else.
	// Times are what @ may name, beside start() and end(). With none there is no @.
	Times      []int64
	Subqueries bool
}

func pick[T any](rng *rand.Rand, from ...T) T { return from[rng.IntN(len(from))] }

// Next returns a query. It has no comparison or difference of results, which
// would turn a rounding error into a different answer.
func (q Queries) Next() string { return q.expr(2) }

func (q Queries) expr(depth int) string {
	if depth == 0 {
		return q.call()
	}
	switch q.Rand.IntN(10) {
	case 0, 1:
		return fmt.Sprintf("%s %s (%s)", pick(q.Rand, "sum", "min", "max", "avg", "count"),
			pick(q.Rand, "", "by (job)", "without (job)"), q.expr(depth-1))
	case 2:
		return fmt.Sprintf("(%s) %s (%s)", q.call(), pick(q.Rand, "*", "or", "and", "unless"), q.expr(depth-1))
	case 3:
		if q.Subqueries {
			return fmt.Sprintf("%s((%s)[%s:%s]%s)", pick(q.Rand, "max_over_time", "last_over_time", "count_over_time"),
				pick(q.Rand, q.expr(depth-1), q.expr(depth-1), q.selector()), q.duration(4), q.duration(2), q.modifiers())
		}
	case 4:
		if q.Rand.IntN(2) == 0 {
			return fmt.Sprintf("histogram_quantile(0.9, sum by (le) (rate(%s[%s]%s)))",
				pick(q.Rand, "latency_bucket", q.selector()), q.duration(3), q.modifiers())
		}
	}
	return q.call()
}

func (q Queries) call() string {
	return fmt.Sprintf("%s(%s[%s]%s)", pick(q.Rand, q.Functions...), q.selector(), q.duration(pick[int64](q.Rand, 1, 3, 7)), q.modifiers())
}

func (q Queries) selector() string {
	return pick(q.Rand, q.Metrics...) + pick(q.Rand, "", "", "", `{job="j1"}`, `{instance=~"[345]"}`)
}

func (q Queries) duration(most int64) string {
	return fmt.Sprintf("%dms", (1+q.Rand.Int64N(most))*q.Unit)
}

func (q Queries) modifiers() string {
	var s string
	if len(q.Times) > 0 && q.Rand.IntN(8) == 0 {
		s = " @ " + pick(q.Rand, "start()", "end()", fmt.Sprintf("%.3f", float64(pick(q.Rand, q.Times...))/1000))
	}
	if q.Rand.IntN(4) == 0 {
		s += " offset " + pick(q.Rand, "", "", "-") + q.duration(2)
	}
	return s
}
