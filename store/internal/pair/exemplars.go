package pair

import (
	"slices"

	"github.com/prometheus/prometheus/model/exemplar"
	"github.com/prometheus/prometheus/model/labels"
)

// Exemplars removes, in place, the second server's copy of each exemplar from those of
// a series, which are in time order. One that a target exposes without a timestamp gets
// that of each server's scrape, and so differs from its copy in nothing but that.
func Exemplars(all []exemplar.Exemplar) []exemplar.Exemplar {
	kept := all[:0]
	for _, e := range all {
		repeat := false
		for _, earlier := range slices.Backward(kept) {
			if repeat || e.Ts-earlier.Ts > usualInterval {
				break
			}
			repeat = earlier.Value == e.Value && labels.Equal(earlier.Labels, e.Labels)
		}
		if !repeat {
			kept = append(kept, e)
		}
	}
	return kept
}
