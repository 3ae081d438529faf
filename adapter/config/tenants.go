package config

import (
	"errors"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/redband-tsdb/redband/adapter/tenant"
	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store"
)

// ForTenants returns the settings of all tenants.
func (c Config) ForTenants() tenant.Config {
	return tenant.Config{Tenants: c.Tenants, Others: c.settings()}
}

func (c Config) settings() tenant.Settings {
	return tenant.Settings{Policy: store.Policy{Rules: c.Rules}, Consolidations: c.Consolidations, OTLP: c.OTLP, Intake: c.Intake}
}

// readTenants needs the rest of the file to have been read, from which each tenant takes what it leaves out.
func (c *Config) readTenants(node *yaml.Node) error {
	if isNull(node) {
		return nil
	}
	if node.Kind != yaml.MappingNode {
		return errorAt(node, "tenants is %s, not the names of tenants with their settings", describe(node))
	}
	c.Tenants = map[string]tenant.Settings{}
	for pair := range slices.Chunk(node.Content, 2) {
		key := resolve(pair[0])
		if err := tenant.CheckName(key.Value); err != nil {
			return errorAt(key, "%w", err)
		}
		if _, given := c.Tenants[key.Value]; given {
			return errorAt(key, "tenant %q is given twice", key.Value)
		}
		settings, err := c.readTenant(resolve(pair[1]))
		if err != nil {
			return err
		}
		c.Tenants[key.Value] = settings
	}
	return nil
}

func (c Config) readTenant(node *yaml.Node) (s tenant.Settings, err error) {
	if isNull(node) {
		return c.settings(), nil
	}
	keys, err := fields(node, "bands", "metrics", "otlp", "max_series", "ingest_rate", "max_concurrent_queries", "rule_files", "users", "certificates",
		"write_relabel_configs", "max_series_per_metric")
	if err == nil {
		err = c.readShared(keys)
	}
	if err != nil {
		return s, err
	}
	s = c.settings()
	return s, errors.Join(
		optional(keys, "bands", &s.Policy.Bands, rollup.ParseBands),
		optional(keys, "max_series", &s.MaxSeries, parseLimit),
		optional(keys, "ingest_rate", &s.IngestRate, parseLimit),
		optional(keys, "max_concurrent_queries", &s.MaxConcurrentQueries, parseLimit),
		texts(keys, "rule_files", &s.RuleFiles),
		texts(keys, "users", &s.Users),
		texts(keys, "certificates", &s.Certificates),
	)
}

func optional[T any](keys map[string]*yaml.Node, key string, target *T, parse func(string) (T, error)) (err error) {
	if keys[key] != nil {
		*target, err = scalar(keys, key, parse)
	}
	return err
}

func parseLimit(text string) (int, error) {
	n, err := strconv.Atoi(strings.ReplaceAll(text, "_", ""))
	if err != nil || n <= 0 {
		return 0, errors.New("not a whole number above zero")
	}
	return n, nil
}

// parseLimitOrNone also takes 0, by which a tenant turns off a limit of the file's.
func parseLimitOrNone(text string) (int, error) {
	if text == "0" {
		return 0, nil
	}
	return parseLimit(text)
}

// texts reads a list of strings, or one that stands alone.
func texts(keys map[string]*yaml.Node, key string, target *[]string) error {
	if keys[key] == nil {
		return nil
	}
	items := keys[key].Content
	if keys[key].Kind != yaml.SequenceNode {
		items = []*yaml.Node{keys[key]}
	}
	for _, item := range items {
		if item = resolve(item); item.Kind != yaml.ScalarNode || isNull(item) || item.Value == "" {
			return errorAt(item, "an item of %s is %s, not a name", key, describe(item))
		}
		*target = append(*target, item.Value)
	}
	return nil
}

// anchorPaths makes the rule files relative to dir, as Prometheus does.
func (c Config) anchorPaths(dir string) {
	for _, s := range c.Tenants {
		for i, pattern := range s.RuleFiles {
			if !filepath.IsAbs(pattern) {
				s.RuleFiles[i] = filepath.Join(dir, pattern)
			}
		}
	}
}
