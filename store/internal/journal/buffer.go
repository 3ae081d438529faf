package journal

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	recordOverhead = 64
	// CutBytes is the size at which the open Cut should be closed.
	CutBytes = 8 << 20
)

// Labels gives the label sets of the ids in a log entry.
// Those of one catalogue are equal.
type Labels interface {
	// Sets returns one for each id, or nil where it has none.
	Sets(ids []uint32) [][]byte
}

// Record is a log entry, and its mark.
type Record struct {
	Mark   int64
	Entry  []byte
	Labels Labels
}

// Section is all that one writer appended to a partition with marks in (After, Through].
type Section struct {
	Partition      int
	After, Through int64
	Records        []Record
}

// Part is what a Cut has of one database.
type Part struct {
	Database Database
	Sections []*Section
	Notes    []Note
}

// Cut is what a replica has written in a stretch of time.
type Cut struct {
	parts  map[*Book]*part
	bytes  int
	began  time.Time
	stored chan struct{} // Closed when it leaves the Buffer.
}

type part struct {
	sections map[int]*Section
	notes    map[Note]string
}

func newCut() *Cut { return &Cut{parts: map[*Book]*part{}, stored: make(chan struct{})} }

func (c *Cut) touch(b *Book) *part {
	if len(c.parts) == 0 {
		c.began = time.Now()
	}
	if c.parts[b] == nil {
		c.parts[b] = &part{map[int]*Section{}, map[Note]string{}}
	}
	return c.parts[b]
}

// Done is closed once the Cut has left the Buffer.
func (c *Cut) Done() <-chan struct{} { return c.stored }

// Began returns when the first write of a closed Cut came.
func (c *Cut) Began() time.Time { return c.began }

// Parts returns what a closed Cut has of each database.
func (c *Cut) Parts() (parts []Part) {
	for book, p := range c.parts {
		next := Part{Database: book.Database(), Sections: slices.Collect(maps.Values(p.sections))}
		for key, value := range p.notes {
			next.Notes = append(next.Notes, Note{key.Kind, key.Field, value})
		}
		parts = append(parts, next)
	}
	return parts
}

// Buffer is the part of a replica's journal that is in its memory. It is safe for concurrent use.
type Buffer struct {
	writer  string
	limit   int
	full    chan struct{}
	dropped atomic.Int64

	mu     sync.Mutex
	books  map[string]*Book
	open   *Cut
	closed []*Cut
	bytes  int
}

// NewBuffer returns one that holds about limit bytes. With 0 it keeps only the marks.
func NewBuffer(writer string, limit int) *Buffer {
	return &Buffer{writer: writer, limit: limit, full: make(chan struct{}, 1), books: map[string]*Book{}, open: newCut()}
}

// Book returns that of a database, and begins one if it is another than the last of its name.
func (b *Buffer) Book(db Database, partitions int) *Book {
	b.mu.Lock()
	defer b.mu.Unlock()
	book := b.books[db.Name]
	if book == nil || book.Database().ID != db.ID || book.Database().Born != db.Born || book.Partitions() != partitions {
		book = &Book{buffer: b, tallies: make([]Tally, partitions)}
		for i := range book.tallies {
			book.tallies[i].book, book.tallies[i].partition = book, i
			book.tallies[i].Accept("")
		}
		book.database.Store(&db)
		b.books[db.Name] = book
	}
	return book
}

// Books returns the latest of each name.
func (b *Buffer) Books() []*Book {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.Collect(maps.Values(b.books))
}

// Current reports whether a Book is among Books.
func (b *Book) Current() bool {
	b.buffer.mu.Lock()
	defer b.buffer.mu.Unlock()
	return b.buffer.books[b.Database().Name] == b
}

// Forget takes the Book of a database that was deleted out of Books.
func (b *Buffer) Forget(book *Book) {
	b.mu.Lock()
	defer b.mu.Unlock()
	maps.DeleteFunc(b.books, func(_ string, other *Book) bool { return other == book })
}

func (b *Buffer) grow(n int) {
	if b.open.bytes, b.bytes = b.open.bytes+n, b.bytes+n; b.open.bytes >= CutBytes {
		select {
		case b.full <- struct{}{}:
		default:
		}
	}
}

// Full tells that the open Cut has CutBytes.
func (b *Buffer) Full() <-chan struct{} { return b.full }

// Open returns the size of the open Cut, and when it began, which is zero if it is empty.
func (b *Buffer) Open() (bytes int, began time.Time) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.open.bytes, b.open.began
}

// Cut closes the open Cut. No append may be under way: a Section must have every
// mark up to its last. It then drops the oldest that are over the limit, and returns their bytes.
func (b *Buffer) Cut() (dropped int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.open.parts) > 0 {
		b.closed, b.open = append(b.closed, b.open), newCut()
	}
	for len(b.closed) > 1 && b.bytes > b.limit {
		dropped += b.closed[0].bytes
		b.release(b.closed[0], false)
	}
	return dropped
}

// Closed returns the closed Cuts, oldest first.
func (b *Buffer) Closed() []*Cut {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.Clone(b.closed)
}

// Unstored returns the closed Cuts, and the open one if it has anything.
func (b *Buffer) Unstored() []*Cut {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.open.parts) == 0 {
		return slices.Clone(b.closed)
	}
	return append(slices.Clone(b.closed), b.open)
}

// Release lets go of a closed Cut.
func (b *Buffer) Release(c *Cut, stored bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.release(c, stored)
}

func (b *Buffer) release(c *Cut, stored bool) {
	if i := slices.Index(b.closed, c); i >= 0 {
		if b.closed, b.bytes = slices.Delete(b.closed, i, i+1), b.bytes-c.bytes; !stored {
			b.dropped.Add(1)
		}
		close(c.stored)
	}
}

// Dropped counts the Cuts that have left without being stored.
func (b *Buffer) Dropped() int64 { return b.dropped.Load() }

// Backlog returns the bytes in the Buffer, and how long the oldest have been there.
func (b *Buffer) Backlog() (bytes int, age time.Duration) {
	b.mu.Lock()
	defer b.mu.Unlock()
	oldest := b.open
	if len(b.closed) > 0 {
		oldest = b.closed[0]
	}
	if len(oldest.parts) > 0 {
		age = time.Since(oldest.began)
	}
	return b.bytes, age
}
