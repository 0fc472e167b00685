package tun

import "net/netip"

// IsIPv6 reports whether a packet that a Handler was given is IPv6.
func IsIPv6(packet []byte) bool { return packet[0]>>4 == 6 }

// headerLen returns the minimum size of an IP header in the packet's family.
func headerLen(packet []byte) int {
	if len(packet) > 0 && IsIPv6(packet) {
		return ip6Len
	}
	return ipLen
}

// Addresses returns the source and destination of a packet that a Handler was given.
func Addresses(packet []byte) (source, destination netip.Addr) {
	if IsIPv6(packet) {
		return netip.AddrFrom16([16]byte(packet[ip6Source:])), netip.AddrFrom16([16]byte(packet[ip6Destination:]))
	}
	return netip.AddrFrom4([4]byte(packet[ipSource:])), netip.AddrFrom4([4]byte(packet[ipDestination:]))
}

// SetSource changes the source of an ICMP message, which in IPv6 has to follow
// the header directly.
func SetSource(packet []byte, source netip.Addr) {
	if !IsIPv6(packet) {
		*(*[4]byte)(packet[ipSource:]) = source.As4()
		seal(packet)
		return
	}
	*(*[16]byte)(packet[ip6Source:]) = source.As16()
	const checksum = 2
	message := packet[ip6Len:]
	if len(message) >= checksum+2 {
		be.PutUint16(message[checksum:], 0)
		be.PutUint16(message[checksum:], ^sum(message, pseudoSum(packet, len(message))))
	}
}
