package journal

import (
	"bytes"
	"sync/atomic"
)

// Database is what it takes to create a database again.
type Database struct {
	Name string `json:"name"`
	// ID and Folder are those of its cold tier, if it has one.
	ID     string `json:"id,omitempty"`
	Folder string `json:"folder,omitempty"`
	// Born tells it from another of the same name.
	Born string `json:"born,omitempty"`
	// Settings are sealed. Changed rises each time that they are set.
	Settings []byte `json:"settings"`
	Changed  int64  `json:"changed"`
}

// Book is what a replica knows Redis to have had of one database. A nil Book notes nothing.
type Book struct {
	buffer   *Buffer
	database atomic.Pointer[Database]
	tallies  []Tally
}

// Tally is a Book's part for one partition.
type Tally struct {
	book      *Book
	partition int
	own       atomic.Int64
	seen      atomic.Pointer[Marks]
}

// Database returns the database as it was last seen.
func (b *Book) Database() Database { return *b.database.Load() }

// Tally returns that of a partition.
func (b *Book) Tally(partition int) *Tally { return &b.tallies[partition] }

// Partitions returns their number.
func (b *Book) Partitions() int { return len(b.tallies) }

// Writer returns the replica's name in the marks.
func (b *Book) Writer() string { return b.buffer.writer }

// Settle notes the settings, if they are later than those that it has. With own,
// it was this replica that set them, and they go into the journal.
func (b *Book) Settle(settings string, changed int64, own bool) {
	b.buffer.mu.Lock()
	defer b.buffer.mu.Unlock()
	if db := b.Database(); changed > db.Changed {
		db.Settings, db.Changed = []byte(settings), changed
		b.database.Store(&db)
	}
	if own {
		b.buffer.open.touch(b)
	}
}

// Note adds fields that Redis has taken to the journal.
func (b *Book) Note(notes ...Note) {
	if b == nil || b.buffer.limit == 0 {
		return
	}
	b.buffer.mu.Lock()
	defer b.buffer.mu.Unlock()
	known := b.buffer.open.touch(b).notes
	for _, n := range notes {
		key := Note{Kind: n.Kind, Field: n.Field}
		if old, ok := known[key]; ok {
			b.buffer.grow(-len(n.Field) - len(old))
		}
		known[key] = n.Value
		b.buffer.grow(len(n.Field) + len(n.Value))
	}
}

// Own returns the highest mark that Redis has given this replica.
func (t *Tally) Own() int64 { return t.own.Load() }

// Add adds a log entry that Redis has taken to the journal. It keeps no reference to sealed.
func (t *Tally) Add(mark int64, sealed []byte, labels Labels) {
	b := t.book.buffer
	if b.limit > 0 {
		sealed = bytes.Clone(sealed)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	after := t.Own()
	if t.own.Store(max(after, mark)); b.limit == 0 {
		return
	}
	sections := b.open.touch(t.book).sections
	s := sections[t.partition]
	if s == nil {
		s = &Section{Partition: t.partition, After: after}
		sections[t.partition] = s
	}
	s.Through, s.Records = t.Own(), append(s.Records, Record{mark, sealed, labels})
	b.grow(len(sealed) + recordOverhead)
}

// Seen returns the latest marks that the replica has read, for Observe.
func (t *Tally) Seen() *Marks { return t.seen.Load() }

// Observe notes marks that were asked for after Seen had returned before. It reports
// false if Redis has lost something since.
func (t *Tally) Observe(before *Marks, marks Marks) bool {
	if *before != marks {
		if len(marks.Lacks(*before)) > 0 {
			return false
		}
		t.seen.CompareAndSwap(before, &marks)
	}
	return true
}

// Accept makes do with marks from now on, whatever was seen before.
func (t *Tally) Accept(marks Marks) { t.seen.Store(&marks) }
