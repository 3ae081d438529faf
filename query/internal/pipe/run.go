package pipe

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"

	"github.com/prometheus/prometheus/model/labels"

	"github.com/redband-tsdb/redband/rollup"
)

// ErrTooManyPoints says that the stages would make more than Run may hold.
var ErrTooManyPoints = errors.New("too many points")

// Series is what flows through a pipe. Its points are in time order.
type Series struct {
	Labels labels.Labels
	Points []rollup.Sample
}

// stage is one step of a pipe: buckets, split or group.
type stage interface {
	apply(ctx context.Context, f *flow) error
}

// flow is the state between two stages.
type flow struct {
	series []Series
	// last is the latest buckets stage, whose rules the aggregators follow.
	last      buckets
	maxPoints int64
	// labelBytes is what parse stages have added. It counts against maxPoints.
	labelBytes int64
}

const pointBytes = 16

// Run takes the series of the source, with the Head applied if it is a
// selector, and returns the answer sorted by labels. It may change its input.
func (prog *Program) Run(ctx context.Context, series []Series, maxPoints int64) ([]Series, error) {
	f := flow{series: series, last: buckets{interpolate: true}, maxPoints: maxPoints}
	for _, s := range prog.stages {
		if err := s.apply(ctx, &f); err != nil {
			return nil, err
		}
	}
	if err := f.mergeEqualLabels(); err != nil {
		return nil, err
	}
	// NaN and null only mark what every stage skips, so they are left to the end.
	if fill := f.last.fill; fill == rollup.FillNaN || fill == rollup.FillNull {
		if err := f.fill(); err != nil {
			return nil, err
		}
	}
	return f.series, nil
}

func (f *flow) fill() error {
	b := f.last
	if n := int64(len(f.series)); n > 0 {
		if each := (b.to - b.from) / b.grid.Interval(); each > f.maxPoints/n {
			return fmt.Errorf("%w: the %s fill needs %d for each of %d series", ErrTooManyPoints, b.fill, each, n)
		}
	}
	for i, s := range f.series {
		f.series[i].Points = b.fill.Apply(s.Points, b.from, b.to, b.grid.Interval())
	}
	return nil
}

// mergeEqualLabels sorts the series. As in PromQL, those that have come to
// share their labels are one series, unless they have points at the same time.
func (f *flow) mergeEqualLabels() error {
	var merged []Series
	for _, same := range groupByLabels(f.series) {
		s := Series{same.labels, same.members[0]}
		if len(same.members) > 1 {
			s.Points = slices.Concat(same.members...)
			n := len(s.Points)
			slices.SortFunc(s.Points, func(a, b rollup.Sample) int { return cmp.Compare(a.T, b.T) })
			if len(slices.CompactFunc(s.Points, func(a, b rollup.Sample) bool { return a.T == b.T })) < n {
				return fmt.Errorf("parse leaves %d series with the same labels, %s: parse into other labels, or follow it with an aggregator",
					len(same.members), s.Labels)
			}
		}
		merged = append(merged, s)
	}
	f.series = merged
	return nil
}

// sameLabels holds the points of series that have the same labels.
type sameLabels struct {
	labels  labels.Labels
	members [][]rollup.Sample
}

// groupByLabels sorts series, and returns their groups in that order.
func groupByLabels(series []Series) []sameLabels {
	slices.SortStableFunc(series, func(a, b Series) int { return labels.Compare(a.Labels, b.Labels) })
	var groups []sameLabels
	for i, s := range series {
		if i == 0 || !labels.Equal(s.Labels, series[i-1].Labels) {
			groups = append(groups, sameLabels{labels: s.Labels})
		}
		g := &groups[len(groups)-1]
		g.members = append(g.members, s.Points)
	}
	return groups
}

// buckets is a quantize or downsample stage.
type buckets struct {
	grid       rollup.Grid
	aggregator rollup.Aggregator
	fill       rollup.Fill
	// named is not set for descriptive points, whose aggregator planning picks.
	named bool
	// merges is set if the stage takes descriptive points whole.
	merges bool
	// interpolate is set if aggregators after this stage do.
	interpolate bool

	// Planning sets the rest. Buckets are stamped in [from, to).
	from, to int64
	// done is set if the input is in these buckets already.
	done bool
}

func (b buckets) apply(ctx context.Context, f *flow) error {
	if !b.done {
		d := rollup.NewDownsampler(b.grid, b.aggregator)
		for i, s := range f.series {
			if err := ctx.Err(); err != nil {
				return err
			}
			d.Add(rollup.Run{Samples: s.Points}.Slice(b.grid.Edge(b.from), b.grid.Edge(b.to)))
			f.series[i].Points = d.Flush()
		}
	}
	f.series = slices.DeleteFunc(f.series, func(s Series) bool { return len(s.Points) == 0 })
	if f.last = b; b.fill == rollup.FillZero {
		return f.fill()
	}
	return nil
}

// split is a parse stage. A series whose field does not match stays as it is.
type split struct {
	field   string
	pattern *regexp.Regexp
	names   []string // One for each group of pattern.
}

func (p split) apply(ctx context.Context, f *flow) error {
	builder := labels.NewBuilder(labels.EmptyLabels())
	for i, s := range f.series {
		if err := ctx.Err(); err != nil {
			return err
		}
		value := s.Labels.Get(p.field)
		parts := p.pattern.FindStringSubmatch(value)
		if value == "" || parts == nil {
			continue
		}
		builder.Reset(s.Labels)
		for j, name := range p.names {
			builder.Set(name, parts[j+1])
			f.labelBytes += int64(len(name) + len(parts[j+1]))
		}
		if f.labelBytes/pointBytes > f.maxPoints {
			return fmt.Errorf("%w: the labels that parse adds take the memory of %d", ErrTooManyPoints, f.labelBytes/pointBytes)
		}
		f.series[i].Labels = builder.Labels()
	}
	return nil
}

// group is an aggregator across series.
type group struct {
	aggregator rollup.Aggregator
	names      []string
	without    bool
}

func (g group) apply(ctx context.Context, f *flow) error {
	builder := labels.NewBuilder(labels.EmptyLabels())
	for i, s := range f.series {
		builder.Reset(s.Labels)
		if g.without {
			builder.Del(g.names...).Del("__name__")
		} else {
			builder.Keep(g.names...)
		}
		f.series[i].Labels = builder.Labels()
	}
	groups := groupByLabels(f.series)
	f.series = make([]Series, len(groups))
	for i, same := range groups {
		f.series[i].Labels = same.labels
		for point := range g.aggregator.Across(same.members, f.last.interpolate) {
			if err := ctx.Err(); err != nil {
				return err
			}
			f.series[i].Points = append(f.series[i].Points, point)
		}
	}
	return nil
}
