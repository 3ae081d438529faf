package textfile

import (
	"errors"

	"github.com/prometheus/common/model"
	"github.com/prometheus/prometheus/model/labels"

	"github.com/redband-tsdb/redband/adapter/internal/exposition"
)

// FormatSeries writes a label set as PromQL does, with all that cannot be
// printed escaped. It begins with a name or a brace, so it is never a formula.
func FormatSeries(ls labels.Labels) string { return exposition.FormatSeries(ls, exposition.PromQL) }

var errNoName = errors.New("the series has no metric name: give one with --metric")

// named calls a series fallback if it has no name.
func named(ls labels.Labels, fallback string) (labels.Labels, error) {
	switch {
	case ls.Has(model.MetricNameLabel):
		return ls, nil
	case fallback == "":
		return ls, errNoName
	}
	return labels.NewBuilder(ls).Set(model.MetricNameLabel, fallback).Labels(), nil
}

func namedLabelSet(list []labels.Label, fallback string) (labels.Labels, error) {
	ls, err := exposition.LabelSet(list)
	if err != nil {
		return ls, withEncodingHint(err)
	}
	return named(ls, fallback)
}
