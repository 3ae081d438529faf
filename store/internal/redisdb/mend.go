package redisdb

import (
	"context"
	"strconv"
)

var mendScript = loadScript("mend")

// MendLog puts an entry in place of those in the given fields, and adds to the log's
// recorded bytes and sum. The manifest is the present one.
func (w *Publisher) MendLog(ctx context.Context, manifest, entry []byte, fields []string, bytes, sum int64) error {
	version := NewToken()
	args := []any{w.token, w.version, version, manifest, bytes, sum, entry}
	for _, field := range fields {
		args = append(args, field)
	}
	err := w.run(ctx, &Call{script: mendScript, keys: []string{w.p.head.key}, args: args})
	if err == nil {
		w.version = version
	}
	return err
}

// MendEpoch writes the field that CheckEpoch checks.
func (p *Partition) MendEpoch(ctx context.Context, e Epoch) error {
	return p.head.Set(ctx, numbered("c", e.Definitions), strconv.FormatUint(e.Sum, 10))
}

// PutBlob writes the slabs of a blob that a manifest names.
func (p *Partition) PutBlob(ctx context.Context, id uint64, data []byte) error {
	var values []Value
	for offset, size := int64(0), int64(len(data)); offset < size; {
		name, end := Slab(id, size, offset)
		values, offset = append(values, p.SlabValue(name, data[offset:end])), end
	}
	return p.c.SetAll(ctx, values)
}

// Held reports whether anyone holds a lease.
func (p *Partition) Held(ctx context.Context, name string) (bool, error) {
	values, err := p.head.Get(ctx, name+"-until")
	if err != nil {
		return false, err
	}
	until, _ := strconv.ParseInt(values[0], 10, 64) // An absent one has lapsed.
	return until > p.c.Now().Unix(), nil
}
