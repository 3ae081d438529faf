// Package labelset handles label sets in the form in which the store keeps
// them: a prompb.Labels message. That is how remote write 1.0 sends them, so a
// known series is looked up by the bytes that arrived, without being parsed.
//
// A set is canonical if its labels are sorted by name, none has an empty value,
// and each is encoded as Append does. Canonical bytes are a series' identity.
package labelset

import (
	"bytes"
	"encoding/binary"
	"iter"
	"math/bits"
	"sync"
	"unsafe"

	"github.com/cespare/xxhash/v2"
	"github.com/prometheus/common/model"
	"github.com/prometheus/prometheus/model/labels"
)

// Protobuf tags: length-delimited fields 1 and 2.
const (
	tagLabel = 0x0a
	tagName  = 0x0a
	tagValue = 0x12
)

// Append appends one label to set.
func Append[T string | []byte](set []byte, name, value T) []byte {
	set = binary.AppendUvarint(append(set, tagLabel), uint64(fieldSize(len(name))+fieldSize(len(value))))
	set = append(binary.AppendUvarint(append(set, tagName), uint64(len(name))), name...)
	return append(binary.AppendUvarint(append(set, tagValue), uint64(len(value))), value...)
}

func fieldSize(n int) int { return 1 + (bits.Len(uint(n)|1)+6)/7 + n }

// AppendLabels appends all of ls to set.
func AppendLabels(set []byte, ls labels.Labels) []byte {
	ls.Range(func(l labels.Label) { set = Append(set, l.Name, l.Value) })
	return set
}

// field splits off a leading field, whatever its tag. It returns nothing at all
// if there is no whole field.
func field(b []byte) (content, rest []byte) {
	if len(b) < 2 {
		return nil, nil
	}
	size, n := uint64(b[1]), 1
	if size >= 0x80 {
		if size, n = binary.Uvarint(b[1:]); n <= 0 {
			return nil, nil
		}
	}
	if b = b[1+n:]; size > uint64(len(b)) {
		return nil, nil
	}
	return b[:size], b[size:]
}

// next splits off the first label of a canonical set. On other input it returns
// nonsense, but does not panic and makes progress.
func next(set []byte) (name, value, rest []byte) {
	label, rest := field(set)
	name, label = field(label)
	value, _ = field(label)
	return name, value, rest
}

func text(b []byte) string { return unsafe.String(unsafe.SliceData(b), len(b)) }

// All yields the names and values of a canonical set. The strings share the
// set's memory, which must not change while they are in use.
func All(set []byte) iter.Seq2[string, string] {
	return func(yield func(string, string) bool) {
		for rest := set; len(rest) > 0; {
			var name, value []byte
			if name, value, rest = next(rest); !yield(text(name), text(value)) {
				return
			}
		}
	}
}

// Get returns a label's value in a canonical set, or "". It shares the set's memory.
func Get(set []byte, name string) string {
	for n, v := range All(set) {
		if n == name {
			return v
		}
	}
	return ""
}

// Cut returns the labels before and after the one with a name, and its value. All share
// the set's memory. If there is none, before is the set. The set need not be canonical.
func Cut(set []byte, name string) (before []byte, value string, after []byte) {
	for rest := set; len(rest) > 0; {
		n, v, after := next(rest)
		if string(n) == name && rest[0] == tagLabel {
			return set[:len(set)-len(rest)], text(v), after
		}
		rest = after
	}
	return set, "", nil
}

// Target returns the labels that name a canonical set's target. They share its memory.
func Target(set []byte) (job, instance string) {
	return Get(set, model.JobLabel), Get(set, model.InstanceLabel)
}

// Matches reports whether a canonical set satisfies all matchers.
func Matches(set []byte, matchers []*labels.Matcher) bool {
	for _, m := range matchers {
		if !m.Matches(Get(set, m.Name)) {
			return false
		}
	}
	return true
}

var builders = sync.Pool{New: func() any { return new(labels.NewScratchBuilder(16)) }}

// Labels converts a canonical set.
func Labels(set []byte) labels.Labels {
	b := builders.Get().(*labels.ScratchBuilder)
	defer builders.Put(b)
	b.Reset()
	for name, value := range All(set) {
		b.Add(name, value)
	}
	return b.Labels()
}

// Compare orders canonical sets as labels.Compare does.
func Compare(a, b []byte) int {
	// The labels that both begin with need not be taken apart.
	for len(a) > 1 && a[1] < 0x80 {
		n := 2 + int(a[1])
		if n > min(len(a), len(b)) || string(a[:n]) != string(b[:n]) {
			break
		}
		a, b = a[n:], b[n:]
	}
	for len(a) > 0 && len(b) > 0 {
		var aName, aValue, bName, bValue []byte
		aName, aValue, a = next(a)
		bName, bValue, b = next(b)
		if c := bytes.Compare(aName, bName); c != 0 {
			return c
		}
		if c := bytes.Compare(aValue, bValue); c != 0 {
			return c
		}
	}
	return len(a) - len(b)
}

// Hash is for hash tables and checksums. It does not identify a set.
func Hash(set []byte) uint64 { return xxhash.Sum64(set) }

// FamilyHash decides a series' partition, and so is part of the stored format.
// It leaves out the metric name, le and quantile: the series about one thing,
// such as a disk or a handler, compress better side by side. Input that
// is not canonical gives an arbitrary value.
func FamilyHash(set []byte) uint64 {
	// Nearly always the labels are short, and those that are left out stand at the ends.
	from, to := 0, len(set)
	for at := 0; at < len(set); {
		if at+4 > len(set) || set[at+1] >= 0x80 {
			return gatheredHash(set)
		}
		end := at + 2 + int(set[at+1])
		if name := set[at+4:]; int(set[at+3]) <= len(name) && outsideFamily(name[:set[at+3]]) {
			switch {
			case at == from && end <= to:
				from = end
			case end == to:
				to = at
			default:
				return gatheredHash(set)
			}
		}
		at = end
	}
	return xxhash.Sum64(set[from:to])
}

func outsideFamily(name []byte) bool {
	return string(name) == model.MetricNameLabel || string(name) == model.BucketLabel || string(name) == model.QuantileLabel
}

// gatheredHash is FamilyHash for any set.
func gatheredHash(set []byte) uint64 {
	var scratch [512]byte
	family := scratch[:0]
	for len(set) > 0 {
		label, rest := field(set)
		if name, _ := field(label); !outsideFamily(name) {
			family = append(family, set[:len(set)-len(rest)]...)
		}
		set = rest
	}
	return xxhash.Sum64(family)
}
