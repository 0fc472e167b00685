package capture

import (
	"bufio"
	"encoding/binary"
	"io"
	"net/netip"
)

// Packet is where an IP packet goes, and how long it was on the wire.
type Packet struct {
	To     netip.Addr
	Length int
}

// packetOf takes a whole IP header, and how much of the packet was not captured.
func packetOf(ip []byte, missing int) Packet {
	const atDestination, atDestination6 = 16, 24
	p := Packet{netip.AddrFrom4([4]byte(ip[atDestination:])), statedLength(ip)}
	if is6(ip) {
		p.To = netip.AddrFrom16([16]byte(ip[atDestination6:]))
	}
	if p.Length == 0 {
		p.Length = len(ip) + missing
	}
	return p
}

// IsCapture reports whether content starts as a pcap or pcapng file does.
func IsCapture(content *bufio.Reader) bool {
	start, err := content.Peek(4)
	return err == nil && (binary.BigEndian.Uint32(start) == blockSection || pcapOrder(start) != nil)
}

// Read calls take for each IP packet of a pcap or pcapng file.
func Read(in io.Reader, take func(Packet)) error {
	f := &frames{watch: take, Summary: Summary{Reasons: map[string]int{}}}
	_, err := f.run(in, func() (io.Writer, error) { return io.Discard, nil })
	return err
}

// Destination returns where the packet goes that a sampled header starts: an
// Ethernet frame, with any tags and labels, or else a bare IP packet.
func Destination(header []byte, ethernet bool) (to netip.Addr, isIP bool) {
	link := uint16(linkRaw)
	if ethernet {
		link = linkEthernet
	}
	kind, ip, _ := linkPayload(link, header)
	kind, ip, _ = skipShims(kind, ip)
	if len(ip) < minHeader(ip) || (kind != etherIPv4 || ip[0]>>4 != 4) && (kind != etherIPv6 || !is6(ip)) {
		return to, false
	}
	return packetOf(ip, 0).To, true
}
