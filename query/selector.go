package query

import (
	"context"
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/promql"
	"github.com/prometheus/prometheus/promql/parser"

	"github.com/redband-tsdb/redband/query/internal/window"
	"github.com/redband-tsdb/redband/rollup"
)

// latestOnly is the need of Prometheus's own answer to a bare selector.
var latestOnly = window.Need{Fields: rollup.FieldEnds, Edges: window.EndOnly}

// addSelector enters a bare selector, or timestamp of one. Its grid has a range
// if any series may be consolidated.
func (ev *evaluation) addSelector(l *leaf) error {
	if err := ev.add(l); err != nil {
		return err
	}
	l.grid.Lookback, l.need = max(ev.lookback, 1), latestOnly
	rollups := l.asked.Rollups
	switch {
	case l.call != nil, l.instant && !l.inSubquery:
		return nil
	case len(rollups) > 0:
	case l.inSubquery, l.selector.Timestamp != nil:
		return nil
	default:
		rollups = ev.chooser.candidates(l.enclosing())
	}
	for _, r := range rollups {
		if r != window.Last {
			l.grid.Range, l.need.Edges = l.step, window.BothEdges
			l.need.Fields |= window.Functions[r.Function()].Fields
		}
	}
	return nil
}

// enclosing returns the name of the aggregation directly around the leaf, if any.
func (l *leaf) enclosing() string {
	if l.parent == nil {
		return ""
	}
	return (*l.parent).(*parser.AggregateExpr).Op.String()
}

// answerSelector evaluates a leaf from addSelector.
func (ev *evaluation) answerSelector(ctx context.Context, l *leaf) (promql.Matrix, error) {
	var (
		width   = max(len(l.asked.Rollups), 1)
		answer  = make(promql.Matrix, l.source.sel.Len()*width)
		workers []*consolidator
	)
	err := l.source.each(ctx, func(r *reader) func(int) error {
		c := &consolidator{ev: ev, leaf: l, reader: r, calls: map[window.Rollup]*window.Call{}}
		c.columns = make([]column, width)
		workers = append(workers, c)
		return func(i int) error { return c.series(ctx, i, answer[i*width:][:width]) }
	})
	if err != nil {
		return nil, err
	}
	var used []string
	for _, c := range workers {
		for r := range maps.Keys(c.calls) {
			ev.warnings.Merge(c.calls[r].Annotations)
			used = append(used, string(r))
		}
	}
	slices.Sort(used)
	l.source.close(strings.Join(slices.Compact(used), ","))
	if answer = withoutEmpty(answer); l.call != nil {
		return dropNames(answer)
	}
	return answer, nil
}

// consolidator answers a bare selector for one series after another.
type consolidator struct {
	ev      *evaluation
	leaf    *leaf
	reader  *reader
	calls   map[window.Rollup]*window.Call
	columns []column // One for each series of the answer that a stored series gives.

	// Runs wait here while it is open whether the series has few enough points
	// for Prometheus's own answer.
	held  []rollup.Run
	bands []int64
}

type column struct {
	choice window.Choice
	call   *window.Call
	points draft
}

func (c *consolidator) series(ctx context.Context, i int, out promql.Matrix) error {
	l := c.leaf
	ls := l.source.sel.Labels(i)
	decided := l.grid.Range == 0 || len(l.asked.Rollups) > 0 || c.ev.consolidate
	c.held, c.bands = c.held[:0], c.bands[:0]
	if decided {
		c.begin(ctx, ls, l.grid.Range > 0)
	}
	var raw int64
	err := c.reader.read(ctx, i, func(band int64, run rollup.Run) {
		if !decided {
			if raw += window.RawPoints(run, l.grid.Start, l.grid.End(l.count-1)); raw <= window.PlainPoints {
				c.hold(band, run)
				return
			}
			c.begin(ctx, ls, true)
			decided = true
		}
		c.reader.walker.Add(band, run)
	})
	if err != nil {
		return err
	}
	switch {
	case decided:
		c.reader.walker.Finish()
	case c.holdsRawFloats():
		held := c.held
		c.held = held[:0]
		c.begin(ctx, ls, false)
		c.addLatest(held)
	default:
		c.begin(ctx, ls, false)
		c.reader.walker.Finish()
	}
	for j := range c.columns {
		if out[j], err = c.columns[j].points.take(c.ev.task, ls); err != nil {
			return err
		}
		if l.asked.Labeled {
			out[j].Metric = withRollupLabel(ls, l.asked.Rollups[j])
		}
	}
	return ctx.Err()
}

func (c *consolidator) hold(band int64, run rollup.Run) {
	n := len(c.held)
	c.held, c.bands = slices.Grow(c.held, 1)[:n+1], append(c.bands, band)
	c.held[n].Reset()
	c.held[n].Append(run)
}

func (c *consolidator) holdsRawFloats() bool {
	return !slices.ContainsFunc(c.bands, func(band int64) bool { return band != rollup.Raw }) &&
		!slices.ContainsFunc(c.held, func(run rollup.Run) bool { return len(run.Samples) != run.Len() })
}

// addLatest gives Prometheus's own answer from raw floats. That is the commonest
// query of all, and needs none of the walker's cells.
func (c *consolidator) addLatest(runs []rollup.Run) {
	l, step := c.leaf, 0
	var latest *rollup.Sample
	addBefore := func(t int64) {
		for ; step < l.count && l.grid.End(step) < t; step++ {
			if latest != nil && latest.T > l.grid.End(step)-l.grid.Lookback && !latest.Stale() {
				c.columns[0].points.add(l.time(step), window.Value{F: latest.V})
			}
		}
	}
	for _, run := range runs {
		for i := range run.Samples {
			addBefore(run.Samples[i].T)
			latest = &run.Samples[i]
		}
	}
	addBefore(math.MaxInt64)
}

// begin picks the series' rollups and starts its walk with the held runs.
func (c *consolidator) begin(ctx context.Context, ls labels.Labels, consolidate bool) {
	l := c.leaf
	grid, need := l.grid, latestOnly
	grid.Range = 0
	for j := range c.columns {
		col := &c.columns[j]
		switch {
		case !consolidate:
			col.choice = window.Choice{Rollup: window.Last}
		case len(l.asked.Rollups) > 0:
			col.choice = window.Choice{Rollup: l.asked.Rollups[j]}
		default:
			col.choice = c.ev.chooser.choose(l.enclosing(), ls)
		}
		r := col.choice.Rollup
		if col.call = c.calls[r]; col.call == nil {
			col.call = window.NewCall(r.Function(), nil)
			c.calls[r] = col.call
		}
		if col.call.Begin(ls); r != window.Last {
			grid, need = l.grid, l.need
		}
	}
	c.reader.begin(ctx, grid, need, c.visit)
	for j, run := range c.held {
		c.reader.walker.Add(c.bands[j], run)
	}
}

func (c *consolidator) visit(w *window.Window) {
	for j := range c.columns {
		col := &c.columns[j]
		v, band, ok := col.choice.Consolidate(col.call, w)
		if c.reader.estimated(band); !ok {
			continue
		}
		if c.leaf.call != nil {
			v = window.Value{F: seconds(w.Latest.T)}
		}
		col.points.add(c.leaf.time(w.Index), v)
	}
}
