package mrt

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/asnfwd/asnfwd/internal/unpack"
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

	// Refused is set for a text that seems to be complete, but has a line that cannot be
	// read.
	Refused bool

	// Place says where, in words.
	Place string
	Cause error
}

func (e *Error) Error() string {
	if e.CutShort {
		return "cut short " + e.Place
	}
	if e.Refused {
		return fmt.Sprintf("unreadable %s: %v", e.Place, e.Cause)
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
	line       int // 0 unless text is being read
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
	time          int64
	kind, subtype uint16
	body          []byte
}

func openMRT(r io.Reader) (f *mrtFile, err error) {
	f = &mrtFile{raw: countingReader{Reader: r}}
	f.in, f.compressed, err = unpack.Open(&f.raw)
	switch {
	case errors.Is(err, unpack.ErrLayers), err != nil && !f.compressed:
		return nil, err
	case err != nil:
		return nil, f.fail(err)
	}
	head, _ := f.in.Peek(tarMagicEnd)
	// A collector writes an empty file for a period without updates.
	if len(head) == 0 || len(head) >= 6 && knownMRTType(binary.BigEndian.Uint16(head[4:])) {
		return f, nil
	}
	advice := guessFormat(head)
	if advice != "" {
		return nil, errors.New("not an MRT file: " + advice)
	}
	if !unpack.IsText(f.in) {
		return nil, fmt.Errorf("not an MRT file: it starts with %.12q; give an MRT dump, or a router's table as text", head)
	}
	return f, nil
}

// atText reports whether the rest of the file is text. An MRT record's type always
// contains a zero byte, and text does not.
func (f *mrtFile) atText() bool {
	head, _ := f.in.Peek(mrtHeaderLen)
	if len(head) >= 6 && knownMRTType(binary.BigEndian.Uint16(head[4:])) {
		return false
	}
	return len(head) > 0 && (f.next == 0 || len(head) == mrtHeaderLen) && unpack.IsText(f.in)
}

// knownMRTType accepts the deprecated BGP types 5, 9 and 10, and OSPF and
// IS-IS, whose records are counted and skipped.
func knownMRTType(t uint16) bool {
	switch t {
	case 5, 9, 10, 11, mrtTableDump, mrtTableDumpV2, mrtBGP4MP, mrtBGP4MPET, 32, 33, 48, 49:
		return true
	}
	return false
}

const tarMagicEnd = 262

// guessFormat names the binary files that people are likely to pass by mistake.
func guessFormat(head []byte) string {
	if len(head) == tarMagicEnd && bytes.HasSuffix(head, []byte("ustar")) {
		return "it is a tar archive; unpack it first, or pipe it through `tar -xO` and name the file -"
	}
	const capture = "it is a packet capture; `asnfwd pcap` reads those, and a router's table is what is needed here"
	for magic, advice := range map[string]string{
		"PK\x03\x04":       "it is a zip archive; unpack it first",
		"7z\xbc\xaf":       "it is a 7z archive; unpack it first",
		"\x04\x22\x4d\x18": "it is compressed with lz4; pipe it through lz4cat and name the file -",
		"\x1f\x9d":         "it is compressed with compress; pipe it through zcat and name the file -",
		"\xd4\xc3\xb2\xa1": capture, "\xa1\xb2\xc3\xd4": capture, "\n\r\r\n": capture,
	} {
		if bytes.HasPrefix(head, []byte(magic)) && bytes.IndexByte(head, 0) >= 0 {
			return advice
		}
	}
	return ""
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
	rec := mrtRecord{time: int64(binary.BigEndian.Uint32(head)), kind: binary.BigEndian.Uint16(head[4:]), subtype: binary.BigEndian.Uint16(head[6:])}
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

// fail returns an Error with the position of the record or line being read.
func (f *mrtFile) fail(cause error) *Error {
	cut := errors.Is(cause, io.EOF) || errors.Is(cause, io.ErrUnexpectedEOF)
	place := fmt.Sprintf("at offset %d", f.offset)
	if f.compressed {
		place += " of the decompressed data"
	}
	if cut {
		cause = io.ErrUnexpectedEOF
		place += fmt.Sprintf(" (the file ends after %d bytes)", f.raw.bytes)
	} else if f.line > 0 {
		place += fmt.Sprintf(" (line %d)", f.line)
	}
	return &Error{Offset: f.offset, CutShort: cut, Place: place, Cause: cause}
}
