package rib

import "net/netip"

func (hs *hops) countNeighbor(h *hop, asn uint32, by int) {
	if h.neighbors == nil {
		h.neighbors = map[uint32]int{}
	}
	h.neighbors[asn] += by
	switch h.neighbors[asn] {
	case 0:
		delete(h.neighbors, asn)
		hs.neighborsVersion++
	case by:
		hs.neighborsVersion++
	}
}

// ExitsToward returns, in no order, the next hops of the Internet routes whose AS
// path begins with a neighboring AS.
func (t *Table) ExitsToward(asn uint32) (exits []netip.Addr) {
	for address, h := range t.hops.byAddr {
		if h.neighbors[asn] > 0 {
			exits = append(exits, address)
		}
	}
	return exits
}

// NeighborsVersion changes whenever ExitsToward would return other exits for some AS.
func (t *Table) NeighborsVersion() uint64 { return t.hops.neighborsVersion }
