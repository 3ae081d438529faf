package labelset

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/prometheus/common/model"
	"github.com/prometheus/prometheus/model/labels"
	"google.golang.org/protobuf/encoding/protowire"
)

// Limits bound a label set.
type Limits struct {
	Labels, NameLength, ValueLength int
}

// Parser turns label sets as they were sent into canonical ones. It is not safe
// for concurrent use.
type Parser struct {
	Limits Limits
	labels []labels.Label
}

var errProtobuf = errors.New("its labels are not valid protobuf")

// Parse reads and validates a set. The result is sorted and has no empty value.
// It shares the memory of set, and is valid until the next call. With an error,
// it holds what could be read.
func (p *Parser) Parse(set []byte) ([]labels.Label, error) {
	p.labels = p.labels[:0]
	count := 0
	err := eachField(set, func(number protowire.Number, label []byte) error {
		if number != 1 {
			return nil
		}
		var l labels.Label
		err := eachField(label, func(number protowire.Number, b []byte) error {
			switch number {
			case 1:
				l.Name = text(b)
			case 2:
				l.Value = text(b)
			}
			return nil
		})
		if l.Value != "" {
			count++
		}
		// Empty labels do not count, but must not fill memory either.
		if len(p.labels) < 4*p.Limits.Labels {
			p.labels = append(p.labels, l)
		} else if l.Value == "" {
			count++
		}
		return err
	})
	if err != nil {
		return p.labels, err
	}
	if count > p.Limits.Labels || len(p.labels) == 4*p.Limits.Labels {
		return p.labels, fmt.Errorf("it has %d labels, over the max-labels limit of %d", max(count, len(p.labels)), p.Limits.Labels)
	}
	slices.SortFunc(p.labels, func(a, b labels.Label) int { return strings.Compare(a.Name, b.Name) })
	if err := p.validate(); err != nil {
		return p.labels, err
	}
	p.labels = slices.DeleteFunc(p.labels, func(l labels.Label) bool { return l.Value == "" })
	return p.labels, nil
}

func (p *Parser) validate() error {
	named := false
	for i, l := range p.labels {
		switch {
		case i > 0 && l.Name == p.labels[i-1].Name:
			return fmt.Errorf("the label name %s is repeated (duplicate label)", quote(l.Name))
		case l.Name == "":
			return errors.New("a label name is empty")
		case len(l.Name) > p.Limits.NameLength:
			return fmt.Errorf("the label name %s has %d bytes, over the max-label-name-length limit of %d", quote(l.Name), len(l.Name), p.Limits.NameLength)
		case len(l.Value) > p.Limits.ValueLength:
			return fmt.Errorf("the value of label %s has %d bytes, over the max-label-value-length limit of %d", quote(l.Name), len(l.Value), p.Limits.ValueLength)
		case !utf8.ValidString(l.Name) || !utf8.ValidString(l.Value):
			return fmt.Errorf("the label %s is not valid UTF-8", quote(l.Name))
		}
		named = named || l.Name == model.MetricNameLabel && l.Value != ""
	}
	if !named {
		return errors.New("it has no metric name (label __name__)")
	}
	return nil
}

// eachField calls fn for the length-delimited fields of a message.
func eachField(b []byte, fn func(protowire.Number, []byte) error) error {
	for len(b) > 0 {
		number, kind, n := protowire.ConsumeTag(b)
		if n < 0 {
			return errProtobuf
		}
		b = b[n:]
		if n = protowire.ConsumeFieldValue(number, kind, b); n < 0 {
			return errProtobuf
		}
		if kind == protowire.BytesType {
			content, _ := protowire.ConsumeBytes(b)
			if err := fn(number, content); err != nil {
				return err
			}
		}
		b = b[n:]
	}
	return nil
}

// Describe names a set, valid or not, in a message: short and on one line.
func Describe(set []byte) string {
	const most = 16
	p := Parser{Limits: Limits{Labels: most}}
	ls, _ := p.Parse(set) // Whatever could be read serves.
	var items []string
	for _, l := range ls[:min(len(ls), most)] {
		name := quote(l.Name)
		if model.LegacyValidation.IsValidLabelName(l.Name) {
			name = strings.Trim(name, `"`)
		}
		items = append(items, name+"="+quote(l.Value))
	}
	if len(ls) > most {
		items = append(items, "...")
	}
	return "{" + strings.Join(items, ", ") + "}"
}

func quote(s string) string {
	const most = 100
	if len(s) > most {
		s = s[:most] + "..."
	}
	return strconv.Quote(s)
}
