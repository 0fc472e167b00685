package translate

import "encoding/binary"

// A path check is a UDP packet that one box sends to another, to learn whether
// translated packets reach it. It is addressed to a locator even when restored.
const (
	// CheckPort is its destination port.
	CheckPort = 6079
	// CheckMagic starts its payload.
	CheckMagic = "ASNC"
)

func (b *Box) isPathCheck(h header) bool {
	if !b.Range.Contains(h.destination()) || len(h) < h.size()+udpHeader+len(CheckMagic) {
		return false
	}
	plainUDP := h[atNextHeader] == protocolUDP
	if !h.is6() {
		plainUDP = h[atProtocol] == protocolUDP && h.size() == minHeader && !h.isFragment()
	}
	datagram := h[h.size():]
	return plainUDP && binary.BigEndian.Uint16(datagram[2:]) == CheckPort && string(datagram[udpHeader:][:len(CheckMagic)]) == CheckMagic
}

// takePathCheck ends a path check. Only a box may send one, so it must have
// come from the core as translated traffic does.
func (r *Result) takePathCheck(translated bool) {
	r.Verdict, r.PathCheck, r.Counters = Drop, translated, 0
	if !translated {
		r.end(Drop, DropPathCheck)
	}
}
