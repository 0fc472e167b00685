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

func (b *Box) port() uint16 { return cmp.Or(b.Port, DefaultPort) }

// writeUDP fills in the header that precedes inner. It has no checksum: inner
// has its own, and so does the outer IP header.
func (b *Box) writeUDP(udp, inner header) {
	udp.setWord(0, firstEphemeral|uint16(flowHash(inner)>>18))
	udp.setWord(udpAtDestination, b.port())
	udp.setWord(udpAtLength, uint16(udpHeader+len(inner)))
	udp.setWord(udpAtChecksum, 0)
}

// isUDPTunnel reports whether a packet, or the start of one, shows our port.
func (b *Box) isUDPTunnel(h header) bool {
	udp := header(h.payload())
	return !h.is6() && h[atProtocol] == protocolUDP && h.offset() == 0 && len(udp) >= udpHeader && udp.word(udpAtDestination) == b.port()
}

// unwrapUDP restores a packet for which isUDPTunnel holds.
func unwrapUDP(outer header) (header, Counters) {
	switch udp := header(outer.payload()); {
	case outer.isFragment():
		return nil, DropCoreFragment.set()
	case int(udp.word(udpAtLength)) != len(udp):
		return nil, DropMalformed.set()
	default:
		return unwrap(outer, udp[udpHeader:])
	}
}

// isLaterUDPPiece reports whether a packet to a locator is what a core router
// cut from the end of one of ours. Such a piece has no port to tell it by, so
// only a box that sends the format takes it for one.
func (b *Box) isLaterUDPPiece(h header) bool {
	return b.Format == UDP && !h.is6() && h[atProtocol] == protocolUDP && h.offset() != 0
}
