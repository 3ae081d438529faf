package adapter

import (
	"fmt"
	"net/http"
	"slices"
	"sync"

	"github.com/redband-tsdb/redband/store"
)

// damagedHeader has one value for each damaged key or object that a remote read with
// skip_damage=true has left out: the first and last millisecond that may lack data, and
// the error. A stream has it as a trailer.
const damagedHeader = "X-Redband-Damaged"

// Go's client takes 4 KiB of trailers at most. The last value stands for all others.
const maxDamagedValues, maxDamagedText = 6, 500

// skippedDamage is what a remote read has left out.
type skippedDamage struct {
	mu    sync.Mutex
	parts []skippedPart
}

type skippedPart struct {
	key, text string
	from, to  int64
}

func (d *skippedDamage) add(problem *store.CorruptError, from, to int64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	i := slices.IndexFunc(d.parts, func(p skippedPart) bool { return p.key == problem.Key })
	if i < 0 && len(d.parts) < maxDamagedValues {
		d.parts = append(d.parts, skippedPart{problem.Key, problem.Error(), from, to})
		return
	} else if i < 0 {
		i = len(d.parts) - 1
		d.parts[i].text = "corrupt data in further keys or objects"
	}
	d.parts[i].from, d.parts[i].to = min(d.parts[i].from, from), max(d.parts[i].to, to)
}

// report must come before the answer's last bytes.
func (d *skippedDamage) report(w http.ResponseWriter, begun bool) {
	name := damagedHeader
	if begun {
		name = http.TrailerPrefix + name
	}
	for _, p := range d.parts {
		w.Header().Add(name, fmt.Sprintf("%d %d %.*s", p.from, p.to, maxDamagedText, p.text))
	}
}
