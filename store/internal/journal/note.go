package journal

import (
	"fmt"

	"github.com/redband-tsdb/redband/store/internal/wire"
)

// Note is a field of one of a database's hashes.
type Note struct {
	Kind         Kind
	Field, Value string
}

// Kind names a hash.
type Kind int

// The hashes whose fields are in the journal.
const (
	Metadata Kind = iota
	Terms
	LeaseValues
	Kinds
)

// AppendNotes appends the encoding of notes to b.
func AppendNotes(b []byte, notes []Note) []byte {
	b = wire.AppendUints(b, len(notes))
	for _, n := range notes {
		b = wire.AppendBytes(wire.AppendBytes(wire.AppendUints(b, int(n.Kind)), n.Field), n.Value)
	}
	return b
}

// ReadNotes is the inverse of AppendNotes.
func ReadNotes(r *wire.Reader) (notes []Note) {
	for range r.Count() {
		n := Note{Kind(r.Uint32()), r.Text(), r.Text()}
		if notes = append(notes, n); n.Kind >= Kinds {
			r.Fail(fmt.Errorf("a note has kind %d", n.Kind))
		}
	}
	return notes
}
