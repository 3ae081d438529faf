package transfer

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/redband-tsdb/redband/adapter/transfer/internal/client"
	"github.com/redband-tsdb/redband/adapter/transfer/internal/datadir"
	"github.com/redband-tsdb/redband/adapter/transfer/internal/feed"
	"github.com/redband-tsdb/redband/adapter/transfer/internal/textfile"
)

// input is a source and what the import knows about it.
type input struct {
	feed.Source
	name   string // For messages.
	key    string // The same from any working directory.
	survey feed.Survey
}

// origin tells the server one source from another, and whether a Prometheus has scraped it.
func (in *input) origin() string {
	kind := "prometheus"
	if _, ok := in.Source.(*textfile.File); ok {
		kind = "file"
	}
	return fmt.Sprintf("%s %.8x", kind, sha256.Sum256([]byte(in.key)))
}

// open adds the sources that an argument stands for.
func (im *importer) open(ctx context.Context, arg string) error {
	switch {
	case arg == "-":
		file, err := textfile.OpenStream(ctx, im.opts.Stdin, im.opts.File)
		if err != nil {
			return fmt.Errorf("standard input: %w", err)
		}
		im.inputs = append(im.inputs, &input{Source: file, name: "standard input", key: arg})
		return nil
	case strings.HasPrefix(arg, "http://"), strings.HasPrefix(arg, "https://"):
		return im.openEndpoint(ctx, arg)
	}
	before := len(im.inputs)
	err := im.openPath(ctx, arg, 0)
	if err == nil && len(im.inputs) == before {
		return fmt.Errorf("%s holds no Prometheus data and no files", arg)
	}
	return err
}

// maxDepth ends a loop of symbolic links.
const maxDepth = 8

func (im *importer) openPath(ctx context.Context, path string, depth int) error {
	info, err := os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%s: no such file or directory", path)
	}
	if err != nil {
		return err
	}
	in := &input{name: path}
	if in.key, err = filepath.Abs(path); err != nil {
		return err
	}
	switch {
	case !info.IsDir() && !info.Mode().IsRegular() && depth > 0:
		return nil // A socket or a pipe that nobody named.
	case !info.IsDir():
		if in.Source, err = textfile.Open(ctx, path, im.opts.File); err != nil {
			return err
		}
	case datadir.Is(path):
		in.Source = datadir.New(path, im.filter)
	default:
		return im.openEntries(ctx, path, depth+1)
	}
	im.inputs = append(im.inputs, in)
	return nil
}

func (im *importer) openEntries(ctx context.Context, dir string, depth int) error {
	if depth > maxDepth {
		return fmt.Errorf("%s lies more than %d directories deep", dir, maxDepth)
	}
	entries, err := os.ReadDir(dir)
	for i := 0; i < len(entries) && err == nil; i++ {
		if name := entries[i].Name(); !strings.HasPrefix(name, ".") {
			err = im.openPath(ctx, filepath.Join(dir, name), depth)
		}
	}
	return err
}

func (im *importer) openEndpoint(ctx context.Context, address string) error {
	c, err := Server{URL: address, ConfigFile: im.opts.SourceConfigFile, RetryFor: im.opts.Server.RetryFor, Tenant: im.opts.SourceTenant}.connect(im.con)
	if err != nil {
		return err
	}
	filter := im.filter
	if filter.End == math.MaxInt64 {
		filter.End = time.Now().Add(futureMargin).UnixMilli()
	}
	// Remote read cannot ask where the data begins.
	if filter.Start == math.MinInt64 {
		if filter.Start, err = im.horizon(ctx); err != nil {
			return fmt.Errorf("cannot tell how far back to read %s, so give --start: %w", c, err)
		}
		im.con.notef("%s: reading from %s on, which is as far back as redband keeps data", c, formatTime(filter.Start))
	}
	im.inputs = append(im.inputs, &input{
		Source: &endpoint{pager: c.EndpointPager(filter), name: c.String(), con: im.con},
		name:   c.String(), key: fmt.Sprintf("%x", sha256.Sum256([]byte(address))),
	})
	return nil
}

// endpoint is a feed.Source that is read by remote read. A position is part 1 and a time.
type endpoint struct {
	pager *client.Pager
	name  string
	con   *console
}

func (e *endpoint) Check(ctx context.Context, _ feed.Observer) (feed.Survey, error) {
	return feed.Survey{}, e.pager.Probe(ctx)
}

func (e *endpoint) Read(ctx context.Context, from feed.Position, sink feed.Sink) error {
	if from.Part == 0 {
		from.Item = math.MinInt64
	}
	err := e.pager.Read(ctx, from.Item, sink.Point, func(next int64, done float64) error {
		return sink.Reached(feed.Position{Part: 1, Item: next}, done)
	})
	if e.pager.RolledUp != nil {
		e.con.notef("%s: %s", e.name, describeRolledUp(*e.pager.RolledUp))
	}
	return err
}

// horizon returns the oldest time that the target keeps.
func (im *importer) horizon(ctx context.Context) (int64, error) {
	var stats struct {
		Bands []struct {
			Retention int64 `json:"retentionMs"`
		} `json:"bands"`
	}
	if _, err := im.target.Ask(ctx, "/api/v1/status/storage", nil, &stats); err != nil {
		return 0, err
	}
	var longest int64
	for _, b := range stats.Bands {
		longest = max(longest, b.Retention)
	}
	if longest == 0 {
		return 0, fmt.Errorf("%s has no bands", im.target)
	}
	return time.Now().UnixMilli() - longest, nil
}
