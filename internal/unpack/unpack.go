// Package unpack reads a file's content in bounded memory, whatever its compression,
// text encoding and line ends. It recognizes all of those from the content, because
// file names can be wrong and standard input has none.
package unpack

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"errors"
	"fmt"
	"io"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"github.com/ulikunitz/xz"
)

// BufferSize is how much can be peeked at in what Open returns.
const BufferSize = 64 << 10

// maxLayers allows for a compressed file that a web server, and then its
// owner, compressed again.
const maxLayers = 3

// ErrLayers refuses a file that may unpack to itself without end.
var ErrLayers = fmt.Errorf("it is compressed more than %d times over; decompress it first", maxLayers)

type opener func(*bufio.Reader) (io.Reader, error)

// Open returns the content of r, which may be in gzip, bzip2, xz or zstd, and
// whether it was. A stream that is cut short ends in io.ErrUnexpectedEOF.
func Open(r io.Reader) (content *bufio.Reader, compressed bool, err error) {
	for layers := 0; ; layers++ {
		content = bufio.NewReaderSize(r, BufferSize)
		open, err := recognize(content)
		if err != nil || open == nil {
			return content, layers > 0, err
		}
		if layers == maxLayers {
			return nil, true, ErrLayers
		}
		if r, err = open(content); err != nil {
			return nil, true, midStream(err)
		}
	}
}

func midStream(err error) error {
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}

// recognize returns nil for plain content.
func recognize(in *bufio.Reader) (opener, error) {
	head, err := in.Peek(6)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	starts := func(magic string) bool { return bytes.HasPrefix(head, []byte(magic)) }
	switch {
	case starts(gzipMagic):
		return openGzip, nil
	// "BZh" is also an MRT timestamp of April 2005, but there a zero follows.
	case starts("BZh") && (len(head) < 5 || head[4] != 0):
		return func(in *bufio.Reader) (io.Reader, error) { return bzip2.NewReader(in), nil }, nil
	case starts("\xfd7zXZ"):
		return func(in *bufio.Reader) (io.Reader, error) { return xz.NewReader(&xzInput{in: in}) }, nil
	// pzstd begins with a skippable frame of four bytes.
	case starts("\x28\xb5\x2f\xfd"), starts("\x50\x2a\x4d\x18\x04"):
		// With a concurrency of 1 the decoder starts no goroutine, and so needs no Close.
		return func(in *bufio.Reader) (io.Reader, error) { return zstd.NewReader(in, zstd.WithDecoderConcurrency(1)) }, nil
	}
	return nil, nil
}

// xzInput returns io.ErrUnexpectedEOF unless the input ends with a stream's footer.
// The library would accept a file that is cut between two blocks.
type xzInput struct {
	in *bufio.Reader
	// last is the last two bytes that are not zeros, which may pad a stream.
	last [2]byte
}

func (x *xzInput) Read(b []byte) (int, error) {
	n, err := x.in.Read(b)
	for _, c := range b[:n] {
		if c != 0 {
			x.last = [2]byte{x.last[1], c}
		}
	}
	if string(x.last[:]) != "YZ" {
		err = midStream(err)
	}
	return n, err
}

const gzipMagic = "\x1f\x8b\x08"

// members reads gzip's members and then whatever was appended to them: the
// zeros that tar and dd pad with, or a file in another form.
type members struct {
	in   *bufio.Reader
	gzip *gzip.Reader
	rest io.Reader
}

func openGzip(in *bufio.Reader) (io.Reader, error) {
	m := &members{in: in, gzip: new(gzip.Reader)}
	return m, m.next()
}

func (m *members) Read(b []byte) (int, error) {
	for m.rest == nil {
		n, err := m.gzip.Read(b)
		if errors.Is(err, io.EOF) {
			if err = midStream(m.next()); err != nil {
				m.rest = failing{err}
			}
		}
		if n > 0 || err != nil || len(b) == 0 {
			return n, err
		}
	}
	return m.rest.Read(b)
}

func (m *members) next() error {
	head, _ := m.in.Peek(len(gzipMagic))
	for ; len(head) > 0 && head[0] == 0; head, _ = m.in.Peek(len(gzipMagic)) {
		_, _ = m.in.Discard(1)
	}
	if len(head) > 0 && bytes.HasPrefix([]byte(gzipMagic), head) {
		err := m.gzip.Reset(m.in)
		m.gzip.Multistream(false)
		return err
	}
	open, err := recognize(m.in)
	m.rest = m.in
	if open != nil {
		m.rest, err = open(m.in)
	}
	return err
}

type failing struct{ err error }

func (f failing) Read([]byte) (int, error) { return 0, f.err }
