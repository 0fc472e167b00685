package unpack

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
	"golang.org/x/text/transform"
)

// MaxLine is the longest line that Text returns. JSON may have longer ones.
const MaxLine = BufferSize

// Errors for what is no text. A long line is refused without reading all of it.
var (
	ErrLongLine = fmt.Errorf("a line is longer than %d bytes", MaxLine)
	ErrBinary   = errors.New("binary data follows the text; give the two as separate files")
)

// Text reads text as people save it: in UTF-8, UTF-16 or UTF-32, with any line
// ends, and with what a terminal and a pager left in it.
type Text struct {
	// KeepTimestamps is for tables whose first column may be a time, which would
	// otherwise be taken for that of a terminal's log.
	KeepTimestamps bool

	in *bufio.Reader
	// rest is the part of the current line that has not been consumed, or nil.
	rest []byte
	// afterCR is set if the last line ended in a CR, which an LF may follow.
	afterCR bool
	open    bool // the last piece did not end its line
	failed  bool
	lines   int
	start   int64
	offset  int64
}

// NewText takes over content, which Open returned.
func NewText(content *bufio.Reader) *Text {
	decoder := wideEncoding(content)
	if decoder != nil {
		content = bufio.NewReaderSize(transform.NewReader(content, decoder), BufferSize)
	}
	return &Text{in: content}
}

// wideEncoding recognizes UTF-16 and UTF-32 by a byte order mark, and UTF-16 without
// one by its zero bytes. It returns nil for any other text.
func wideEncoding(content *bufio.Reader) transform.Transformer {
	head, _ := content.Peek(16)
	zerosAt := func(parity int) bool {
		for i, c := range head {
			if (c == 0) != (i%2 == parity) {
				return false
			}
		}
		return len(head) >= 8
	}
	switch {
	case bytes.HasPrefix(head, []byte("\xff\xfe\x00\x00")), bytes.HasPrefix(head, []byte("\x00\x00\xfe\xff")):
		return utf32.UTF32(utf32.LittleEndian, utf32.UseBOM).NewDecoder()
	case bytes.HasPrefix(head, []byte("\xff\xfe")), bytes.HasPrefix(head, []byte("\xfe\xff")), zerosAt(1):
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewDecoder()
	case zerosAt(0):
		return unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewDecoder()
	}
	return nil
}

// IsText reports whether content starts as text does.
func IsText(content *bufio.Reader) bool {
	head, _ := content.Peek(16)
	return wideEncoding(content) != nil || bytes.IndexByte(head, 0) < 0
}

// Lines returns the number of the line that is being read.
func (t *Text) Lines() int { return t.lines }

// Offset returns where that line starts, in UTF-8.
func (t *Text) Offset() int64 { return t.start }

// Unended reports whether the last line had no line end.
func (t *Text) Unended() bool { return t.open }

// Failed reports whether the file itself could not be read or decompressed.
func (t *Text) Failed() bool { return t.failed }

// Line returns the next line without its end, or io.EOF after the last.
func (t *Text) Line() (string, error) {
	if err := t.fill(); err != nil {
		return "", err
	}
	line := string(t.rest)
	t.rest = nil
	if t.open && t.offset-t.start >= MaxLine {
		return "", ErrLongLine
	}
	return line, nil
}

// AtJSON skips empty lines, and reports whether the next line starts a JSON object.
func (t *Text) AtJSON() bool {
	for t.fill() == nil {
		start := bytes.TrimLeft(t.rest, " \t")
		if len(start) > 0 || t.open {
			return len(start) > 0 && start[0] == '{' && objectStart.Match(start)
		}
		t.rest = nil
	}
	return false
}

// objectStart tells JSON from an AS_SET, and from Junos's banner "{master:0}".
var objectStart = regexp.MustCompile(`^\{\s*(?:["}]|$)`)

// fill reads a line into rest, or as much of one as the buffer holds.
func (t *Text) fill() error {
	if t.rest != nil {
		return nil
	}
	// A terminal's log of Windows text has CR CR LF.
	for next, _ := t.in.Peek(1); t.afterCR && len(next) == 1 && (next[0] == '\n' || next[0] == '\r'); next, _ = t.in.Peek(1) {
		t.afterCR = next[0] == '\r'
		t.discard(1)
	}
	if !t.open {
		t.start = t.offset
	}
	piece, ended, err := t.piece()
	if errors.Is(err, io.EOF) && len(piece) == 0 {
		return io.EOF
	}
	if !t.open {
		t.lines++
	}
	if err != nil && !errors.Is(err, io.EOF) {
		t.failed = true
		return err
	}
	// A terminal pads with zeros, but not in the middle of a line.
	inside := bytes.Trim(piece, "\x00\r\n")
	if bytes.Count(inside, []byte{0}) > 3 {
		return ErrBinary
	}
	t.discard(len(piece))
	startsLine := !t.open
	t.open, t.afterCR = !ended, ended && piece[len(piece)-1] == '\r'
	if ended {
		piece = piece[:len(piece)-1]
	}
	t.rest = clean(piece)
	if startsLine && !t.KeepTimestamps {
		t.rest = withoutTimestamp(t.rest)
	}
	return nil
}

func (t *Text) discard(n int) {
	_, _ = t.in.Discard(n) // They have been peeked at.
	t.offset += int64(n)
}

func (t *Text) piece() (piece []byte, ended bool, err error) {
	// Searching a short piece first avoids scanning the whole buffer for a kind of line
	// end that the file does not use.
	for searched, size := 0, 256; ; searched, size = size, min(4*size, MaxLine) {
		piece, err = t.in.Peek(size)
		end := bytes.IndexByte(piece[searched:], '\n')
		if end >= 0 {
			piece = piece[:searched+end+1]
		}
		cr := bytes.IndexByte(piece[searched:], '\r')
		if cr >= 0 {
			end = cr
		}
		if end >= 0 {
			return piece[:searched+end+1], true, nil
		}
		if err != nil || size == MaxLine {
			return piece, false, err
		}
	}
}
