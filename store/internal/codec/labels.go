package codec

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"math"
	"sync"

	"github.com/klauspost/compress/flate"
)

// A block of label sets holds two streams. One tells how each set differs from
// those before it, and the other has the text of each name and value once.
const (
	labelsPlain    = 1
	labelsDeflated = 2
)

// A value is told by one of these, or by its number among its name's values plus valueKnown.
const (
	valueSame      = iota // As in the last set that had the name.
	valueNew              // Followed by how many bytes it shares with that one; the rest is in the text.
	valueSuccessor        // The one that followed that one last time.
	valueKnown
)

const (
	maxShared = 255
	// Text ends with textEnd. Within it, textEnd and textEscape follow a textEscape.
	textEnd, textEscape = 0, 1
	// The tags of prompb.Labels' labels, and of a label's name and value.
	tagLabel, tagName, tagValue = 1<<3 | 2, 1<<3 | 2, 2<<3 | 2
)

// labelName is what both sides know of a name.
type labelName struct {
	name      []byte
	values    [][]byte
	successor []int
	last      int
	numbers   map[string]int // The encoder's index of values.
}

// newLabelName begins with the empty value, which no set has.
func newLabelName(name []byte) *labelName {
	return &labelName{name: name, values: [][]byte{nil}, successor: []int{0}}
}

func (n *labelName) add(value []byte) int {
	n.values, n.successor = append(n.values, value), append(n.successor, 0)
	return len(n.values) - 1
}

func (n *labelName) use(number int) { n.successor[n.last], n.last = number, number }

type labelEncoder struct {
	ops, text []byte
	names     map[string]int
	known     []*labelName
	schemas   map[string]int // A schema is a list of names.
	members   [][]*labelName
}

// AppendLabelSets appends the encoding of sets to dst, in their order. Each must
// be a prompb.Labels message in canonical form, sorted by name and with no empty
// name or value.
func AppendLabelSets(dst []byte, sets [][]byte) []byte {
	e := labelEncoder{names: map[string]int{}, schemas: map[string]int{}}
	var (
		key           []byte
		names, values [][]byte
	)
	for _, set := range sets {
		key, names, values = key[:0], names[:0], values[:0]
		for len(set) > 0 {
			var label, name, value []byte
			label, set = cutField(set)
			name, label = cutField(label)
			value, _ = cutField(label)
			key, names, values = appendText(key, name), append(names, name), append(values, value)
		}
		for i, n := range e.schema(key, names) {
			e.value(n, values[i])
		}
	}
	plain := append(appendNumber(nil, len(e.ops)), e.ops...)
	if packed := deflate(plain, e.text); len(packed) < len(plain)+len(e.text) {
		return append(append(dst, labelsDeflated), packed...)
	}
	return append(append(append(dst, labelsPlain), plain...), e.text...)
}

// cutField returns the content of a message's first field, and what follows it.
func cutField(message []byte) (field, rest []byte) {
	r := byteReader{data: message, pos: min(1, len(message))}
	field = r.extent(r.number(len(message))).of(message)
	return field, message[r.pos:]
}

// schema writes a schema's number, where 0 begins a new one, and returns its names.
func (e *labelEncoder) schema(key []byte, names [][]byte) []*labelName {
	number := e.schemas[string(key)]
	if e.ops = appendNumber(e.ops, number); number > 0 {
		return e.members[number-1]
	}
	members := make([]*labelName, len(names))
	e.ops = appendNumber(e.ops, len(names))
	for i, name := range names {
		number := e.names[string(name)]
		if e.ops = appendNumber(e.ops, number); number == 0 {
			n := newLabelName(name)
			n.numbers = map[string]int{"": 0}
			e.text, e.known = appendText(e.text, name), append(e.known, n)
			number = len(e.known)
			e.names[string(name)] = number
		}
		members[i] = e.known[number-1]
	}
	e.members = append(e.members, members)
	e.schemas[string(key)] = len(e.members)
	return members
}

func (e *labelEncoder) value(n *labelName, value []byte) {
	last, number := n.values[n.last], n.successor[n.last]
	if bytes.Equal(value, last) {
		e.ops = append(e.ops, valueSame)
		return
	}
	var known bool
	if bytes.Equal(value, n.values[number]) {
		e.ops = append(e.ops, valueSuccessor)
	} else if number, known = n.numbers[string(value)]; known {
		e.ops = appendNumber(e.ops, valueKnown+number)
	} else {
		shared := 0
		for shared < min(len(last), len(value), maxShared) && last[shared] == value[shared] {
			shared++
		}
		e.ops, e.text = appendNumber(append(e.ops, valueNew), shared), appendText(e.text, value[shared:])
		number = n.add(value)
		n.numbers[string(value)] = number
	}
	n.use(number)
}

func appendText(dst, text []byte) []byte {
	for _, b := range text {
		if b <= textEscape {
			dst = append(dst, textEscape)
		}
		dst = append(dst, b)
	}
	return append(dst, textEnd)
}

var deflaters = sync.Pool{New: func() any {
	w, _ := flate.NewWriter(nil, flate.BestCompression) // It fails only for an unknown level.
	return w
}}

func deflate(ops, text []byte) []byte {
	var out bytes.Buffer
	w, _ := deflaters.Get().(*flate.Writer)
	defer deflaters.Put(w)
	w.Reset(&out)
	// Writing to memory does not fail. The flush gives each stream its own codes.
	_, _ = w.Write(ops)
	_ = w.Flush()
	_, _ = w.Write(text)
	_ = w.Close()
	return out.Bytes()
}

type labelDecoder struct {
	byteReader
	text    []byte
	known   []*labelName
	members [][]*labelName
}

// DecodeLabelSets calls fn with each set of a block in turn. A set is valid
// during the call only.
func DecodeLabelSets(data []byte, fn func(set []byte)) error {
	if len(data) == 0 {
		return fmt.Errorf("block of label sets is empty: %w", errDamaged)
	}
	streams := data[1:]
	switch data[0] {
	case labelsPlain:
	case labelsDeflated:
		var err error
		if streams, err = io.ReadAll(flate.NewReader(bytes.NewReader(streams))); err != nil {
			return fmt.Errorf("block of label sets, %d bytes: %w", len(data), err)
		}
	default:
		return fmt.Errorf("block of label sets has form %d, which this release does not know", data[0])
	}
	r := byteReader{data: streams}
	ops := r.extent(r.number(math.MaxInt32)).of(streams)
	d := labelDecoder{byteReader: byteReader{data: ops, failed: r.failed}, text: streams[r.pos:]}
	var set []byte
	for d.pos < len(d.data) && !d.failed {
		set = set[:0]
		for _, n := range d.schema() {
			set = appendLabel(set, n.name, d.value(n))
		}
		if !d.failed {
			fn(set)
		}
	}
	if d.failed || len(d.text) > 0 {
		return fmt.Errorf("block of label sets, %d bytes: %w", len(data), errDamaged)
	}
	return nil
}

func (d *labelDecoder) schema() []*labelName {
	if number := d.number(len(d.members)); number > 0 {
		return d.members[number-1]
	}
	members := make([]*labelName, d.number(len(d.data)-d.pos))
	for i := range members {
		number := d.number(len(d.known))
		if number == 0 {
			d.known = append(d.known, newLabelName(d.appendText(nil)))
			number = len(d.known)
		}
		// Names that repeat could make a set far larger than its block.
		if members[i] = d.known[number-1]; d.failed || i > 0 && bytes.Compare(members[i-1].name, members[i].name) >= 0 {
			d.failed = true
			return nil
		}
	}
	d.members = append(d.members, members)
	return members
}

func (d *labelDecoder) value(n *labelName) []byte {
	switch op := d.number(valueKnown + len(n.values) - 1); op {
	case valueSame:
	case valueNew:
		last := n.values[n.last]
		shared := d.number(min(len(last), maxShared))
		n.use(n.add(d.appendText(last[:shared:shared])))
	case valueSuccessor:
		n.use(n.successor[n.last])
	default:
		n.use(op - valueKnown)
	}
	return n.values[n.last]
}

// appendText appends the next text to dst.
func (d *labelDecoder) appendText(dst []byte) []byte {
	from := 0
	for i := 0; i < len(d.text); i++ {
		switch d.text[i] {
		case textEnd:
			dst, d.text = append(dst, d.text[from:i]...), d.text[i+1:]
			return dst
		case textEscape:
			dst = append(dst, d.text[from:i]...)
			i++
			from = i
		}
	}
	d.failed, d.text = true, nil
	return nil
}

func appendLabel(set, name, value []byte) []byte {
	var buf [binary.MaxVarintLen64]byte
	size := 2 + len(appendNumber(buf[:0], len(name))) + len(name) + len(appendNumber(buf[:0], len(value))) + len(value)
	set = appendNumber(append(set, tagLabel), size)
	set = append(appendNumber(append(set, tagName), len(name)), name...)
	return append(appendNumber(append(set, tagValue), len(value)), value...)
}
