package textfile

import (
	"context"
	"errors"
	"fmt"
	"math"
	"strings"

	"github.com/prometheus/prometheus/model/exemplar"
	"github.com/prometheus/prometheus/model/labels"
	"golang.org/x/text/unicode/norm"

	"github.com/redband-tsdb/redband/adapter/transfer/internal/feed"
)

const (
	// maxCacheBytes bounds the series that a pass remembers, so that it need not parse them again.
	maxCacheBytes  = 32 << 20
	cacheEntryCost = 200

	maxBadLineNotes = 10
)

// known is a series and what a pass last saw of it.
type known struct {
	feed.Series
	line int64
	t    int64
	bits uint64
}

// sample is a point on the current line.
type sample struct {
	series   *known
	point    feed.Point
	exemplar *exemplar.Exemplar
}

// pass is one reading of a file: the check if observer is set, else the one that feeds sink.
type pass struct {
	*File
	observer *feed.Observer
	sink     feed.Sink

	cache      map[string]*known
	cacheBytes int
	line       []sample // A line counts whole or not at all.

	samples, bad int64
	blank        sighting // The first cell that says in words that it has no value.
	conflict     sighting // The first second value for one series and time.
	twin         sighting // The first series that looks like another.
	looks        map[string]*known
	refusal      error // Of the whole file, which leaving out lines would not mend.
}

// lineParser adds the samples of the current line to the pass's. If skim is
// set, it only takes note of what the line means for later ones.
type lineParser func(l *lines, skim bool) error

func (p *pass) run(ctx context.Context, fromLine int64) error {
	parse := newTextLines(p).parse
	if p.table != nil {
		parse = (&rows{pass: p}).parse
	}
	return p.withLines(func(l *lines) error { return p.walk(ctx, l, parse, fromLine) })
}

func (p *pass) walk(ctx context.Context, l *lines, parse lineParser, fromLine int64) error {
	if p.table != nil {
		for l.read < p.table.headerEnd && l.more() {
			continue
		}
	}
	for count := 1; l.next(); count++ {
		if count%1024 == 0 {
			if ctx.Err() != nil {
				return ctx.Err()
			}
			if p.observer != nil {
				p.observer.Progress(l.done())
			}
		}
		p.line = p.line[:0]
		skim := l.number < fromLine
		err := parse(l, skim)
		switch {
		case skim:
		case err != nil:
			err = p.badLine(fmt.Errorf("line %d: %w", l.number, err))
		case p.observer != nil:
			p.count(l.number)
		default:
			err = p.send(l)
		}
		if err != nil && !skim {
			return err
		}
	}
	return nil
}

func (p *pass) badLine(err error) error {
	if !p.opts.SkipBadLines {
		return err
	}
	if p.bad++; p.observer != nil && p.bad <= maxBadLineNotes {
		p.observer.Note("leaving out %v", err)
	}
	return nil
}

func (p *pass) count(line int64) {
	for _, s := range p.line {
		if p.samples++; s.series.line == 0 && p.twin.line == 0 {
			p.lookForTwin(s.series, line)
		}
		bits := math.Float64bits(s.point.V)
		if k := s.series; k.line > 0 && k.t == s.point.T && k.bits != bits && p.conflict.line == 0 {
			p.conflict = sighting{line, fmt.Sprintf("%s has another value for the same millisecond on line %d", FormatSeries(k.Labels), k.line)}
		}
		s.series.line, s.series.t, s.series.bits = line, s.point.T, bits
	}
}

// lookForTwin notices a new series that differs from an earlier one as typing
// would make it. Names are case-sensitive bytes, so the two stay apart.
func (p *pass) lookForTwin(series *known, line int64) {
	var b strings.Builder
	series.Labels.Range(func(l labels.Label) { b.WriteString(l.Name + "=" + strings.TrimRight(l.Value, ". ") + ",") })
	look := strings.ToLower(norm.NFKC.String(b.String()))
	if other := p.looks[look]; other != nil && !labels.Equal(other.Labels, series.Labels) {
		p.twin = sighting{line, FormatSeries(series.Labels) + " looks like " + FormatSeries(other.Labels)}
	}
	p.looks[look] = series
}

func (p *pass) send(l *lines) error {
	for _, s := range p.line {
		if err := p.sink.Point(&s.series.Series, s.point); err != nil {
			return err
		}
		if s.exemplar != nil {
			if err := p.sink.Exemplar(&s.series.Series, *s.exemplar); err != nil {
				return err
			}
		}
	}
	return p.sink.Reached(feed.Position{Item: l.read + 1}, l.done())
}

// conclude reports what the check has seen.
func (p *pass) conclude() error {
	if p.refusal != nil {
		return p.refusal
	}
	if p.blank.line > 0 {
		p.observer.Note("line %d: cells such as %q give no sample", p.blank.line, p.blank.text)
	}
	if p.conflict.line > 0 {
		p.observer.Note("warning: line %d: %s; only one value is kept for a time", p.conflict.line, p.conflict.text)
	}
	if p.twin.line > 0 {
		p.observer.Note("warning: line %d: %s, but they are spelled differently and stay two series", p.twin.line, p.twin.text)
	}
	if p.samples == 0 && p.bad > 0 {
		return errors.New("no line can be read")
	}
	if p.samples == 0 {
		p.observer.Note("warning: there are no samples in the file")
	}
	return nil
}

// remember puts a series in the cache, which starts anew when it is full.
func (p *pass) remember(key string, series feed.Series) *known {
	if p.cache == nil || p.cacheBytes > maxCacheBytes {
		p.cache, p.looks, p.cacheBytes = map[string]*known{}, map[string]*known{}, 0
	}
	k := &known{Series: series}
	p.cache[key] = k
	p.cacheBytes += 3*len(key) + cacheEntryCost
	return k
}
