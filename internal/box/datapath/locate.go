package datapath

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/box/ports"
	"github.com/asnfwd/asnfwd/translate"
)

// locate sets where an exit is from the kernel's route to it. When an exit's
// own route goes, the kernel falls back on any that covers it, which says
// neither where the exit is nor that it is alive.
func (e *exit) locate(route kernel.Route, v *view) {
	e.hops, e.covered = nil, false
	if route.Local {
		e.longest = e.Address.BitLen()
		e.ours, e.Bits, e.Port = true, e.longest, ""
		return
	}
	e.longest = max(e.longest, route.Bits)
	// A subnet of an edge port is the exit's own route whatever came and went.
	needed := max(e.longest, 1)
	home, bits := v.edgeSubnet(e.Address)
	if home != nil {
		needed = bits
	}
	onEdge := slices.DeleteFunc(slices.Clone(route.Hops), func(h kernel.Hop) bool { return v.SideOf(h.Link) != translate.Edge })
	switch {
	case len(route.Hops) == 0 || route.Bits < needed:
		if home != nil && !e.ours && (!home.Enabled || !home.Up) {
			// Its port was down before we came.
			e.ours, e.Bits, e.Port = true, bits, home.Name
		}
		e.covered = home == nil && len(onEdge) > 0 && route.Bits > 0 && (e.ours || e.claimed <= route.Bits)
	case len(onEdge) == 0, home == nil && route.Bits < min(e.claimed, linkBits(e.Address)):
		e.ours = false
	default:
		e.ours, e.Bits, e.Port = true, route.Bits, v.byIndex[onEdge[0].Link].Name
		for _, hop := range onEdge {
			if !hop.Gateway.IsValid() {
				hop.Gateway = e.Address
			}
			if v.byIndex[hop.Link].Up {
				e.hops = append(e.hops, hop)
			}
		}
	}
}

// linkBits is the length from which a route is taken to be for one link. Two
// boxes may then both reach an exit, though their routes differ in length.
func linkBits(a netip.Addr) int {
	if a.Is4() {
		return 24
	}
	return 64
}

// edgeSubnet returns the edge port with the longest subnet that holds an
// address, and that length.
func (v *view) edgeSubnet(a netip.Addr) (home *ports.Port, bits int) {
	for i, p := range v.ports {
		for _, subnet := range slices.Concat(p.Addresses, p.Addresses6) {
			if p.Side == translate.Edge && subnet.Contains(a) && subnet.Bits() > bits {
				home, bits = &v.ports[i], subnet.Bits()
			}
		}
	}
	return home, bits
}

// SetClaims gives, for each exit, the longest Bits that any box has reported.
// The box leaves an exit alone that it has only a wider route to.
func (d *Datapath) SetClaims(claims map[netip.Addr]int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.exits.claims = claims
	d.placeAllExits()
}

func (s *exitSet) warnings() (warnings []string) {
	for _, e := range s.all {
		if e.covered && e.retired.IsZero() {
			warnings = append(warnings, fmt.Sprintf(
				"the route to the exit %s has gone, and the shorter one that covers it is not used; if the exit has moved there, add a host route to it", e.Address))
		}
	}
	slices.Sort(warnings)
	return warnings
}

// Decide returns the exit and the locator that a packet from an edge port to an
// address gets at this moment, by the table and the code that forward it.
func (d *Datapath) Decide(address netip.Addr) (translate.Exit, netip.Addr) {
	target := d.family(address).table.Lookup(address)
	return target.Decide()
}
