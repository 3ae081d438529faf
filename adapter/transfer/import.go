package transfer

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"
	"unicode/utf8"

	"github.com/redband-tsdb/redband/adapter/transfer/internal/client"
	"github.com/redband-tsdb/redband/adapter/transfer/internal/feed"
	"github.com/redband-tsdb/redband/adapter/transfer/internal/textfile"
)

// FileOptions say what a file does not say itself.
type FileOptions = textfile.Options

// ImportOptions describe an import.
type ImportOptions struct {
	Server Server
	// Sources are files, directories of files, Prometheus data directories,
	// URLs of remote read, or "-" for Stdin.
	Sources          []string
	SourceConfigFile string // Like Server.ConfigFile, for the URLs among the sources.
	SourceTenant     string // Like Server.Tenant, for the same.
	Stdin            io.Reader
	File             FileOptions
	Selection        Selection
	Labels           map[string]string // Set on every series. An empty value removes the label.

	DryRun   bool   // Read and count, and store nothing.
	Restart  bool   // Do not resume.
	StateDir string // Holds the bookmarks of interrupted imports. Empty for the user's cache directory.
}

type importer struct {
	opts   ImportOptions
	filter feed.Filter
	con    *console
	target *client.Client

	inputs  []*input
	journal *journal
	total   tally
	pace    pace
}

// Import checks all the sources and then stores them, one after another. It
// writes the counts to out, and notes and progress to log. It returns an error
// unless every sample was stored.
func Import(ctx context.Context, opts ImportOptions, out, log io.Writer) error {
	im := &importer{opts: opts, con: newConsole(log)}
	defer im.close()
	if err := im.prepare(ctx); ctx.Err() != nil {
		return errors.New("interrupted before anything was stored")
	} else if err != nil {
		return printable(err)
	}
	err := im.run(ctx)
	im.con.close()
	for _, in := range im.inputs {
		for _, sentence := range in.survey.Units {
			fmt.Fprintln(out, visible(in.name+": "+sentence+".", ""))
		}
	}
	if opts.DryRun {
		fmt.Fprintf(out, "Read %s, and stored nothing.\n", describeCounts(im.total.Stored))
		return printable(err)
	}
	im.total.print(out)
	if ctx.Err() != nil && err != nil {
		err = errors.New("interrupted")
	}
	if err != nil {
		im.journal.save()
		return printable(fmt.Errorf("%w; run the same command again to resume", err))
	}
	im.journal.remove()
	// Exemplars are kept for a short time only, so to lose old ones is no failure.
	if refused := im.total.Refused.Samples + im.total.Refused.Histograms; refused > 0 {
		return fmt.Errorf("the server refused %s", count(refused, "sample"))
	}
	return nil
}

func (im *importer) close() {
	im.con.close()
	for _, in := range im.inputs {
		if file, ok := in.Source.(io.Closer); ok {
			_ = file.Close() // It was only read.
		}
	}
}

// prepare does all that can fail before anything is stored.
func (im *importer) prepare(ctx context.Context) (err error) {
	if im.filter, err = im.opts.Selection.filter(time.Now()); err != nil {
		return err
	}
	for name, value := range im.opts.Labels {
		if name == "" || !utf8.ValidString(name+value) {
			return fmt.Errorf("%q is not a label such as cluster=eu", name+"="+value)
		}
	}
	if im.target, err = im.opts.Server.connect(im.con); err != nil {
		return err
	}
	for _, arg := range im.opts.Sources {
		if err := im.open(ctx, arg); err != nil {
			return err
		}
	}
	// An empty write finds a wrong address or password before a long check does.
	if !im.opts.DryRun {
		if _, err := im.target.Write(ctx, nil); err != nil {
			return err
		}
	}
	for _, in := range im.inputs {
		if err := im.check(ctx, in); err != nil {
			return fmt.Errorf("nothing was stored: %s: %w", in.name, err)
		}
	}
	if im.opts.DryRun {
		im.journal = &journal{con: im.con}
		return nil
	}
	im.journal, err = openJournal(im.opts.StateDir, im.identity(), im.opts.Restart, im.con)
	return err
}

func (im *importer) check(ctx context.Context, in *input) (err error) {
	speed := pace{since: time.Now()}
	in.survey, err = in.Check(ctx, feed.Observer{
		Note: func(format string, args ...any) { im.con.notef("%s: %s", in.name, fmt.Sprintf(format, args...)) },
		Progress: func(done float64) {
			im.con.progress(func() string { return fmt.Sprintf("Checking: %s", speed.describe(done)) })
		},
	})
	return err
}

// identity is all that decides what an import sends where.
func (im *importer) identity() any {
	keys := make([]string, len(im.inputs))
	for i, in := range im.inputs {
		keys[i] = in.key
	}
	return []any{im.target.String(), im.opts.Server.Tenant, keys, im.opts.SourceTenant, im.opts.File, im.opts.Selection, im.opts.Labels}
}

func (im *importer) run(ctx context.Context) error {
	// A source of unknown size counts as much as all the others together.
	var known, whole, before float64
	for _, in := range im.inputs {
		known += float64(in.survey.Samples)
	}
	weights := make([]float64, len(im.inputs))
	for i, in := range im.inputs {
		if weights[i] = float64(in.survey.Samples) + 1; isEndpoint(in) {
			weights[i] += known
		}
		whole += weights[i]
	}
	for i, in := range im.inputs {
		if err := im.send(ctx, in, func(done float64) float64 { return (before + done*weights[i]) / whole }); err != nil {
			return fmt.Errorf("%s: %w", in.name, err)
		}
		before += weights[i]
	}
	return nil
}

func isEndpoint(in *input) bool {
	_, ok := in.Source.(*endpoint)
	return ok
}

// send stores one source. overall turns its progress into that of the import.
func (im *importer) send(ctx context.Context, in *input, overall func(float64) float64) error {
	mark := im.journal.bookmark(in)
	current := mark.Tally
	defer func() { im.total.add(current) }()
	if mark.Complete {
		return nil
	}
	if im.pace.since.IsZero() {
		if im.pace = (pace{since: time.Now(), from: overall(mark.Done)}); isEndpoint(in) {
			im.pace.from = overall(0) // It counts anew from where it resumes.
		}
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	s := &sender{ctx: ctx, write: im.target.Write, filter: im.filter, extra: im.opts.Labels}
	if im.opts.DryRun {
		s.write = pretendWrite
	}
	s.settle = func(r *receipt) {
		current.add(tally{Stored: r.outcome.Stored, Refused: r.outcome.Refused, Causes: r.outcome.Causes, Relabelled: r.outcome.Relabelled})
		if r.marked {
			mark.Next, mark.Done, mark.Tally = r.next, r.done, current
			im.journal.saveSoon()
		}
		im.con.progress(func() string {
			stored := im.total.Stored.Samples + im.total.Stored.Histograms + current.Stored.Samples + current.Stored.Histograms
			return fmt.Sprintf("Importing: %s, %s so far", im.pace.describe(overall(mark.Done)), count(stored, "sample"))
		})
	}
	if err := in.Read(ctx, mark.Next, s); err != nil {
		_ = s.wait(0) // Counts the writes under way. Their failure would add nothing to err.
		return err
	}
	if err := s.finish(); err != nil {
		return err
	}
	mark.Complete, mark.Tally = true, current
	im.journal.saveSoon()
	return nil
}

func pretendWrite(_ context.Context, entries []client.Entry) (client.Outcome, error) {
	return client.Outcome{Stored: client.Count(entries)}, nil
}
