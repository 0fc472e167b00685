package translate

import "cmp"

// DefaultPort is the destination port of the UDP format unless Box.Port says
// otherwise. IANA has given it to Generic UDP Encapsulation.
const DefaultPort = 6080

// The UDP header (RFC 768).
const (
	udpHeader        = 8
	udpAtDestination = 2
	udpAtLength      = 4
	udpAtChecksum    = 6

	// firstEphemeral leaves 14 bits of the source port to the flow (RFC 8085
	// section 5.1.1).
	firstEphemeral = 0xc000
)

var udpFormat = encapsulation{
	format: UDP, name: "udp", overhead: minHeader + udpHeader, addsUDP: true,
	wrap: wrapUDP, restore: restoreUDP, restoreQuote: restoreUDPQuote,
}

// wrapUDP writes no UDP checksum: inner has its own, and so does the outer IP header.
func wrapUDP(s formatSettings, out, inner header) {
	wrapIPv4(out, inner, protocolUDP)
	udp := out[minHeader:]
	udp.setWord(0, firstEphemeral|uint16(flowHash(inner)>>18))
	udp.setWord(udpAtDestination, cmp.Or(s.port, DefaultPort))
	udp.setWord(udpAtLength, uint16(udpHeader+len(inner)))
	udp.setWord(udpAtChecksum, 0)
}

// showsOurPort reports whether a packet, or the start of one, is UDP to the format's port.
func showsOurPort(s formatSettings, h header) bool {
	udp := header(h.payload())
	return h[atProtocol] == protocolUDP && h.offset() == 0 && len(udp) >= udpHeader && udp.word(udpAtDestination) == cmp.Or(s.port, DefaultPort)
}

func restoreUDP(s formatSettings, h header) (header, Counters) {
	udp := header(h.payload())
	switch {
	case s.format == UDP && h[atProtocol] == protocolUDP && h.offset() != 0:
		// A later fragment has no port, so only a box that sends this format takes it for ours.
		return nil, DropCoreFragment.set()
	case !showsOurPort(s, h):
		return nil, 0
	case h.isFragment():
		return nil, DropCoreFragment.set()
	case int(udp.word(udpAtLength)) != len(udp):
		return nil, DropMalformed.set()
	}
	return unwrap(h, udp[udpHeader:])
}

func restoreUDPQuote(s formatSettings, quote header) (header, Counters) {
	udp := header(quote.payload())
	switch {
	case !showsOurPort(s, quote) || udp.word(0) < firstEphemeral || udp.word(udpAtChecksum) != 0:
		return nil, 0
	case len(udp) < udpHeader+atFragment:
		return nil, DropShortQuote.set()
	}
	return unwrapQuote(quote, udp[udpHeader:])
}
