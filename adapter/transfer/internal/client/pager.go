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

// pagePoints is the size of page to aim for. It is below a redband's soft limit.
const pagePoints = 500_000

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
	start, width := max(from, p.filter.Start), firstWidth
	first := int64(math.MaxInt64) // Progress counts from where there is data.
	refused := 0                  // Pages to read before a longer one is tried again.
	for start <= p.filter.End {
		length := widths[width].Milliseconds()
		pg := &page{start: start, end: min(rollup.AlignDown(start, length)+length-1, p.filter.End), selectors: p.filter.Selectors, visit: visit}
		err := p.client.read(ctx, p.endpoint, pg)
		if pg.points == 0 && width > 0 && tooMuch(err) {
			width, refused = width-1, 20
			continue
		}
		if err != nil {
			return err
		}
		p.noteRolledUp(pg.rolledUp)
		if pg.points > 0 {
			first = min(first, start)
		}
		start, refused = pg.end+1, refused-1
		perMilli := float64(pg.points) / float64(pg.end-pg.start+1)
		switch {
		case width > leanWidth && perMilli*float64(length) > 2*pagePoints:
			width--
		case refused <= 0 && width+1 < len(widths) && (width < leanWidth || perMilli*float64(widths[width+1].Milliseconds()) < pagePoints):
			width++
		}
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
