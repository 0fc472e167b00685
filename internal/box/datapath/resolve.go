package datapath

import (
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/box/ports"
	"github.com/asnfwd/asnfwd/translate"
)

// Resolution is what the kernel's routes say of a BGP next hop.
type Resolution struct {
	// Found is set for the machine's own address, and if the main table has a
	// route other than a default, with a next hop on a link that is up.
	Found bool
	// Bits is the length of that route.
	Bits int
	// Discard is set, with Found, for a blackhole, unreachable or prohibit route.
	Discard bool
	// Edge is set if the route leaves by an edge port.
	Edge bool
	// IGP is set if an interior gateway protocol made the route.
	IGP bool
}

// rtprotOpenFabric is FRR's number.
const rtprotOpenFabric = 197

var igps = []uint8{unix.RTPROT_OSPF, unix.RTPROT_ISIS, unix.RTPROT_RIP, unix.RTPROT_BABEL, unix.RTPROT_EIGRP, rtprotOpenFabric}

// Resolve asks the kernel about a next hop.
func (d *Datapath) Resolve(hop netip.Addr) Resolution {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.closed || familyOf(hop) >= len(d.families) {
		return Resolution{}
	}
	route, links := d.router.Route(hop), d.view.Load().links
	switch {
	case route.Local:
		return Resolution{Found: true, Bits: hop.BitLen()}
	case route.Discard:
		return d.resolveDiscard(hop)
	case route.Main && route.Bits > 0 && slices.ContainsFunc(route.Hops, func(h kernel.Hop) bool { return ports.LinkAt(links, h.Link).Up }):
		edge := slices.ContainsFunc(route.Hops, func(h kernel.Hop) bool {
			p := d.view.Load().byIndex[h.Link]
			return p != nil && p.Side == translate.Edge
		})
		return Resolution{Found: true, Bits: route.Bits, Edge: edge, IGP: slices.Contains(igps, route.Protocol)}
	}
	return Resolution{}
}

// resolveDiscard takes the length from the survey, since the kernel withholds
// it. A route that the survey lacks is a default, BGP's, or about to be read.
func (d *Datapath) resolveDiscard(hop netip.Addr) Resolution {
	for bits := hop.BitLen(); bits > 0; bits-- {
		if d.family(hop).survey.Discards[netip.PrefixFrom(hop, bits).Masked()] {
			return Resolution{Found: true, Discard: true, Bits: bits}
		}
	}
	return Resolution{}
}
