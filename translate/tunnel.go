package translate

// This file has what the formats with an outer IP header share.

// The ECN field (RFC 3168).
const (
	ecnMask = 3
	notECT  = 0
	ect1    = 1
	ect0    = 2
	ce      = 3
)

// wrapIPv4 makes out start with a copy of inner's header, without its options.
func wrapIPv4(out, inner header, protocol byte) {
	copy(out, inner[:minHeader])
	out.setSize(minHeader)
	out[atProtocol] = protocol
	// Even around a fragment the outer packet is whole. Otherwise a firewall in
	// the core would hold it for a reassembly that cannot end.
	out.setWord(atFragment, out.word(atFragment)&^(moreFragments|offsetMask))
}

// unwrap restores the packet that an outer header carries.
func unwrap(outer header, carried []byte) (header, Counters) {
	inner, ok := parse(carried, outer.is6())
	ok = ok && len(inner) == len(carried)
	// The 2017 prototype's outer header repeats a fragment's flags and offset.
	// Any other outer fragment was made by a core router.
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
	in, out := inner.ecn(), outer.ecn()
	switch {
	case out == ce && in == notECT:
		return nil, DropECN.set()
	case out == ce, out == ect1 && in == ect0:
		inner.setECN(out)
	}
	*inner.ttl() = *outer.ttl()
	inner.setChecksum()
	return inner, Restored.set()
}

// unwrapQuote is unwrap for the start of a packet. A host's own tunnel to an
// address inside the locator range looks much like ours, but does not repeat the
// inner source nor, in IPv4, the ID.
func unwrapQuote(outer, inner header) (header, Counters) {
	switch {
	case len(inner) < atFragment || inner[0]>>4 != outer[0]>>4 || !outer.is6() && inner.word(atID) != outer.word(atID):
		return nil, 0
	case !inner.complete(outer.is6()):
		return nil, DropShortQuote.set()
	case inner.source() != outer.source():
		return nil, 0
	}
	*inner.ttl() = *outer.ttl()
	inner.setChecksum()
	return inner, ICMPRewritten.set()
}
