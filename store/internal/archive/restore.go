package archive

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/redband-tsdb/redband/store/internal/checkpoint"
	"github.com/redband-tsdb/redband/store/internal/cold"
	"github.com/redband-tsdb/redband/store/internal/journal"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/partition"
	"github.com/redband-tsdb/redband/store/internal/policy"
	"github.com/redband-tsdb/redband/store/internal/redisdb"
)

var errNeedsCold = errors.New("the backup has data of a cold tier: say with --cold.url where to put it, in a place that no database uses")

// Restore writes a backup file into a namespace that holds no series.
func Restore(ctx context.Context, ns *redisdb.Namespace, client *cold.Client, usualPartitions int, r io.Reader) error {
	backup := &backupReader{r: bufio.NewReaderSize(r, 1<<20)}
	settings, err := backup.start()
	if err != nil {
		return err
	}
	return restore(ctx, ns, client, usualPartitions, settings, backup.next)
}

// restore takes the records that follow the settings.
func restore(ctx context.Context, ns *redisdb.Namespace, client *cold.Client, usualPartitions int, settings policy.Settings, read func() (record, error)) error {
	interrupted, err := CheckEmpty(ctx, ns, usualPartitions)
	if err != nil {
		return err
	}
	next, err := read()
	if err != nil {
		return err
	}
	hasCold := next.kind == recordCold
	tier, err := client.Attach(ctx, ns, cold.Use{New: hasCold, Tenant: hasCold && len(next.value) > 0, Settings: settings})
	if err == nil && tier != nil {
		err = tier.Check(ctx, settings)
	}
	if err == nil && tier != nil && !interrupted {
		err = tier.CheckEmpty(ctx)
	}
	if err != nil {
		return err
	}
	if tier == nil && hasCold && next.name != "" {
		return errNeedsCold
	}
	l := loader{ns: ns, partitions: ns.Partitions(settings.Partitions), blocks: blockRestorer{tier: tier, manifests: map[int]*manifest.Manifest{}}}
	return partition.Replace(ctx, ns, settings, func() (err error) {
		if tier != nil {
			err = cmp.Or(tier.Clear(ctx), tier.Renew(ctx, settings))
		}
		for ; err == nil; next, err = read() {
			if err := l.add(ctx, next); err != nil || next.kind == recordEnd {
				return err
			}
		}
		return err
	})
}

// loader writes the records of a backup.
type loader struct {
	ns         *redisdb.Namespace
	partitions []*redisdb.Partition
	blocks     blockRestorer
	values     []redisdb.Value
	size       int
	slabs      []string // Those since the last manifest.
}

func (l *loader) add(ctx context.Context, next record) error {
	if next.partition >= len(l.partitions) {
		return fmt.Errorf("the backup is damaged: it has partition %d of %d", next.partition, len(l.partitions))
	}
	if err := l.blocks.add(ctx, next); err != nil {
		return err
	}
	p := l.partitions[next.partition]
	if kind := slices.Index(noteRecords[:], next.kind); kind >= 0 {
		l.values = append(l.values, checkpoint.Hash(l.ns, journal.Kind(kind)).Value(next.name, next.value))
	} else if next.kind == recordHead {
		l.values = append(l.values, p.HeadValue(next.name, next.value))
	} else if next.kind == recordSlab {
		l.values, l.slabs = append(l.values, p.SlabValue(next.name, next.value)), append(l.slabs, next.name)
	}
	isManifest := next.kind == recordHead && next.name == redisdb.FieldManifest
	if l.size += len(next.value) + 512; l.size < 512<<10 && next.kind != recordEnd && !isManifest {
		return nil
	}
	err := l.ns.SetAll(ctx, l.values)
	if l.values, l.size = l.values[:0], 0; err != nil || !isManifest {
		return err
	}
	// Compaction may have replaced blobs after the backup had copied them.
	m, _ := manifest.Decode(next.value) // The blocks have done so too.
	slabs := l.slabs
	l.slabs = nil
	return p.DropOthers(ctx, slabs, m.Blobs())
}

// CheckEmpty fails if a namespace holds series, unless they are of an interrupted restore.
func CheckEmpty(ctx context.Context, ns *redisdb.Namespace, usualPartitions int) (interrupted bool, _ error) {
	settings, err := partition.ReadSettings(ctx, ns, usualPartitions)
	if interrupted = errors.Is(err, partition.ErrRestoring); interrupted || errors.Is(err, partition.ErrNoDatabase) {
		return interrupted, nil
	} else if err != nil {
		return false, err
	}
	for _, p := range ns.Partitions(settings.Partitions) {
		head, sealed, err := p.Manifest(ctx)
		if err != nil {
			return false, err
		}
		if m, err := manifest.Decode([]byte(sealed)); head.CatalogSum != 0 || err == nil && len(m.Blocks()) > 0 {
			return false, fmt.Errorf("namespace %q already holds series: restore into an empty Redis or another namespace", ns.Name())
		}
	}
	return false, nil
}
