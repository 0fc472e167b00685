package capture

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"io"

	"github.com/google/gopacket/pcapgo"
)

const (
	pcapHeader = 24
	pcapAtLink = 20

	magicMicroseconds = 0xa1b2c3d4
	magicNanoseconds  = 0xa1b23c4d
)

// pcapOrder returns the byte order of a pcap file, or nil for another kind.
func pcapOrder(header []byte) binary.ByteOrder {
	for _, order := range []binary.ByteOrder{binary.LittleEndian, binary.BigEndian} {
		if magic := order.Uint32(header); magic == magicMicroseconds || magic == magicNanoseconds {
			return order
		}
	}
	return nil
}

func rewritePcap(in *bufio.Reader, out io.Writer, f *frames) error {
	header, _ := in.Peek(pcapHeader) // Rewrite has seen it.
	order, newWriter := pcapOrder(header), pcapgo.NewWriter
	link := order.Uint32(header[pcapAtLink:])
	if order.Uint32(header) == magicNanoseconds {
		newWriter = pcapgo.NewWriterNanos
	}
	r, err := pcapgo.NewReader(in)
	if err != nil {
		return err
	}
	// Some writers exceed their own snapshot length, and translating may too.
	r.SetSnaplen(maxFrame)
	var start bytes.Buffer
	if err := newWriter(&start).WriteFileHeader(maxFrame, 0); err != nil {
		return err
	}
	if _, err := out.Write(binary.LittleEndian.AppendUint32(start.Bytes()[:pcapAtLink], link)); err != nil {
		return err
	}
	for w := newWriter(out); ; {
		frame, info, err := r.ZeroCopyReadPacketData()
		if errors.Is(err, io.EOF) && info.CaptureLength == 0 {
			return nil
		} else if err != nil {
			return err
		}
		frame, missing := f.rewrite(uint16(link), frame, info.Length-info.CaptureLength)
		info.CaptureLength, info.Length = len(frame), len(frame)+missing
		if err := w.WritePacket(info, frame); err != nil {
			return err
		}
	}
}
