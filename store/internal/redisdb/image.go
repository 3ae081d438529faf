package redisdb

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"

	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/journal"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/wire"
)

// Image is what a head held at one moment.
type Image struct {
	Version          string
	Manifest         *manifest.Manifest
	Definitions, Log [][]byte // Those that the manifest does not cover.
	CatalogSum       uint64
	Marks            journal.Marks
}

// Image reads a head while writes and compaction go on.
func (p *Partition) Image(ctx context.Context) (Image, error) {
	var (
		before  Head
		problem error
	)
	for range fault.MaxAttempts {
		h, sealed, err := p.Manifest(ctx)
		switch {
		case err != nil:
			return Image{}, err
		case h.Format == 0:
			return Image{}, p.Corrupt(errors.New("the key is missing"))
		case problem != nil && h.Version == before.Version:
			return Image{}, p.Corrupt(problem)
		}
		im := Image{Version: h.Version, Manifest: &manifest.Manifest{}, CatalogSum: h.CatalogSum, Marks: h.Marks}
		if h.Version != "" || sealed != "" {
			if im.Manifest, err = manifest.Decode([]byte(sealed)); err != nil {
				return im, p.Corrupt(fmt.Errorf("field manifest: %w", err))
			}
		}
		before, problem = h, nil
		into := func(records *[][]byte) FieldFunc {
			return func(_ int64, field string, record []byte) error {
				if problem = wire.Unseal(record).Err(); problem != nil {
					problem = fmt.Errorf("field %s: %w", field, problem)
				}
				*records = append(*records, record)
				return problem
			}
		}
		done := im.Manifest.LogDone
		if err = p.Definitions(ctx, im.Manifest.DefinitionsDone, h.Definitions, into(&im.Definitions)); err == nil {
			err = p.eachField(ctx, "l", int(h.LogLast-done), func(i int) int64 { return done + 1 + int64(i) }, into(&im.Log))
		}
		if problem == nil {
			return im, err
		}
	}
	return Image{}, fault.Unavailable("partition %s changed %d times while it was being read", p, fault.MaxAttempts)
}

// Encode returns the image but for its version.
func (im Image) Encode() []byte {
	b := wire.AppendBytes(wire.AppendBytes(wire.AppendUints(nil, im.CatalogSum), string(im.Marks)), im.Manifest.Encode())
	for _, records := range [][][]byte{im.Definitions, im.Log} {
		b = wire.AppendUints(b, len(records))
		for _, record := range records {
			b = wire.AppendBytes(b, record)
		}
	}
	return b
}

// DecodeImage is the inverse of Encode.
func DecodeImage(b []byte) (im Image, err error) {
	r := wire.NewReader(b)
	im = Image{Version: NewToken(), CatalogSum: r.Uint(), Marks: journal.Marks(r.Text())}
	im.Manifest, err = manifest.Decode(r.Bytes())
	for _, records := range []*[][]byte{&im.Definitions, &im.Log} {
		for range r.Count() {
			*records = append(*records, r.Bytes())
		}
	}
	r.Fail(err)
	return im, r.Close()
}

// EachField calls set with the fields of a head that holds the image.
func (im Image) EachField(set func(name string, value []byte)) {
	setNumber := func(name string, n uint64) { set(name, strconv.AppendUint(nil, n, 10)) }
	setNumber("format", wire.Format)
	if im.Version != "" {
		set("version", []byte(im.Version))
		set(FieldManifest, im.Manifest.Encode())
	}
	if im.Marks != "" {
		set("marks", []byte(im.Marks))
	}
	n := im.Manifest.DefinitionsDone
	for _, definition := range im.Definitions {
		n++
		set(numbered("d", n), definition)
	}
	setNumber("definitions", uint64(n))
	setNumber("catalog", im.CatalogSum)
	setNumber(numbered("c", n), im.CatalogSum)
	n, bytes, sum := im.Manifest.LogDone, uint64(0), uint64(0)
	for _, sealed := range im.Log {
		n, bytes, sum = n+1, bytes+uint64(len(sealed)), sum+uint64(wire.Trailer(sealed))
		set(numbered("l", n), sealed)
	}
	setNumber("log-last", uint64(n))
	setNumber("log-bytes", bytes)
	setNumber("log-sum", sum)
}

// Reset replaces all that the head holds by an image, whose manifest has gained the
// blobs in keep and lost those in discard.
func (w *Publisher) Reset(ctx context.Context, im Image, keep, discard Sizes) error {
	text, err := json.Marshal(Change{Keep: keep, Discard: discard})
	if err = errors.Join(err, w.Flush(ctx)); err != nil {
		return err
	}
	im.Version = NewToken()
	call := &Call{script: resetScript, keys: []string{w.p.head.key, w.p.trash.key}, args: []any{w.token, w.version, im.Version, text}}
	im.EachField(func(name string, value []byte) { call.args = append(call.args, name, value) })
	if err := w.run(ctx, call); err != nil {
		return err
	}
	w.version, w.written = im.Version, 0
	return nil
}
