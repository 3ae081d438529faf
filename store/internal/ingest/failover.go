package ingest

import (
	"strings"
	"sync"

	"github.com/go-kit/log/level"

	"github.com/redband-tsdb/redband/store/internal/labelset"
	"github.com/redband-tsdb/redband/store/internal/pair"
)

// maxClusters bounds the memory of the watch on failovers, which then starts anew.
const maxClusters = 10_000

// failovers tells operators when one server of a pair falls silent and the other goes
// on. It is one replica's own impression, and decides nothing about what is stored.
type failovers struct {
	mu      sync.Mutex
	leaders map[string]*leader // By cluster.
}

// leader is the server of a cluster that was heard first, or has taken over.
type leader struct {
	replica string
	newest  int64
}

// watchFailovers judges by the last series of each server in each share, which is enough to tell that it is alive.
func (w *write) watchFailovers() {
	now := w.set.Now().UnixMilli()
	w.failovers.mu.Lock()
	defer w.failovers.mu.Unlock()
	for _, s := range w.shares {
		var previous pair.Server
		for i := len(s.Refs) - 1; i >= 0; i-- {
			r := s.Refs[i]
			if server := w.serverOf(r); server != 0 && server != previous {
				previous = server
				if first, last := w.data(r.Index).Bounds(); first <= last {
					w.hear(labelset.Get(r.Set, w.ha.ClusterLabel), labelset.Get(w.batch.series[r.Index].set, w.ha.ReplicaLabel), min(last, now))
				}
			}
		}
	}
}

func (w *write) hear(cluster, replica string, t int64) {
	f := &w.failovers
	switch l := f.leaders[cluster]; {
	case l == nil:
		if f.leaders == nil || len(f.leaders) == maxClusters {
			f.leaders = map[string]*leader{}
		}
		f.leaders[strings.Clone(cluster)] = &leader{strings.Clone(replica), t}
	case l.replica == replica:
		l.newest = max(l.newest, t)
	case t-l.newest > w.ha.FailoverTimeout.Milliseconds():
		w.metrics.Failovers.Inc()
		level.Info(w.logger).Log("msg", "HA replica took over", "cluster", cluster, "replica", replica, "previous", l.replica)
		*l = leader{strings.Clone(replica), t}
	}
}
