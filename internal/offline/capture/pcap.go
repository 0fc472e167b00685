package capture

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
)

// The package pcapgo is not used for pcap files, because importing it would fill
// megabytes of decoder tables at every start of the daemon and of each command.
const (
	pcapHeader    = 24
	pcapAtVersion = 4
	pcapAtLink    = 20

	magicMicroseconds = 0xa1b2c3d4
	magicNanoseconds  = 0xa1b23c4d

	pcapMajor, pcapMinor = 2, 4

	// pcapRecord comes before each frame: two words of time, and its length as
	// captured and as it was.
	pcapRecord = 16
)

// pcapOrder returns the byte order of a pcap file, or nil for another kind.
func pcapOrder(header []byte) binary.ByteOrder {
	for _, order := range []binary.ByteOrder{binary.LittleEndian, binary.BigEndian} {
		magic := order.Uint32(header)
		if magic == magicMicroseconds || magic == magicNanoseconds {
			return order
		}
	}
	return nil
}

func rewritePcap(in *bufio.Reader, out io.Writer, f *frames) error {
	header := make([]byte, pcapHeader)
	if _, err := io.ReadFull(in, header); err != nil {
		return err
	}
	order := pcapOrder(header)
	major, minor := order.Uint16(header[pcapAtVersion:]), order.Uint16(header[pcapAtVersion+2:])
	if major != pcapMajor || minor != pcapMinor {
		return fmt.Errorf("the file is of pcap version %d.%d, which `editcap -F pcap` converts", major, minor)
	}
	// Some writers exceed their own snapshot length, and translating may too.
	link := order.Uint32(header[pcapAtLink:])
	if _, err := out.Write(words(binary.LittleEndian, order.Uint32(header), pcapMinor<<16|pcapMajor, 0, 0, maxFrame, link)); err != nil {
		return err
	}
	record, buffer := make([]byte, pcapRecord), make([]byte, maxFrame)
	for {
		if _, err := io.ReadFull(in, record); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		captured, original := order.Uint32(record[8:]), order.Uint32(record[12:])
		if captured > min(original, maxFrame) {
			return fmt.Errorf("a pcap record is damaged: it claims to hold %d bytes of a frame of %d", captured, original)
		}
		if _, err := io.ReadFull(in, buffer[:captured]); err != nil {
			return err
		}
		frame, missing := f.rewrite(uint16(link), buffer[:captured:captured], int(original-captured))
		start := words(binary.LittleEndian, order.Uint32(record), order.Uint32(record[4:]), uint32(len(frame)), uint32(len(frame)+missing))
		if _, err := out.Write(start); err != nil {
			return err
		}
		if _, err := out.Write(frame); err != nil {
			return err
		}
	}
}

func words(order binary.ByteOrder, values ...uint32) []byte {
	b := make([]byte, 4*len(values))
	for i, v := range values {
		order.PutUint32(b[4*i:], v)
	}
	return b
}
