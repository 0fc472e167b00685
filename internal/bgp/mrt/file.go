package mrt

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/klauspost/compress/gzip"
)

const (
	mrtHeaderLen = 12

	// maxMRTRecord is several times the longest real record, which is one
	// prefix as a thousand peers of a collector see it.
	maxMRTRecord = 4 << 20
)

// Record types (RFC 6396 §4).
const (
	mrtTableDump   = 12
	mrtTableDumpV2 = 13
	mrtBGP4MP      = 16
	mrtBGP4MPET    = 17
)

// Error reports a file that starts as it should and then cannot be read
// on. All that lies before Offset has been applied.
type Error struct {
	// Offset is where the unreadable record or line starts, counted after
	// decompression.
	Offset int64
	// CutShort tells a file that ends too early from a damaged one.
	CutShort bool

	// Place says where, in words.
	Place string
	Cause error
}

func (e *Error) Error() string {
	if e.CutShort {
		return "cut short " + e.Place
	}
	return fmt.Sprintf("damaged %s: %v", e.Place, e.Cause)
}

// Unwrap returns the cause.
func (e *Error) Unwrap() error { return e.Cause }

// mrtFile is the decompressed content of one file.
type mrtFile struct {
	in         *bufio.Reader
	compressed bool
	offset     int64 // of the record or line being read
	next       int64
	lines      int
	raw        countingReader
	body       bytes.Buffer
}

type countingReader struct {
	io.Reader
	bytes int64
}

func (r *countingReader) Read(b []byte) (int, error) {
	n, err := r.Reader.Read(b)
	r.bytes += int64(n)
	return n, err
}

// mrtRecord is valid until the next one is read.
type mrtRecord struct {
	kind, subtype uint16
	body          []byte
}

// openMRT tells the compression from the content, since names lie and
// standard input has none.
func openMRT(r io.Reader) (*mrtFile, error) {
	f := &mrtFile{raw: countingReader{Reader: r}}
	raw := bufio.NewReaderSize(&f.raw, 64<<10)
	magic, err := raw.Peek(10)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	f.in = raw
	switch {
	case bytes.HasPrefix(magic, []byte("\x1f\x8b\x08")):
		f.compressed = true
		z, err := gzip.NewReader(raw)
		if err != nil {
			return nil, f.fail(err)
		}
		f.in = bufio.NewReaderSize(z, 64<<10)
	case isBzip2(magic):
		f.compressed = true
		f.in = bufio.NewReaderSize(bzip2.NewReader(raw), 64<<10)
	}
	return f, nil
}

// isBzip2 looks past "BZh", which is also a timestamp of April 2005.
func isBzip2(magic []byte) bool {
	return bytes.HasPrefix(magic, []byte("BZh")) && (len(magic) < 5 || magic[4] != 0)
}

// isText reports whether the file holds the lines of `bgpdump -m`, and fails
// if it holds neither those nor MRT.
func (f *mrtFile) isText() (bool, error) {
	head, err := f.in.Peek(mrtHeaderLen + len(byteOrderMark))
	if err != nil && !errors.Is(err, io.EOF) && len(head) < mrtHeaderLen {
		return false, f.fail(err)
	}
	// A collector writes an empty file for a period without updates.
	if len(head) == 0 || len(head) >= 6 && knownMRTType(binary.BigEndian.Uint16(head[4:])) {
		return false, nil
	}
	line := bytes.TrimPrefix(head, []byte(byteOrderMark))
	if bytes.HasPrefix(line, []byte("TABLE_DUMP")) || bytes.HasPrefix(line, []byte("BGP4MP")) {
		return true, nil
	}
	return false, fmt.Errorf("not an MRT file: %s", guessFormat(head))
}

const byteOrderMark = "\xef\xbb\xbf"

// knownMRTType accepts the deprecated BGP types 5, 9 and 10, and OSPF and
// IS-IS, whose records are counted and skipped.
func knownMRTType(t uint16) bool {
	switch t {
	case 5, 9, 10, 11, mrtTableDump, mrtTableDumpV2, mrtBGP4MP, mrtBGP4MPET, 32, 33, 48, 49:
		return true
	}
	return false
}

// guessFormat names what people are likely to pass by mistake.
func guessFormat(head []byte) string {
	for _, g := range []struct{ magic, advice string }{
		{"\xfd7zXZ", "it is compressed with xz; pipe it through xzcat and name the file -"},
		{"\x28\xb5\x2f\xfd", "it is compressed with zstd; pipe it through zstdcat and name the file -"},
		{"PK\x03\x04", "it is a zip archive; unpack it first"},
		{"\x1f\x8b", "it is compressed twice; decompress it once first"},
		{"TIME: ", "it is bgpdump's long format; use bgpdump -m, or the MRT file itself"},
		{"\xff\xfe", "it is UTF-16 text; convert it to UTF-8, or use the MRT file itself"},
		{"<", "it looks like a web page; check the download"},
	} {
		if bytes.HasPrefix(head, []byte(g.magic)) {
			return g.advice
		}
	}
	return fmt.Sprintf("it starts with %q; give an MRT dump (plain, gzip or bzip2) or the output of bgpdump -m", head)
}

// record returns the next record, or io.EOF after the last.
func (f *mrtFile) record() (mrtRecord, error) {
	f.offset = f.next
	head, err := f.in.Peek(mrtHeaderLen)
	if len(head) == 0 && errors.Is(err, io.EOF) {
		return mrtRecord{}, io.EOF
	}
	if err != nil {
		return mrtRecord{}, f.fail(err)
	}
	rec := mrtRecord{kind: binary.BigEndian.Uint16(head[4:]), subtype: binary.BigEndian.Uint16(head[6:])}
	length := binary.BigEndian.Uint32(head[8:])
	if length > maxMRTRecord {
		return mrtRecord{}, f.fail(fmt.Errorf("a record claims %d bytes, and no real one has more than %d", length, maxMRTRecord))
	}
	if !knownMRTType(rec.kind) {
		return mrtRecord{}, f.fail(fmt.Errorf("%d is not an MRT record type", rec.kind))
	}
	whole, err := f.take(mrtHeaderLen + int(length))
	if err != nil {
		return mrtRecord{}, f.fail(err)
	}
	f.next += int64(len(whole))
	rec.body = whole[mrtHeaderLen:]
	return rec, nil
}

// take returns the next n bytes. Memory grows with the bytes that arrive, not
// with the length that a record claims.
func (f *mrtFile) take(n int) ([]byte, error) {
	if n > f.in.Size() {
		f.body.Reset()
		_, err := io.CopyN(&f.body, f.in, int64(n))
		return f.body.Bytes(), err
	}
	b, err := f.in.Peek(n)
	if err == nil {
		_, err = f.in.Discard(n)
	}
	return b, err
}

// line returns the next line without its ending, or io.EOF after the last.
// A last line with no newline is returned with whole false.
func (f *mrtFile) line() (text []byte, whole bool, err error) {
	f.offset = f.next
	text, err = f.in.ReadSlice('\n')
	f.next += int64(len(text))
	f.lines++
	switch {
	case err == io.EOF && len(text) == 0:
		return nil, false, io.EOF
	case errors.Is(err, bufio.ErrBufferFull):
		return nil, false, f.fail(fmt.Errorf("a line is longer than %d bytes", f.in.Size()))
	case err != nil && err != io.EOF:
		return nil, false, f.fail(err)
	}
	return bytes.TrimSpace(bytes.TrimPrefix(text, []byte(byteOrderMark))), err == nil, nil
}

// fail places cause at the record or line being read.
func (f *mrtFile) fail(cause error) error {
	cut := errors.Is(cause, io.EOF) || errors.Is(cause, io.ErrUnexpectedEOF)
	place := fmt.Sprintf("at offset %d", f.offset)
	if f.compressed {
		place += " of the decompressed data"
	}
	if cut {
		cause = io.ErrUnexpectedEOF
		place += fmt.Sprintf(" (the file ends after %d bytes)", f.raw.bytes)
	} else if f.lines > 0 {
		place += fmt.Sprintf(" (line %d)", f.lines)
	}
	return &Error{Offset: f.offset, CutShort: cut, Place: place, Cause: cause}
}
