// Package capture does a box's work on a capture file. It changes formats only:
// the TTL stays, no MTU applies, and what a box would drop is copied and
// counted. So restoring gives back the packets that were translated.
package capture

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/asnfwd/asnfwd/internal/unpack"
	"github.com/asnfwd/asnfwd/translate"
)

// maxFrame is the longest frame that libpcap and Wireshark read.
const maxFrame = 262144

var errCutShort = errors.New("the file is cut short")

// Summary counts what was done to a capture.
//
//reference:json pcap translate and restore
type Summary struct {
	Packets       int            `json:"packets"`        // the number of packets in the capture
	Translated    int            `json:"translated"`     // the number that were translated
	Restored      int            `json:"restored"`       // the number that were restored
	ICMPRewritten int            `json:"icmp_rewritten"` // the number of ICMP errors that were rewritten
	Unchanged     int            `json:"unchanged"`      // the number that were copied unchanged
	Reasons       map[string]int `json:"reasons"`        // the unchanged packets, by reason
	// Offloaded is the number of changed packets that were captured before the NIC had filled in their IP length
	// or checksum.
	Offloaded int `json:"offloaded"`
}

// Reasons for leaving a frame as it is that only a capture has.
const (
	notIPv4       = "not_ipv4"
	otherLinkType = "other_link_type"
	shortSnapshot = "short_snapshot"
)

// Remarks returns a sentence for each thing that a user may not expect.
func (s Summary) Remarks() (remarks []string) {
	if s.Offloaded > 0 {
		remarks = append(remarks, fmt.Sprintf("%d of the packets had 0 for an IP length or header checksum, which the sender left to its network card; these were filled in", s.Offloaded))
	}
	n := s.Reasons[shortSnapshot]
	if n > 0 {
		remarks = append(remarks, fmt.Sprintf("the snapshot length cut into the headers of %d of the packets; capture with `tcpdump -s 200` or more", n))
	}
	return remarks
}

// Work rewrites the packet at buf[translate.MaxHeadroom:]. It returns nil for a
// packet that stays as it is, and no counter either if its family is off.
type Work func(buf []byte) ([]byte, translate.Counters)

// Rewrite reads a pcap or pcapng file, plain or compressed, and writes one of the
// same kind. It calls create only once the input has proved to be a capture.
// After a fault further on, the output holds the packets before it.
func Rewrite(in io.Reader, create func() (io.Writer, error), work Work) (Summary, error) {
	f := &frames{work: work, Summary: Summary{Reasons: map[string]int{}}}
	return f.run(in, create)
}

func (f *frames) run(in io.Reader, create func() (io.Writer, error)) (Summary, error) {
	r, _, err := unpack.Open(in)
	if err != nil {
		return f.Summary, fmt.Errorf("cannot be read: %w", err)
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
	failure := w.Flush()
	if failure != nil {
		return f.Summary, failure
	}
	if err != nil {
		err = fmt.Errorf("packet %d: %w", f.Packets+1, err)
		if f.watch == nil {
			err = fmt.Errorf("%w; the output holds the packets before it", err)
		}
	} else if f.Packets > 0 && f.Reasons[otherLinkType] == f.Packets {
		err = fmt.Errorf("link type %d is not Ethernet, Linux cooked, loopback, PPP or raw IP; capture with `tcpdump -i any`", f.otherLink)
	}
	return f.Summary, err
}

func isEOF(err error) bool { return errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) }
