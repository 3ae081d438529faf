// Package journal holds a replica's record of what Redis has acknowledged to it, and
// the format in which that goes to the cold store. It does no I/O.
//
// Each partition counts the entries that it has taken from each writer. The count
// after an entry is that entry's mark. Redis replicates and restores in order, so a
// partition whose mark is n has all of the writer's entries up to n, and none after.
// Marks therefore say exactly what Redis has lost, and what a checkpoint covers.
package journal

import (
	"iter"
	"strconv"
	"strings"
)

// Marks is the mark of each writer in one partition, each as " writer:mark".
type Marks string

// The marks that are not a writer's.
const (
	// Saved counts the times that a checkpoint has begun to copy the partition. Only
	// then are the marks of writers that have gone removed.
	Saved = "_saved"
	// Inherited stands for data that came with no marks: by a restore, or from an older format.
	Inherited = "_inherited"
)

// All yields each writer and its mark.
func (m Marks) All() iter.Seq2[string, int64] {
	return func(yield func(string, int64) bool) {
		for field := range strings.FieldsSeq(string(m)) {
			writer, text, _ := strings.Cut(field, ":")
			mark, _ := strconv.ParseInt(text, 10, 64) // One that is damaged counts as lost.
			if !yield(writer, mark) {
				return
			}
		}
	}
}

// Of returns the mark of a writer, or 0.
func (m Marks) Of(writer string) int64 {
	for name, mark := range m.All() {
		if name == writer {
			return mark
		}
	}
	return 0
}

// Lacks returns the writers of which m has less than an earlier state of the partition had.
func (m Marks) Lacks(earlier Marks) (writers []string) {
	if m == earlier {
		return nil
	}
	for writer, want := range earlier.All() {
		if have := m.Of(writer); have < want && (have > 0 || m.Of(Saved) <= earlier.Of(Saved)) {
			writers = append(writers, writer)
		}
	}
	return writers
}
