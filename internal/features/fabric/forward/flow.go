package forward

import (
	"encoding/binary"
	"net/netip"

	"golang.org/x/sys/unix"
)

const (
	ipv4Size = 20
	ipv6Size = 40
	// protocolExperiment is what a box puts in its outer IPv4 header (RFC 3692).
	protocolExperiment = 254
)

// flow is what keeps a packet on one path.
type flow struct {
	source, destination netip.Addr
	protocol            uint8
	// ports is zero unless every packet of the flow has them in the same place.
	ports [4]byte
}

func readFlow(packet []byte, v6 bool) (f flow, ok bool) {
	at := ipv6Size
	switch {
	case v6 && len(packet) >= ipv6Size:
		f = flow{source: netip.AddrFrom16([16]byte(packet[8:])), destination: netip.AddrFrom16([16]byte(packet[24:])), protocol: packet[6]}
	case !v6 && len(packet) >= ipv4Size:
		f = flow{source: netip.AddrFrom4([4]byte(packet[12:])), destination: netip.AddrFrom4([4]byte(packet[16:])), protocol: packet[9]}
		at = int(packet[0]&0xf) * 4
		if binary.BigEndian.Uint16(packet[6:])&0x3fff != 0 {
			return f, true
		}
	default:
		return f, false
	}
	if (f.protocol == unix.IPPROTO_TCP || f.protocol == unix.IPPROTO_UDP || f.protocol == unix.IPPROTO_SCTP) && len(packet) >= at+len(f.ports) {
		f.ports = [4]byte(packet[at:])
	}
	return f, true
}

// pick returns which of count paths the flow takes.
func (f flow) pick(count int) int {
	if count == 1 {
		return 0
	}
	const golden = 0x9e3779b1
	source, destination := words(f.source), words(f.destination)
	var h uint32
	for _, part := range [][]uint32{source[:], destination[:], {uint32(f.protocol), binary.LittleEndian.Uint32(f.ports[:])}} {
		for _, word := range part {
			h = (h ^ word) * golden
			h ^= h >> 15
		}
	}
	return int(uint64(h*golden) * uint64(count) >> 32)
}

// words returns an address as the BPF program holds it.
func words(a netip.Addr) (w [4]uint32) {
	bytes := a.As16()
	for i := range w {
		w[i] = binary.LittleEndian.Uint32(bytes[4*i:])
	}
	return w
}

// carryHopLimit copies the outer header's hop limit, which the box has decremented, to
// the inner packet.
func carryHopLimit(packet []byte, v6 bool) {
	if v6 {
		packet[ipv6Size+7] = packet[7]
		return
	}
	// RFC 1624, equation 3.
	inner := packet[ipv4Size:]
	sum := uint32(^binary.BigEndian.Uint16(inner[10:])) + uint32(^(uint16(inner[8]) << 8)) + uint32(packet[8])<<8
	sum = sum&0xffff + sum>>16
	binary.BigEndian.PutUint16(inner[10:], ^uint16(sum+sum>>16))
	inner[8] = packet[8]
}
