package query

import (
	"cmp"
	"context"
	"maps"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/prometheus/common/model"
	"github.com/prometheus/prometheus/model/exemplar"
	"github.com/prometheus/prometheus/model/labels"
	"golang.org/x/sync/errgroup"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store"
)

const (
	// TenantLabel tells the series of tenants apart where several are read as one.
	TenantLabel = "__tenant_id__"
	// storedTenantLabel is the name, as in Mimir, under which a stored TenantLabel then appears.
	storedTenantLabel = "original_" + TenantLabel
	// unionFanOut is how many members are asked at once.
	unionFanOut = 8
)

// Across returns an engine that reads the databases of the given engines as one,
// with each one's key as the TenantLabel of its series. It uses e's slots.
func (e *Engine) Across(tenants map[string]*Engine) *Engine {
	var (
		members        union
		consolidations []Consolidation
	)
	for _, name := range slices.Sorted(maps.Keys(tenants)) {
		m := member{name, tenants[name].db}
		members = append(members, m)
		for _, c := range *tenants[name].consolidations.Load() {
			consolidations = append(consolidations, Consolidation{m.narrow(c.Matchers), c.Function})
		}
	}
	other := *e
	other.db, other.consolidations = members, newConsolidations(consolidations)
	return &other
}

// union is the databases of several tenants, in order of their names.
type union []member

type member struct {
	name string
	db   database
}

// narrow returns matchers that no series of another member satisfies.
func (m member) narrow(matchers []*labels.Matcher) []*labels.Matcher {
	return append(slices.Clip(matchers), labels.MustNewMatcher(labels.MatchEqual, TenantLabel, m.name))
}

// label returns a stored series' labels as the union shows them.
func (m member) label(ls labels.Labels) labels.Labels {
	b := labels.NewBuilder(ls)
	if stored := ls.Get(TenantLabel); stored != "" {
		b.Set(storedTenantLabel, stored)
	}
	return b.Set(TenantLabel, m.name).Labels()
}

// translate returns the sets of matchers for m's own database, without those that exclude m.
func (m member) translate(sets [][]*labels.Matcher) (own [][]*labels.Matcher) {
	for _, set := range sets {
		if slices.ContainsFunc(set, func(x *labels.Matcher) bool { return x.Name == TenantLabel && !x.Matches(m.name) }) {
			continue
		}
		var rest []*labels.Matcher
		for _, x := range set {
			switch x.Name {
			case TenantLabel:
			case storedTenantLabel:
				rest = append(rest, labels.MustNewMatcher(x.Type, TenantLabel, x.Value))
			default:
				rest = append(rest, x)
			}
		}
		if len(rest) == 0 {
			rest = append(rest, labels.MustNewMatcher(labels.MatchNotEqual, model.MetricNameLabel, ""))
		}
		own = append(own, rest)
	}
	return own
}

// gather joins, in no order, what find returns for each member that the sets may match.
func gather[T any](ctx context.Context, u union, sets [][]*labels.Matcher,
	find func(context.Context, member, [][]*labels.Matcher) ([]T, error),
) ([]T, error) {
	var (
		mu  sync.Mutex
		all []T
	)
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(unionFanOut)
	for _, m := range u {
		if own := m.translate(sets); len(own) > 0 || len(sets) == 0 {
			group.Go(func() error {
				found, err := find(ctx, m, own)
				mu.Lock()
				defer mu.Unlock()
				all = append(all, found...)
				return err
			})
		}
	}
	err := group.Wait()
	return all, err
}

func (u union) Series(ctx context.Context, start, end int64, limit int, sets ...[]*labels.Matcher) ([]labels.Labels, error) {
	all, err := gather(ctx, u, sets, func(ctx context.Context, m member, sets [][]*labels.Matcher) ([]labels.Labels, error) {
		found, err := m.db.Series(ctx, start, end, limit, sets...)
		shown := make([]labels.Labels, len(found))
		for i, ls := range found {
			shown[i] = m.label(ls)
		}
		return shown, err
	})
	if slices.SortFunc(all, labels.Compare); limit > 0 {
		all = all[:min(limit, len(all))]
	}
	return all, err
}

func (u union) LabelNames(ctx context.Context, start, end int64, sets ...[]*labels.Matcher) ([]string, error) {
	return distinct(gather(ctx, u, sets, func(ctx context.Context, m member, sets [][]*labels.Matcher) ([]string, error) {
		names, err := m.db.LabelNames(ctx, start, end, sets...)
		switch {
		case len(names) == 0:
			return nil, err
		case slices.Contains(names, TenantLabel):
			return append(slices.Clip(names), storedTenantLabel), err
		}
		return append(slices.Clip(names), TenantLabel), err
	}))
}

func (u union) LabelValues(ctx context.Context, name string, start, end int64, sets ...[]*labels.Matcher) ([]string, error) {
	return distinct(gather(ctx, u, sets, func(ctx context.Context, m member, sets [][]*labels.Matcher) ([]string, error) {
		switch name {
		case TenantLabel:
			found, err := m.db.Series(ctx, start, end, 1, sets...)
			return slices.Repeat([]string{m.name}, len(found)), err
		case storedTenantLabel:
			return m.db.LabelValues(ctx, TenantLabel, start, end, sets...)
		}
		return m.db.LabelValues(ctx, name, start, end, sets...)
	}))
}

func distinct(all []string, err error) ([]string, error) {
	slices.Sort(all)
	return slices.Compact(all), err
}

func (u union) Exemplars(ctx context.Context, start, end int64, sets ...[]*labels.Matcher) ([]exemplar.QueryResult, error) {
	all, err := gather(ctx, u, sets, func(ctx context.Context, m member, sets [][]*labels.Matcher) ([]exemplar.QueryResult, error) {
		found, err := m.db.Exemplars(ctx, start, end, sets...)
		for i := range found {
			found[i].SeriesLabels = m.label(found[i].SeriesLabels)
		}
		return found, err
	})
	slices.SortFunc(all, func(a, b exemplar.QueryResult) int { return labels.Compare(a.SeriesLabels, b.SeriesLabels) })
	return all, err
}

func (u union) Metadata(ctx context.Context) (map[string][]store.Metadata, error) {
	all := map[string][]store.Metadata{}
	for _, m := range u {
		found, err := m.db.Metadata(ctx)
		if err != nil {
			return nil, err
		}
		for name, entries := range found {
			for _, entry := range entries {
				if !slices.Contains(all[name], entry) {
					all[name] = append(all[name], entry)
				}
			}
		}
	}
	return all, nil
}

// Policy has a rule for each member whose bands differ from the first one's.
func (u union) Policy() (all store.Policy) {
	for i, m := range u {
		own := m.db.Policy()
		for _, rule := range own.Rules {
			all.Rules = append(all.Rules, store.Rule{Matchers: m.narrow(rule.Matchers), Bands: rule.Bands})
		}
		if i == 0 {
			all.Bands = own.Bands
		} else if !slices.Equal(own.Bands, all.Bands) {
			all.Rules = append(all.Rules, store.Rule{Matchers: m.narrow(nil), Bands: own.Bands})
		}
	}
	return all
}

func (u union) Now() time.Time {
	if len(u) == 0 {
		return time.Now()
	}
	return u[0].db.Now()
}

func (u union) Select(ctx context.Context, start, end int64, matchers ...*labels.Matcher) (selection, error) {
	type part struct {
		member
		selection
	}
	parts, err := gather(ctx, u, [][]*labels.Matcher{matchers}, func(ctx context.Context, m member, sets [][]*labels.Matcher) ([]part, error) {
		found, err := m.db.Select(ctx, start, end, sets[0]...)
		if err != nil || found.Len() == 0 {
			return nil, err
		}
		return []part{{m, found}}, nil
	})
	if err != nil {
		return nil, err
	}
	all := &unionSelection{}
	for n, p := range parts {
		all.parts = append(all.parts, p.selection)
		for i := range p.Len() {
			all.series = append(all.series, unionSeries{p.label(p.Labels(i)), n, i})
		}
	}
	slices.SortFunc(all.series, func(a, b unionSeries) int { return labels.Compare(a.labels, b.labels) })
	return all, nil
}

type unionSelection struct {
	parts  []selection
	series []unionSeries
}

type unionSeries struct {
	labels      labels.Labels
	part, index int
}

func (s *unionSelection) Len() int                   { return len(s.series) }
func (s *unionSelection) Labels(i int) labels.Labels { return s.series[i].labels }

func (s *unionSelection) AsStored([]store.Stretch) selection { return s }

func (s *unionSelection) ScrapeInterval(i int) int64 {
	return s.parts[s.series[i].part].ScrapeInterval(s.series[i].index)
}

func (s *unionSelection) Points(plan []store.Stretch) (points int64) {
	for _, p := range s.parts {
		points += p.Points(plan)
	}
	return points
}

func (s *unionSelection) Bands() []store.BandInfo {
	all := []store.BandInfo{{Interval: rollup.Raw, From: math.MinInt64}}
	for _, p := range s.parts {
		all = append(all, p.Bands()...)
	}
	// Of those with one interval, the one that begins last stays.
	slices.SortFunc(all, func(a, b store.BandInfo) int {
		return cmp.Or(cmp.Compare(a.Interval, b.Interval), cmp.Compare(b.From, a.From))
	})
	return slices.CompactFunc(all, func(a, b store.BandInfo) bool { return a.Interval == b.Interval })
}

func (s *unionSelection) NewReader(plan []store.Stretch, fields rollup.Fields) pageReader {
	r := &unionReader{series: s.series}
	for _, p := range s.parts {
		r.parts = append(r.parts, p.NewReader(plan, fields))
	}
	return r
}

type unionReader struct {
	series []unionSeries
	parts  []pageReader
	last   pageReader
}

func (r *unionReader) Read(ctx context.Context, i int, fn func(band int64, run rollup.Run) error) error {
	r.last = r.parts[r.series[i].part]
	return r.last.Read(ctx, r.series[i].index, fn)
}

func (r *unionReader) Cold() bool { return r.last.Cold() }

func (r *unionReader) Close() {
	for _, part := range r.parts {
		part.Close()
	}
}
