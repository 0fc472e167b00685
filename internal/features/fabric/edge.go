package fabric

import (
	"net/netip"
	"slices"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/box/datapath"
)

// behindEdge is a box's node.Edge.
func behindEdge(d *datapath.Datapath, ranges []fib.Range, configured []netip.Prefix) (prefixes []netip.Prefix, exits []netip.Addr) {
	// A longer prefix, or an address of our own, may hide the route of one address.
	leavesByEdge := func(p netip.Prefix, shortest int) bool {
		return slices.ContainsFunc(samples(p), func(a netip.Addr) bool {
			r := d.Routes.Resolve(a)
			return r.Edge && r.Bits >= shortest && r.Bits <= p.Bits()
		})
	}
	for _, r := range ranges {
		certain, doubtful := d.Routes.Interior(r)
		prefixes = append(prefixes, slices.DeleteFunc(slices.Concat(certain, doubtful), func(p netip.Prefix) bool {
			return p.Addr().IsLinkLocalUnicast() || !leavesByEdge(p, p.Bits())
		})...)
	}
	prefixes = append(prefixes, slices.DeleteFunc(slices.Clone(configured), func(p netip.Prefix) bool { return !leavesByEdge(p, 1) })...)
	slices.SortFunc(prefixes, netip.Prefix.Compare)
	for _, e := range d.Exits.Own() {
		if e.Up {
			exits = append(exits, e.Address)
		}
	}
	return slices.Compact(prefixes), exits
}

// samples returns a prefix's first address, and a few with one host bit set.
func samples(p netip.Prefix) []netip.Addr {
	const most = 4
	addresses := []netip.Addr{p.Addr()}
	for bit := p.Bits(); bit < min(p.Bits()+most, p.Addr().BitLen()); bit++ {
		b := p.Addr().AsSlice()
		b[bit/8] |= 0x80 >> (bit % 8)
		a, _ := netip.AddrFromSlice(b)
		addresses = append(addresses, a)
	}
	return addresses
}
