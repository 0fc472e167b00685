package exits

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
// neither where the exit is nor that it is alive. claimed is the length of the
// longest route by which any box has found the exit.
func (e *exit) locate(route kernel.Route, v Ports, claimed int) {
	e.lane.Hops, e.covered = nil, false
	if route.Local {
		e.longest = e.Address.BitLen()
		e.own, e.Bits, e.Port = true, e.longest, ""
		return
	}
	e.longest = max(e.longest, route.Bits)
	// An edge port's subnet always counts as a specific route to the exit.
	needed := max(e.longest, 1)
	home, bits := v.edgeSubnet(e.Address)
	if home != nil {
		needed = bits
	}
	onEdge := slices.DeleteFunc(slices.Clone(route.Hops), func(h kernel.Hop) bool {
		p := v.ByIndex[h.Link]
		return p == nil || p.Side != translate.Edge
	})
	switch {
	case len(route.Hops) == 0 || route.Bits < needed:
		if home != nil && !e.own && (!home.Enabled || !home.Up) {
			// The exit's port was already down when this process started.
			e.own, e.Bits, e.Port = true, bits, home.Name
		}
		e.covered = home == nil && len(onEdge) > 0 && route.Bits > 0 && (e.own || claimed <= route.Bits)
	case len(onEdge) == 0, home == nil && route.Bits < min(claimed, linkBits(e.Address)):
		e.own = false
	default:
		e.own, e.Bits, e.Port = true, route.Bits, v.ByIndex[onEdge[0].Link].Name
		for _, hop := range onEdge {
			if !hop.Gateway.IsValid() {
				hop.Gateway = e.Address
			}
			if v.ByIndex[hop.Link].Up {
				e.lane.Hops = append(e.lane.Hops, hop)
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
func (v Ports) edgeSubnet(a netip.Addr) (home *ports.Port, bits int) {
	for i, p := range v.Configured {
		for _, subnet := range slices.Concat(p.Addresses, p.Addresses6) {
			if p.Side == translate.Edge && subnet.Contains(a) && subnet.Bits() > bits {
				home, bits = &v.Configured[i], subnet.Bits()
			}
		}
	}
	return home, bits
}

// Warnings names the exits whose own route has gone.
func (t *Tracker) Warnings() (warnings []string) {
	for _, e := range t.all {
		if e.covered && e.withdrawn.IsZero() {
			warnings = append(warnings, fmt.Sprintf(
				"the route to the exit %s has gone, and the shorter one that covers it is not used; if the exit has moved there, add a host route to it", e.Address))
		}
	}
	slices.Sort(warnings)
	return warnings
}
