// Package config reads the file of settings for metrics, relabelling, OTLP and tenants,
// and applies it to a running store and engine. It knows no signals and no HTTP.
package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	promconfig "github.com/prometheus/prometheus/config"
	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/promql/parser"
	"go.yaml.in/yaml/v3"

	"github.com/redband-tsdb/redband/adapter/tenant"
	"github.com/redband-tsdb/redband/query"
	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store"
)

// Config is the content of a config file. In each list the first match wins.
type Config struct {
	Rules          []store.Rule
	Consolidations []query.Consolidation
	OTLP           *promconfig.OTLPConfig // Nil for the defaults.
	Intake         store.Intake
	Tenants        map[string]tenant.Settings
}

// Load reads a config file. With no path it returns an empty Config.
func Load(path string) (Config, error) {
	if path == "" {
		return Config{}, nil
	}
	text, err := os.ReadFile(path)
	if err != nil {
		return Config{}, fmt.Errorf("config file: %w", err)
	}
	c, err := parse(text)
	if err != nil {
		return Config{}, fmt.Errorf("config file %s: %w", path, err)
	}
	c.anchorPaths(filepath.Dir(path))
	return c, nil
}

// parse walks the YAML tree by hand so that each error can name its line.
func parse(text []byte) (Config, error) {
	var c Config
	root, err := document(text)
	if err != nil || isNull(root) {
		return c, err
	}
	top, err := fields(root, "metrics", "otlp", "tenants", "write_relabel_configs", "max_series_per_metric")
	if err == nil {
		err = c.readShared(top)
	}
	if err == nil {
		err = c.readTenants(top["tenants"])
	}
	if err != nil {
		return Config{}, err
	}
	return c, nil
}

// readShared reads the keys that both the file and a tenant may have. Each replaces what c has for it.
func (c *Config) readShared(keys map[string]*yaml.Node) (err error) {
	if keys["otlp"] != nil {
		if c.OTLP, err = readOTLP(keys["otlp"]); err != nil {
			return err
		}
	}
	if list := keys["write_relabel_configs"]; !isNull(list) {
		if c.Intake.Relabel, err = readRelabel(list); err != nil {
			return err
		}
	}
	if err := optional(keys, "max_series_per_metric", &c.Intake.MaxSeriesPerMetric, parseLimitOrNone); err != nil {
		return err
	}
	list := keys["metrics"]
	if isNull(list) {
		return nil
	}
	if list.Kind != yaml.SequenceNode {
		return errorAt(list, "metrics is %s, not a list of rules that each begin with \"- match:\"", describe(list))
	}
	c.Rules, c.Consolidations, c.Intake.Limits = nil, nil, nil
	for _, rule := range list.Content {
		if err := c.addRule(resolve(rule)); err != nil {
			return err
		}
	}
	return nil
}

// document returns the root of the only document that has content, or nil.
func document(text []byte) (root *yaml.Node, err error) {
	for decoder := yaml.NewDecoder(bytes.NewReader(text)); ; {
		var doc yaml.Node
		switch err := decoder.Decode(&doc); {
		case errors.Is(err, io.EOF):
			return root, nil
		case err != nil:
			return nil, syntaxError(text, err)
		case isNull(doc.Content[0]):
		case root != nil:
			return nil, errorAt(&doc, "a second YAML document begins: put all rules in one")
		default:
			root = doc.Content[0]
		}
	}
}

// syntaxError adds what the YAML parser leaves out: where a bad byte is, and what to do.
func syntaxError(text []byte, err error) error {
	message := strings.TrimPrefix(err.Error(), "yaml: ")
	if strings.HasPrefix(message, "found ") {
		message = "line 1: " + message // The parser numbers every line but the first.
	}
	switch {
	case strings.Contains(message, "UTF-8"), strings.Contains(message, "control characters"):
		for i, line := range bytes.Split(text, []byte("\n")) {
			if !utf8.Valid(line) || bytes.ContainsFunc(line, func(r rune) bool { return unicode.IsControl(r) && r != '\t' && r != '\r' }) {
				return fmt.Errorf("line %d: %.80q is not plain UTF-8 text: save the file as UTF-8", i+1, line)
			}
		}
	case bytes.Contains(text, []byte("\n\t")):
		message += " (indent with spaces, not tabs)"
	case bytes.ContainsRune(text, '\u00a0'):
		message += " (the file has non-breaking spaces: replace them with plain ones)"
	case bareBrace.Match(text):
		message += " (" + quoteHint + ")"
	}
	return errors.New(message)
}

const quoteHint = "put a selector that begins with { in single quotes"

var bareBrace = regexp.MustCompile(`match:\s+\{`)

func (c *Config) addRule(node *yaml.Node) error {
	rule, err := fields(node, "match", "bands", "consolidate", "max_series")
	if err != nil {
		return err
	}
	if rule["match"] == nil {
		return errorAt(node, "the rule has no match, such as match: '{job=\"node\"}'")
	}
	if len(rule) == 1 {
		return errorAt(node, "the rule sets none of bands, consolidate and max_series")
	}
	matchers, err := scalar(rule, "match", parseSelector)
	if err != nil {
		if rule["match"].Kind == yaml.MappingNode {
			return fmt.Errorf("%w: %s", err, quoteHint)
		}
		return err
	}
	if rule["bands"] != nil {
		bands, err := scalar(rule, "bands", rollup.ParseBands)
		if err != nil {
			return err
		}
		c.Rules = append(c.Rules, store.Rule{Matchers: matchers, Bands: bands})
	}
	if rule["consolidate"] != nil {
		function, err := scalar(rule, "consolidate", parseFunction)
		if err != nil {
			return err
		}
		c.Consolidations = append(c.Consolidations, query.Consolidation{Matchers: matchers, Function: function})
	}
	if rule["max_series"] != nil {
		limit, err := scalar(rule, "max_series", parseLimit)
		if err != nil {
			return err
		}
		c.Intake.Limits = append(c.Intake.Limits, store.SeriesLimit{Matchers: matchers, MaxSeries: limit})
	}
	return nil
}

func parseSelector(text string) ([]*labels.Matcher, error) {
	matchers, err := parser.NewParser(parser.Options{}).ParseMetricSelector(text)
	if err == nil && len(matchers) == 0 {
		err = errors.New("a selector needs at least one matcher")
	}
	return matchers, err
}

func parseFunction(name string) (string, error) {
	return name, query.CheckConsolidation(name)
}

// fields returns the values of a mapping by key. It allows each of known once, and no other.
// YAML's merge key, as in "<<: *small", adds those that the mapping lacks.
func fields(node *yaml.Node, known ...string) (map[string]*yaml.Node, error) {
	expected := strings.Join(known, ", ")
	if node.Kind != yaml.MappingNode {
		return nil, errorAt(node, "found %s, expected keys and values (%s)", describe(node), expected)
	}
	values, merges := map[string]*yaml.Node{}, false
	for pair := range slices.Chunk(node.Content, 2) {
		key := resolve(pair[0])
		if key.ShortTag() == "!!merge" {
			merges = true
			continue
		}
		if !slices.Contains(known, key.Value) {
			return nil, errorAt(key, "unknown key %s: expected %s", describe(key), expected)
		}
		if values[key.Value] != nil {
			return nil, errorAt(key, "key %q is given twice", key.Value)
		}
		values[key.Value] = resolve(pair[1])
	}
	if !merges {
		return values, nil
	}
	var merged map[string]yaml.Node // The library knows the order of merges, and refuses a circle.
	if err := node.Decode(&merged); err != nil {
		return nil, errorAt(node, "%w", err)
	}
	for key, value := range merged {
		if !slices.Contains(known, key) {
			return nil, errorAt(node, "<< brings in the unknown key %.80q: expected %s", key, expected)
		}
		values[key] = resolve(&value)
	}
	return values, nil
}

func scalar[T any](rule map[string]*yaml.Node, key string, parse func(string) (T, error)) (v T, err error) {
	node := rule[key]
	if node.Kind != yaml.ScalarNode || isNull(node) {
		return v, errorAt(node, "%s is %s, not one line of text", key, describe(node))
	}
	if v, err = parse(strings.TrimSpace(node.Value)); err != nil {
		return v, errorAt(node, "%s %q: %w", key, node.Value, err)
	}
	return v, nil
}

func resolve(node *yaml.Node) *yaml.Node {
	if node.Kind == yaml.AliasNode {
		return node.Alias
	}
	return node
}

func isNull(node *yaml.Node) bool { return node == nil || node.ShortTag() == "!!null" }

func describe(node *yaml.Node) string {
	switch {
	case node.Kind == yaml.MappingNode:
		return "a mapping"
	case node.Kind == yaml.SequenceNode:
		return "a list"
	case isNull(node):
		return "empty"
	}
	return fmt.Sprintf("%.80q", node.Value)
}

func errorAt(node *yaml.Node, format string, args ...any) error {
	return fmt.Errorf("line %d: %w", node.Line, fmt.Errorf(format, args...))
}
