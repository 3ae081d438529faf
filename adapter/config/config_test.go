package config

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding/unicode"

	"github.com/redband-tsdb/redband/adapter/tenant"
)

const sample = `# Rules.
metrics:
  - match: '{job="größe", __name__=~"node_.*"}'
    bands: &short raw:2d,1m:14d
  - match: queue_depth
    consolidate: max
  - match: up
    bands: *short
    consolidate: min
`

func TestFilesAsPeopleSaveThem(t *testing.T) {
	utf16, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(sample)
	require.NoError(t, err)
	for name, text := range map[string]string{
		"plain": sample, "BOM": "\ufeff" + sample, "UTF-16": utf16,
		"CRLF": strings.ReplaceAll(sample, "\n", "\r\n"), "markers": "---\n" + sample + "---\n",
	} {
		c, err := parse([]byte(text))
		require.NoError(t, err, name)
		require.Equal(t, `[{[job="größe" __name__=~"node_.*"] raw:2d,1m:14d} {[__name__="up"] raw:2d,1m:14d}]`, fmt.Sprint(c.Rules), name)
		require.Equal(t, `[{[__name__="queue_depth"] max} {[__name__="up"] min}]`, fmt.Sprint(c.Consolidations), name)
	}
}

func TestFilesWithNoRules(t *testing.T) {
	for _, text := range []string{"", "# None yet.\n", "metrics:\n", "metrics: []\n"} {
		c, err := parse([]byte(text))
		require.NoError(t, err, text)
		require.Zero(t, c, text)
	}
}

func TestTenantsTakeWhatTheyLeaveOutFromTheFile(t *testing.T) {
	c, err := parse([]byte("tenants:\n  plain:\n  own: {metrics: [], otlp: {promote_scope_metadata: true}, users: ann, max_series: 1_000}\n" + sample))
	require.NoError(t, err)
	all := c.ForTenants()
	require.Len(t, all.Others.Policy.Rules, 2)
	require.Equal(t, all.Others, all.Tenants["plain"])
	own := all.Tenants["own"]
	require.Empty(t, own.Policy.Rules)
	require.Empty(t, own.Consolidations)
	require.True(t, own.OTLP.PromoteScopeMetadata)
	require.Equal(t, []string{"ann"}, own.Users)
	require.Equal(t, 1000, own.MaxSeries)
}

func TestTenantsShareSettingsByMerging(t *testing.T) {
	c, err := parse([]byte("tenants:\n  a: &small {max_series: 10, ingest_rate: 5}\n  b:\n    ingest_rate: 7\n    <<: *small\n"))
	require.NoError(t, err)
	require.Equal(t, tenant.Settings{MaxSeries: 10, IngestRate: 7}, c.Tenants["b"])
	_, err = parse([]byte("tenants:\n  a: &a {<<: *a}"))
	require.ErrorContains(t, err, "line 2: ")
	_, err = parse([]byte("tenants:\n  a:\n    <<: {user: x}"))
	require.ErrorContains(t, err, `line 3: << brings in the unknown key "user"`)
}

func FuzzParse(f *testing.F) {
	f.Add(sample)
	f.Add("otlp: &o {promote_resource_attributes: [a]}\ntenants:\n  a: &a {bands: 'raw:1d', otlp: *o, users: [ann], rule_files: r.yml, ingest_rate: 5}\n  b: *a\n  c: {<<: [*a]}\n")
	f.Fuzz(func(t *testing.T, text string) {
		c, err := parse([]byte(text))
		if err != nil {
			require.Zero(t, c)
		}
		for name := range c.Tenants {
			require.NoError(t, tenant.CheckName(name))
		}
	})
}

func TestErrorsNameLineAndValue(t *testing.T) {
	const rule, relabel = "metrics:\n  - match: up\n", "write_relabel_configs:\n  - "
	for text, want := range map[string]string{
		"metric: []":                                          `line 1: unknown key "metric": expected metrics`,
		"- match: up":                                         `line 1: found a list, expected keys and values (metrics, otlp, tenants, `,
		"metrics:\n  match: up":                               `line 2: metrics is a mapping, not a list`,
		"metrics:\n  - up":                                    `line 2: found "up", expected keys and values`,
		"metrics:\n  - bands: raw:1d":                         `line 2: the rule has no match`,
		"metrics:\n  - match: a{\n    bands: raw:1d":          `line 2: match "a{": `,
		"metrics:\n  - match: '{}'\n    bands: x":             `line 2: match "{}": a selector needs at least one matcher`,
		"metrics:\n  - match: {a=b}\n    bands: x":            `line 2: match is a mapping, not one line of text: put a selector that begins with { in single quotes`,
		"metrics:\n\t- match: up":                             `indent with spaces, not tabs`,
		"metrics:\n  - match: gr\xf6\xdfe":                    `line 2: "  - match: gr\xf6\xdfe" is not plain UTF-8 text`,
		"```yaml\nmetrics: []":                                `line 1: found character`,
		rule + "    bands:\u00a0raw:1d\n    consolidate: max": `non-breaking spaces`,
		"metrics: []\n---\nmetrics: []":                       `line 2: a second YAML document begins`,
		rule:                                                  `line 2: the rule sets none of bands, consolidate and max_series`,
		"otlp:\n  promote: [a]":                               `line 2: unknown key "promote"`,
		"otlp:\n  translation_strategy: Dots":                 `line 2: translation_strategy "Dots" is none of`,
		"otlp:\n  promote_resource_attributes: [a, a]":        `line 2: otlp: `,
		rule + "    max_series: 0":                            `line 3: max_series "0": not a whole number above zero`,
		"max_series_per_metric: 10k":                          `line 1: max_series_per_metric "10k": not a whole number`,
		"write_relabel_configs:\n  action: drop":              `line 2: write_relabel_configs is a mapping, not a list`,
		relabel + "source_label: [a]":                         `line 2: unknown key "source_label"`,
		relabel + "source_labels: a":                          `line 2: source_labels is "a", not a list`,
		relabel + "action: remove":                            `line 2: write_relabel_configs: unknown relabel action "remove"`,
		relabel + "{action: drop, regex: '(a'}":               "line 2: write_relabel_configs: error parsing regexp: missing closing ): `^(?s:(a)$`",
		relabel + "{action: hashmod, modulus: x}":             "line 2: cannot unmarshal !!str `x`",
		relabel + "regex: a":                                  `line 2: write_relabel_configs: relabel configuration for replace action requires 'target_label'`,
		relabel:                                               `line 2: found empty, expected keys and values`,
		"tenants: [a]":                                        `line 1: tenants is a list`,
		"tenants:\n  a/b:":                                    `line 2: the tenant name "a/b"`,
		"tenants:\n  a:\n  a:":                                `line 3: tenant "a" is given twice`,
		"tenants:\n  a:\n    user: [ann]":                     `line 3: unknown key "user"`,
		"tenants:\n  a:\n    users:":                          `line 3: an item of users is empty`,
		"tenants:\n  a:\n    max_series: 1e6":                 `line 3: max_series "1e6": not a whole number`,
		"tenants:\n  a:\n    metrics:\n      - up":            `line 4: found "up"`,
		rule + "    band: raw:1d":                             `line 3: unknown key "band": expected match, bands, consolidate`,
		rule + "    match: down":                              `line 3: key "match" is given twice`,
		rule + "    bands:":                                   `line 3: bands is empty`,
		rule + "    bands: raw:7d,1m:1d":                      `line 3: bands "raw:7d,1m:1d": band 1m:1d has a shorter retention`,
		rule + "    consolidate: mean":                        `line 3: consolidate "mean": `,
	} {
		_, err := parse([]byte(text))
		require.ErrorContains(t, err, want, text)
	}
}
