package translate

import "net/netip"

// Format is the way a translated packet carries its destination.
type Format uint8

// The wire formats.
const (
	// IPIP puts a second header in front of the packet.
	IPIP Format = iota
	// Option moves the destination into an IP option.
	Option
	// UDP is IPIP with a UDP header in between, whose source port is a hash of
	// the flow. It is variant 1 of Generic UDP Encapsulation.
	UDP
)

// ip6 is the one format of IPv6 (RFC 2473).
const ip6 Format = 0xff

const (
	protocolIPIP       = 4
	protocolExperiment = 254 // RFC 3692

	// markType is the experimental option of RFC 4727 with the copy bit set,
	// so every fragment that a router makes can be restored by itself.
	markType = 0xde
	markSize = 8

	ecnMask = 3
	notECT  = 0
	ect1    = 1
	ect0    = 2
	ce      = 3
)

// Overhead returns the bytes that the format adds to a packet without options.
func (f Format) Overhead() int {
	switch f {
	case Option:
		return markSize
	case UDP:
		return minHeader + udpHeader
	case ip6:
		return header6
	}
	return minHeader
}

// formatOf returns the format that h travels in.
func (b *Box) formatOf(h header) Format {
	switch {
	case h.is6():
		return ip6
	case h.size() > minHeader && b.Format == Option:
		return IPIP
	}
	return b.Format
}

// Translate addresses the packet at buf[b.Headroom():] to a locator, in place,
// whatever the table says. It returns nil, with buf unchanged, if the packet
// is malformed or would grow past 65,535 bytes.
func (b *Box) Translate(buf []byte, locator netip.Addr) []byte {
	h, ok := parse(buf[b.Headroom():], b.is6())
	if !ok || len(h)+b.formatOf(h).Overhead() > maxPacket {
		return nil
	}
	return b.translate(buf, h, locator)
}

// translate grows h toward the start of buf, of which it is a part.
func (b *Box) translate(buf []byte, h header, locator netip.Addr) header {
	format := b.formatOf(h)
	start := cap(buf) - cap(h)
	out := header(buf[start-format.Overhead() : start+len(h)])
	switch format {
	case ip6:
		wrap6(out, h)
	case Option:
		copy(out, h[:minHeader])
		out.setSize(minHeader + markSize)
		mark := out[minHeader:]
		mark[0], mark[1], mark[6], mark[7] = markType, markSize, optionNOP, optionEnd
		copy(mark[2:6], out[atDestination:])
	default:
		copy(out, h[:minHeader])
		out.setSize(minHeader)
		if out[atProtocol] = b.Protocol; format == UDP {
			out[atProtocol] = protocolUDP
			b.writeUDP(out[minHeader:], h)
		}
		// Even around a fragment the outer packet is whole. Otherwise a
		// firewall in the core would hold it for a reassembly that cannot end.
		out.setWord(atFragment, out.word(atFragment)&^(moreFragments|offsetMask))
	}
	out.setLength(len(out))
	out.setDestination(locator)
	out.seal()
	return out
}

// Restore does to a packet what a core port does first, in place: it restores
// a translated packet or rewrites an ICMP error about one. The counters say
// which, and are empty for any other packet. Where a box would drop the
// packet, Restore leaves it unchanged and returns nil with the reason.
func (b *Box) Restore(packet []byte) ([]byte, Counters) {
	h, ok := parse(packet, b.is6())
	if !ok {
		return nil, DropMalformed.set()
	}
	return b.restore(h)
}

func (b *Box) restore(h header) (header, Counters) {
	if b.Range.Contains(h.destination()) {
		// The option comes first: our outer headers have none, and a host's
		// own protocol 4 or 254 may be travelling in the option format.
		if at := findMark(h); at != 0 {
			return removeMark(h, at), Restored.set()
		}
		switch {
		case isTunnel(h):
			return unwrap(h, h.payload())
		case b.isUDPTunnel(h):
			return unwrapUDP(h)
		case b.isLaterUDPPiece(h):
			return nil, DropCoreFragment.set()
		}
	}
	return b.rewriteICMP(h)
}

func isTunnel(h header) bool {
	if h.is6() {
		return h[atNextHeader] == protocolIPv6
	}
	return h[atProtocol] == protocolExperiment || h[atProtocol] == protocolIPIP
}

// findMark returns the offset of our option, or 0. The 2017 prototype appended
// it to the host's options, padding and all, so the search goes on past an
// end-of-options byte and the last match wins.
func findMark(h header) (mark int) {
	for at := minHeader; !h.is6() && at < h.size(); {
		n := optionSize(h[at:h.size()])
		if n == 0 {
			break
		}
		if h[at] == markType && n == markSize {
			mark = at
		}
		at += n
	}
	return mark
}

// removeMark restores a packet in the option format, or the quote of one.
func removeMark(h header, at int) header {
	copy(h[atDestination:minHeader], h[at+2:])
	copy(h[markSize:], h[:at])
	h = h[markSize:]
	h.setSize(h.size() - markSize)
	h.setLength(h.length() - markSize)
	h.seal()
	return h
}

// unwrap restores the packet that an outer header carries.
func unwrap(outer header, carried []byte) (header, Counters) {
	inner, ok := parse(carried, outer.is6())
	ok = ok && len(inner) == len(carried)
	// The prototype's outer header repeats a fragment's flags and offset. Any
	// other outer fragment is a piece that a core router cut.
	if outer.isFragment() && (!ok || inner.word(atFragment) != outer.word(atFragment)) {
		return nil, DropCoreFragment.set()
	}
	if !ok {
		return nil, DropMalformed.set()
	}
	if inner.source() != outer.source() {
		return nil, DropSourceMismatch.set()
	}
	// RFC 6040 section 4.2.
	switch in, out := inner.ecn(), outer.ecn(); {
	case out == ce && in == notECT:
		return nil, DropECN.set()
	case out == ce, out == ect1 && in == ect0:
		inner.setECN(out)
	}
	*inner.ttl() = *outer.ttl()
	inner.seal()
	return inner, Restored.set()
}
