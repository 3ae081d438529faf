package page

import (
	"encoding/json"
	"slices"

	"github.com/prometheus/prometheus/promql/parser"

	"github.com/redband-tsdb/redband/rollup"
)

// vocabulary returns the names that the query box completes, as JSON. They come
// from the tables that the parsers use, so the page has no list to fall behind.
func vocabulary() ([]byte, error) {
	words := map[string][]string{}
	add := func(kind, word string) { words[kind] = append(words[kind], word) }

	for name, function := range parser.Functions {
		if !function.Experimental {
			add("functions", name)
		}
	}
	for item, name := range parser.ItemTypeStr {
		if item.IsAggregator() && !item.IsExperimentalAggregator() {
			add("aggregations", name)
		}
	}
	slices.Sort(words["functions"])
	slices.Sort(words["aggregations"])

	for _, a := range rollup.Aggregators() {
		add("downsamplers", a.Name)
		if !a.NeedsOrder {
			add("aggregators", a.Name)
		}
	}
	for _, fill := range rollup.Fills() {
		add("fills", fill.String())
	}
	return json.Marshal(words)
}
