package translate

import (
	"encoding/binary"
	"net/netip"
)

// Sizes and field offsets of the IPv4 header (RFC 791 section 3.1).
const (
	minHeader = 20
	minMTU    = 68
	maxPacket = 0xffff

	atTOS         = 1
	atLength      = 2
	atID          = 4
	atFragment    = 6
	atTTL         = 8
	atProtocol    = 9
	atChecksum    = 10
	atSource      = 12
	atDestination = 16

	dontFragment  = 0x4000
	moreFragments = 0x2000
	offsetMask    = 0x1fff

	protocolICMP = 1
	protocolTCP  = 6
	protocolUDP  = 17
	protocolSCTP = 132

	// IP and TCP options share these two.
	optionEnd = 0
	optionNOP = 1
)

// header is a packet, or the start of one, from its IPv4 header on.
type header []byte

func (h header) word(at int) uint16       { return binary.BigEndian.Uint16(h[at:]) }
func (h header) setWord(at int, v uint16) { binary.BigEndian.PutUint16(h[at:], v) }

func (h header) size() int               { return int(h[0]&0x0f) * 4 }
func (h header) setSize(n int)           { h[0] = 0x40 | byte(n/4) }
func (h header) length() int             { return int(h.word(atLength)) }
func (h header) setLength(n int)         { h.setWord(atLength, uint16(n)) }
func (h header) offset() int             { return int(h.word(atFragment)&offsetMask) * 8 }
func (h header) isFragment() bool        { return h.word(atFragment)&(moreFragments|offsetMask) != 0 }
func (h header) source() netip.Addr      { return netip.AddrFrom4([4]byte(h[atSource:])) }
func (h header) destination() netip.Addr { return netip.AddrFrom4([4]byte(h[atDestination:])) }
func (h header) payload() []byte         { return h[h.size():] }

func (h header) setAddress(at int, a netip.Addr) { *(*[4]byte)(h[at:]) = a.As4() }

// complete reports whether h holds a whole IPv4 header.
func (h header) complete() bool {
	return len(h) >= minHeader && h[0]>>4 == 4 && h.size() >= minHeader && h.size() <= len(h)
}

// seal writes the header checksum.
func (h header) seal() {
	h.setWord(atChecksum, 0)
	h.setWord(atChecksum, checksum(h[:h.size()]))
}

// parse makes the checks of RFC 1812 section 5.2.2 and cuts off link padding.
func parse(b []byte) (header, bool) {
	h := header(b)
	if !h.complete() || h.length() < h.size() || h.length() > len(h) || checksum(h[:h.size()]) != 0 {
		return nil, false
	}
	return h[:h.length()], true
}

// checksum is the Internet checksum (RFC 1071) of at most 64 KiB.
func checksum(b []byte) uint16 {
	var sum uint64
	for ; len(b) >= 4; b = b[4:] {
		sum += uint64(binary.BigEndian.Uint32(b))
	}
	for i, c := range b {
		sum += uint64(c) << (24 - 8*i)
	}
	return ^fold(sum)
}

func fold(sum uint64) uint16 {
	for sum > 0xffff {
		sum = sum>>16 + sum&0xffff
	}
	return uint16(sum)
}

// optionSize returns the size of the IP or TCP option that options starts
// with, or 0 if it overruns them.
func optionSize(options []byte) int {
	switch {
	case options[0] <= optionNOP:
		return 1
	case len(options) < 2 || options[1] < 2 || int(options[1]) > len(options):
		return 0
	}
	return int(options[1])
}

// isGroup reports whether a is multicast or the limited broadcast address.
func isGroup(a netip.Addr) bool {
	return a.IsMulticast() || a == netip.AddrFrom4([4]byte{255, 255, 255, 255})
}

// isMartian reports whether no router may forward unicast to or from a
// (RFC 1812 section 5.3.7). 240.0.0.0/4 is let through, as Linux does.
func isMartian(a netip.Addr) bool {
	first := a.As4()[0]
	return first == 0 || first == 127 || isGroup(a)
}

// AddTTL adds delta to a packet's TTL and corrects the header checksum. It
// leaves alone a packet whose header is not valid.
func AddTTL(packet []byte, delta int) {
	if h := header(packet); h.complete() && checksum(h[:h.size()]) == 0 {
		h[atTTL] = byte(min(max(int(h[atTTL])+delta, 0), 255))
		h.seal()
	}
}
