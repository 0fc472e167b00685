package translate

import "net/netip"

// DecideFlow is Decide for one packet, of which the headers are enough. Of several
// tied exits at this box, it returns the one that the packet's flow takes.
func (t *Target) DecideFlow(packet []byte) (exit Exit, locator netip.Addr) {
	h := header(packet)
	if t.Set == nil || len(t.Set.Local) == 0 || len(h) == 0 || !h.complete(h.is6()) {
		return t.Decide()
	}
	chosen, _ := t.choose(h, false)
	return *chosen, netip.Addr{}
}
