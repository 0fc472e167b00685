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

// header is a packet, or the start of one, from its IP header on. Its methods
// hide the family, so that each rule is written once.
type header []byte

func (h header) word(at int) uint16       { return binary.BigEndian.Uint16(h[at:]) }
func (h header) setWord(at int, v uint16) { binary.BigEndian.PutUint16(h[at:], v) }

func (h header) is6() bool       { return h[0]>>4 == 6 }
func (h header) payload() []byte { return h[h.size():] }
func (h header) ttl() *byte      { return &h[h.either(atTTL, atHopLimit)] }
func (h header) protocol() byte  { return h[h.either(atProtocol, atNextHeader)] }
func (h header) size() int       { return h.either(int(h[0]&0x0f)*4, header6) }
func (h header) length() int {
	return int(h.word(h.either(atLength, atPayloadLength))) + h.either(0, header6)
}

func (h header) setLength(n int) {
	h.setWord(h.either(atLength, atPayloadLength), uint16(n-h.either(0, header6)))
}

// either returns the value for h's family.
func (h header) either(ipv4, ipv6 int) int {
	if h.is6() {
		return ipv6
	}
	return ipv4
}

// Only IPv4 has these in its header.
func (h header) setSize(n int) { h[0] = 0x40 | byte(n/4) }
func (h header) offset() int   { return int(h.word(atFragment)&offsetMask) * 8 }
func (h header) isFragment() bool {
	return !h.is6() && h.word(atFragment)&(moreFragments|offsetMask) != 0
}

func (h header) source() netip.Addr      { return h.address(atSource, atSource6) }
func (h header) destination() netip.Addr { return h.address(atDestination, atDestination6) }

func (h header) address(at, at6 int) netip.Addr {
	if h.is6() {
		return netip.AddrFrom16([16]byte(h[at6:]))
	}
	return netip.AddrFrom4([4]byte(h[at:]))
}

func (h header) setSource(a netip.Addr)      { h.setAddress(atSource, atSource6, a) }
func (h header) setDestination(a netip.Addr) { h.setAddress(atDestination, atDestination6, a) }

func (h header) setAddress(at, at6 int, a netip.Addr) {
	if h.is6() {
		*(*[16]byte)(h[at6:]) = a.As16()
	} else {
		*(*[4]byte)(h[at:]) = a.As4()
	}
}

func (h header) ecn() byte { return h[atTOS] >> h.either(0, 4) & ecnMask }

func (h header) setECN(v byte) {
	shift := h.either(0, 4)
	h[atTOS] = h[atTOS]&^(ecnMask<<shift) | v<<shift
}

// transport returns what the packet carries, past any extension headers, and
// whether it is a fragment. Only the first fragment carries anything.
func (h header) transport() (protocol byte, data []byte, fragment bool) {
	switch {
	case h.is6():
		return skipExtensions(h)
	case h.offset() != 0:
		return protocolNone, nil, true
	}
	return h[atProtocol], h.payload(), h.isFragment()
}

// complete reports whether h holds a whole header of the family.
func (h header) complete(ipv6 bool) bool {
	if ipv6 {
		return len(h) >= header6 && h.is6()
	}
	return len(h) >= minHeader && h[0]>>4 == 4 && h.size() >= minHeader && h.size() <= len(h)
}

// setChecksum writes the header checksum, which IPv6 lacks.
func (h header) setChecksum() {
	if !h.is6() {
		h.setWord(atChecksum, 0)
		h.setWord(atChecksum, checksum(h[:h.size()]))
	}
}

func (h header) checksumOK() bool { return h.is6() || checksum(h[:h.size()]) == 0 }

// parse makes the checks of RFC 1812 section 5.2.2 and cuts off link padding.
func parse(b []byte, ipv6 bool) (header, bool) {
	h := header(b)
	if !h.complete(ipv6) || h.length() < h.size() || h.length() > len(h) || !h.checksumOK() {
		return nil, false
	}
	// A jumbogram (RFC 2675) gives its length elsewhere, and fits no link.
	if ipv6 && h.length() == header6 && h[atNextHeader] == nextHopByHop {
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
	return a.IsMulticast() && !a.Is4In6() || a == netip.AddrFrom4([4]byte{255, 255, 255, 255})
}

// isLinkLocal holds for IPv6 alone: Linux forwards 169.254.0.0/16.
func isLinkLocal(a netip.Addr) bool { return a.Is6() && !a.Is4In6() && a.IsLinkLocalUnicast() }

// isMartian reports whether no router may forward unicast to or from a
// (RFC 1812 section 5.3.7, RFC 4291 section 2.5). 240.0.0.0/4 is let through,
// as Linux does. ::/64 holds the unspecified, loopback and IPv4-mapped addresses.
func isMartian(a netip.Addr) bool {
	if a.Is6() {
		b := a.As16()
		return binary.BigEndian.Uint64(b[:]) == 0 || isLinkLocal(a) || isGroup(a)
	}
	first := a.As4()[0]
	return first == 0 || first == 127 || isGroup(a)
}

// AddTTL adds delta to a packet's TTL or hop limit, and corrects the header
// checksum. It leaves alone a packet whose header is not valid.
func AddTTL(packet []byte, delta int) {
	h := header(packet)
	if len(h) > 0 && h.complete(h.is6()) && h.checksumOK() {
		*h.ttl() = byte(min(max(int(*h.ttl())+delta, 0), 255))
		h.setChecksum()
	}
}
