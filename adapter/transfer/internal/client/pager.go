package client

import (
	"context"
	"errors"
	"math"
	"net/http"
	"net/url"
	"regexp"
	"time"

	"github.com/prometheus/common/model"
	"github.com/prometheus/prometheus/model/labels"

	"github.com/redband-tsdb/redband/adapter/transfer/internal/feed"
	"github.com/redband-tsdb/redband/rollup"
)

const (
	pagePoints  = 500_000 // The size of page to aim for.
	scoutPoints = 10_000
)

var errCrowded = errors.New("a long page turned out to be large")

// widths are the lengths of a page. Each is a multiple of the one before, and
// pages are aligned to their length, so the longer ones do not cut buckets.
var widths = []time.Duration{
	time.Millisecond, 100 * time.Millisecond, time.Second, 5 * time.Second, 15 * time.Second, time.Minute, 5 * time.Minute,
	15 * time.Minute, 30 * time.Minute, time.Hour, 2 * time.Hour, 6 * time.Hour, 12 * time.Hour, 24 * time.Hour,
}

const (
	firstWidth = 9 // An hour.
	// leanWidth is the shortest page that is chosen freely: below it, the labels
	// and the ends of chunks that every page repeats outweigh the samples.
	leanWidth = 8
)

var speaksOfLimit = regexp.MustCompile(`(?i)limit|too (many|large|big)|exceed`)

// Pager reads a range of time by remote read, oldest first, in pages that the server accepts.
type Pager struct {
	// RolledUp is the stretch, if any, for which a redband had only bands left.
	RolledUp *Span
	// Damage is what was left out after SkipDamage.
	Damage []Damage

	client   *Client
	endpoint *url.URL
	filter   feed.Filter
}

// Pager reads from the server's own route.
func (c *Client) Pager(filter feed.Filter) *Pager {
	if len(filter.Selectors) == 0 {
		filter.Selectors = [][]*labels.Matcher{{labels.MustNewMatcher(labels.MatchRegexp, model.MetricNameLabel, ".+")}}
	}
	return &Pager{client: c, endpoint: c.route("/api/v1/read"), filter: filter}
}

// EndpointPager reads from the client's URL as it is, unless that has no path.
func (c *Client) EndpointPager(filter feed.Filter) *Pager {
	p := c.Pager(filter)
	if c.url.Path != "" && c.url.Path != "/" {
		p.endpoint = c.url
	}
	return p
}

// Probe finds out whether the endpoint answers remote read.
func (p *Pager) Probe(ctx context.Context) error {
	err := p.client.read(ctx, p.endpoint, &page{
		start: p.filter.End, end: p.filter.End, selectors: p.filter.Selectors,
		visit: func(*feed.Series, feed.Point) error { return nil },
	})
	if tooMuch(err) {
		return nil
	}
	return err
}

// Read calls visit with each point from the time from on, and after each page
// reached with the time at which the next begins.
func (p *Pager) Read(ctx context.Context, from int64, visit func(*feed.Series, feed.Point) error, reached func(next int64, done float64) error) error {
	var (
		width = firstWidth
		first = int64(math.MaxInt64) // Progress counts from where there is data.
		hold  int                    // Pages to read before a longer one is tried again.
		blind bool                   // The last page was empty, and so says nothing about the size of the next.
	)
	for start := max(from, p.filter.Start); start <= p.filter.End; {
		length := widths[width].Milliseconds()
		pg := &page{start: start, end: min(rollup.AlignDown(start, length)+length-1, p.filter.End), selectors: p.filter.Selectors, visit: visit}
		read := p.client.read
		if blind && width > firstWidth {
			read = p.client.scout
		}
		switch err := read(ctx, p.endpoint, pg); {
		case errors.Is(err, errCrowded):
			width, hold = firstWidth, int(widths[width]/widths[firstWidth])
			continue
		case pg.points == 0 && width > 0 && tooMuch(err):
			width, hold = width-1, 20
			continue
		case err != nil:
			return err
		}
		p.noteRolledUp(pg.rolledUp)
		p.noteDamage(pg)
		if blind = pg.points == 0; !blind {
			first = min(first, start)
		}
		start, hold = pg.end+1, hold-1
		width = nextWidth(width, float64(pg.points)/float64(pg.end-pg.start+1), hold <= 0)
		done := 0.0
		if first < start {
			done = float64(start-first) / float64(p.filter.End+1-first)
		}
		if err := reached(start, done); err != nil {
			return err
		}
	}
	return nil
}

// nextWidth aims for pagePoints, given the points that a millisecond has had.
func nextWidth(width int, density float64, mayGrow bool) int {
	points := func(width int) float64 { return density * float64(widths[width].Milliseconds()) }
	if mayGrow && width+1 < len(widths) && (width < leanWidth || points(width+1) < pagePoints) {
		return width + 1
	}
	for width > leanWidth && points(width) > 2*pagePoints {
		width--
	}
	return width
}

// scout is read for a long page that may hold any amount. It passes on nothing
// until it knows that the page is small, and else returns errCrowded.
func (c *Client) scout(ctx context.Context, endpoint *url.URL, pg *page) error {
	var (
		series []*feed.Series
		points []feed.Point
	)
	visit := pg.visit
	pg.visit = func(s *feed.Series, p feed.Point) error {
		if series, points = append(series, s), append(points, p); len(points) > scoutPoints {
			return errCrowded
		}
		return nil
	}
	err := c.read(ctx, endpoint, pg)
	for i := 0; i < len(points) && err == nil; i++ {
		err = visit(series[i], points[i])
	}
	return err
}

func (p *Pager) noteRolledUp(span *Span) {
	switch {
	case span == nil:
	case p.RolledUp == nil:
		p.RolledUp = span
	default:
		p.RolledUp.End = span.End
	}
}

// tooMuch reports whether a shorter page may get an answer.
func tooMuch(err error) bool {
	if status, ok := errors.AsType[*StatusError](err); ok {
		return status.Code == http.StatusRequestEntityTooLarge ||
			(status.Code == http.StatusBadRequest || status.Code == http.StatusUnprocessableEntity) && speaksOfLimit.MatchString(status.Message)
	}
	return errors.Is(err, errTooMuch)
}
