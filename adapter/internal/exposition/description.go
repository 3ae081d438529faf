package exposition

import (
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/prometheus/common/model"
	"github.com/prometheus/prometheus/model/metadata"
)

// Description is a comment that gives the HELP, TYPE or UNIT of a metric.
type Description struct {
	// Metric is empty for any other comment.
	Metric           string
	keyword, content string
}

var helpUnescaper = strings.NewReplacer(`\\`, `\`, `\n`, "\n", `\"`, `"`)

// ParseDescription reads what follows the # of a comment.
func ParseDescription(text string) (d Description, err error) {
	keyword, rest := cutWord(text)
	if keyword != "HELP" && keyword != "TYPE" && keyword != "UNIT" {
		return d, nil
	}
	if !utf8.ValidString(rest) {
		return d, fmt.Errorf("%s: %w", Excerpt(rest), ErrNotUTF8)
	}
	name, content := cutWord(rest)
	if strings.HasPrefix(name, `"`) {
		if name, content, err = Text.unquote(rest); err != nil {
			return d, err
		}
	}
	switch content = strings.TrimSpace(content); keyword {
	case "HELP":
		content = helpUnescaper.Replace(content)
	case "TYPE":
		switch kind := strings.ToLower(content); kind {
		case "untyped":
			content = "unknown"
		case "counter", "gauge", "histogram", "gaugehistogram", "summary", "info", "stateset", "unknown":
			content = kind
		default:
			return d, fmt.Errorf("%s is not a metric type, such as counter, gauge, histogram or summary", Excerpt(content))
		}
	}
	return Description{name, keyword, content}, nil
}

// AddTo returns m with what the comment says.
func (d Description) AddTo(m metadata.Metadata) metadata.Metadata {
	switch d.keyword {
	case "HELP":
		m.Help = d.content
	case "UNIT":
		m.Unit = d.content
	case "TYPE":
		m.Type = model.MetricType(d.content)
	}
	return m
}
