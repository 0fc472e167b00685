package tun

import (
	"encoding/binary"
	"math/bits"
)

// sum adds b to a one's complement sum. The sum does not depend on byte order
// or word size (RFC 1071 section 2), so it is taken in little-endian 64-bit
// words and swapped at the end.
func sum(b []byte, initial uint16) uint16 {
	le := binary.LittleEndian
	total := uint64(bits.ReverseBytes16(initial))
	for ; len(b) >= 64; b = b[64:] {
		var carry uint64
		total, carry = bits.Add64(total, le.Uint64(b), 0)
		total, carry = bits.Add64(total, le.Uint64(b[8:]), carry)
		total, carry = bits.Add64(total, le.Uint64(b[16:]), carry)
		total, carry = bits.Add64(total, le.Uint64(b[24:]), carry)
		total, carry = bits.Add64(total, le.Uint64(b[32:]), carry)
		total, carry = bits.Add64(total, le.Uint64(b[40:]), carry)
		total, carry = bits.Add64(total, le.Uint64(b[48:]), carry)
		total, carry = bits.Add64(total, le.Uint64(b[56:]), carry)
		total, carry = bits.Add64(total, 0, carry)
		total += carry
	}
	total = total>>32 + total&0xffffffff
	for ; len(b) >= 4; b = b[4:] {
		total += uint64(le.Uint32(b))
	}
	for i, v := range b {
		total += uint64(v) << (8 * i)
	}
	for total > 0xffff {
		total = total>>16 + total&0xffff
	}
	return bits.ReverseBytes16(uint16(total))
}

// pseudoSum sums the pseudo-header (RFC 9293 section 3.1, RFC 8200 section 8.1)
// of a packet that carries n bytes after its IP header.
func pseudoSum(packet []byte, n int) uint16 {
	protocol, addresses := packet[ipProtocol], packet[ipSource:ipLen]
	if IsIPv6(packet) {
		protocol, addresses = packet[ip6NextHeader], packet[ip6Source:ip6Len]
	}
	return sum(addresses, add(uint16(protocol), uint16(n)))
}

func add(a, b uint16) uint16 {
	total := uint32(a) + uint32(b)
	return uint16(total>>16 + total&0xffff)
}

// setLength takes the length of the whole packet.
func setLength(header []byte, n int) {
	if IsIPv6(header) {
		be.PutUint16(header[ip6Length:], uint16(n-ip6Len))
		return
	}
	be.PutUint16(header[ipLength:], uint16(n))
	seal(header)
}

// seal sets the checksum of the IPv4 header that packet starts with.
func seal(packet []byte) {
	be.PutUint16(packet[ipChecksum:], 0)
	be.PutUint16(packet[ipChecksum:], ^sum(packet[:packet[0]&0x0f*4], 0))
}
