package config

import (
	"errors"
	"strings"

	"github.com/prometheus/common/model"
	"github.com/prometheus/prometheus/model/relabel"
	"go.yaml.in/yaml/v3"
)

// readRelabel reads the write_relabel_configs of a prometheus.yml.
func readRelabel(list *yaml.Node) (rules []*relabel.Config, _ error) {
	if list.Kind != yaml.SequenceNode {
		return nil, errorAt(list, "write_relabel_configs is %s, not a list of rules that each begin with \"- \"", describe(list))
	}
	for _, item := range list.Content {
		rule, err := readRelabelRule(resolve(item))
		if err != nil {
			return nil, err
		}
		rules = append(rules, rule)
	}
	return rules, nil
}

func readRelabelRule(node *yaml.Node) (*relabel.Config, error) {
	keys, err := fields(node, "source_labels", "separator", "regex", "modulus", "target_label", "replacement", "action")
	if err != nil {
		return nil, err
	}
	if names := keys["source_labels"]; !isNull(names) && names.Kind != yaml.SequenceNode {
		return nil, errorAt(names, "source_labels is %s, not a list such as [job, instance]", describe(names))
	}
	var rule relabel.Config
	if err = node.Decode(&rule); err == nil {
		err = rule.Validate(model.UTF8Validation)
	}
	if wrong, ok := errors.AsType[*yaml.TypeError](err); ok {
		return nil, errors.New(strings.Join(wrong.Errors, "; ")) // Each names its line.
	}
	if err != nil {
		return nil, errorAt(node, "write_relabel_configs: %w", err)
	}
	return &rule, nil
}
