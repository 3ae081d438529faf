package redisdb

import (
	"context"
	"fmt"
	"strconv"

	"github.com/redis/go-redis/v9"

	"github.com/redband-tsdb/redband/store/internal/journal"
	"github.com/redband-tsdb/redband/store/internal/wire"
)

// Partition is the keys of one partition. They share a hash tag.
type Partition struct {
	c           *Client
	number      int
	base        string
	head, trash Hash
}

// String returns the key of the head.
func (p *Partition) String() string { return p.head.key }

// Corrupt counts and returns the error for damage in the head.
func (p *Partition) Corrupt(err error) error { return p.head.Corrupt(err) }

// Head is the small fields of a partition's head key, as they were at one moment.
type Head struct {
	Format                    int // 0 if the key is missing.
	Version                   string
	LogLast, LogBytes, LogSum int64
	Definitions               int64
	CatalogSum                uint64
	Trash                     bool
	Marks                     journal.Marks
}

// FieldManifest is the field of a head that has the manifest.
const FieldManifest = "manifest"

// The scripts name these fields too.
var headFields = []string{"format", "version", "log-last", "log-bytes", "log-sum", "definitions", "catalog", "trash", "marks"}

func numbered(prefix string, n int64) string { return prefix + strconv.FormatInt(n, 10) }

func (p *Partition) parseHead(values []string) (h Head, bad error) {
	number := func(i int) uint64 {
		n, err := parseNumber(values[i])
		if err != nil {
			bad = p.Corrupt(fmt.Errorf("field %s is not a number", headFields[i]))
		}
		return n
	}
	h = Head{int(number(0)), values[1], int64(number(2)), int64(number(3)), int64(number(4)), int64(number(5)), number(6), values[7] != "", journal.Marks(values[8])}
	if err := wire.CheckFormat("partition "+p.head.key, h.Format); err != nil {
		return h, err
	}
	return h, bad
}

// CreateHeads makes the heads that do not exist yet.
func (c *Client) CreateHeads(ctx context.Context, partitions []*Partition) error {
	return pipeline(ctx, c, func(pipe redis.Pipeliner) {
		for _, p := range partitions {
			pipe.HSetNX(ctx, p.head.key, "format", wire.Format)
		}
	})
}

// Heads reads the heads of partitions in one round trip. If they are from a server
// that is not one of the Contact, that is broken afterwards.
func (c *Client) Heads(ctx context.Context, partitions []*Partition) ([]Head, error) {
	cmds := make([]*redis.SliceCmd, len(partitions))
	err := probing(ctx, c, func(pipe redis.Pipeliner) {
		for i, p := range partitions {
			cmds[i] = pipe.HMGet(ctx, p.head.key, headFields...)
		}
	})
	heads := make([]Head, len(cmds))
	for i := 0; err == nil && i < len(cmds); i++ {
		heads[i], err = partitions[i].parseHead(texts(cmds[i]))
	}
	return heads, err
}

// Manifest reads the head, as Heads does, and its manifest.
func (p *Partition) Manifest(ctx context.Context) (Head, string, error) {
	var cmd *redis.SliceCmd
	err := probing(ctx, p.c, func(pipe redis.Pipeliner) {
		cmd = pipe.HMGet(ctx, p.head.key, append([]string{FieldManifest}, headFields...)...)
	})
	if err != nil {
		return Head{}, "", err
	}
	values := texts(cmd)
	h, err := p.parseHead(values[1:])
	return h, values[0], err
}

// FieldFunc gets a numbered field, which is empty if it is absent.
type FieldFunc func(n int64, field string, record []byte) error

// LogEntries calls fn for the log entries with the given numbers.
func (p *Partition) LogEntries(ctx context.Context, numbers []int64, fn FieldFunc) error {
	return p.eachField(ctx, "l", len(numbers), func(i int) int64 { return numbers[i] }, fn)
}

// Definitions calls fn for the definitions in (after, last].
func (p *Partition) Definitions(ctx context.Context, after, last int64, fn FieldFunc) error {
	return p.eachField(ctx, "d", int(last-after), func(i int) int64 { return after + 1 + int64(i) }, fn)
}

func (p *Partition) eachField(ctx context.Context, prefix string, count int, number func(int) int64, fn FieldFunc) error {
	// Records can be large, so the batch follows their size: about a megabyte.
	for first, size := 0, 16; first < count; {
		names := make([]string, min(size, count-first))
		for i := range names {
			names[i] = numbered(prefix, number(first+i))
		}
		values, err := p.head.Get(ctx, names...)
		if err != nil {
			return err
		}
		largest := 1
		for i, value := range values {
			if err := fn(number(first+i), names[i], []byte(value)); err != nil {
				return err
			}
			largest = max(largest, len(value))
		}
		first, size = first+len(names), max(1, min(128, 1<<20/largest))
	}
	return nil
}

// Epoch is a state of a catalogue: its newest definition, and its sum after that.
type Epoch struct {
	Definitions int64
	Sum         uint64
}

// Define returns the call that takes the catalogue from one epoch to the next.
func (p *Partition) Define(before, after Epoch, definition []byte) *Call {
	return &Call{script: defineScript, keys: []string{p.head.key}, args: []any{after.Definitions, strconv.FormatUint(before.Sum, 10), strconv.FormatUint(after.Sum, 10), definition}}
}

// CheckEpoch reports damage to the field without which nothing can be appended.
func (p *Partition) CheckEpoch(ctx context.Context, e Epoch) error {
	field := numbered("c", e.Definitions)
	values, err := p.head.Get(ctx, field, "definitions")
	if err == nil && e.Definitions > 0 && values[1] == numbered("", e.Definitions) && values[0] != strconv.FormatUint(e.Sum, 10) {
		err = p.Corrupt(fmt.Errorf("field %s is not the catalogue's sum", field))
	}
	return err
}

// HeadValue returns a field of an Image, for SetAll.
func (p *Partition) HeadValue(field string, data []byte) Value { return p.head.Value(field, data) }

// SlabValue returns a Slab, for SetAll.
func (p *Partition) SlabValue(name string, data []byte) Value {
	return Value{key: p.base + name, slab: true, data: data}
}
