// Package capture does a box's work on a capture file. It changes formats only:
// the TTL stays, no MTU applies, and what a box would drop is copied and
// counted. So restoring gives back the packets that were translated.
package capture

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"

	"github.com/asnfwd/asnfwd/translate"
)

// maxFrame is the longest frame that libpcap and Wireshark read.
const maxFrame = 262144

var errCutShort = errors.New("the file is cut short")

// Summary counts what was done to a capture.
type Summary struct {
	Packets       int `json:"packets"`
	Translated    int `json:"translated"`
	Restored      int `json:"restored"`
	ICMPRewritten int `json:"icmp_rewritten"`
	Unchanged     int `json:"unchanged"`
	// Reasons splits Unchanged by the box's counters, and not_ipv4.
	Reasons map[string]int `json:"reasons"`
}

// Work rewrites the packet at buf[translate.Headroom:]. It returns nil for a
// packet that stays as it is.
type Work func(buf []byte) ([]byte, translate.Counters)

// Rewrite reads a pcap or pcapng file, plain or gzipped, and writes one of the
// same kind. It calls create only once the input has proved to be a capture.
// After a fault further on, the output holds the packets before it.
func Rewrite(in io.Reader, create func() (io.Writer, error), work Work) (Summary, error) {
	f := &frames{work: work, Summary: Summary{Reasons: map[string]int{}}}
	r := bufio.NewReader(in)
	if start, _ := r.Peek(2); bytes.Equal(start, []byte{0x1f, 0x8b}) {
		unzipped, err := gzip.NewReader(r)
		if err != nil {
			return f.Summary, fmt.Errorf("not a whole gzip file: %w", err)
		}
		r = bufio.NewReader(unzipped)
	}
	start, err := r.Peek(pcapHeader)
	if err != nil && !isEOF(err) {
		return f.Summary, err
	}
	rewrite := rewritePcap
	switch {
	case err == nil && binary.BigEndian.Uint32(start) == blockSection:
		rewrite = rewritePcapng
	case err != nil || pcapOrder(start) == nil:
		return f.Summary, errors.New("not a pcap or pcapng file; `editcap -F pcapng` converts other captures")
	}
	out, err := create()
	if err != nil {
		return f.Summary, err
	}
	w := bufio.NewWriter(out)
	if err = rewrite(r, w, f); isEOF(err) {
		err = errCutShort
	}
	// A failed write is the cause of whatever followed, and Flush repeats it.
	if failure := w.Flush(); failure != nil {
		return f.Summary, failure
	}
	if err != nil {
		err = fmt.Errorf("packet %d: %w; the output holds the packets before it", f.Packets+1, err)
	}
	return f.Summary, err
}

func isEOF(err error) bool { return errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) }

// frames applies the work to each frame and keeps count.
type frames struct {
	Summary
	work Work
	buf  [translate.Headroom + math.MaxUint16]byte
}

// rewrite returns a frame's new bytes. missing is how much of it the capture's
// snapshot length cut off, which stays the same.
func (f *frames) rewrite(link uint16, frame []byte, missing int) ([]byte, error) {
	at, err := findIPv4(link, frame)
	if err != nil {
		return nil, err
	}
	f.Packets++
	if at < 0 {
		return f.leave(frame, "not_ipv4"), nil
	}
	ip := frame[at:]
	// Only headers change, so zeros can stand in for what was not captured.
	length := min(int(binary.BigEndian.Uint16(ip[2:])), len(ip)+missing)
	buf := f.buf[:translate.Headroom+length]
	captured := copy(buf[translate.Headroom:], ip)
	clear(buf[translate.Headroom+captured:])

	packet, counters := f.work(buf)
	keep := len(packet) - (length - captured)
	switch {
	case packet == nil:
		return f.leave(frame, counters.String()), nil
	case keep < minIPv4:
		return f.leave(frame, translate.DropMalformed.String()), nil
	case counters.Has(translate.Translated):
		f.Translated++
	case counters.Has(translate.Restored):
		f.Restored++
	default:
		f.ICMPRewritten++
	}
	return slices.Concat(frame[:at], packet[:keep], ip[captured:]), nil
}

func (f *frames) leave(frame []byte, reason string) []byte {
	f.Unchanged++
	f.Reasons[reason]++
	return frame
}
