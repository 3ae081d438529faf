package textfile

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"errors"
	"fmt"
	"io"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/redband-tsdb/redband/adapter/internal/exposition"
)

const (
	maxLineBytes  = 16 << 20
	byteOrderMark = "\ufeff"
)

// withEncodingHint adds the way out to the error for text that is not UTF-8.
func withEncodingHint(err error) error {
	if errors.Is(err, exposition.ErrNotUTF8) {
		return fmt.Errorf("%w: name the file's encoding, such as --encoding=windows-1252", err)
	}
	return err
}

// lines walks the lines of a file, whatever its compression, encoding and line ends.
type lines struct {
	file    *io.SectionReader
	scanner *bufio.Scanner
	release func()

	text   []byte // The current line, without its end. Valid until next or more.
	ending string
	number int64 // Of the line on which text begins, from 1.
	read   int64 // Lines taken from the scanner.
}

func openLines(file *io.SectionReader, fallback encoding.Encoding) (*lines, error) {
	l := &lines{file: file, release: func() {}}
	plain, err := l.decompress(bufio.NewReaderSize(file, 64<<10))
	if err != nil {
		return nil, err
	}
	text, err := decode(bufio.NewReader(plain), fallback)
	if err != nil {
		l.release()
		return nil, err
	}
	l.scanner = bufio.NewScanner(text)
	l.scanner.Buffer(make([]byte, 64<<10), maxLineBytes)
	l.scanner.Split(l.split)
	return l, nil
}

func (l *lines) decompress(r *bufio.Reader) (io.Reader, error) {
	// A short file has no magic, and a failed read fails again in the scanner.
	magic, _ := r.Peek(10)
	switch {
	case bytes.HasPrefix(magic, []byte("\x1f\x8b")):
		z, err := gzip.NewReader(r)
		if err != nil {
			return nil, fmt.Errorf("damaged gzip data: %w", err)
		}
		return z, nil
	case bytes.HasPrefix(magic, []byte("\x28\xb5\x2f\xfd")):
		z, err := zstd.NewReader(r, zstd.WithDecoderConcurrency(1))
		if err != nil {
			return nil, err
		}
		l.release = z.Close
		return z, nil
	case bytes.HasPrefix(magic, []byte("BZh")) && bytes.HasSuffix(magic, []byte("1AY&SY")):
		return bzip2.NewReader(r), nil
	}
	return r, nil
}

var unreadable = []struct {
	offset      int
	magic, what string
}{
	{0, "PK\x03\x04", "a zip archive or a workbook: unpack it, or save the sheet as CSV"},
	{0, "\xd0\xcf\x11\xe0", "an Excel workbook: save the sheet as CSV"},
	{0, "\xfd7zXZ\x00", "compressed with xz: unpack it, or pipe it in with xzcat"},
	{257, "ustar\x00", "a tar archive: unpack it, and import the directory"},
	{257, "ustar  \x00", "a tar archive: unpack it, and import the directory"},
	{0, "REDIS00", "a Redis dump, which holds no samples that can be imported"},
}

// decode returns r as UTF-8. What the file marks goes before the fallback, which may be nil.
func decode(r *bufio.Reader, fallback encoding.Encoding) (io.Reader, error) {
	head, err := r.Peek(512)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, fmt.Errorf("the file is damaged or cut short: %w", err)
	}
	for _, u := range unreadable {
		if bytes.HasPrefix(head[min(u.offset, len(head)):], []byte(u.magic)) {
			return nil, fmt.Errorf("the file is %s", u.what)
		}
	}
	// Without a mark, UTF-16 shows by the zero halves of its first ASCII characters.
	zeros := func(i int) bool { return len(head) >= 4 && head[i] == 0 && head[i+2] == 0 }
	enc := fallback
	switch {
	case bytes.HasPrefix(head, []byte(byteOrderMark)):
		enc = nil
	case bytes.HasPrefix(head, []byte("\xff\xfe\x00\x00")), bytes.HasPrefix(head, []byte("\x00\x00\xfe\xff")):
		enc = utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)
	case bytes.HasPrefix(head, []byte("\xff\xfe")), bytes.HasPrefix(head, []byte("\xfe\xff")), zeros(1) && !zeros(0):
		enc = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case zeros(0) && !zeros(1):
		enc = unicode.UTF16(unicode.BigEndian, unicode.UseBOM)
	}
	if enc == nil {
		return r, nil
	}
	return enc.NewDecoder().Reader(r), nil
}

func (l *lines) split(data []byte, atEOF bool) (int, []byte, error) {
	i := indexLineEnd(data)
	switch {
	case i < 0 && atEOF && len(data) > 0:
		l.ending = ""
		return len(data), data, nil
	case i < 0, data[i] == '\r' && i+1 == len(data) && !atEOF:
		return 0, nil, nil
	case data[i] == '\n':
		l.ending = "\n"
	case i+1 < len(data) && data[i+1] == '\n':
		l.ending = "\r\n"
	default:
		l.ending = "\r"
	}
	return i + len(l.ending), data[:i], nil
}

// indexLineEnd is bytes.IndexAny(data, "\r\n") at the speed of IndexByte. It
// goes by blocks so that a file with one kind of line end is not searched far for the other.
func indexLineEnd(data []byte) int {
	for from := 0; from < len(data); from += 256 {
		block := data[from:min(from+256, len(data))]
		lf := bytes.IndexByte(block, '\n')
		if lf >= 0 {
			block = block[:lf]
		}
		if cr := bytes.IndexByte(block, '\r'); cr >= 0 {
			return from + cr
		}
		if lf >= 0 {
			return from + lf
		}
	}
	return -1
}

// next moves to the next line that is neither blank nor a Markdown code fence.
func (l *lines) next() bool {
	// After a failed read the scanner still hands out the part of a line that it has.
	for l.scanner.Scan() && (l.ending != "" || l.scanner.Err() == nil) {
		l.read++
		// Files that were joined have a byte-order mark at each joint.
		l.text, l.number = bytes.TrimPrefix(l.scanner.Bytes(), []byte(byteOrderMark)), l.read
		if text := bytes.TrimSpace(l.text); len(text) > 0 && !bytes.HasPrefix(text, []byte("```")) && string(text) != "\x1a" {
			return true
		}
	}
	return false
}

// more moves to the rest of a quoted text that a line end interrupted.
func (l *lines) more() bool {
	if !l.scanner.Scan() {
		return false
	}
	l.read++
	l.text = l.scanner.Bytes()
	return true
}

func (l *lines) err() error {
	switch err := l.scanner.Err(); {
	case err == nil:
		return nil
	case errors.Is(err, bufio.ErrTooLong):
		return fmt.Errorf("line %d is longer than %d MiB", l.read+1, maxLineBytes>>20)
	default:
		return fmt.Errorf("after line %d: the file is damaged or cut short: %w", l.read, err)
	}
}

// done returns the share of the file that has been read.
func (l *lines) done() float64 {
	offset, _ := l.file.Seek(0, io.SeekCurrent) // Cannot fail.
	return float64(offset) / float64(max(l.file.Size(), 1))
}

func excerpt[T string | []byte](text T) string { return exposition.Excerpt(text) }
