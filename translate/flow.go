package translate

import "encoding/binary"

const golden = 0x9e3779b97f4a7c15

// flowHash is the same for all packets of a flow. Only the first fragment of a
// datagram has ports, so no fragment's are used. Nor are those behind an
// extension header, where the flow label has to do.
func flowHash(h header) uint32 {
	var ports uint32
	transport := h.payload()
	if hasPorts(h.protocol()) && !h.isFragment() && len(transport) >= 4 {
		ports = binary.BigEndian.Uint32(transport)
	}
	if !h.is6() {
		return mixFlow(binary.BigEndian.Uint64(h[atSource:]), ports, h[atProtocol])
	}
	folded := uint64(binary.BigEndian.Uint32(h) & (1<<flowLabelBits - 1))
	for at := atSource6; at < header6; at += 8 {
		folded = folded*golden + binary.BigEndian.Uint64(h[at:])
		folded ^= folded >> 32
	}
	return mixFlow(folded, ports, h[atNextHeader])
}

func hasPorts(protocol byte) bool {
	return protocol == protocolTCP || protocol == protocolUDP || protocol == protocolSCTP
}

// mixFlow is Fibonacci hashing, twice over: the top half of a product depends
// on all of its factor.
func mixFlow(addresses uint64, ports uint32, protocol byte) uint32 {
	x := addresses * golden
	x ^= x>>32 ^ uint64(ports)<<8 ^ uint64(protocol)
	return uint32(x * golden >> 32)
}

// pick maps a flow to a number below n.
func pick(flow uint32, n int) int { return int(flow&0xffff) * n >> 16 }
