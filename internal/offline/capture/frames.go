package capture

import (
	"encoding/binary"
	"hash/crc32"
	"math"
	"slices"

	"github.com/asnfwd/asnfwd/translate"
)

// frames applies the work to each frame and keeps count.
type frames struct {
	Summary
	work Work
	// watch, if set, is shown each IP packet in place of any work.
	watch     func(Packet)
	otherLink uint16
	buf       [translate.MaxHeadroom + ipv6Header + math.MaxUint16]byte
}

// rewrite returns a frame's new bytes. missing is how many bytes the capture's
// snapshot length cut off, and the second result is the same for the new frame.
func (f *frames) rewrite(link uint16, frame []byte, missing int) ([]byte, int) {
	f.Packets++
	out, reason := f.change(link, frame, missing)
	if out == nil {
		f.Unchanged++
		f.Reasons[reason]++
		return frame, missing
	}
	if link == linkEthernet && hasFCS(frame) {
		binary.LittleEndian.PutUint32(out[len(out)-4:], crc32.ChecksumIEEE(out[:len(out)-4]))
	}
	return out[:min(len(out), maxFrame)], missing + max(len(out)-maxFrame, 0)
}

// hasFCS reports whether a frame ends in its check sequence, as those of taps do.
func hasFCS(frame []byte) bool {
	end := len(frame) - 4
	return binary.LittleEndian.Uint32(frame[end:]) == crc32.ChecksumIEEE(frame[:end])
}

// change returns the new frame, or why there is none.
func (f *frames) change(link uint16, frame []byte, missing int) (out []byte, reason string) {
	kind, ip, known := linkPayload(link, frame)
	if !known {
		f.otherLink = link
		return nil, otherLinkType
	}
	kind, ip, pppoe := skipShims(kind, ip)
	switch {
	case len(ip) == 0 || (kind != etherIPv4 || ip[0]>>4 != 4) && (kind != etherIPv6 || !is6(ip)):
		return nil, notIPv4
	case len(ip) < minHeader(ip) && missing > 0:
		return nil, shortSnapshot
	case len(ip) < minHeader(ip):
		return nil, notIPv4
	}
	if f.watch != nil {
		f.watch(packetOf(ip, missing))
		return nil, ""
	}
	s := newWirePacket(f.buf[translate.MaxHeadroom:], ip, missing)
	packet, counters := f.work(f.buf[:translate.MaxHeadroom+len(s.packet)])
	keep := len(packet) - (len(s.packet) - s.captured)
	switch {
	case counters == 0:
		return nil, notIPv4
	case s.headersCut && !counters.Has(translate.Translated):
		return nil, shortSnapshot
	case packet == nil:
		return nil, counters.String()
	case keep < minHeader(ip):
		return nil, shortSnapshot
	case counters.Has(translate.Translated):
		f.Translated++
	case counters.Has(translate.Restored):
		f.Restored++
	default:
		f.ICMPRewritten++
	}
	if s.offloaded {
		f.Offloaded++
	}
	s.finish(packet)
	at := len(frame) - len(ip)
	out = slices.Concat(frame[:at], packet[:keep], ip[s.captured:])
	if pppoe {
		length := out[at-pppoeLengthBack:]
		binary.BigEndian.PutUint16(length, binary.BigEndian.Uint16(length)+uint16(len(out)-len(frame)))
	}
	return out, ""
}
