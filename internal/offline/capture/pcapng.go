package capture

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
)

// A pcapng file is rewritten block by block, and not through pcapgo, which
// would lose its comments and names, mistake a cut file for a whole one, and
// cut link types to 8 bits.
const (
	blockSection   = 0x0a0d0d0a
	blockInterface = 1
	blockObsolete  = 2
	blockSimple    = 3
	blockEnhanced  = 6

	byteOrderMagic = 0x1a2b3c4d
	// blockFraming is a block's type and its length, which it has at both ends.
	blockFraming = 12
	maxBlock     = 16 << 20

	// Offsets in the body of an enhanced or an obsolete packet block.
	atCaptured = 12
	atOriginal = 16
	atFrame    = 20
)

var errDamaged = errors.New("a pcapng block is damaged")

// section is what is known of the part of a file that is being read.
type section struct {
	order      binary.ByteOrder
	interfaces []captureInterface
}

type captureInterface struct {
	link     uint16
	snapshot uint32
}

func rewritePcapng(in *bufio.Reader, out io.Writer, f *frames) error {
	var s section
	for {
		if _, err := in.Peek(1); errors.Is(err, io.EOF) {
			return nil
		}
		kind, body, err := s.read(in)
		if err == nil {
			kind, body, err = s.rewrite(kind, body, f)
		}
		if err != nil {
			return err
		}
		length := words(s.order, uint32(blockFraming+len(body)))
		if _, err := out.Write(slices.Concat(words(s.order, kind), length, body, length)); err != nil {
			return err
		}
	}
}

func (s *section) read(in *bufio.Reader) (kind uint32, body []byte, err error) {
	start, err := in.Peek(blockFraming)
	if err != nil {
		return 0, nil, err
	}
	if binary.BigEndian.Uint32(start) == blockSection {
		*s = section{order: binary.LittleEndian}
		if binary.BigEndian.Uint32(start[8:]) == byteOrderMagic {
			s.order = binary.BigEndian
		}
	}
	length := s.order.Uint32(start[4:])
	if length < blockFraming || length > maxBlock || length%4 != 0 {
		return 0, nil, fmt.Errorf("%w: it claims %d bytes", errDamaged, length)
	}
	block := make([]byte, length)
	if _, err := io.ReadFull(in, block); err != nil {
		return 0, nil, err
	}
	if s.order.Uint32(block[length-4:]) != length {
		return 0, nil, errDamaged
	}
	return s.order.Uint32(block), block[8 : length-4], nil
}

func (s *section) rewrite(kind uint32, body []byte, f *frames) (uint32, []byte, error) {
	switch kind {
	case blockSection:
		if len(body) < 16 {
			return 0, nil, errDamaged
		}
		// The section's length changes, and may be given as unknown.
		s.order.PutUint64(body[8:], math.MaxUint64)
	case blockInterface:
		if len(body) < 8 {
			return 0, nil, errDamaged
		}
		s.interfaces = append(s.interfaces, captureInterface{s.order.Uint16(body), s.order.Uint32(body[4:])})
		s.order.PutUint32(body[4:], maxFrame)
	case blockSimple:
		// Its captured length follows from the snapshot length, which is raised
		// above, so it becomes a block that states it.
		if len(body) < 4 || len(s.interfaces) == 0 {
			return 0, nil, errDamaged
		}
		original := s.order.Uint32(body)
		captured := original
		snapshot := s.interfaces[0].snapshot
		if snapshot != 0 {
			captured = min(original, snapshot)
		}
		return s.rewrite(blockEnhanced, append(words(s.order, 0, 0, 0, captured), body...), f)
	case blockEnhanced, blockObsolete:
		body, err := s.rewritePacket(kind, body, f)
		return kind, body, err
	}
	return kind, body, nil
}

func (s *section) rewritePacket(kind uint32, body []byte, f *frames) ([]byte, error) {
	if len(body) < atFrame {
		return nil, errDamaged
	}
	id, captured, original := int(s.order.Uint32(body)), int(s.order.Uint32(body[atCaptured:])), int(s.order.Uint32(body[atOriginal:]))
	if kind == blockObsolete {
		id = int(s.order.Uint16(body))
	}
	if id >= len(s.interfaces) || captured > len(body)-atFrame {
		return nil, errDamaged
	}
	frame, missing := f.rewrite(s.interfaces[id].link, body[atFrame:][:captured], max(original-captured, 0))
	lengths := words(s.order, uint32(len(frame)), uint32(len(frame)+missing))
	options := body[atFrame+captured+padding(captured):]
	return slices.Concat(body[:atCaptured], lengths, frame, make([]byte, padding(len(frame))), options), nil
}

// padding returns the number of bytes that round n up to a multiple of 4.
func padding(n int) int { return -n & 3 }
