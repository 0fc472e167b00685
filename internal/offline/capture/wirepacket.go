package capture

import (
	"encoding/binary"
	"math"
	"slices"
)

// Offsets and numbers of IP and ICMP.
const (
	minIPv4    = 20
	atLength   = 2
	atProtocol = 9
	atChecksum = 10
	icmpHeader = 8

	udpHeader     = 8
	udpAtLength   = 4
	udpAtChecksum = 6

	ipv6Header      = 40
	atPayloadLength = 4
	atNextHeader    = 6
	atSource6       = 8

	protocolICMP   = 1
	protocolUDP    = 17
	protocolIPv6   = 41
	protocolICMPv6 = 58
	noNextHeader   = 59

	// hugePacket stands for a packet that only segmentation will make fit the
	// length field. It leaves room for an outer header.
	hugePacket = math.MaxUint16 - 256
)

// wirePacket is a captured packet rebuilt as it would have been on the wire, so that a
// box accepts it. A box changes only headers, so zeros can replace what was not
// captured.
type wirePacket struct {
	packet   []byte
	captured int
	// offloaded is set if fields that were left to the network card had to be filled in.
	offloaded bool
	// huge is set if the packet is only the start of the real one.
	huge bool
	// headersCut is set if the capture lacks headers that a core port reads.
	headersCut bool
}

// newWirePacket builds the packet in buf. ip is what was captured, and missing is the
// number of bytes that were not.
func newWirePacket(buf, ip []byte, missing int) (s wirePacket) {
	whole := len(ip) + missing
	length := statedLength(ip)
	if length == 0 {
		length, s.huge = min(whole, hugePacket), whole > hugePacket
	}
	s.packet = buf[:min(length, whole)]
	s.captured = copy(s.packet, ip)
	clear(s.packet[s.captured:])
	s.headersCut = s.captured < min(headersLength(s.packet), len(s.packet))
	s.offloaded = fillIn(s.packet)
	if s.offloaded {
		n := headerLength(s.packet)
		if fillIn(tunneled(s.packet)) && isOverUDP(s.packet, n) {
			binary.BigEndian.PutUint16(s.packet[n+udpAtLength:], uint16(len(s.packet)-n))
		}
	}
	header := headerLength(s.packet)
	if isICMP(s.packet) && header < s.captured {
		padToChecksum(s.packet, header, s.captured)
	}
	return s
}

// finish sets the length fields of a huge packet back to 0 after it has been
// rewritten.
func (s wirePacket) finish(packet []byte) {
	if !s.huge {
		return
	}
	for _, h := range [][]byte{tunneled(packet), packet} {
		if headerLength(h) > 0 {
			clear(lengthField(h))
			setChecksum(h)
		}
	}
}

func is6(ip []byte) bool { return len(ip) > 0 && ip[0]>>4 == 6 }

func minHeader(ip []byte) int {
	if is6(ip) {
		return ipv6Header
	}
	return minIPv4
}

func lengthField(ip []byte) []byte {
	if is6(ip) {
		return ip[atPayloadLength:][:2]
	}
	return ip[atLength:][:2]
}

// statedLength returns the packet's length according to its header, or 0 if that has
// none.
func statedLength(ip []byte) int {
	n := int(binary.BigEndian.Uint16(lengthField(ip)))
	if is6(ip) && (n > 0 || ip[atNextHeader] == noNextHeader) {
		n += ipv6Header
	}
	return n
}

func isICMP(ip []byte) bool {
	if is6(ip) {
		return headerLength(ip) > 0 && ip[atNextHeader] == protocolICMPv6
	}
	return headerLength(ip) > 0 && ip[atProtocol] == protocolICMP
}

func isICMPError(ip []byte) bool {
	n := headerLength(ip)
	if !isICMP(ip) || len(ip) <= n+icmpHeader {
		return false
	}
	if is6(ip) {
		return ip[n] >= 1 && ip[n] <= 4
	}
	return ip[n] == 3 || ip[n] == 11 || ip[n] == 12
}

// headerLength returns 0 unless ip starts with a whole IP header.
func headerLength(ip []byte) int {
	if is6(ip) && len(ip) >= ipv6Header {
		return ipv6Header
	}
	if len(ip) < minIPv4 || ip[0]>>4 != 4 {
		return 0
	}
	n := int(ip[0]&0xf) * 4
	if n >= minIPv4 && n <= len(ip) {
		return n
	}
	return 0
}

// tunneled returns what follows the header of a packet that has an outer one.
func tunneled(ip []byte) []byte {
	switch n := headerLength(ip); {
	case n == 0:
	case is6(ip) && ip[atNextHeader] == protocolIPv6, !is6(ip) && (ip[atProtocol] == 4 || ip[atProtocol] == 254):
		return ip[n:]
	case isOverUDP(ip, n):
		return ip[n+udpHeader:]
	}
	return nil
}

// isOverUDP reports whether a packet with a header of n bytes has the marks of
// the udp format, on whichever port: no checksum, and an IPv4 packet next.
func isOverUDP(ip []byte, n int) bool {
	return !is6(ip) && ip[atProtocol] == protocolUDP && len(ip) > n+udpHeader &&
		binary.BigEndian.Uint16(ip[n+udpAtChecksum:]) == 0 && ip[n+udpHeader]>>4 == 4
}

// headersLength returns how far into a packet a core port reads: through an
// inner header, and through the quote of an ICMP error.
func headersLength(ip []byte) int {
	n, least := 0, minHeader(ip)
	if isICMPError(ip) {
		n = headerLength(ip) + icmpHeader
		ip = ip[n:]
	}
	inner := tunneled(ip)
	if inner != nil {
		n, ip = n+len(ip)-len(inner), inner
	}
	return n + max(headerLength(ip), least)
}

// fillIn sets a header's length or checksum if that is 0 because it was left to the
// network card, as with segmentation offload. It reports whether it changed anything.
func fillIn(ip []byte) bool {
	n := headerLength(ip)
	switch {
	case n == 0:
		return false
	case is6(ip) && (statedLength(ip) != 0 || len(ip) == n):
		return false
	case is6(ip):
		binary.BigEndian.PutUint16(lengthField(ip), uint16(len(ip)-n))
	case statedLength(ip) == 0:
		binary.BigEndian.PutUint16(ip[atLength:], uint16(len(ip)))
	case binary.BigEndian.Uint16(ip[atChecksum:]) != 0 || checksum(ip[:n]) == 0:
		return false
	}
	setChecksum(ip)
	return true
}

func setChecksum(ip []byte) {
	if is6(ip) {
		return
	}
	clear(ip[atChecksum:][:2])
	binary.BigEndian.PutUint16(ip[atChecksum:], checksum(ip[:headerLength(ip)]))
}

// padToChecksum changes the zeros after the captured part of an ICMP message so that
// they add up to the same as the lost bytes. The message then passes its checksum, and
// the new checksum is the one that the whole message would get.
func padToChecksum(packet []byte, header, captured int) {
	covered := packet[header:]
	n := len(covered)
	if is6(packet) { // RFC 4443 section 2.3
		covered = slices.Concat([]byte{byte(n >> 8), byte(n), 0, protocolICMPv6}, packet[atSource6:])
	}
	var sum [2]byte
	binary.BigEndian.PutUint16(sum[:], checksum(covered))
	for at := max(captured, len(packet)-2); at < len(packet); at++ {
		packet[at] = sum[at%2]
	}
}

// checksum is the Internet checksum (RFC 1071).
func checksum(b []byte) uint16 {
	var sum uint32
	for i, c := range b {
		sum += uint32(c) << (8 - 8*(i%2))
	}
	for sum > math.MaxUint16 {
		sum = sum>>16 + sum&math.MaxUint16
	}
	return ^uint16(sum)
}
